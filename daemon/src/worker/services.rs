//! The lower layers of the daemon that running a worker needs.

use pmr_core::home::Home;
use pmr_engine::Input;
use tokio::sync::mpsc;

use super::Preload;
use crate::journal::Journal;
use crate::keeper_link::Link;
use crate::logs::Logs;
use crate::ports::Ports;
use crate::process::{Census, Lineage, Processes};
use crate::sys::seccomp::Tray;

/// Handles that the supervisor creates at start-up and shares with [`super::Workers`].
pub(crate) struct Services {
    pub(crate) processes: Processes,
    pub(crate) ports: Ports,
    pub(crate) logs: Logs,
    pub(crate) census: Census,
    pub(crate) journal: Journal,
    pub(crate) inputs: mpsc::Sender<Input>,
    pub(crate) link: &'static Link,
    pub(crate) tray: Tray,
    pub(crate) lineage: Lineage,
    pub(crate) home: Home,
    pub(crate) preload: Preload,
}
