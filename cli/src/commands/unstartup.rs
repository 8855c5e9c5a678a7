//! `pmr unstartup`: stops and removes the systemd unit that starts the apps at boot.

use std::fs;

use nix::unistd::geteuid;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error};
use serde_json::json;

use super::shared::unit_target::UnitTarget;
use crate::args::UnitArgs;
use crate::systemd::{
    ServiceManager, SystemdUnit, {self},
};
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, args: &UnitArgs) -> Result<(), EarlyExit> {
    let mut target = UnitTarget::resolve(home, args)?;
    if args.service_name.is_none() {
        // One that somebody has disabled is still there to be removed.
        let disabled = [ServiceManager::System, ServiceManager::User]
            .map(|it| SystemdUnit::default_for(it, &target.owner));
        let found = SystemdUnit::find_enabled(&target.home)
            .into_iter()
            .chain(disabled.into_iter().filter(|unit| unit.serves_home(&target.home)))
            .find(|unit| !args.user_unit || unit.manager == ServiceManager::User);
        let Some(found) = found else {
            let text = format!("No unit starts the apps in {}.", target.home.root().display());
            return conclude_removal(output, None, &text);
        };
        target.unit = found;
    }
    let UnitTarget { owner, home, unit, .. } = &target;
    match unit.source_path() {
        None => return conclude_removal(output, None, &format!("There is no {unit}.")),
        Some(source) if unit.home().is_none() => {
            return Err(Error::new(format!("{} does not run pmr", source.display())).into());
        }
        Some(_) => {}
    }
    if unit.manager == ServiceManager::System && !geteuid().is_root() {
        return target.suggest_sudo(output, "unstartup", "");
    }

    if systemd::is_running() {
        unit.run_systemctl("stop")?;
    }
    unit.run_systemctl("disable")?;
    if !unit.is_written_by_pmr() {
        return conclude_removal(output, Some(unit), &format!("Stopped and disabled {unit}."));
    }
    if unit.serves_home(home) {
        systemd::remove_binary_copy(home, owner)?;
    }
    let path = unit.path();
    fs::remove_file(&path).cannot(format_args!("remove {}", path.display()))?;
    if systemd::is_running() {
        unit.manager.systemctl(&["daemon-reload"], &format!("have systemd forget {unit}"))?;
    }
    if unit.manager == ServiceManager::User {
        output
            .note("other units may rely on lingering, so it stays: see `loginctl disable-linger`.");
    }
    conclude_removal(output, Some(unit), &format!("Stopped and removed {}.", path.display()))
}

fn conclude_removal(
    output: &Output,
    unit: Option<&SystemdUnit>,
    text: &str,
) -> Result<(), EarlyExit> {
    if output.json {
        output.print_json(&json!({"unit": unit.map(SystemdUnit::to_string)}))
    } else {
        output.print_success(text)
    }
}
