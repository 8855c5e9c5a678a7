//! Checks of pmr itself: its daemon, its home, and its start at boot.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use nix::unistd::{AccessFlags, eaccess, geteuid};
use pmr_core::protocol::DaemonInfo;
use pmr_core::store::config;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::{Finding, or_ok};
use crate::{client, systemd};

pub(super) fn daemon(home: &Home, answer: Result<Option<DaemonInfo>>) -> Finding {
    match answer {
        Ok(Some(info)) => client::outdated_daemon_error(&info).map_or_else(
            || Finding::ok(format!("pmr {} runs, with pid {}", info.version, info.pid)),
            Finding::warning,
        ),
        Ok(None) if client::has_daemon_crashed(home) => {
            Finding::fault(client::no_daemon_error(home))
        }
        Ok(None) => Finding::ok("none runs; `pmr start` starts one"),
        Err(error) if error.next_step.is_some() => Finding::fault(error),
        Err(error) => Finding::fault(error.next(format!("See {}", home.daemon_log().display()))),
    }
}

/// `list_fault` is why the saved list cannot be read.
pub(super) fn home(home: &Home, list_fault: Option<Error>) -> Vec<Finding> {
    let (root, shown) = (home.root(), home.root().display());
    let fault = |cause: String, fix: &str| Finding::fault(Error::new(cause).next(fix));
    let elsewhere = "Set PMR_HOME to a folder of your own";
    let is_writable =
        |path: &std::path::Path| eaccess(path, AccessFlags::W_OK | AccessFlags::X_OK).is_ok();
    let found = match root.metadata() {
        Ok(found) if found.is_dir() => found,
        Ok(_) => return vec![fault(format!("{shown} is not a folder"), elsewhere)],
        Err(error) => {
            let can_be_made = error.kind() == ErrorKind::NotFound
                && root.ancestors().find(|path| path.exists()).is_some_and(is_writable);
            return vec![match can_be_made {
                true => Finding::ok(format!("{shown} is made at the first start")),
                false => fault(format!("{shown} cannot be made or entered"), elsewhere),
            }];
        }
    };

    let (mut findings, owner) = (Vec::new(), found.uid());
    if owner != geteuid().as_raw() {
        let error = Error::new(format!("{shown} belongs to another user (uid {owner})"))
            .next("Run pmr as that user, or set PMR_HOME to a folder of your own");
        // Root may talk to that user's daemon, though not start one.
        findings.push(Finding::fault_if(!geteuid().is_root(), error));
    } else if !is_writable(root) {
        findings.push(fault(
            format!("{shown} cannot be written"),
            "Check its mode, and whether its disk is read-only",
        ));
    }
    if found.mode() & 0o077 != 0 {
        let cause = format!("{shown} is open to other users, and holds the apps' secrets");
        findings.push(fault(cause, &format!("Run `chmod 700 {shown}`")));
    }
    // As `sudo` leaves them. They are no obstacle to a daemon of root's.
    let mut entries = root.read_dir().into_iter().flatten().flatten();
    if let Some(foreign) =
        entries.find(|it| owner != 0 && it.metadata().is_ok_and(|it| it.uid() != owner))
    {
        let cause =
            format!("{} belongs to another user than the home does", foreign.path().display());
        findings.push(Finding::warning(
            Error::new(cause).next(format!("Run `sudo chown -R {owner} {shown}`")),
        ));
    }
    findings.extend(
        config::load(home)
            .err()
            .map(|error| fault(error.cause, "Correct it, and run `pmr reloadLogs`")),
    );
    findings.extend(list_fault.map(|error| {
        fault(error.cause, "`pmr resurrect` says which, and uses the backup of a damaged list")
    }));
    or_ok(findings, format!("{shown} is private"))
}

pub(super) fn boot(home: &Home, has_apps: bool) -> Vec<Finding> {
    if let Some(unit) = systemd::find_unit(home) {
        return vec![Finding::ok(format!("{unit} starts the apps"))];
    }
    let no_unit = Error::new("no systemd unit starts the apps at boot").next(match systemd::is_running() {
        true => "Run `pmr startup`",
        false => "Unless your init or container runs pmr already, `pmr startup` prints the command for it",
    });
    let at_logout =
        systemd::logout_warning().map(|cause| Error::new(cause).next("Run `pmr startup`"));
    let warnings = has_apps.then_some(no_unit).into_iter().chain(at_logout);
    or_ok(warnings.map(Finding::warning), "there are no apps to start")
}
