//! What exists only so that pm2's users and their scripts feel at home.

mod import;
pub(crate) mod logrotate;

use std::ffi::OsString;
use std::path::Path;

use clap::CommandFactory;
use pmr_core::Error;

pub(crate) use import::import;

use crate::args::Cli;
use crate::remote::host_flags;

/// pm2's commands that pmr lacks, and what to do instead.
#[rustfmt::skip]
const LACKING: [(&[&str], &str); 8] = [
    (&["serve", "expose"], "Start any static server: pmr start \"python3 -m http.server 8080 -d DIR\" --name site"),
    (&["pull", "forward", "backward"], "Use `pmr deploy`, or update the files and run `pmr reload`"),
    (&["slist", "sysinfos"], "Use `pmr monit` for the apps, and `pmr doctor` for the machine"),
    (&["uninstall", "module:update", "module:uninstall", "module:generate", "package", "publish", "module:publish", "multiset", "autoinstall"],
     "It has no modules: rotation and log shipping are built in, and `pmr set` takes pm2-logrotate's keys"),
    (&["link", "unlink", "plus", "register", "login", "logout", "open", "monitor", "unmonitor", "install-otel", "uninstall-otel"],
     "It has no hosted service: send logs and alerts anywhere with --transport"),
    (&["profile:cpu", "profile:mem"], "Profile in the debugger that `pmr inspect ID` opens, or use --node-args=--cpu-prof"),
    (&["logrotate"], "Logs rotate by themselves; see --log-max-size in `pmr help start`"),
    (&["cleardump", "examples", "create"], "See `pmr help`; `pmr save --force` with no apps empties the snapshot"),
];

pub(crate) fn lacking(word: &str) -> Error {
    if let Some((_, instead)) = LACKING.iter().find(|(words, _)| words.contains(&word)) {
        return Error::new(format!("pmr does not have pm2's {word}")).next(*instead);
    }
    let cli = Cli::command();
    let distance = |name: &&str| strsim::damerau_levenshtein(name, word);
    let nearest = cli
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
        .map(clap::Command::get_name)
        .min_by_key(distance)
        .filter(|name| distance(name) <= 2);
    let hint = nearest.map(|name| format!("Did you mean `pmr {name}`? ")).unwrap_or_default();
    Error::new(format!("there is no command {word:?}")).next(format!("{hint}See `pmr help`"))
}

/// Puts the command first, as pm2 takes flags before it; and supplies the one that a link's name implies.
pub(crate) fn rearrange(mut words: Vec<OsString>) -> Vec<OsString> {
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
    let find = |at: usize| Some((at, host_flags(&words[at..last]))).filter(|&(_, count)| count > 0);
    if let Some((at, count)) = (0..last).find_map(find) {
        words[..at + count].rotate_right(count);
        return put_command_first(&mut words[count..]);
    }
    words.rotate_right(1);
}
