//! What becomes of a user's processes at logout. See logind.conf(5).

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use pmr_core::Result;

use super::owner::UnitOwner;
use super::unit::listing;
use super::unit_file::assignments;
use super::{is_running, shell};

/// A warning, if a daemon that this process starts would be ended at logout.
pub(crate) fn logout_warning() -> Option<String> {
    let is_doomed = is_running()
        && is_in_a_login()
        && kills(&configuration(), UnitOwner::current().ok()?.name());
    is_doomed.then(|| {
        "this machine ends your processes when you log out (KillUserProcesses in logind.conf), \
         and the apps with them. `pmr startup` installs a unit, which stays."
            .to_owned()
    })
}

/// Has the user's own systemd start at boot, and outlive every login.
pub(crate) fn enable_linger(owner: &UnitOwner) -> Result<()> {
    if Path::new("/var/lib/systemd/linger").join(owner.name()).exists() {
        return Ok(());
    }
    shell::run(
        Command::new("loginctl").args(["--no-ask-password", "enable-linger", owner.name()]),
        &format!("have the units of {} start at boot", owner.name()),
    )
}

fn is_in_a_login() -> bool {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    groups
        .split(['/', '\n'])
        .any(|group| group.starts_with("session-") && group.ends_with(".scope"))
}

/// The main file, and then the drop-ins by name.
fn configuration() -> String {
    let folders =
        ["/usr/lib", "/usr/local/lib", "/run", "/etc"].map(|it| Path::new(it).join("systemd"));
    let main = folders.iter().rev().find_map(|it| fs::read_to_string(it.join("logind.conf")).ok());
    // Distributions build logind with different defaults, which this file shows as comments.
    let main = main.unwrap_or_default();
    let default = assignments(&main, "#KillUserProcesses").next().unwrap_or("no");

    let drop_ins = folders.iter().flat_map(|folder| listing(&folder.join("logind.conf.d")));
    let drop_ins: BTreeMap<_, _> = drop_ins
        .filter(|path| path.extension() == Some("conf".as_ref()))
        .map(|path| (path.file_name().map(ToOwned::to_owned), path))
        .collect();
    let drop_ins = drop_ins.values().filter_map(|path| fs::read_to_string(path).ok());
    let texts = [format!("KillUserProcesses={default}"), main].into_iter().chain(drop_ins);
    texts.collect::<Vec<_>>().join("\n")
}

fn kills(configuration: &str, user: &str) -> bool {
    // A list grows with each assignment, and an empty one clears it.
    let list = |key| {
        assignments(configuration, key).fold(None, |list: Option<Vec<&str>>, value| {
            let earlier = list.filter(|_| !value.is_empty()).unwrap_or_default();
            Some(earlier.into_iter().chain(value.split_whitespace()).collect())
        })
    };
    let is_on =
        |value: &str| ["1", "yes", "y", "true", "t", "on"].contains(&&*value.to_lowercase());
    if list("KillExcludeUsers").map_or(user == "root", |spared| spared.contains(&user)) {
        return false;
    }
    match list("KillOnlyUsers").filter(|only| !only.is_empty()) {
        Some(only) => only.contains(&user),
        None => assignments(configuration, "KillUserProcesses").last().is_some_and(is_on),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_lists_of_users_override_the_switch() {
        for (configuration, killed) in [
            ("", &[][..]),
            ("KillUserProcesses=yes", &["web", "db"]),
            ("KillUserProcesses=yes\nKillUserProcesses = no", &[]),
            ("KillUserProcesses=True\nKillExcludeUsers=db", &["root", "web"]),
            ("KillUserProcesses=1\nKillExcludeUsers=db\nKillExcludeUsers=", &["root", "web", "db"]),
            ("KillUserProcesses=no\nKillOnlyUsers=root\nKillOnlyUsers=web", &["web"]),
        ] {
            let users = ["root", "web", "db"].into_iter();
            let found: Vec<_> = users.filter(|user| super::kills(configuration, user)).collect();
            assert_eq!(found, killed, "{configuration}");
        }
    }
}
