//! Arguments of `pmr dev`. They follow nodemon's rules, so they are parsed apart from the others.

use clap::{CommandFactory, Parser};

use super::targets::ProcessFileArgs;

/// Runs apps in the foreground, and restarts them when their files change. Type rs to restart them
#[derive(Parser)]
#[command(
    name = "pmr dev",
    no_binary_name = true,
    override_usage = "pmr dev [OPTIONS] [SCRIPT | FILE] [ARGS]..."
)]
pub(crate) struct DevArgs {
    /// Run the script with this, or run this alone
    #[arg(short = 'x', long, value_name = "COMMAND", allow_hyphen_values = true)]
    pub(crate) exec: Option<String>,
    /// What to watch; by default the app's folder
    #[arg(short, long, value_name = "PATH")]
    pub(crate) watch: Vec<String>,
    /// What not to watch
    #[arg(short, long, value_name = "PATTERN")]
    pub(crate) ignore: Vec<String>,
    /// The extensions to watch; by default js,mjs,cjs,json and those of the script
    #[arg(short, long, value_name = "LIST")]
    pub(crate) ext: Option<String>,
    /// How long files must be quiet before a restart; a bare number is seconds
    #[arg(short, long, value_name = "TIME")]
    pub(crate) delay: Option<String>,
    /// The signal that stops the app
    #[arg(short, long)]
    pub(crate) signal: Option<String>,
    /// Look for changes at intervals
    #[arg(short = 'L', long, visible_alias = "poll")]
    pub(crate) legacy_watch: bool,
    /// Show only the apps' output
    #[arg(short, long)]
    pub(crate) quiet: bool,
    /// The file with nodemon's settings; by default nodemon.json
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<String>,
    /// The folder to run in
    #[arg(long, value_name = "DIR")]
    pub(crate) cwd: Option<String>,
    /// Do not read standard input
    #[arg(short = 'I', long)]
    pub(crate) no_stdin: bool,
    #[arg(long, hide = true)]
    pub(crate) exitcrash: bool,
    #[arg(short = 'V', long, hide = true)]
    verbose: bool,
    #[command(flatten)]
    pub(crate) process_file: ProcessFileArgs,
}

/// The words after `dev`, sorted by whom they are for.
#[derive(Default)]
pub(crate) struct DevCommandLine {
    pub(crate) pmr_args: Vec<String>,
    pub(crate) interpreter_args: Vec<String>,
    pub(crate) script: Option<String>,
    pub(crate) app_args: Vec<String>,
}

impl DevCommandLine {
    /// Like nodemon, we take our flags from anywhere, and pass on those that we do not know.
    pub(crate) fn split(words: Vec<String>) -> Self {
        const NODE_FLAGS_WITH_A_VALUE: [&str; 6] =
            ["-r", "--require", "--import", "--loader", "--env-file", "--inspect-port"];
        let mut flags = DevArgs::command();
        flags.build();
        let (mut sorted, mut words) = (Self::default(), words.into_iter());
        while let Some(word) = words.next() {
            let name = word.split('=').next().unwrap_or_default();
            let is_it = |flag: &&clap::Arg| {
                let mut longs = flag.get_long_and_visible_aliases().into_iter().flatten();
                longs.any(|long| name.strip_prefix("--") == Some(long))
                    || flag.get_short().is_some_and(|c| name == format!("-{c}"))
            };
            let (share, has_value) = match flags.get_arguments().find(is_it) {
                _ if word == "--" => break,
                Some(flag) => {
                    (&mut sorted.pmr_args, flag.get_action().takes_values() && name == word)
                }
                None if sorted.script.is_some() => (&mut sorted.app_args, false),
                None if word.starts_with('-') => {
                    (&mut sorted.interpreter_args, NODE_FLAGS_WITH_A_VALUE.contains(&word.as_str()))
                }
                None => {
                    sorted.script = Some(word);
                    continue;
                }
            };
            share.push(word);
            share.extend(has_value.then(|| words.next()).flatten());
        }
        sorted.app_args.extend(words);
        sorted
    }
}
