//! Works out which user, home and systemd unit `startup` and `unstartup` act on.

use std::fs;
use std::path::Path;

use nix::unistd::geteuid;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use crate::args::UnitArgs;
use crate::systemd::{
    self, ServiceManager, SystemdUnit, UnitOwner, UnitTemplate, is_plain_name_char, shell_quote,
};
use crate::view::{EarlyExit, Output};
use crate::{client, own_binary};

/// The name of the default home, inside a user's home folder.
const HOME_FOLDER_NAME: &str = ".pmr";

/// A systemd unit, with the user and the pmr home whose apps it runs.
pub(crate) struct UnitTarget<'a> {
    args: &'a UnitArgs,
    pub(crate) owner: UnitOwner,
    pub(crate) home: Home,
    pub(crate) unit: SystemdUnit,
}

impl<'a> UnitTarget<'a> {
    /// Resolves the flags. `current_home` is the home that any other command would use.
    pub(crate) fn resolve(current_home: &Home, args: &'a UnitArgs) -> Result<Self> {
        let owner = match &args.user {
            Some(name) => UnitOwner::lookup(name)?,
            None => UnitOwner::current()?,
        };

        let is_pmr_home_set = std::env::var_os("PMR_HOME").is_some_and(|path| !path.is_empty());
        let home = match &args.hp {
            Some(folder) => Home::at(&folder.join(HOME_FOLDER_NAME))?,
            None if is_pmr_home_set || owner.is_current_user() => current_home.clone(),
            None => Home::at(&owner.home_path(HOME_FOLDER_NAME))?,
        };

        let manager = if args.user_unit { ServiceManager::User } else { ServiceManager::System };
        let unit = match &args.service_name {
            Some(name) => SystemdUnit::from_name(manager, name)?,
            None => SystemdUnit::default_for(manager, &owner),
        };
        Ok(Self { args, owner, home, unit })
    }

    /// Returns the text of a unit file that runs the pmr binary at `program`.
    pub(crate) fn render_unit(&self, program: &Path, waits_for_network: bool) -> String {
        // `User=` has no quoting, so a user with an unusual name is given by uid.
        let name = self.owner.name();
        let uid = self.owner.uid().to_string();
        let name_or_uid = if name.chars().all(is_plain_name_char) { name } else { &uid };

        let user = match self.unit.manager {
            ServiceManager::System => Some(name_or_uid),
            ServiceManager::User => None,
        };
        UnitTemplate { program, home: self.home.root(), user, waits_for_network }.render()
    }

    /// Whether changing the unit needs root, and this process does not run as root.
    pub(crate) fn needs_sudo(&self) -> bool {
        self.unit.manager == ServiceManager::System && !geteuid().is_root()
    }

    /// Fails if another unit already starts this home, or if the unit's name has another use.
    pub(crate) fn check_conflicts(&self) -> Result<()> {
        let Self { home, unit, .. } = self;
        if let Some(enabled) = SystemdUnit::find_enabled(home)
            && enabled != *unit
        {
            let cause = format!("{enabled} already starts the apps in {}", home.root().display());
            return Err(Error::new(cause).next("To replace it, run `pmr unstartup` first"));
        }

        let Some(unit_file) = unit.source_path() else { return Ok(()) };
        let cause = match unit.home() {
            Some(unit_home) if unit.is_written_by_pmr() => {
                if unit.serves_home(home) {
                    return Ok(());
                }
                format!("{unit} starts the apps in {}", unit_home.display())
            }
            _ => format!("{} exists, and `pmr startup` did not write it", unit_file.display()),
        };
        Err(Error::new(cause).next("Choose another name with --service-name"))
    }

    /// Fails, and prints the command line that runs `pmr COMMAND` as root.
    ///
    /// sudo changes the PATH, the user and the home folder, so the line states all three.
    pub(crate) fn fail_with_sudo_command(
        &self,
        output: &Output,
        command: &str,
        extra_flags: &[&str],
    ) -> Result<(), EarlyExit> {
        // `--hp` can name only a home that has the default name. Any other needs `PMR_HOME`.
        let root = self.home.root();
        let has_default_name = root.file_name().is_some_and(|name| name == HOME_FOLDER_NAME);
        let hp_folder = if has_default_name { root.parent() } else { None };

        let mut words = vec!["sudo".to_owned()];
        if hp_folder.is_none() {
            words.push(format!("env PMR_HOME={}", shell_quote(root)));
        }
        words.push(format!("{} {command}", shell_quote(own_binary::path()?)));
        if !systemd::is_running() {
            words.push("systemd".to_owned());
        }
        words.push(format!("-u {}", shell_quote(self.owner.name())));
        if let Some(folder) = hp_folder {
            words.push(format!("--hp {}", shell_quote(folder)));
        }
        if let Some(name) = &self.args.service_name {
            words.push(format!("--service-name {name}"));
        }
        words.extend(extra_flags.iter().map(ToString::to_string));

        let error = Error::new(format!("only root can change {}", self.unit)).next("Run this");
        fail_with_command(output, &error, &words.join(" "))
    }

    /// Returns the advice on how to run the apps under the unit now, without a reboot.
    pub(crate) fn start_hint(&self) -> Result<String> {
        let Self { owner, home, unit, .. } = self;
        let start_command = unit.systemctl_command_line("start");
        let hint = match owner.run_as(|| Ok(running_daemon_pid(home)))? {
            None => format!("To start it now:\n{start_command}"),
            Some(pid) if unit.contains_process(pid) => "It already runs.".to_owned(),
            Some(_) => format!(
                "A daemon that was started by hand runs them now. This restarts them under the \
                 unit, with the same list:\nPMR_HOME={} {} kill && {start_command}",
                shell_quote(home.root()),
                shell_quote(own_binary::path()?)
            ),
        };
        Ok(hint)
    }
}

/// Returns the pid in the home's pid file, if a daemon accepts connections there.
fn running_daemon_pid(home: &Home) -> Option<u32> {
    if !client::is_daemon_running(home).unwrap_or(false) {
        return None;
    }
    fs::read_to_string(home.pid_file()).ok()?.trim().parse().ok()
}

/// Prints `error` to stderr and `command_line` to stdout, and fails.
///
/// The command line is alone on stdout, because scripts written for pm2 read it from there.
pub(crate) fn fail_with_command(
    output: &Output,
    error: &Error,
    command_line: &str,
) -> Result<(), EarlyExit> {
    output.print_error(None, error, &[]);
    output.print_line(command_line)?;
    Err(EarlyExit::Reported)
}
