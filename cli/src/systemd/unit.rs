//! Units as they lie on disk, and systemctl.

use std::fmt::{
    Display, {self},
};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::geteuid;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::is_running;
use super::owner::UnitOwner;
use super::shell::{
    shell_quote, {self},
};
use super::unit_file::{
    ParsedUnit, {self},
};

const SUFFIX: &str = ".service";

/// Which systemd a unit belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ServiceManager {
    System,
    /// That of the user who runs this command.
    User,
}

impl ServiceManager {
    /// Where we write units.
    fn folder(self) -> PathBuf {
        let configured = || std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from);
        let usual = || std::env::home_dir().unwrap_or_default().join(".config");
        match self {
            Self::System => PathBuf::from("/etc/systemd/system"),
            Self::User => configured()
                .filter(|it| it.is_absolute())
                .unwrap_or_else(usual)
                .join("systemd/user"),
        }
    }

    /// Where units are looked for, in order of precedence.
    fn search_path(self) -> impl Iterator<Item = PathBuf> {
        let kind = if self == Self::System { "system" } else { "user" };
        let shared = ["/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib"];
        let shared = shared.map(|prefix| Path::new(prefix).join("systemd").join(kind));
        (self == Self::User).then(|| self.folder()).into_iter().chain(shared)
    }

    fn enabled(self) -> impl Iterator<Item = SystemdUnit> {
        let target = if self == Self::System { "multi-user" } else { "default" };
        let links = listing(&self.folder().join(format!("{target}.target.wants")));
        let names =
            links.into_iter().filter_map(|link| Some(link.file_name()?.to_str()?.to_owned()));
        names
            .filter(|name| name.ends_with(SUFFIX))
            .map(move |name| SystemdUnit { manager: self, name })
    }

    pub(crate) fn systemctl(self, words: &[&str], act: &str) -> Result<()> {
        let mut command = Command::new("systemctl");
        if self == Self::User {
            command.arg("--user");
            // `su` and cron do not set it.
            if std::env::var_os("XDG_RUNTIME_DIR").is_none() {
                command.env("XDG_RUNTIME_DIR", format!("/run/user/{}", geteuid()));
            }
        }
        shell::run(command.arg("--no-ask-password").args(words), act)
    }
}

#[derive(PartialEq)]
pub(crate) struct SystemdUnit {
    pub(crate) manager: ServiceManager,
    name: String,
}

/// The enabled unit that serves `home`, if systemd runs. This only reads files.
pub(crate) fn find_unit(home: &Home) -> Option<SystemdUnit> {
    is_running().then(|| SystemdUnit::find_enabled(home))?
}

impl SystemdUnit {
    pub(crate) fn with_name(manager: ServiceManager, name: &str) -> Result<Self> {
        let stem = name.strip_suffix(SUFFIX).unwrap_or(name);
        let fits = stem.starts_with(|c: char| c.is_ascii_alphanumeric())
            && stem.chars().all(is_plain_name_char)
            && stem.len() + SUFFIX.len() <= 255;
        if !fits {
            return Err(Error::new(format!("{name:?} cannot be the name of a unit"))
                .next("Begin with a letter or a digit, and go on with those, `-`, `_` and `.`"));
        }
        Ok(Self { manager, name: format!("{stem}{SUFFIX}") })
    }

    pub(crate) fn default_for(manager: ServiceManager, owner: &UnitOwner) -> Self {
        let name = match manager {
            ServiceManager::System => {
                format!("pmr-{}", owner.name().replace(|c| !is_plain_name_char(c), "_"))
            }
            ServiceManager::User => "pmr".to_owned(),
        };
        Self { manager, name: name + SUFFIX }
    }

    pub(crate) fn find_enabled(home: &Home) -> Option<Self> {
        let mut units = [ServiceManager::System, ServiceManager::User]
            .into_iter()
            .flat_map(ServiceManager::enabled);
        units.find(|unit| unit.serves_home(home))
    }

    /// Where `startup` puts it.
    pub(crate) fn path(&self) -> PathBuf {
        self.manager.folder().join(&self.name)
    }

    /// The file that systemd would load, which for an instance may be its template.
    pub(crate) fn source_path(&self) -> Option<PathBuf> {
        let template = self.name.split_once('@').map(|(prefix, _)| format!("{prefix}@{SUFFIX}"));
        let find = |name: &String| {
            self.manager.search_path().map(|folder| folder.join(name)).find(|path| path.exists())
        };
        find(&self.name).or_else(|| find(&template?))
    }

    pub(crate) fn is_written_by_pmr(&self) -> bool {
        fs::read_to_string(self.path()).is_ok_and(|text| text.starts_with(unit_file::SIGNATURE))
    }

    /// The home of the daemon that it runs, if it runs one.
    pub(crate) fn home(&self) -> Option<PathBuf> {
        let drop_ins = listing(&self.manager.folder().join(format!("{self}.d")));
        let drop_ins =
            drop_ins.into_iter().filter(|path| path.extension() == Some("conf".as_ref()));
        let files = [self.source_path()?].into_iter().chain(drop_ins);
        let texts: Vec<String> = files.filter_map(|path| fs::read_to_string(path).ok()).collect();
        let instance = self.name.strip_suffix(SUFFIX)?.split_once('@').map_or("", |(_, it)| it);
        let ParsedUnit { user, home } = unit_file::read(&texts.join("\n"), instance)?;
        let owner = || match self.manager {
            ServiceManager::System => UnitOwner::lookup(user.as_deref().unwrap_or("0")),
            ServiceManager::User => UnitOwner::current(),
        };
        home.map(PathBuf::from).or_else(|| Some(owner().ok()?.home_path(".pmr")))
    }

    pub(crate) fn serves_home(&self, home: &Home) -> bool {
        let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        self.home().is_some_and(|served| real(&served) == real(home.root()))
    }

    /// Whether the process is in this unit's control group.
    pub(crate) fn contains_process(&self, pid: u32) -> bool {
        let groups = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap_or_default();
        groups.split(['/', '\n']).any(|group| group == self.name)
    }

    /// Returns once the daemon is ready. It never asks for a password.
    pub(crate) fn start(&self) -> Result<()> {
        self.run_systemctl("start")
            .map_err(|error| error.next(format!("Run `{}`", self.systemctl_command_line("start"))))
    }

    pub(crate) fn run_systemctl(&self, verb: &str) -> Result<()> {
        self.manager.systemctl(&[verb, &self.name], &format!("{verb} {self}"))
    }

    /// The same, for the user to type.
    pub(crate) fn systemctl_command_line(&self, verb: &str) -> String {
        let name = shell_quote(&self.name);
        match self.manager {
            ServiceManager::System => format!("{}systemctl {verb} {name}", shell::sudo()),
            ServiceManager::User => format!("systemctl --user {verb} {name}"),
        }
    }
}

impl Display for SystemdUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// Whether it stands for itself in the name of a unit or of a user.
pub(crate) fn is_plain_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_.".contains(c)
}

/// Sorted, and empty if the folder cannot be read.
pub(super) fn listing(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}
