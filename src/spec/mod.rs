//! The description of an app: its name, its settings, and the context in which it was started.
//!
//! `settings.rs` lists every setting. Most of the other files each hold the value types of one
//! group of settings, and parse them by implementing the trait in `value.rs`.

mod caller;
mod definition;
mod dependencies;
mod environment;
mod folder_patterns;
mod headers;
mod health;
mod listen;
mod logging;
mod name;
mod package;
mod reference;
mod release;
mod scaling;
mod schedule;
mod settings;
mod table;
mod units;
mod value;
mod variables;
mod watching;
mod workers;

use std::path::Path;

pub use caller::{CallerContext, ResourceLimit};
pub use definition::{FlagDef, SettingDef};
pub use dependencies::{AppNames, DependencyGraph};
pub use environment::{Environment, VariableError};
pub use folder_patterns::FolderPatterns;
pub(crate) use folder_patterns::is_inside_folder;
pub use headers::ProbeHeaders;
pub use health::{HealthCheck, Probe, ProbeAddress};
pub use listen::ListenAddress;
pub use logging::{DatePattern, LogType, TransportSpec};
pub use name::{default_name, unique_name};
pub(crate) use package::Package;
pub use reference::schema;
pub use release::{CanaryOptions, DEFAULT_PROBATION, HookKind};
pub use scaling::Autoscale;
pub use schedule::Schedule;
use serde::{Deserialize, Serialize};
pub use settings::{DEFAULT_NAMESPACE, SETTINGS, Settings};
pub use table::Toggle;
pub use units::{Bytes, Millis};
pub(crate) use value::SettingValue;
pub use variables::{CommandLine, EnvFilter, PathList, VariableName, Variables};
pub use watching::{Extensions, IgnorePatterns, WatchOptions, WatchPaths};
pub use workers::{ExecMode, Instances, KillMode, MAX_INSTANCES, RejectionPolicy, StopSignal};

#[doc(hidden)]
pub use crate::compat::spec::*;
use crate::{Error, Result, text};

/// The maximum number of apps in one daemon.
pub const MAX_APPS: usize = 4096;

/// An app as the user asked for it.
///
/// Symlinks in its paths are left unresolved, so that each generation can resolve them again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spec {
    pub name: String,
    pub settings: Settings,
    pub caller: CallerContext,
    /// The path of the process file that defines the app.
    #[serde(default)]
    pub file: Option<String>,
    /// The `--env` that the process file was read with, if the file has variables for it.
    #[serde(default)]
    pub env_name: Option<String>,
}

impl Spec {
    /// Creates the spec of a new app, and fills in what `settings` leaves open.
    ///
    /// A relative `cwd` starts from `base`. The default name comes from the script. If the script
    /// is a folder with a `package.json`, the app runs that package in that folder.
    pub fn new(mut settings: Settings, base: &Path, caller: CallerContext) -> Result<Self> {
        let script = settings.script.clone().unwrap_or_default();
        let mut cwd = caller.resolve_path(base, settings.cwd.as_deref().unwrap_or("."));
        let mut fallback_name = default_name(&script);

        let script_path = caller.resolve_path(&cwd, &script);
        if !script.is_empty()
            && script_path.is_dir()
            && let Some(package) = Package::read(&script_path)?
        {
            fallback_name = package.app_name(&script_path);
            package.set_script(&mut settings, &script_path)?;
            cwd = script_path;
        }

        settings.cwd = Some(text::path_to_string(&cwd)?);
        let name = settings.name.take().unwrap_or(fallback_name);
        Ok(Self { name, settings, caller, file: None, env_name: None })
    }

    /// Returns the number of workers that `instances` asks for, within the range of `autoscale`.
    pub fn instance_count(&self) -> u32 {
        let cpus = self.caller.cpus;
        let count = self.settings.instances.map_or(1, |instances| instances.count(cpus));
        match self.settings.autoscale() {
            Some(autoscale) => autoscale.clamp(count, cpus),
            None => count,
        }
    }

    /// Returns the app's name, quoted for a shell if necessary.
    pub fn quoted_name(&self) -> String {
        match shlex::try_quote(&self.name) {
            Ok(quoted) => quoted.into_owned(),
            Err(_) => self.name.clone(),
        }
    }

    /// Reports all errors that can be found without reading the file system.
    pub fn check(&self) -> Result<()> {
        let settings = &self.settings;
        let mut errors = Vec::new();

        if let Err(reason) = name::validate(&self.name) {
            errors.push(format!("the name {:?} {reason}: choose another with --name", self.name));
        }
        if settings.script.as_deref().is_none_or(str::is_empty) {
            errors.push("there is no script to run".to_owned());
        }
        let binds_own_ports =
            settings.exec_mode == Some(ExecMode::Fork) && !settings.declares_ports();
        if settings.sticky() && binds_own_ports {
            errors.push("--sticky needs cluster mode: leave out -x".to_owned());
        }
        errors.extend(self.probation_variable_error());
        Error::all(errors)
    }
}
