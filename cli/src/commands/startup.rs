//! `pmr startup`: installs and enables a systemd unit that starts the apps at boot.

use nix::unistd::geteuid;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error};
use serde_json::json;

use super::shared::unit_target::{UnitTarget, fail_with_command};
use crate::args::{InitSystem, StartupArgs};
use crate::own_binary;
use crate::systemd::{
    ServiceManager, shell_quote, {self},
};
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, options: &StartupArgs) -> Result<(), EarlyExit> {
    let target = UnitTarget::resolve(home, &options.unit)?;
    let UnitTarget { owner, home, unit, .. } = &target;
    owner.check_home_ownership(home)?;
    let installed = systemd::installed_binary(owner)?;
    let program = installed.clone().unwrap_or_else(|| systemd::binary_copy_path(home));
    let text = target.render_unit(&program, options.wait_ip);
    if options.print {
        if installed.is_none() {
            output.note(&format!("the unit needs a copy of pmr at {}.", program.display()));
        }
        return output.print_line(text.trim_end());
    }

    // Naming systemd installs the unit in an image that has not booted yet.
    let is_for_systemd = match options.unit.platform {
        Some(InitSystem::Systemd) => true,
        Some(InitSystem::Other) => false,
        Some(InitSystem::Auto) | None => systemd::is_running(),
    };
    if !is_for_systemd {
        let step = format!("Have your init keep this in the foreground, as {}", owner.name());
        let error = Error::new("pmr installs units for systemd alone, as this machine's init");
        let program = shell_quote(installed.map_or_else(own_binary::path, Ok)?);
        let line = format!("env PMR_HOME={} {program} daemon --restore", shell_quote(home.root()));
        return fail_with_command(output, error, &step, &line);
    }
    target.check_conflicts()?;
    if unit.manager == ServiceManager::System && !geteuid().is_root() {
        let flags = if options.wait_ip { " --wait-ip" } else { "" };
        return target.suggest_sudo(output, "startup", flags);
    }
    if unit.manager == ServiceManager::User
        && let Err(error) = systemd::enable_linger(owner)
    {
        let line = format!("sudo loginctl enable-linger {}", shell_quote(owner.name()));
        return fail_with_command(output, error, "Run this, and then try again", &line);
    }

    owner.run_as(|| home.prepare())?;
    if installed.is_some() {
        systemd::remove_binary_copy(home, owner)?;
    } else {
        systemd::create_binary_copy(home, owner)?;
        output.note(&format!(
            "{} may not be there at boot, so the unit runs a copy in {}. `pmr update` renews it.",
            own_binary::path()?.display(),
            home.root().display()
        ));
    }
    let path = unit.path();
    systemd::write_atomically(&path, text.as_bytes(), 0o644)
        .cannot(format_args!("write {}", path.display()))?;
    // This also has systemd read its files again.
    unit.run_systemctl("enable")?;
    if output.json {
        return output
            .print_json(&json!({"unit": unit.to_string(), "path": path, "program": program}));
    }
    output.print_success(&format!(
        "Enabled {}. The apps of {} start at boot.",
        path.display(),
        owner.name()
    ))?;
    output.print_success(&target.start_hint()?)
}
