//! The trait that each kind of transport implements, and the parts of the daemon that it may use.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use pmr_core::plan::UserIdentity;
use pmr_core::store::home::Home;
use pmr_engine::Generation;
use tokio::sync::watch;

use super::batch::{BatchPolicy, DeliveryReceipt};
use super::queue::TransportQueue;
use super::record::TransportRecord;
use super::target::TransportTarget;
use crate::logs::write_failure::WriteFailure;

/// How long a sink waits for its receiver before the attempt counts as failed.
pub(super) const DELIVERY_TIMEOUT: Duration = Duration::from_secs(15);

/// Takes a sink's options out of a target, checks them, and builds the sink. It must not connect to
/// anything, because it also runs when settings are only checked. The error is a message for the
/// user.
pub(super) type BuildSink = fn(&mut TransportTarget) -> Result<Box<dyn Sink>, String>;

/// Speaks the protocol of one kind of receiver. It runs on the transport's own thread, and may
/// block.
pub(super) trait Sink: Send {
    /// Delivers records from the front of `batch`, which is never empty.
    ///
    /// Records that the receipt does not cover are offered again. After an error, which is a
    /// message for the user, the whole batch is offered again after a delay.
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        context: &SinkContext,
    ) -> Result<DeliveryReceipt, String>;

    /// Returns how to batch the records. It is called again after each delivery.
    fn batch_policy(&self) -> BatchPolicy {
        BatchPolicy::default()
    }
}

/// What a sink may need to know about its transport and the daemon.
pub(super) struct SinkContext {
    pub(super) services: TransportServices,
    pub(super) queue: Arc<TransportQueue>,
    /// The generation that started the transport. `None` for a daemon-wide transport.
    pub(super) owner: Option<Generation>,
}

impl SinkContext {
    /// Returns the user that the transport's app runs as, if the app sets one.
    pub(super) fn app_user(&self) -> Option<&UserIdentity> {
        self.owner.as_ref()?.plan.command.identity.as_ref()
    }
}

/// The parts of the daemon that all transports share.
#[derive(Clone)]
pub(in crate::logs) struct TransportServices {
    pub(in crate::logs) home: Home,
    /// Each transport's thread holds a receiver, so the channel closes when the last thread ends.
    pub(in crate::logs) threads: watch::Sender<()>,
    /// Sends a request to the log thread.
    pub(in crate::logs) append_to_file: Arc<dyn Fn(FileAppendRequest) + Send + Sync>,
}

/// Asks the log thread to append lines to a log file.
pub(in crate::logs) struct FileAppendRequest {
    pub(in crate::logs) path: PathBuf,
    /// The generation whose user and rotation settings apply. `None` for a daemon-wide transport.
    pub(in crate::logs) owner: Option<Generation>,
    pub(in crate::logs) lines: Vec<u8>,
    pub(in crate::logs) reply: mpsc::SyncSender<Result<(), WriteFailure>>,
}
