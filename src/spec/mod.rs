//! What an app is: a name, its settings, and the surroundings of whoever started it.

mod caller;
mod dependencies;
mod environment;
mod health;
mod logging;
mod package;
mod reference;
mod scaling;
mod schedule;
mod settings;
mod table;
mod units;
mod value;
mod variables;
mod watching;

use std::path::Path;

pub use caller::{CallerContext, ResourceLimit};
pub use dependencies::{AppNames, DependencyGraph};
pub use environment::{Environment, VariableError};
pub use health::{HealthCheck, Probe, ProbeAddress};
pub use logging::{DatePattern, LogType, TransportSpec};
pub(crate) use package::Package;
pub use reference::schema;
pub use scaling::Autoscale;
pub use schedule::Schedule;
use serde::{Deserialize, Serialize};
pub use settings::{DEFAULT_NAMESPACE, FlagDef, SETTINGS, SettingDef, Settings};
pub use table::Toggle;
pub use units::{Bytes, Millis};
pub(crate) use value::SettingValue;
pub use value::{
    ExecMode, Instances, ListenAddress, MAX_APPS, MAX_INSTANCES, RejectionPolicy, StopSignal,
};
pub use variables::{CommandLine, EnvFilter, PathList, VariableName, Variables};
pub use watching::{Extensions, IgnorePatterns, WatchOptions, WatchPaths};

#[doc(hidden)]
pub use crate::compat::spec::*;
use crate::{Error, Result};

/// An app as the user asked for it. Paths are kept as typed, so that each generation follows
/// their symlinks afresh.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spec {
    pub name: String,
    pub settings: Settings,
    pub caller: CallerContext,
    /// The process file that it came from.
    #[serde(default)]
    pub file: Option<String>,
    /// The `--env` that the file was read with.
    #[serde(default)]
    pub env_name: Option<String>,
}

impl Spec {
    /// Completes what was given for a new app: its folder, from `base`; its name; and how to run it
    /// if its script is a folder with a `package.json`.
    pub fn new(mut settings: Settings, base: &Path, caller: CallerContext) -> Result<Self> {
        let script = settings.script.clone().unwrap_or_default();
        let mut cwd = caller.resolve_path(base, settings.cwd.as_deref().unwrap_or("."));
        let mut name = default_name(&script);
        let folder = caller.resolve_path(&cwd, &script);
        if !script.is_empty()
            && folder.is_dir()
            && let Some(package) = Package::read(&folder)?
        {
            name = package.app_name(&folder);
            package.fill_in(&mut settings, &folder)?;
            cwd = folder;
        }
        settings.cwd = Some(crate::text::path_to_string(&cwd)?);
        Ok(Self {
            name: settings.name.take().unwrap_or(name),
            settings,
            caller,
            file: None,
            env_name: None,
        })
    }

    /// How many workers the app is to have.
    pub fn instance_count(&self) -> u32 {
        let count =
            self.settings.instances.map_or(1, |instances| instances.count(self.caller.cpus));
        self.settings.autoscale().map_or(count, |rule| rule.clamp(count, self.caller.cpus))
    }

    /// The name as it would be typed in a shell.
    pub fn quoted_name(&self) -> String {
        shlex::try_quote(&self.name).map_or_else(|_| self.name.clone(), Into::into)
    }

    /// Reports every fault that shows without looking at the file system.
    pub fn check(&self) -> Result<()> {
        let settings = &self.settings;
        let mut faults = Vec::new();
        if let Some(fault) = name_fault(&self.name) {
            faults.push(format!("the name {:?} {fault}: choose another with --name", self.name));
        }
        if settings.script.as_deref().is_none_or(str::is_empty) {
            faults.push("there is no script to run".to_owned());
        }
        if settings.exec_mode == Some(ExecMode::Fork)
            && settings.sticky()
            && !settings.declares_ports()
        {
            faults.push("--sticky needs cluster mode: leave out -x".to_owned());
        }
        Error::all(faults)
    }
}

/// As in pm2: the last part of the path, less its extension.
pub fn default_name(script: &str) -> String {
    const LONGEST: usize = 48;
    let stem = Path::new(script).file_stem().and_then(|stem| stem.to_str()).unwrap_or(script);
    let name: String =
        stem.chars().map(|c| if c.is_control() { ' ' } else { c }).take(LONGEST).collect();
    name.trim().to_owned()
}

/// `name`, or the first of `name-2`, `name-3` and so on that is free.
pub fn unique_name(name: &str, is_free: impl Fn(&str) -> bool) -> String {
    let mut names =
        [name.to_owned()].into_iter().chain((2..).map(|number| format!("{name}-{number}")));
    names.find(|name| is_free(name)).unwrap_or_default()
}

fn name_fault(name: &str) -> Option<&'static str> {
    // Log and archive names are built from it, and must fit the 255 bytes of a file name.
    const LONGEST: usize = 200;
    if name.trim().is_empty() {
        Some("is empty")
    } else if name == "all" {
        Some("stands for every app")
    } else if name.len() > LONGEST {
        Some("is longer than 200 bytes")
    } else if name.chars().any(char::is_control) {
        Some("holds a control character")
    } else {
        None
    }
}
