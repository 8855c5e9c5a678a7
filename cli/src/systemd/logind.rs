//! Finds out whether logind kills a user's processes at logout, and enables lingering.
//!
//! The rules are those of logind.conf(5).

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use pmr_core::Result;

use super::config_files::{list_drop_ins, read_concatenated, values_of};
use super::owner::UnitOwner;
use super::{is_running, shell};

/// The folders with logind's configuration, from the lowest precedence to the highest.
const CONFIG_FOLDERS: [&str; 4] =
    ["/usr/lib/systemd", "/usr/local/lib/systemd", "/run/systemd", "/etc/systemd"];

/// The values that systemd reads as true, in any letter case.
const TRUE_VALUES: [&str; 6] = ["1", "yes", "y", "true", "t", "on"];

const LOGOUT_WARNING: &str = "this machine ends your processes when you log out \
    (KillUserProcesses in logind.conf), and the apps with them. \
    `pmr startup` installs a unit, which stays.";

/// Returns a warning if a daemon that this process starts would be killed at logout.
pub(crate) fn logout_warning() -> Option<String> {
    if !is_running() || !is_in_login_session() {
        return None;
    }
    let user = UnitOwner::current().ok()?;
    if !kills_at_logout(&read_config(), user.name()) {
        return None;
    }

    Some(LOGOUT_WARNING.to_owned())
}

/// Makes the user's own systemd instance start at boot and keep running after the last logout.
pub(crate) fn enable_linger(owner: &UnitOwner) -> Result<()> {
    let is_enabled = Path::new("/var/lib/systemd/linger").join(owner.name()).exists();
    if is_enabled {
        return Ok(());
    }
    shell::run(
        Command::new("loginctl").args(["--no-ask-password", "enable-linger", owner.name()]),
        &format!("have the units of {} start at boot", owner.name()),
    )
}

/// Whether this process is in the cgroup of a login session.
fn is_in_login_session() -> bool {
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroups.split(['/', '\n']).any(|name| name.starts_with("session-") && name.ends_with(".scope"))
}

/// Returns logind's configuration as one text, in the order in which it applies: the built-in
/// default, the main file, and then the drop-ins sorted by file name.
fn read_config() -> String {
    let main_file = CONFIG_FOLDERS
        .iter()
        .rev()
        .find_map(|folder| fs::read_to_string(Path::new(folder).join("logind.conf")).ok())
        .unwrap_or_default();
    // Distributions build logind with different defaults, which the main file shows as comments.
    let default = values_of(&main_file, "#KillUserProcesses").next().unwrap_or("no");

    // A drop-in hides any of the same name in a folder of lower precedence.
    let mut drop_ins_by_name = BTreeMap::new();
    for folder in CONFIG_FOLDERS {
        for path in list_drop_ins(&Path::new(folder).join("logind.conf.d")) {
            drop_ins_by_name.insert(path.file_name().map(ToOwned::to_owned), path);
        }
    }
    let drop_ins = read_concatenated(drop_ins_by_name.into_values());

    format!("KillUserProcesses={default}\n{main_file}\n{drop_ins}")
}

/// Whether logind, with this configuration, kills the processes of `user` at logout.
fn kills_at_logout(config: &str, user: &str) -> bool {
    let excluded_users = user_list(config, "KillExcludeUsers").unwrap_or(vec!["root"]);
    if excluded_users.contains(&user) {
        return false;
    }

    let only_users = user_list(config, "KillOnlyUsers").unwrap_or_default();
    if !only_users.is_empty() {
        return only_users.contains(&user);
    }

    let value = values_of(config, "KillUserProcesses").last().unwrap_or_default();
    TRUE_VALUES.contains(&value.to_lowercase().as_str())
}

/// Returns the users in a list setting, or `None` if it is never set. Each assignment adds to the
/// list, and an empty assignment clears it.
fn user_list<'a>(config: &'a str, key: &str) -> Option<Vec<&'a str>> {
    let mut list = None;
    for value in values_of(config, key) {
        let users: &mut Vec<&str> = list.get_or_insert_default();
        if value.is_empty() {
            users.clear();
        }
        users.extend(value.split_whitespace());
    }
    list
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_user_lists_override_kill_user_processes() {
        for (config, killed) in [
            ("", &[][..]),
            ("KillUserProcesses=yes", &["web", "db"]),
            ("KillUserProcesses=yes\nKillUserProcesses = no", &[]),
            ("KillUserProcesses=True\nKillExcludeUsers=db", &["root", "web"]),
            ("KillUserProcesses=1\nKillExcludeUsers=db\nKillExcludeUsers=", &["root", "web", "db"]),
            ("KillUserProcesses=no\nKillOnlyUsers=root\nKillOnlyUsers=web", &["web"]),
        ] {
            let users = ["root", "web", "db"].into_iter();
            let found: Vec<_> = users.filter(|user| super::kills_at_logout(config, user)).collect();
            assert_eq!(found, killed, "{config}");
        }
    }
}
