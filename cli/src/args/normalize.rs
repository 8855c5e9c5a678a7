//! Rewrites a pm2-style command line into the form that clap expects, before it is parsed.

use std::ffi::OsString;
use std::path::Path;

use clap::CommandFactory;

use super::Cli;

/// Flags whose value can be mistaken for a command. In `--name logs start`, `logs` is a value.
const FLAGS_THAT_TAKE_A_NAME: [&str; 6] =
    ["--host", "--name", "-n", "--namespace", "--env", "--only"];

/// Rewrites the whole command line, whose first element is the program.
///
/// If pmr is called through a link such as `pm2-runtime`, this inserts the command that the link
/// stands for. Otherwise it moves the command to the front, because pm2 accepts flags before it.
pub(crate) fn normalize_args(mut args: Vec<OsString>) -> Vec<OsString> {
    match program_name(&args) {
        Some("pm2-dev" | "nodemon") => args.insert(1, "dev".into()),
        _ if is_version_request(&args) => {}
        Some("pm2-runtime" | "pm2-docker") => args.insert(1, "runtime".into()),
        _ => {
            if let Some(index) = find_command_after_flags(&args) {
                move_command_to_front(&mut args[1..=index]);
            }
        }
    }
    separate_deploy_exec_args(&mut args);
    args
}

fn program_name(args: &[OsString]) -> Option<&str> {
    Path::new(args.first()?).file_name()?.to_str()
}

fn is_version_request(args: &[OsString]) -> bool {
    matches!(args, [_, flag] if flag == "-v" || flag == "-V" || flag == "--version")
}

/// Returns the index of the command, if the arguments begin with a flag.
fn find_command_after_flags(args: &[OsString]) -> Option<usize> {
    if !args.get(1)?.as_encoded_bytes().starts_with(b"-") {
        return None;
    }

    let cli = Cli::command();
    for index in 1..args.len() {
        if args[index] == "--" {
            break;
        }
        let is_flag_value = FLAGS_THAT_TAKE_A_NAME.iter().any(|flag| args[index - 1] == *flag);
        if !is_flag_value && cli.find_subcommand(&args[index]).is_some() {
            return Some(index);
        }
    }
    None
}

/// Moves the command, which is the last of `args`, in front of every flag except `--host`.
///
/// pmr accepts `--host` only before the command. A `--host` after the command is probably meant
/// for the app, and must not send the command to another machine.
fn move_command_to_front(args: &mut [OsString]) {
    let command_index = args.len() - 1;
    for start in 0..command_index {
        let host_arg_count = count_host_args(&args[start..command_index]);
        if host_arg_count > 0 {
            // Move these `--host` flags to the front, and then arrange the rest behind them.
            args[..start + host_arg_count].rotate_right(host_arg_count);
            move_command_to_front(&mut args[host_arg_count..]);
            return;
        }
    }
    args.rotate_right(1);
}

/// Inserts `--` after the `exec` in `pmr deploy ENV exec ls -s`, so that pmr does not take `-s`.
fn separate_deploy_exec_args(args: &mut Vec<OsString>) {
    /// The action comes after the program, the command and the environment.
    const MIN_ACTION_INDEX: usize = 3;

    if args.get(1).is_none_or(|command| command != "deploy") {
        return;
    }
    let is_exec = |index: &usize| args[*index] == "exec" || args[*index] == "run";
    let Some(exec_index) = (MIN_ACTION_INDEX..args.len()).find(is_exec) else { return };

    let separator_index = exec_index + 1;
    let has_separator = args.iter().take(separator_index + 1).any(|arg| arg == "--");
    if !has_separator {
        args.insert(separator_index, "--".into());
    }
}

/// Counts the arguments at the start of `args` that are `--host` flags or their values.
pub(crate) fn count_host_args(args: &[OsString]) -> usize {
    match args {
        [flag, _, rest @ ..] if flag == "--host" => 2 + count_host_args(rest),
        [flag, rest @ ..] if flag.as_encoded_bytes().starts_with(b"--host=") => {
            1 + count_host_args(rest)
        }
        _ => 0,
    }
}
