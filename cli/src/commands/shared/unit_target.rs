//! Works out which user, home and systemd unit `startup` and `unstartup` act on.

use std::fs;
use std::path::Path;

use pmr_core::protocol::client::DaemonClient;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use crate::args::UnitArgs;
use crate::own_binary;
use crate::systemd::{
    ServiceManager, SystemdUnit, UnitOwner, UnitTemplate, is_plain_name_char, shell_quote, {self},
};
use crate::view::{EarlyExit, Output};

/// Whose apps, in which home, under which unit.
pub(crate) struct UnitTarget<'a> {
    args: &'a UnitArgs,
    pub(crate) owner: UnitOwner,
    pub(crate) home: Home,
    pub(crate) unit: SystemdUnit,
}

impl<'a> UnitTarget<'a> {
    pub(crate) fn resolve(our_home: &Home, args: &'a UnitArgs) -> Result<Self> {
        let owner = args.user.as_deref().map_or_else(UnitOwner::current, UnitOwner::lookup)?;
        let is_set = std::env::var_os("PMR_HOME").is_some_and(|path| !path.is_empty());
        let home = match &args.hp {
            Some(folder) => Home::at(&folder.join(".pmr"))?,
            None if is_set || owner.is_current_user() => our_home.clone(),
            None => Home::at(&owner.home_path(".pmr"))?,
        };
        let manager = if args.user_unit { ServiceManager::User } else { ServiceManager::System };
        let unit = match &args.service_name {
            Some(name) => SystemdUnit::with_name(manager, name)?,
            None => SystemdUnit::default_for(manager, &owner),
        };
        Ok(Self { args, owner, home, unit })
    }

    pub(crate) fn render_unit(&self, program: &Path, waits_for_network: bool) -> String {
        let (name, number) = (self.owner.name(), self.owner.uid().to_string());
        // `User=` knows no quoting.
        let user = if name.chars().all(is_plain_name_char) { name } else { &number };
        let user = (self.unit.manager == ServiceManager::System).then_some(user);
        UnitTemplate { program, home: self.home.root(), user, waits_for_network }.render()
    }

    /// A home has one unit, and a name that is in use is not taken over.
    pub(crate) fn check_conflicts(&self) -> Result<()> {
        let Self { home, unit, .. } = self;
        if let Some(rival) = SystemdUnit::find_enabled(home).filter(|found| found != unit) {
            let cause = format!("{rival} already starts the apps in {}", home.root().display());
            return Err(Error::new(cause).next("To replace it, run `pmr unstartup` first"));
        }
        let Some(source) = unit.source_path() else { return Ok(()) };
        let cause = match unit.home().filter(|_| unit.is_written_by_pmr()) {
            Some(_) if unit.serves_home(home) => return Ok(()),
            Some(other) => format!("{unit} starts the apps in {}", other.display()),
            None => format!("{} exists, and `pmr startup` did not write it", source.display()),
        };
        Err(Error::new(cause).next("Choose another name with --service-name"))
    }

    /// Spells out all that sudo would lose: the PATH, the user and the home.
    pub(crate) fn suggest_sudo(
        &self,
        output: &Output,
        verb: &str,
        flags: &str,
    ) -> Result<(), EarlyExit> {
        let root = self.home.root();
        let (setting, folder) =
            match root.parent().filter(|_| root.file_name() == Some(".pmr".as_ref())) {
                Some(folder) => (String::new(), format!(" --hp {}", shell_quote(folder))),
                None => (format!("env PMR_HOME={} ", shell_quote(root)), String::new()),
            };
        let platform = if systemd::is_running() { "" } else { " systemd" };
        let name = self.args.service_name.as_ref().map(|it| format!(" --service-name {it}"));
        let line = format!(
            "sudo {setting}{} {verb}{platform} -u {}{folder}{}{flags}",
            shell_quote(own_binary::path()?),
            shell_quote(self.owner.name()),
            name.unwrap_or_default(),
        );
        fail_with_command(
            output,
            Error::new(format!("only root can change {}", self.unit)),
            "Run this",
            &line,
        )
    }

    /// How the apps come to run under the unit before the next boot.
    pub(crate) fn start_hint(&self) -> Result<String> {
        let Self { owner, home, unit, .. } = self;
        let start = unit.systemctl_command_line("start");
        let daemon = owner.run_as(|| {
            let pid = || fs::read_to_string(home.pid_file()).ok()?.trim().parse().ok();
            Ok(DaemonClient::connect(home).ok().flatten().and_then(|_| pid()))
        })?;
        Ok(match daemon {
            None => format!("To start it now:\n{start}"),
            Some(pid) if unit.contains_process(pid) => "It already runs.".to_owned(),
            Some(_) => format!(
                "A daemon that was started by hand runs them now. This restarts them under the \
                 unit, with the same list:\nPMR_HOME={} {} kill && {start}",
                shell_quote(home.root()),
                shell_quote(own_binary::path()?)
            ),
        })
    }
}

/// Fails with a command alone on stdout, where scripts written for pm2 pick it up.
pub(crate) fn fail_with_command(
    output: &Output,
    error: Error,
    step: &str,
    command: &str,
) -> Result<(), EarlyExit> {
    output.print_error(None, &error.next(step), &[]);
    output.print_line(command).and(Err(EarlyExit::Reported))
}
