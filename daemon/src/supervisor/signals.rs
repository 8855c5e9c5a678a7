//! The signals that the daemon acts on. Most come by way of the keeper.

use std::io;

use nix::sys::signal::SigSet;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(super) struct Signals {
    child: Signal,
    interrupt: Signal,
    terminate: Signal,
    hang_up: Signal,
    reload_logs: Signal,
    /// Caught and never looked at, so that they do not end the daemon.
    _harmless: [Signal; 2],
}

pub(super) enum Caught {
    Child,
    Interrupt,
    Terminate,
    HangUp,
    ReloadLogs,
}

impl Signals {
    /// They are blocked until then, as in the keeper, so none has been lost.
    pub(super) fn catch() -> io::Result<Self> {
        let file_too_large = SignalKind::from_raw(libc::SIGXFSZ);
        let signals = Self {
            child: signal(SignalKind::child())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            hang_up: signal(SignalKind::hangup())?,
            reload_logs: signal(SignalKind::user_defined2())?,
            _harmless: [signal(SignalKind::user_defined1())?, signal(file_too_large)?],
        };
        SigSet::empty().thread_set_mask()?;
        Ok(signals)
    }

    /// Returns when a daemon that is leaving is told once more to.
    pub(super) async fn impatience(&mut self) {
        while !matches!(self.next().await, Caught::Interrupt | Caught::Terminate) {}
    }

    pub(super) async fn next(&mut self) -> Caught {
        tokio::select! {
            biased;
            _ = self.interrupt.recv() => Caught::Interrupt,
            _ = self.terminate.recv() => Caught::Terminate,
            _ = self.child.recv() => Caught::Child,
            _ = self.hang_up.recv() => Caught::HangUp,
            _ = self.reload_logs.recv() => Caught::ReloadLogs,
        }
    }
}
