//! `pmr completion`: prints a shell's completion hook, and answers the hook's queries.
//!
//! Only the completion engine comes from clap. clap's own hooks use a protocol that may change with
//! any release, so a package could not ship them, and its bash hook does no quoting.

mod bash;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::sync::mpsc;
use std::time::Duration;

use bash::BashLine;
use clap::{Arg, CommandFactory, ValueHint};
use clap_complete::engine::{
    ArgValueCompleter, CompletionCandidate, PathCompleter, ValueCompleter, complete,
};
use pmr_core::store::home::Home;

use crate::args::{Cli, CompletionShell};
use crate::client::AppList;
use crate::view::{EarlyExit, Output};

/// How long a completion waits for the daemon to list its apps.
const DAEMON_TIMEOUT: Duration = Duration::from_secs(2);

/// One way to complete the last word of a command line.
struct WordCompletion {
    word: String,
    /// One line of help, which may be empty.
    help: String,
}

/// Prints the shell's hook if `typed` is empty. Otherwise the hook is calling, and this prints the
/// completions for the command line in `typed`.
pub(crate) fn run(
    output: &Output,
    shell: CompletionShell,
    typed: &[String],
) -> Result<(), EarlyExit> {
    if typed.is_empty() {
        return output.print_line(hook(shell).trim_end());
    }

    let lines = match shell {
        CompletionShell::Bash => bash_lines(typed),
        CompletionShell::Zsh => complete_last_word(typed).iter().map(zsh_line).collect(),
        CompletionShell::Fish => complete_last_word(typed).iter().map(fish_line).collect(),
    };
    for line in lines {
        output.print_line(line)?;
    }
    Ok(())
}

fn hook(shell: CompletionShell) -> &'static str {
    match shell {
        CompletionShell::Bash => include_str!("hook.bash"),
        CompletionShell::Zsh => include_str!("hook.zsh"),
        CompletionShell::Fish => include_str!("hook.fish"),
    }
}

/// The bash hook passes two arguments: the line up to the cursor, and the part to be replaced.
fn bash_lines(typed: &[String]) -> Vec<String> {
    let [line, replaced_suffix] = typed else { return Vec::new() };
    let Some(line) = BashLine::parse(line, replaced_suffix) else { return Vec::new() };
    let completions = complete_last_word(&line.words);
    completions.iter().filter_map(|completion| line.insertion(&completion.word)).collect()
}

fn zsh_line(WordCompletion { word, help }: &WordCompletion) -> String {
    let word = word.replace('\\', r"\\").replace(':', r"\:");
    if help.is_empty() { word } else { format!("{word}:{help}") }
}

fn fish_line(WordCompletion { word, help }: &WordCompletion) -> String {
    format!("{word}\t{help}")
}

/// Returns the completions for the last of `words`, which must not be empty.
fn complete_last_word(words: &[String]) -> Vec<WordCompletion> {
    let mut cli = Cli::command();
    // clap defers creating each command's arguments. They must exist before they can be changed.
    cli.build();
    let mut cli = cli.mut_subcommands(|command| command.mut_args(add_value_completer));

    let last_index = words.len() - 1;
    let args = words.iter().map(Into::into).collect();
    let current_dir = std::env::current_dir().ok();
    let candidates = complete(&mut cli, args, last_index, current_dir.as_deref());

    // Flags are offered only after a dash. Otherwise a hundred flags would bury the app names.
    let offers_flags = words[last_index].starts_with('-');
    let mut completions = Vec::new();
    for candidate in candidates.unwrap_or_default() {
        let Some(word) = candidate.get_value().to_str() else { continue };
        // A hidden candidate with no id is a dot file, which is still offered.
        let is_hidden_arg = candidate.is_hide_set() && candidate.get_id().is_some();
        let is_unwanted_flag = word.starts_with('-') && !offers_flags;
        if is_hidden_arg || is_unwanted_flag || word.contains(char::is_control) {
            continue;
        }

        let full_help = candidate.get_help().map(ToString::to_string).unwrap_or_default();
        let help = full_help.lines().next().unwrap_or_default().to_owned();
        completions.push(WordCompletion { word: word.to_owned(), help });
    }
    completions
}

/// Tells clap how to complete the values of `arg`. An argument's id is its field name in
/// [`crate::args`], or the long flag of a setting.
fn add_value_completer(arg: Arg) -> Arg {
    let takes_a_path = arg.get_value_names().is_some_and(|names| names.contains(&"PATH".into()));
    match arg.get_id().as_str() {
        "what" => arg.add(ArgValueCompleter::new(complete_apps_and_paths)),
        "target" | "targets" => arg.add(ArgValueCompleter::new(complete_target)),
        "cwd" => arg.value_hint(ValueHint::DirPath),
        "file" | "words" | "args" | "output" | "error" | "log" | "pid" | "interpreter" => {
            arg.value_hint(ValueHint::AnyPath)
        }
        _ if takes_a_path => arg.value_hint(ValueHint::AnyPath),
        _ => arg,
    }
}

fn complete_apps_and_paths(prefix: &OsStr) -> Vec<CompletionCandidate> {
    let mut candidates = complete_apps(prefix);
    candidates.extend(PathCompleter::any().complete(prefix));
    candidates
}

/// A process file or a script is a rarer target, so paths are offered only if no app matches.
fn complete_target(prefix: &OsStr) -> Vec<CompletionCandidate> {
    let apps = complete_apps(prefix);
    if apps.is_empty() && !prefix.is_empty() { PathCompleter::any().complete(prefix) } else { apps }
}

/// Returns the app names and namespaces that begin with `prefix`.
fn complete_apps(prefix: &OsStr) -> Vec<CompletionCandidate> {
    let Some(AppList { apps }) = fetch_apps_with_timeout() else { return Vec::new() };

    let mut names = BTreeSet::new();
    for app in &apps {
        names.insert(app.name.as_str());
        names.extend(app.settings.namespace.as_deref());
    }
    // With nothing typed, offering `all` would stop the shell from filling in the only app's name.
    if !prefix.is_empty() && !apps.is_empty() {
        names.insert("all");
    }

    names
        .into_iter()
        .filter(|name| name.as_bytes().starts_with(prefix.as_encoded_bytes()))
        .map(CompletionCandidate::new)
        .collect()
}

/// Fetches the app list on another thread, so that a daemon that hangs cannot freeze the shell.
fn fetch_apps_with_timeout() -> Option<AppList> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let app_list = Home::locate().and_then(|home| AppList::fetch(&home));
        let _ = sender.send(app_list);
    });
    receiver.recv_timeout(DAEMON_TIMEOUT).ok()?.ok()
}
