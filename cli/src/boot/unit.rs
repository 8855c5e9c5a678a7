//! Units as they lie on disk, and systemctl.

use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::geteuid;
use pmr_core::home::Home;
use pmr_core::{Error, Result};

use super::owner::Owner;
use super::{shell, systemd_runs, text};

const SUFFIX: &str = ".service";

/// Which systemd a unit belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Manager {
    System,
    /// That of the user who runs this command.
    User,
}

impl Manager {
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

    fn enabled(self) -> impl Iterator<Item = Unit> {
        let target = if self == Self::System { "multi-user" } else { "default" };
        let links = listing(&self.folder().join(format!("{target}.target.wants")));
        let names =
            links.into_iter().filter_map(|link| Some(link.file_name()?.to_str()?.to_owned()));
        names.filter(|name| name.ends_with(SUFFIX)).map(move |name| Unit { manager: self, name })
    }

    pub(super) fn systemctl(self, words: &[&str], act: &str) -> Result<()> {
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
pub(crate) struct Unit {
    pub(super) manager: Manager,
    name: String,
}

/// The enabled unit that serves `home`, if systemd runs. This only reads files.
pub(crate) fn unit_of(home: &Home) -> Option<Unit> {
    systemd_runs().then(|| Unit::enabled_for(home))?
}

impl Unit {
    pub(super) fn named(manager: Manager, name: &str) -> Result<Self> {
        let stem = name.strip_suffix(SUFFIX).unwrap_or(name);
        let fits = stem.starts_with(|c: char| c.is_ascii_alphanumeric())
            && stem.chars().all(is_plain)
            && stem.len() + SUFFIX.len() <= 255;
        if !fits {
            return Err(Error::new(format!("{name:?} cannot be the name of a unit"))
                .next("Begin with a letter or a digit, and go on with those, `-`, `_` and `.`"));
        }
        Ok(Self { manager, name: format!("{stem}{SUFFIX}") })
    }

    pub(super) fn usual(manager: Manager, owner: &Owner) -> Self {
        let name = match manager {
            Manager::System => format!("pmr-{}", owner.name().replace(|c| !is_plain(c), "_")),
            Manager::User => "pmr".to_owned(),
        };
        Self { manager, name: name + SUFFIX }
    }

    pub(super) fn enabled_for(home: &Home) -> Option<Self> {
        let mut units = [Manager::System, Manager::User].into_iter().flat_map(Manager::enabled);
        units.find(|unit| unit.serves(home))
    }

    /// Where `startup` puts it.
    pub(super) fn path(&self) -> PathBuf {
        self.manager.folder().join(&self.name)
    }

    /// The file that systemd would load, which for an instance may be its template.
    pub(super) fn source(&self) -> Option<PathBuf> {
        let template = self.name.split_once('@').map(|(prefix, _)| format!("{prefix}@{SUFFIX}"));
        let find = |name: &String| {
            self.manager.search_path().map(|folder| folder.join(name)).find(|path| path.exists())
        };
        find(&self.name).or_else(|| find(&template?))
    }

    pub(super) fn is_written_by_us(&self) -> bool {
        fs::read_to_string(self.path()).is_ok_and(|text| text.starts_with(text::SIGNATURE))
    }

    /// The home of the daemon that it runs, if it runs one.
    pub(super) fn home(&self) -> Option<PathBuf> {
        let drop_ins = listing(&self.manager.folder().join(format!("{self}.d")));
        let drop_ins =
            drop_ins.into_iter().filter(|path| path.extension() == Some("conf".as_ref()));
        let files = [self.source()?].into_iter().chain(drop_ins);
        let texts: Vec<String> = files.filter_map(|path| fs::read_to_string(path).ok()).collect();
        let instance = self.name.strip_suffix(SUFFIX)?.split_once('@').map_or("", |(_, it)| it);
        let text::Reading { user, home } = text::read(&texts.join("\n"), instance)?;
        let owner = || match self.manager {
            Manager::System => Owner::named(user.as_deref().unwrap_or("0")),
            Manager::User => Owner::current(),
        };
        home.map(PathBuf::from).or_else(|| Some(owner().ok()?.path(".pmr")))
    }

    pub(super) fn serves(&self, home: &Home) -> bool {
        let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        self.home().is_some_and(|served| real(&served) == real(home.root()))
    }

    /// Whether the process is in this unit's control group.
    pub(super) fn holds(&self, pid: u32) -> bool {
        let groups = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap_or_default();
        groups.split(['/', '\n']).any(|group| group == self.name)
    }

    /// Returns once the daemon is ready. It never asks for a password.
    pub(crate) fn start(&self) -> Result<()> {
        self.tell("start").map_err(|error| error.next(format!("Run `{}`", self.command("start"))))
    }

    pub(super) fn tell(&self, verb: &str) -> Result<()> {
        self.manager.systemctl(&[verb, &self.name], &format!("{verb} {self}"))
    }

    /// The same, for the user to type.
    pub(crate) fn command(&self, verb: &str) -> String {
        let name = shell::word(&self.name);
        match self.manager {
            Manager::System => format!("{}systemctl {verb} {name}", shell::sudo()),
            Manager::User => format!("systemctl --user {verb} {name}"),
        }
    }
}

impl Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// Whether it stands for itself in the name of a unit or of a user.
pub(super) fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_.".contains(c)
}

/// Sorted, and empty if the folder cannot be read.
pub(super) fn listing(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}
