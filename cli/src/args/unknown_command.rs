//! The error for an unknown command. It suggests a similar command, or the alternative to pm2's.

use clap::CommandFactory;
use pmr_core::Error;

use super::Cli;

/// The largest edit distance at which a command is suggested for a mistyped name.
const MAX_SUGGESTION_DISTANCE: usize = 2;

/// Returns the error for a command that pmr does not have.
pub(crate) fn unknown_command_error(name: &str) -> Error {
    if let Some(advice) = alternative_to_pm2_command(name) {
        return Error::new(format!("pmr does not have pm2's {name}")).next(advice);
    }

    let suggestion = match similar_command(name) {
        Some(similar) => format!("Did you mean `pmr {similar}`? "),
        None => String::new(),
    };
    Error::new(format!("there is no command {name:?}")).next(format!("{suggestion}See `pmr help`"))
}

/// If `name` is a pm2 command that pmr lacks, returns what to do instead.
fn alternative_to_pm2_command(name: &str) -> Option<&'static str> {
    let advice = match name {
        "serve" | "expose" => {
            "Start any static server: pmr start \"python3 -m http.server 8080 -d DIR\" --name site"
        }
        "pull" | "forward" | "backward" => {
            "Use `pmr deploy`, or update the files and run `pmr reload`"
        }
        "slist" | "sysinfos" => "Use `pmr monit` for the apps, and `pmr doctor` for the machine",
        "uninstall" | "module:update" | "module:uninstall" | "module:generate" | "package"
        | "publish" | "module:publish" | "multiset" | "autoinstall" => {
            "It has no modules: rotation and log shipping are built in, and `pmr set` takes \
             pm2-logrotate's keys"
        }
        "link" | "unlink" | "plus" | "register" | "login" | "logout" | "open" | "monitor"
        | "unmonitor" | "install-otel" | "uninstall-otel" => {
            "It has no hosted service: send logs and alerts anywhere with --transport"
        }
        "profile:cpu" | "profile:mem" => {
            "Profile in the debugger that `pmr inspect ID` opens, or use --node-args=--cpu-prof"
        }
        "logrotate" => "Logs rotate by themselves; see --log-max-size in `pmr help start`",
        "cleardump" | "examples" | "create" => {
            "See `pmr help`; `pmr save --force` with no apps empties the snapshot"
        }
        _ => return None,
    };
    Some(advice)
}

/// Returns the visible command whose name is closest to `mistyped`, if it is close enough.
fn similar_command(mistyped: &str) -> Option<String> {
    let distance = |name: &str| strsim::damerau_levenshtein(name, mistyped);
    let cli = Cli::command();
    let closest = cli
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
        .map(clap::Command::get_name)
        .min_by_key(|name| distance(name))?;
    (distance(closest) <= MAX_SUGGESTION_DISTANCE).then(|| closest.to_owned())
}
