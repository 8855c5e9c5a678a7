//! `pmr unstartup`: stops and removes the systemd unit that starts the apps at boot.

use std::fs;

use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use serde_json::json;

use super::shared::unit_target::UnitTarget;
use crate::args::UnitArgs;
use crate::systemd::{self, ServiceManager, SystemdUnit};
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, args: &UnitArgs) -> Result<(), EarlyExit> {
    let mut target = UnitTarget::resolve(home, args)?;
    if args.service_name.is_none() {
        let Some(unit) = find_unit_of_home(&target, args) else {
            let message = format!("No unit starts the apps in {}.", target.home.root().display());
            return print_result(output, None, &message);
        };
        target.unit = unit;
    }

    let unit = &target.unit;
    let Some(unit_file) = unit.source_path() else {
        return print_result(output, None, &format!("There is no {unit}."));
    };
    if unit.home().is_none() {
        return Err(Error::new(format!("{} does not run pmr", unit_file.display())).into());
    }
    if target.needs_sudo() {
        return target.fail_with_sudo_command(output, "unstartup", &[]);
    }

    if systemd::is_running() {
        unit.run_systemctl("stop")?;
    }
    unit.run_systemctl("disable")?;
    if !unit.is_written_by_pmr() {
        return print_result(output, Some(unit), &format!("Stopped and disabled {unit}."));
    }

    remove_unit_files(&target)?;
    if unit.manager == ServiceManager::User {
        let note = "other units may rely on lingering, so it stays: see `loginctl disable-linger`.";
        output.note(note);
    }
    print_result(
        output,
        Some(unit),
        &format!("Stopped and removed {}.", unit.install_path().display()),
    )
}

/// Returns the unit that starts the target's home. With `--user-unit`, it must be a user unit.
fn find_unit_of_home(target: &UnitTarget, args: &UnitArgs) -> Option<SystemdUnit> {
    let mut candidates = Vec::from_iter(SystemdUnit::find_enabled(&target.home));
    // A unit that has been disabled still has a file to remove, so the default names are tried too.
    for manager in [ServiceManager::System, ServiceManager::User] {
        let unit = SystemdUnit::default_for(manager, &target.owner);
        if unit.serves_home(&target.home) {
            candidates.push(unit);
        }
    }
    candidates.into_iter().find(|unit| !args.user_unit || unit.manager == ServiceManager::User)
}

/// Removes the unit file, and the copy of pmr that the unit runs.
fn remove_unit_files(target: &UnitTarget) -> Result<()> {
    let UnitTarget { owner, home, unit, .. } = target;
    if unit.serves_home(home) {
        systemd::remove_binary_copy(home, owner)?;
    }

    let path = unit.install_path();
    fs::remove_file(&path).cannot(format_args!("remove {}", path.display()))?;
    if systemd::is_running() {
        unit.manager.systemctl(&["daemon-reload"], &format!("have systemd forget {unit}"))?;
    }
    Ok(())
}

/// Prints `message`, or with `--json` the name of the unit that was stopped.
fn print_result(
    output: &Output,
    stopped_unit: Option<&SystemdUnit>,
    message: &str,
) -> Result<(), EarlyExit> {
    if output.json {
        output.print_json(&json!({"unit": stopped_unit.map(SystemdUnit::to_string)}))
    } else {
        output.print_success(message)
    }
}
