//! Finds pmr's units by reading systemd's files, and controls them through `systemctl`.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use nix::unistd::geteuid;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::config_files::{list_drop_ins, list_folder, read_concatenated};
use super::is_running;
use super::owner::{ROOT_UID, UnitOwner};
use super::shell::{self, shell_quote};
use super::unit_file::{GENERATED_MARKER, ParsedUnit};

const SERVICE_SUFFIX: &str = ".service";

/// systemd's limit for the name of a unit, with its suffix.
const MAX_UNIT_NAME_LEN: usize = 255;

/// The folders whose `systemd/system` and `systemd/user` hold units, in order of precedence.
const UNIT_PATH_PREFIXES: [&str; 5] = ["/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib"];

/// The systemd instance that a unit belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ServiceManager {
    System,
    /// The instance of the user who runs this command, as in `systemctl --user`.
    User,
}

impl ServiceManager {
    /// Runs `systemctl` for this instance. If it fails, the error begins "cannot ACTION".
    pub(crate) fn systemctl(self, args: &[&str], action: &str) -> Result<()> {
        let mut command = Command::new("systemctl");
        if self == Self::User {
            command.arg("--user");
            // `systemctl --user` needs this variable, and neither `su` nor cron sets it.
            if env::var_os("XDG_RUNTIME_DIR").is_none() {
                command.env("XDG_RUNTIME_DIR", format!("/run/user/{}", geteuid()));
            }
        }
        shell::run(command.arg("--no-ask-password").args(args), action)
    }

    /// Returns the folder in which pmr installs units.
    fn install_folder(self) -> PathBuf {
        match self {
            Self::System => PathBuf::from("/etc/systemd/system"),
            Self::User => user_config_folder().join("systemd/user"),
        }
    }

    /// Returns the folders in which systemd looks for units, in order of precedence.
    fn search_path(self) -> Vec<PathBuf> {
        let (mut folders, subfolder) = match self {
            Self::System => (Vec::new(), "systemd/system"),
            Self::User => (vec![self.install_folder()], "systemd/user"),
        };
        folders.extend(UNIT_PATH_PREFIXES.map(|prefix| Path::new(prefix).join(subfolder)));
        folders
    }

    /// Returns the services that are enabled for the target which pmr's units use.
    fn enabled_units(self) -> Vec<SystemdUnit> {
        let wants_folder = match self {
            Self::System => "multi-user.target.wants",
            Self::User => "default.target.wants",
        };

        let mut units = Vec::new();
        for link in list_folder(&self.install_folder().join(wants_folder)) {
            if let Some(name) = link.file_name().and_then(|name| name.to_str())
                && name.ends_with(SERVICE_SUFFIX)
            {
                units.push(SystemdUnit { manager: self, name: name.to_owned() });
            }
        }
        units
    }
}

/// A service unit, which need not exist.
#[derive(PartialEq)]
pub(crate) struct SystemdUnit {
    pub(crate) manager: ServiceManager,
    /// The full name, such as `pmr-web.service`.
    name: String,
}

/// Returns the enabled unit that runs the daemon of `home`, or `None` if systemd is not running.
/// This only reads files.
pub(crate) fn find_unit(home: &Home) -> Option<SystemdUnit> {
    if is_running() { SystemdUnit::find_enabled(home) } else { None }
}

impl SystemdUnit {
    /// Validates a name that the user has chosen. The `.service` suffix is optional.
    pub(crate) fn from_name(manager: ServiceManager, name: &str) -> Result<Self> {
        let stem = name.strip_suffix(SERVICE_SUFFIX).unwrap_or(name);
        let is_valid = stem.starts_with(|c: char| c.is_ascii_alphanumeric())
            && stem.chars().all(is_plain_name_char)
            && stem.len() + SERVICE_SUFFIX.len() <= MAX_UNIT_NAME_LEN;
        if !is_valid {
            return Err(Error::new(format!("{name:?} cannot be the name of a unit"))
                .next("Begin with a letter or a digit, and go on with those, `-`, `_` and `.`"));
        }
        Ok(Self { manager, name: format!("{stem}{SERVICE_SUFFIX}") })
    }

    /// Returns `pmr-USER.service` for the system instance, and `pmr.service` for a user's instance.
    pub(crate) fn default_for(manager: ServiceManager, owner: &UnitOwner) -> Self {
        let stem = match manager {
            ServiceManager::System => {
                format!("pmr-{}", owner.name().replace(|c| !is_plain_name_char(c), "_"))
            }
            ServiceManager::User => "pmr".to_owned(),
        };
        Self { manager, name: stem + SERVICE_SUFFIX }
    }

    /// Returns the enabled unit that runs the daemon of `home`, even if systemd is not running.
    pub(crate) fn find_enabled(home: &Home) -> Option<Self> {
        [ServiceManager::System, ServiceManager::User]
            .into_iter()
            .flat_map(ServiceManager::enabled_units)
            .find(|unit| unit.serves_home(home))
    }

    /// Returns the path at which `pmr startup` installs this unit.
    pub(crate) fn install_path(&self) -> PathBuf {
        self.manager.install_folder().join(&self.name)
    }

    /// Returns the file that systemd would load for this unit. For an instance such as
    /// `pmr@web.service`, that may be the template `pmr@.service`.
    pub(crate) fn source_path(&self) -> Option<PathBuf> {
        if let Some(path) = self.find_in_search_path(&self.name) {
            return Some(path);
        }
        let (prefix, _) = self.name.split_once('@')?;
        self.find_in_search_path(&format!("{prefix}@{SERVICE_SUFFIX}"))
    }

    pub(crate) fn is_written_by_pmr(&self) -> bool {
        fs::read_to_string(self.install_path()).is_ok_and(|text| text.starts_with(GENERATED_MARKER))
    }

    /// Returns the home of the daemon that this unit runs, or `None` if it does not run pmr.
    pub(crate) fn home(&self) -> Option<PathBuf> {
        let mut files = vec![self.source_path()?];
        files.extend(list_drop_ins(&self.manager.install_folder().join(format!("{self}.d"))));
        let parsed = ParsedUnit::parse(&read_concatenated(files), self.instance_name())?;
        if let Some(home) = parsed.home {
            return Some(PathBuf::from(home));
        }

        let owner = match (self.manager, parsed.user) {
            (ServiceManager::System, Some(user)) => UnitOwner::lookup(&user),
            (ServiceManager::System, None) => UnitOwner::from_uid(ROOT_UID),
            (ServiceManager::User, _) => UnitOwner::current(),
        };
        Some(owner.ok()?.home_path(".pmr"))
    }

    /// Whether this unit runs the daemon of `home`.
    pub(crate) fn serves_home(&self, home: &Home) -> bool {
        let resolve = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        self.home().is_some_and(|unit_home| resolve(&unit_home) == resolve(home.root()))
    }

    /// Whether the process is in this unit's cgroup.
    pub(crate) fn contains_process(&self, pid: u32) -> bool {
        let cgroups = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap_or_default();
        cgroups.split(['/', '\n']).any(|name| name == self.name)
    }

    /// Starts the unit, and returns once the daemon is ready. It never asks for a password.
    pub(crate) fn start(&self) -> Result<()> {
        self.run_systemctl("start")
            .map_err(|error| error.next(format!("Run `{}`", self.systemctl_command_line("start"))))
    }

    /// Runs `systemctl VERB UNIT`.
    pub(crate) fn run_systemctl(&self, verb: &str) -> Result<()> {
        self.manager.systemctl(&[verb, &self.name], &format!("{verb} {self}"))
    }

    /// Returns `systemctl VERB UNIT` as the user must type it, with `sudo` or `--user` if needed.
    pub(crate) fn systemctl_command_line(&self, verb: &str) -> String {
        let name = shell_quote(&self.name);
        match self.manager {
            ServiceManager::System => format!("{}systemctl {verb} {name}", shell::sudo_prefix()),
            ServiceManager::User => format!("systemctl --user {verb} {name}"),
        }
    }

    /// Returns `web` for `pmr@web.service`, and an empty string if the unit is not an instance.
    fn instance_name(&self) -> &str {
        let stem = self.name.strip_suffix(SERVICE_SUFFIX).unwrap_or(&self.name);
        stem.split_once('@').map_or("", |(_, instance)| instance)
    }

    fn find_in_search_path(&self, file_name: &str) -> Option<PathBuf> {
        let folders = self.manager.search_path();
        folders.iter().map(|folder| folder.join(file_name)).find(|path| path.exists())
    }
}

impl Display for SystemdUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// Whether `c` needs no escaping in the name of a unit or of a user.
pub(crate) fn is_plain_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_.".contains(c)
}

/// Returns `$XDG_CONFIG_HOME` if it is an absolute path, and otherwise `~/.config`.
fn user_config_folder() -> PathBuf {
    match env::var_os("XDG_CONFIG_HOME").map(PathBuf::from) {
        Some(folder) if folder.is_absolute() => folder,
        _ => env::home_dir().unwrap_or_default().join(".config"),
    }
}
