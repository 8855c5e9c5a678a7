//! The error for an unknown command. It suggests a similar command, or the alternative to pm2's.

use clap::CommandFactory;
use pmr_core::Error;

use super::Cli;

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

pub(crate) fn unknown_command_error(word: &str) -> Error {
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
