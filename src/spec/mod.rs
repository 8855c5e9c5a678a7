//! What an app is: a name, its settings, and the surroundings of whoever started it.

mod caller;
mod logging;
mod schedule;
mod settings;
mod units;
mod value;

use serde::{Deserialize, Serialize};

pub use caller::{Caller, Environment, Limit};
pub use logging::{DatePattern, LogType, TransportSpec};
pub use schedule::Schedule;
pub use settings::{Flag, SETTINGS, Setting, Settings};
pub use units::{Bytes, Millis};
pub use value::{Instances, ListenAddress, MAX_INSTANCES, Mode, StopSignal};

use crate::{Error, Result};

/// An app as the user asked for it. Paths are kept as typed, so that each generation follows
/// their symlinks afresh.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spec {
    pub name: String,
    pub settings: Settings,
    pub caller: Caller,
}

impl Spec {
    /// How many workers the app is to have.
    pub fn instance_count(&self) -> u32 {
        self.settings.instances.map_or(1, |instances| instances.count(self.caller.cpus))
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
        let declares_ports = settings.listen.as_ref().is_some_and(|ports| !ports.is_empty());
        if settings.exec_mode == Some(Mode::Fork) && settings.sticky() && !declares_ports {
            faults.push("--sticky needs cluster mode: leave out -x".to_owned());
        }
        Error::all(faults)
    }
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
