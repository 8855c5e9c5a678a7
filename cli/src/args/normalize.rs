//! Rewrites a pm2-style command line into the form that clap expects, before it is parsed.

use std::ffi::OsString;
use std::path::Path;

use clap::CommandFactory;

use super::Cli;

/// Puts the command first, as pm2 takes flags before it; and supplies the one that a link's name implies.
pub(crate) fn normalize_args(mut words: Vec<OsString>) -> Vec<OsString> {
    let called = words
        .first()
        .and_then(|path| Path::new(path).file_name()?.to_str())
        .unwrap_or_default()
        .to_owned();
    let begins_with_flag =
        words.get(1).is_some_and(|word| word.as_encoded_bytes().starts_with(b"-"));
    match called.as_str() {
        "pm2-dev" | "nodemon" => words.insert(1, "dev".into()),
        _ if words.len() == 2 && ["-v", "-V", "--version"].iter().any(|flag| words[1] == *flag) => {
        }
        "pm2-runtime" | "pm2-docker" => words.insert(1, "runtime".into()),
        _ if begins_with_flag => {
            let cli = Cli::command();
            let is_command = |word: &OsString| cli.find_subcommand(word).is_some();
            let before_operands = words.iter().take_while(|word| *word != "--");
            // In `--name logs start`, the first is a value.
            let is_a_value = |at: usize| {
                ["--host", "--name", "-n", "--namespace", "--env", "--only"]
                    .iter()
                    .any(|flag| words[at - 1] == *flag)
            };
            if let Some((at, _)) = before_operands
                .enumerate()
                .skip(1)
                .find(|&(at, word)| is_command(word) && !is_a_value(at))
            {
                put_command_first(&mut words[1..=at]);
            }
        }
        _ => {}
    }
    // In `deploy ENV exec ls -s`, the flag is not ours.
    let exec =
        words.iter().skip(3).position(|word| word == "exec" || word == "run").map(|at| at + 3);
    if let Some(at) = exec
        .filter(|&at| words[1] == "deploy" && words.iter().take(at + 2).all(|word| word != "--"))
    {
        words.insert(at + 1, "--".into());
    }
    words
}

/// The command is the last of `words`. Only `--host` stays before it: after it, that is more likely
/// meant for the app, and must not send it to another machine.
fn put_command_first(words: &mut [OsString]) {
    let last = words.len() - 1;
    let find =
        |at: usize| Some((at, count_host_args(&words[at..last]))).filter(|&(_, count)| count > 0);
    if let Some((at, count)) = (0..last).find_map(find) {
        words[..at + count].rotate_right(count);
        return put_command_first(&mut words[count..]);
    }
    words.rotate_right(1);
}

/// How many of the first `words` name hosts.
pub(crate) fn count_host_args(words: &[OsString]) -> usize {
    match words {
        [flag, _, rest @ ..] if flag == "--host" => 2 + count_host_args(rest),
        [flag, rest @ ..] if flag.as_encoded_bytes().starts_with(b"--host=") => {
            1 + count_host_args(rest)
        }
        _ => 0,
    }
}
