//! `pmr startup`: installs and enables a systemd unit that starts the apps at boot.

use std::path::{Path, PathBuf};

use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use serde_json::json;

use super::shared::unit_target::{UnitTarget, fail_with_command};
use crate::args::{InitSystem, StartupArgs};
use crate::own_binary;
use crate::systemd::{self, ServiceManager, shell_quote};
use crate::view::{EarlyExit, Output};

const UNIT_FILE_MODE: u32 = 0o644;

pub(crate) fn run(home: &Home, output: &Output, args: &StartupArgs) -> Result<(), EarlyExit> {
    let target = UnitTarget::resolve(home, &args.unit)?;
    let UnitTarget { owner, home, unit, .. } = &target;
    owner.check_home_ownership(home)?;

    // The unit runs the installed binary if there is one, and otherwise a copy in the home.
    let installed_binary = systemd::installed_binary(owner)?;
    let needs_copy = installed_binary.is_none();
    let program = installed_binary.clone().unwrap_or_else(|| systemd::binary_copy_path(home));
    let unit_text = target.render_unit(&program, args.wait_ip);
    if args.print {
        if needs_copy {
            output.note(&format!("the unit needs a copy of pmr at {}.", program.display()));
        }
        return output.print_line(unit_text.trim_end());
    }

    if !is_for_systemd(args.unit.platform) {
        return fail_with_daemon_command(output, &target, installed_binary);
    }
    target.check_conflicts()?;
    if target.needs_sudo() {
        let extra_flags: &[&str] = if args.wait_ip { &["--wait-ip"] } else { &[] };
        return target.fail_with_sudo_command(output, "startup", extra_flags);
    }
    if unit.manager == ServiceManager::User
        && let Err(error) = systemd::enable_linger(owner)
    {
        let error = error.next("Run this, and then try again");
        let command_line = format!("sudo loginctl enable-linger {}", shell_quote(owner.name()));
        return fail_with_command(output, &error, &command_line);
    }

    owner.run_as(|| home.prepare())?;
    if needs_copy {
        copy_binary(output, &target)?;
    } else {
        systemd::remove_binary_copy(home, owner)?;
    }

    let unit_path = unit.install_path();
    systemd::write_atomically(&unit_path, unit_text.as_bytes(), UNIT_FILE_MODE)
        .cannot(format_args!("write {}", unit_path.display()))?;
    // `systemctl enable` also makes systemd read its unit files again.
    unit.run_systemctl("enable")?;
    print_result(output, &target, &program)
}

fn is_for_systemd(platform: Option<InitSystem>) -> bool {
    match platform {
        // Naming systemd installs the unit even in an image that has not booted yet.
        Some(InitSystem::Systemd) => true,
        Some(InitSystem::Other) => false,
        Some(InitSystem::Auto) | None => systemd::is_running(),
    }
}

/// Fails, and prints the command line that an init system other than systemd must run.
fn fail_with_daemon_command(
    output: &Output,
    target: &UnitTarget,
    installed_binary: Option<PathBuf>,
) -> Result<(), EarlyExit> {
    let program = match installed_binary {
        Some(path) => path,
        None => own_binary::path()?,
    };
    let command_line = format!(
        "env PMR_HOME={} {} daemon --restore",
        shell_quote(target.home.root()),
        shell_quote(program)
    );

    let error = Error::new("pmr installs units for systemd alone, as this machine's init")
        .next(format!("Have your init keep this in the foreground, as {}", target.owner.name()));
    fail_with_command(output, &error, &command_line)
}

fn copy_binary(output: &Output, target: &UnitTarget) -> Result<()> {
    systemd::create_binary_copy(&target.home, &target.owner)?;
    output.note(&format!(
        "{} may not be there at boot, so the unit runs a copy in {}. `pmr update` renews it.",
        own_binary::path()?.display(),
        target.home.root().display()
    ));
    Ok(())
}

fn print_result(output: &Output, target: &UnitTarget, program: &Path) -> Result<(), EarlyExit> {
    let unit_path = target.unit.install_path();
    if output.json {
        return output.print_json(&json!({
            "unit": target.unit.to_string(),
            "path": unit_path,
            "program": program,
        }));
    }

    output.print_success(&format!(
        "Enabled {}. The apps of {} start at boot.",
        unit_path.display(),
        target.owner.name()
    ))?;
    output.print_success(&target.start_hint()?)
}
