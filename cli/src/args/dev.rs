//! Arguments of `pmr dev`. They follow nodemon's rules, so they are parsed apart from the others.

use clap::{Arg, CommandFactory, Parser};

use super::targets::ProcessFileArgs;

/// Node's flags that take the next argument as their value. That argument is not the script.
const NODE_FLAGS_WITH_A_VALUE: [&str; 6] =
    ["-r", "--require", "--import", "--loader", "--env-file", "--inspect-port"];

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
    /// A flag of nodemon's that pmr rejects with an explanation
    #[arg(long, hide = true)]
    pub(crate) exitcrash: bool,
    /// A flag of nodemon's that pmr ignores
    #[arg(short = 'V', long, hide = true)]
    verbose: bool,
    #[command(flatten)]
    pub(crate) process_file: ProcessFileArgs,
}

/// The arguments after `dev`, split by the program that receives them.
#[derive(Default)]
pub(crate) struct DevCommandLine {
    pub(crate) pmr_args: Vec<String>,
    pub(crate) interpreter_args: Vec<String>,
    pub(crate) script: Option<String>,
    pub(crate) app_args: Vec<String>,
}

impl DevCommandLine {
    /// Splits the arguments as nodemon does.
    ///
    /// pmr takes its own flags from anywhere before `--`. Other flags go to the interpreter if they
    /// come before the script, and to the app if they come after it.
    pub(crate) fn split(args: Vec<String>) -> Self {
        let mut dev_command = DevArgs::command();
        dev_command.build();

        let mut line = Self::default();
        let mut args = args.into_iter();
        while let Some(arg) = args.next() {
            if arg == "--" {
                break;
            }

            let name = arg.split('=').next().unwrap_or_default();
            if let Some(flag) = dev_command.get_arguments().find(|flag| has_spelling(flag, name)) {
                let value_follows = flag.get_action().takes_values() && !arg.contains('=');
                line.pmr_args.push(arg);
                if value_follows {
                    line.pmr_args.extend(args.next());
                }
            } else if line.script.is_some() {
                line.app_args.push(arg);
            } else if arg.starts_with('-') {
                let value_follows = NODE_FLAGS_WITH_A_VALUE.contains(&arg.as_str());
                line.interpreter_args.push(arg);
                if value_follows {
                    line.interpreter_args.extend(args.next());
                }
            } else {
                line.script = Some(arg);
            }
        }

        line.app_args.extend(args);
        line
    }
}

/// Whether `spelling`, such as `-w` or `--watch`, names `flag`.
fn has_spelling(flag: &Arg, spelling: &str) -> bool {
    match spelling.strip_prefix("--") {
        Some(long) => flag.get_long_and_visible_aliases().unwrap_or_default().contains(&long),
        None => flag.get_short().is_some_and(|short| spelling == format!("-{short}")),
    }
}
