//! `startup` and `unstartup`.

use std::fs;
use std::path::Path;

use nix::unistd::geteuid;
use pmr_core::client::Client;
use pmr_core::home::Home;
use pmr_core::{Context, Error, Result};
use serde_json::json;

use super::owner::Owner;
use super::shell::word;
use super::text::Service;
use super::unit::{Manager, Unit, is_plain};
use super::{logind, program, systemd_runs};
use crate::args::{Platform, StartupOptions, UnitChoice};
use crate::output::{Halt, Output};
use crate::update::own_binary;

pub(crate) fn startup(home: &Home, output: &Output, options: &StartupOptions) -> Result<(), Halt> {
    let subject = Subject::of(home, &options.choice)?;
    let Subject { owner, home, unit, .. } = &subject;
    owner.claim(home)?;
    let installed = program::installed(owner)?;
    let program = installed.clone().unwrap_or_else(|| program::copy_in(home));
    let text = subject.text(&program, options.wait_ip);
    if options.print {
        if installed.is_none() {
            output.note(&format!("the unit needs a copy of pmr at {}.", program.display()));
        }
        return output.line(text.trim_end());
    }

    // Naming systemd installs the unit in an image that has not booted yet.
    let is_for_systemd = match options.choice.platform {
        Some(Platform::Systemd) => true,
        Some(Platform::Other) => false,
        Some(Platform::Auto) | None => systemd_runs(),
    };
    if !is_for_systemd {
        let step = format!("Have your init keep this in the foreground, as {}", owner.name());
        let error = Error::new("pmr installs units for systemd alone, as this machine's init");
        let program = word(installed.map_or_else(own_binary, Ok)?);
        let line = format!("env PMR_HOME={} {program} daemon --restore", word(home.root()));
        return refer(output, error, &step, &line);
    }
    subject.check_for_rivals()?;
    if unit.manager == Manager::System && !geteuid().is_root() {
        let flags = if options.wait_ip { " --wait-ip" } else { "" };
        return subject.refer_to_root(output, "startup", flags);
    }
    if unit.manager == Manager::User
        && let Err(error) = logind::linger(owner)
    {
        let line = format!("sudo loginctl enable-linger {}", word(owner.name()));
        return refer(output, error, "Run this, and then try again", &line);
    }

    owner.act(|| home.prepare())?;
    if installed.is_some() {
        program::remove_copy(home, owner)?;
    } else {
        program::make_copy(home, owner)?;
        output.note(&format!(
            "{} may not be there at boot, so the unit runs a copy in {}. `pmr update` renews it.",
            own_binary()?.display(),
            home.root().display()
        ));
    }
    let path = unit.path();
    program::replace(&path, text.as_bytes(), 0o644)
        .cannot(format_args!("write {}", path.display()))?;
    // This also has systemd read its files again.
    unit.tell("enable")?;
    if output.json {
        return output.json(&json!({"unit": unit.to_string(), "path": path, "program": program}));
    }
    output.confirm(&format!(
        "Enabled {}. The apps of {} start at boot.",
        path.display(),
        owner.name()
    ))?;
    output.confirm(&subject.next_step()?)
}

pub(crate) fn unstartup(home: &Home, output: &Output, choice: &UnitChoice) -> Result<(), Halt> {
    let mut subject = Subject::of(home, choice)?;
    if choice.service_name.is_none() {
        // One that somebody has disabled is still there to be removed.
        let disabled = [Manager::System, Manager::User].map(|it| Unit::usual(it, &subject.owner));
        let found = Unit::enabled_for(&subject.home)
            .into_iter()
            .chain(disabled.into_iter().filter(|unit| unit.serves(&subject.home)))
            .find(|unit| !choice.user_unit || unit.manager == Manager::User);
        let Some(found) = found else {
            let text = format!("No unit starts the apps in {}.", subject.home.root().display());
            return conclude_removal(output, None, &text);
        };
        subject.unit = found;
    }
    let Subject { owner, home, unit, .. } = &subject;
    match unit.source() {
        None => return conclude_removal(output, None, &format!("There is no {unit}.")),
        Some(source) if unit.home().is_none() => {
            return Err(Error::new(format!("{} does not run pmr", source.display())).into());
        }
        Some(_) => {}
    }
    if unit.manager == Manager::System && !geteuid().is_root() {
        return subject.refer_to_root(output, "unstartup", "");
    }

    if systemd_runs() {
        unit.tell("stop")?;
    }
    unit.tell("disable")?;
    if !unit.is_written_by_us() {
        return conclude_removal(output, Some(unit), &format!("Stopped and disabled {unit}."));
    }
    if unit.serves(home) {
        program::remove_copy(home, owner)?;
    }
    let path = unit.path();
    fs::remove_file(&path).cannot(format_args!("remove {}", path.display()))?;
    if systemd_runs() {
        unit.manager.systemctl(&["daemon-reload"], &format!("have systemd forget {unit}"))?;
    }
    if unit.manager == Manager::User {
        output
            .note("other units may rely on lingering, so it stays: see `loginctl disable-linger`.");
    }
    conclude_removal(output, Some(unit), &format!("Stopped and removed {}.", path.display()))
}

fn conclude_removal(output: &Output, unit: Option<&Unit>, text: &str) -> Result<(), Halt> {
    if output.json {
        output.json(&json!({"unit": unit.map(Unit::to_string)}))
    } else {
        output.confirm(text)
    }
}

/// Fails with a command alone on stdout, where scripts written for pm2 pick it up.
fn refer(output: &Output, error: Error, step: &str, command: &str) -> Result<(), Halt> {
    output.error(None, &error.next(step), &[]);
    output.line(command).and(Err(Halt::Reported))
}

/// Whose apps, in which home, under which unit.
struct Subject<'a> {
    choice: &'a UnitChoice,
    owner: Owner,
    home: Home,
    unit: Unit,
}

impl<'a> Subject<'a> {
    fn of(our_home: &Home, choice: &'a UnitChoice) -> Result<Self> {
        let owner = choice.user.as_deref().map_or_else(Owner::current, Owner::named)?;
        let is_set = std::env::var_os("PMR_HOME").is_some_and(|path| !path.is_empty());
        let home = match &choice.hp {
            Some(folder) => Home::at(&folder.join(".pmr"))?,
            None if is_set || owner.is_us() => our_home.clone(),
            None => Home::at(&owner.path(".pmr"))?,
        };
        let manager = if choice.user_unit { Manager::User } else { Manager::System };
        let unit = match &choice.service_name {
            Some(name) => Unit::named(manager, name)?,
            None => Unit::usual(manager, &owner),
        };
        Ok(Self { choice, owner, home, unit })
    }

    fn text(&self, program: &Path, waits_for_network: bool) -> String {
        let (name, number) = (self.owner.name(), self.owner.uid().to_string());
        // `User=` knows no quoting.
        let user = if name.chars().all(is_plain) { name } else { &number };
        let user = (self.unit.manager == Manager::System).then_some(user);
        Service { program, home: self.home.root(), user, waits_for_network }.text()
    }

    /// A home has one unit, and a name that is in use is not taken over.
    fn check_for_rivals(&self) -> Result<()> {
        let Self { home, unit, .. } = self;
        if let Some(rival) = Unit::enabled_for(home).filter(|found| found != unit) {
            let cause = format!("{rival} already starts the apps in {}", home.root().display());
            return Err(Error::new(cause).next("To replace it, run `pmr unstartup` first"));
        }
        let Some(source) = unit.source() else { return Ok(()) };
        let cause = match unit.home().filter(|_| unit.is_written_by_us()) {
            Some(_) if unit.serves(home) => return Ok(()),
            Some(other) => format!("{unit} starts the apps in {}", other.display()),
            None => format!("{} exists, and `pmr startup` did not write it", source.display()),
        };
        Err(Error::new(cause).next("Choose another name with --service-name"))
    }

    /// Spells out all that sudo would lose: the PATH, the user and the home.
    fn refer_to_root(&self, output: &Output, verb: &str, flags: &str) -> Result<(), Halt> {
        let root = self.home.root();
        let (setting, folder) =
            match root.parent().filter(|_| root.file_name() == Some(".pmr".as_ref())) {
                Some(folder) => (String::new(), format!(" --hp {}", word(folder))),
                None => (format!("env PMR_HOME={} ", word(root)), String::new()),
            };
        let platform = if systemd_runs() { "" } else { " systemd" };
        let name = self.choice.service_name.as_ref().map(|it| format!(" --service-name {it}"));
        let line = format!(
            "sudo {setting}{} {verb}{platform} -u {}{folder}{}{flags}",
            word(own_binary()?),
            word(self.owner.name()),
            name.unwrap_or_default(),
        );
        refer(output, Error::new(format!("only root can change {}", self.unit)), "Run this", &line)
    }

    /// How the apps come to run under the unit before the next boot.
    fn next_step(&self) -> Result<String> {
        let Self { owner, home, unit, .. } = self;
        let start = unit.command("start");
        let daemon = owner.act(|| {
            let pid = || fs::read_to_string(home.pid_file()).ok()?.trim().parse().ok();
            Ok(Client::connect(home).ok().flatten().and_then(|_| pid()))
        })?;
        Ok(match daemon {
            None => format!("To start it now:\n{start}"),
            Some(pid) if unit.holds(pid) => "It already runs.".to_owned(),
            Some(_) => format!(
                "A daemon that was started by hand runs them now. This restarts them under the \
                 unit, with the same list:\nPMR_HOME={} {} kill && {start}",
                word(home.root()),
                word(own_binary()?)
            ),
        })
    }
}
