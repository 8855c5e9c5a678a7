//! Checks pmr itself: its daemon, its home, and whether it starts at boot.

use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, eaccess, geteuid};
use pmr_core::Error;
use pmr_core::protocol::DaemonInfo;
use pmr_core::spec::Spec;
use pmr_core::store::config;
use pmr_core::store::home::Home;

use super::finding::{Finding, FindingSeverity, problems_or_ok};
use crate::{client, systemd};

const GROUP_AND_OTHER_PERMISSIONS: u32 = 0o077;

const USE_ANOTHER_HOME: &str = "Set PMR_HOME to a folder of your own";

/// Checks that the daemon answers and is up to date. `query_error` is why asking it has failed.
pub(super) fn check_daemon(
    home: &Home,
    daemon: Option<&DaemonInfo>,
    query_error: Option<Error>,
) -> Finding {
    if let Some(error) = query_error {
        let fix = error.next_step.unwrap_or_else(|| format!("See {}", home.daemon_log().display()));
        return Finding::fault(error.cause, fix);
    }

    match daemon {
        Some(daemon) => match client::outdated_daemon_error(daemon) {
            Some(error) => Finding::new(FindingSeverity::Warning, error),
            None => Finding::ok(format!("pmr {} runs, with pid {}", daemon.version, daemon.pid)),
        },
        None if client::has_daemon_crashed(home) => {
            Finding::new(FindingSeverity::Fault, client::no_daemon_error(home))
        }
        None => Finding::ok("none runs; `pmr start` starts one"),
    }
}

/// Checks the home folder and its files. `saved_list_error` is why the saved list cannot be read.
pub(super) fn check_home(home: &Home, saved_list_error: Option<Error>) -> Vec<Finding> {
    let root = home.root();
    let metadata = match root.metadata() {
        Ok(metadata) if metadata.is_dir() => metadata,
        Ok(_) => {
            let message = format!("{} is not a folder", root.display());
            return vec![Finding::fault(message, USE_ANOTHER_HOME)];
        }
        Err(error) if error.kind() == ErrorKind::NotFound && can_create(root) => {
            return vec![Finding::ok(format!("{} is made at the first start", root.display()))];
        }
        Err(_) => {
            let message = format!("{} cannot be made or entered", root.display());
            return vec![Finding::fault(message, USE_ANOTHER_HOME)];
        }
    };

    let mut problems = permission_problems(root, &metadata);
    if let Err(error) = config::load(home) {
        problems.push(Finding::fault(error.cause, "Correct it, and run `pmr reloadLogs`"));
    }
    if let Some(error) = saved_list_error {
        let fix = "`pmr resurrect` says which, and uses the backup of a damaged list";
        problems.push(Finding::fault(error.cause, fix));
    }
    problems_or_ok(problems, format!("{} is private", root.display()))
}

/// Returns the problems with the owner and the mode of the home, and with the owners of its files.
fn permission_problems(root: &Path, metadata: &Metadata) -> Vec<Finding> {
    let home_path = root.display();
    let owner = metadata.uid();
    let mut problems = Vec::new();

    if owner != geteuid().as_raw() {
        let error = Error::new(format!("{home_path} belongs to another user (uid {owner})"))
            .next("Run pmr as that user, or set PMR_HOME to a folder of your own");
        // Root can use that user's running daemon, although it cannot start one.
        let severity = FindingSeverity::fault_or_warning(!geteuid().is_root());
        problems.push(Finding::new(severity, error));
    } else if !is_writable_folder(root) {
        problems.push(Finding::fault(
            format!("{home_path} cannot be written"),
            "Check its mode, and whether its disk is read-only",
        ));
    }

    if metadata.mode() & GROUP_AND_OTHER_PERMISSIONS != 0 {
        problems.push(Finding::fault(
            format!("{home_path} is open to other users, and holds the apps' secrets"),
            format!("Run `chmod 700 {home_path}`"),
        ));
    }

    // Running pmr with `sudo` can leave such files. A daemon that runs as root can use any file.
    let is_owned_by_root = owner == 0;
    if !is_owned_by_root && let Some(path) = find_entry_of_other_user(root, owner) {
        problems.push(Finding::warning(
            format!("{} belongs to another user than the home does", path.display()),
            format!("Run `sudo chown -R {owner} {home_path}`"),
        ));
    }
    problems
}

/// Whether this user can write to the nearest ancestor of `folder` that exists.
fn can_create(folder: &Path) -> bool {
    folder.ancestors().find(|path| path.exists()).is_some_and(is_writable_folder)
}

fn is_writable_folder(folder: &Path) -> bool {
    eaccess(folder, AccessFlags::W_OK | AccessFlags::X_OK).is_ok()
}

fn find_entry_of_other_user(folder: &Path, owner: u32) -> Option<PathBuf> {
    let mut entries = folder.read_dir().ok()?.flatten();
    let entry = entries.find(|entry| entry.metadata().is_ok_and(|file| file.uid() != owner))?;
    Some(entry.path())
}

/// Checks that the apps would start at boot, and would keep running after the user logs out.
pub(super) fn check_boot(home: &Home, specs: &[Spec]) -> Vec<Finding> {
    if let Some(unit) = systemd::find_unit(home) {
        return vec![Finding::ok(format!("{unit} starts the apps"))];
    }

    let mut problems = Vec::new();
    if !specs.is_empty() {
        let fix = if systemd::is_running() {
            "Run `pmr startup`"
        } else {
            "Unless your init or container runs pmr already, `pmr startup` prints the command \
             for it"
        };
        problems.push(Finding::warning("no systemd unit starts the apps at boot", fix));
    }
    if let Some(warning) = systemd::logout_warning() {
        problems.push(Finding::warning(warning, "Run `pmr startup`"));
    }
    problems_or_ok(problems, "there are no apps to start")
}
