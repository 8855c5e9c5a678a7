//! Reports to the engine what happens to one worker.
//!
//! Some events happen only once: the worker says that it is ready, or starts to listen. The reporter
//! writes those to the journal before it sends them, so that the next daemon can send them again.

use std::cell::{Cell, RefCell};

use pmr_core::event::Address;
use pmr_engine::{Input, Trigger, WorkerEvent, WorkerId};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::journal::{Journal, JournalRecord, RecordHandle};

/// The most addresses that are remembered for one worker.
const MAX_ADDRESSES: usize = 1024;

/// One worker's connection to the engine, shared by all tasks that serve or watch the worker.
pub(crate) struct WorkerReporter {
    worker: WorkerId,
    inputs: mpsc::Sender<Input>,
    record: RefCell<ReporterRecord>,
    record_handle: RecordHandle<ReporterRecord>,
    has_exited: Cell<bool>,
    /// Whether a task is waiting for the worker to finish loading.
    pub(crate) is_loading: Cell<bool>,
}

/// What has been reported about a worker so far.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ReporterRecord {
    /// The inode and address of each socket that the worker accepts on.
    listening: Vec<(u64, Address)>,
    /// Every address that the worker has listened on, latest first. The worker may still hold
    /// connections from a listener that it has closed.
    #[serde(rename = "history")]
    addresses: Vec<Address>,
    #[serde(rename = "said_ready")]
    reported_ready: bool,
}

impl JournalRecord for ReporterRecord {
    const KIND: &str = "tenancy";
}

impl WorkerReporter {
    /// `record` comes from the previous daemon, and is empty for a new worker.
    pub(crate) fn new(
        worker: WorkerId,
        inputs: mpsc::Sender<Input>,
        journal: &Journal,
        record: ReporterRecord,
    ) -> Self {
        Self {
            worker,
            inputs,
            record: RefCell::new(record),
            record_handle: journal.record_handle(worker.serial),
            has_exited: Cell::new(false),
            is_loading: Cell::new(false),
        }
    }

    /// Sends an event to the engine, and waits if the engine's queue is full.
    pub(crate) async fn send(&self, event: WorkerEvent) {
        let _ = self.inputs.send(Input::Worker(self.worker, event)).await;
    }

    /// Has the engine emit a notice about the worker's app.
    pub(crate) async fn send_notice(&self, message: String) {
        let _ = self.inputs.send(Input::Trigger(self.worker.app, Trigger::Notice(message))).await;
    }

    /// Asks the engine to replace the worker, because its Unix socket has been shut down.
    pub(crate) async fn report_shut_down_socket(&self) {
        let trigger = Trigger::SocketShutDown(self.worker);
        let _ = self.inputs.send(Input::Trigger(self.worker.app, trigger)).await;
    }

    /// Sends the recorded events again, because the previous daemon may have died before its engine
    /// handled them.
    pub(crate) async fn resend_recorded(&self) {
        if self.record.borrow().reported_ready {
            self.send(WorkerEvent::ReportedReady).await;
        }
        if !self.record.borrow().addresses.is_empty() {
            self.send_listening().await;
        }
    }

    /// Reports that the worker has said that it is ready. Only the first call has an effect.
    pub(crate) async fn report_ready(&self) {
        if !self.record.borrow().reported_ready {
            self.update_record(|record| record.reported_ready = true);
            self.send(WorkerEvent::ReportedReady).await;
        }
    }

    /// Reports that the worker accepts connections on the socket with this inode.
    pub(crate) async fn report_listening(&self, inode: u64, address: Address) {
        if !self.is_listening_on(inode) {
            self.remember_address(address.clone());
            self.update_record(|record| record.listening.push((inode, address)));
            self.send_listening().await;
        }
    }

    /// Reports that the worker has closed the listening socket with this inode.
    pub(crate) async fn report_closed(&self, inode: u64) {
        self.update_record(|record| record.listening.retain(|&(known, _)| known != inode));
        self.send_listening().await;
    }

    pub(crate) fn is_listening_on(&self, inode: u64) -> bool {
        self.record.borrow().listening.iter().any(|&(known, _)| known == inode)
    }

    /// Notes that the worker may hold connections to `address`, so that a drain waits for them.
    pub(crate) fn remember_address(&self, address: Address) {
        self.update_record(|record| {
            record.addresses.retain(|known| *known != address);
            record.addresses.insert(0, address);
            record.addresses.truncate(MAX_ADDRESSES);
        });
    }

    /// Returns every address on which the worker may hold connections.
    pub(crate) fn addresses(&self) -> Vec<Address> {
        self.record.borrow().addresses.clone()
    }

    /// Removes the record once the worker has exited. Tasks that outlive the worker do not write it
    /// again.
    pub(crate) fn remove_record(&self) {
        self.has_exited.set(true);
        self.record_handle.remove();
    }

    fn update_record(&self, update: impl FnOnce(&mut ReporterRecord)) {
        let mut record = self.record.borrow_mut();
        update(&mut record);
        if !self.has_exited.get() {
            self.record_handle.put(&record);
        }
    }

    async fn send_listening(&self) {
        let addresses =
            self.record.borrow().listening.iter().map(|(_, address)| address.clone()).collect();
        self.send(WorkerEvent::Listening(addresses)).await;
    }
}
