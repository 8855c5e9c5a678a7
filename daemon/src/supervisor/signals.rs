//! The signals that the daemon handles. The keeper forwards most of them.

use std::io;

use nix::sys::signal::SigSet;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(super) struct DaemonSignals {
    child: Signal,
    interrupt: Signal,
    terminate: Signal,
    hang_up: Signal,
    reload_logs: Signal,
    /// These are caught only so that they do not kill the daemon.
    _ignored: [Signal; 2],
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum DaemonSignal {
    Child,
    Interrupt,
    Terminate,
    HangUp,
    ReloadLogs,
}

impl DaemonSignals {
    /// Installs the handlers, and then unblocks the signals. The daemon inherits them blocked from
    /// the keeper, so none that was sent earlier is lost.
    pub(super) fn catch() -> io::Result<Self> {
        let file_too_large = SignalKind::from_raw(libc::SIGXFSZ);
        let signals = Self {
            child: signal(SignalKind::child())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            hang_up: signal(SignalKind::hangup())?,
            reload_logs: signal(SignalKind::user_defined2())?,
            _ignored: [signal(SignalKind::user_defined1())?, signal(file_too_large)?],
        };
        SigSet::empty().thread_set_mask()?;
        Ok(signals)
    }

    /// Waits for SIGINT or SIGTERM, and discards other signals.
    pub(super) async fn next_stop_signal(&mut self) {
        while !matches!(self.next().await, DaemonSignal::Interrupt | DaemonSignal::Terminate) {}
    }

    pub(super) async fn next(&mut self) -> DaemonSignal {
        tokio::select! {
            biased;
            _ = self.interrupt.recv() => DaemonSignal::Interrupt,
            _ = self.terminate.recv() => DaemonSignal::Terminate,
            _ = self.child.recv() => DaemonSignal::Child,
            _ = self.hang_up.recv() => DaemonSignal::HangUp,
            _ = self.reload_logs.recv() => DaemonSignal::ReloadLogs,
        }
    }
}
