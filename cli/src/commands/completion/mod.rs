//! `pmr completion`: prints a shell's completion hook, and answers the hook's queries.
//!
//! Only the completion engine comes from clap. clap's own hooks use a protocol that may change with
//! any release, so a package could not ship them, and its bash hook does no quoting.

mod bash;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::sync::mpsc;
use std::time::Duration;

use clap::{Arg, CommandFactory, ValueHint};
use clap_complete::engine::{
    ArgValueCompleter, CompletionCandidate, PathCompleter, ValueCompleter, complete,
};
use pmr_core::store::home::Home;

use crate::args::{Cli, CompletionShell};
use crate::client::AppList;
use crate::view::{EarlyExit, Output};

/// How long a key press waits for a daemon that does not answer.
const PATIENCE: Duration = Duration::from_secs(2);

/// Prints the hook or, given what has been `typed`, the ways to finish its last word.
pub(crate) fn run(
    output: &Output,
    shell: CompletionShell,
    typed: &[String],
) -> Result<(), EarlyExit> {
    let lines = match (shell, typed) {
        (CompletionShell::Bash, []) => {
            return output.print_line(include_str!("hook.bash").trim_end());
        }
        (CompletionShell::Zsh, []) => {
            return output.print_line(include_str!("hook.zsh").trim_end());
        }
        (CompletionShell::Fish, []) => {
            return output.print_line(include_str!("hook.fish").trim_end());
        }
        (CompletionShell::Bash, [line, replaced]) => match bash::BashLine::parse(line, replaced) {
            Some(line) => offers(&line.words, |word, _| line.insertion(word)),
            None => Vec::new(),
        },
        (CompletionShell::Bash, _) => Vec::new(),
        (CompletionShell::Zsh, words) => offers(words, |word, help| {
            let word = word.replace('\\', r"\\").replace(':', r"\:");
            Some(if help.is_empty() { word } else { format!("{word}:{help}") })
        }),
        (CompletionShell::Fish, words) => {
            offers(words, |word, help| Some(format!("{word}\t{help}")))
        }
    };
    lines.iter().try_for_each(|line| output.print_line(line))
}

/// What `show` makes of each word that fits, and of its help.
fn offers(words: &[String], show: impl Fn(&str, &str) -> Option<String>) -> Vec<String> {
    let mut cli = Cli::command();
    // A command's flags are made only when it is needed.
    cli.build();
    let mut cli = cli.mut_subcommands(|command| command.mut_args(with_values));
    let (typed, last) = (words.iter().map(Into::into).collect(), words.len() - 1);
    let found = complete(&mut cli, typed, last, std::env::current_dir().ok().as_deref());
    let offer = |candidate: &CompletionCandidate| {
        let word = candidate.get_value().to_str().filter(|it| !it.contains(char::is_control))?;
        // A hundred flags would bury the names.
        let is_wanted = !word.starts_with('-') || words[last].starts_with('-');
        let is_secret = candidate.is_hide_set() && candidate.get_id().is_some();
        let help = candidate.get_help().map(ToString::to_string).unwrap_or_default();
        show(word, help.lines().next().unwrap_or_default()).filter(|_| is_wanted && !is_secret)
    };
    found.unwrap_or_default().iter().filter_map(offer).collect()
}

fn with_values(arg: Arg) -> Arg {
    let takes_a_path = arg.get_value_names().is_some_and(|names| names.contains(&"PATH".into()));
    match arg.get_id().as_str() {
        "what" => arg.add(ArgValueCompleter::new(|word: &OsStr| {
            targets(word).into_iter().chain(paths(word)).collect()
        })),
        // A process file or a script is a target too, but a rarer one.
        "target" | "targets" => arg.add(ArgValueCompleter::new(|word: &OsStr| {
            let found = targets(word);
            if found.is_empty() && !word.is_empty() { paths(word) } else { found }
        })),
        "cwd" => arg.value_hint(ValueHint::DirPath),
        "file" | "words" | "args" | "output" | "error" | "log" | "pid" | "interpreter" => {
            arg.value_hint(ValueHint::AnyPath)
        }
        _ if takes_a_path => arg.value_hint(ValueHint::AnyPath),
        _ => arg,
    }
}

fn paths(word: &OsStr) -> Vec<CompletionCandidate> {
    PathCompleter::any().complete(word)
}

/// The names and namespaces in the list that begin with `word`.
fn targets(word: &OsStr) -> Vec<CompletionCandidate> {
    let (sender, answer) = mpsc::channel();
    std::thread::spawn(move || {
        drop(sender.send(Home::locate().and_then(|it| AppList::fetch(&it))))
    });
    let Ok(Ok(AppList(apps))) = answer.recv_timeout(PATIENCE) else { return Vec::new() };
    let names = apps.iter().flat_map(|app| [Some(&app.name), app.settings.namespace.as_ref()]);
    // Offered at once, `all` would keep a lone app's name from being filled in.
    let all = (!word.is_empty() && !apps.is_empty()).then_some("all");
    let names: BTreeSet<&str> = names.flatten().map(String::as_str).chain(all).collect();
    let fits = |name: &&str| name.as_bytes().starts_with(word.as_encoded_bytes());
    names.into_iter().filter(fits).map(CompletionCandidate::new).collect()
}
