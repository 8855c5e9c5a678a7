//! The lower layers of the daemon that running a worker needs.

use std::sync::Arc;

use pmr_core::event::Event;
use pmr_core::store::home::Home;
use pmr_engine::Input;
use tokio::sync::{broadcast, mpsc};

use super::{BalancedWorkers, Preload};
use crate::journal::Journal;
use crate::keeper_link::KeeperLink;
use crate::logs::LogService;
use crate::ports::PoolHandle;
use crate::process::{MarkPrefix, ProcScanner, ProcessService};
use crate::sys::seccomp::NotificationBuffer;

/// Handles that the supervisor creates at start-up and shares with [`super::Workers`].
pub(crate) struct WorkerServices {
    pub(crate) processes: ProcessService,
    pub(crate) ports: PoolHandle,
    pub(crate) balanced: BalancedWorkers,
    pub(crate) logs: LogService,
    pub(crate) scanner: ProcScanner,
    pub(crate) journal: Journal,
    /// The engine's input queue.
    pub(crate) inputs: mpsc::Sender<Input>,
    pub(crate) events: broadcast::WeakSender<Arc<Event>>,
    pub(crate) link: &'static KeeperLink,
    pub(crate) seccomp_buffer: NotificationBuffer,
    pub(crate) mark_prefix: MarkPrefix,
    pub(crate) home: Home,
    pub(crate) preload: Preload,
}
