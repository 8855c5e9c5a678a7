//! The first process: it runs the daemon as its child, and another when that one ends.
//!
//! The two share one descriptor table. Whatever the daemon opens is thereby held by the keeper too,
//! from the same instant and at no cost, so workers notice nothing when the daemon dies. They become
//! the keeper's children, and the next daemon finds in the [`crate::journal`] what is what.
//!
//! The keeper has one thread, decides nothing about apps, and does as little as it can.

mod backoff;
mod candidate;
mod fallback_client;
pub(crate) mod handoff;
mod main_loop;
mod systemd;

use std::fs;

pub(crate) use candidate::{CandidateBinary, VERIFY_OK, update_error};
use handoff::ExecHandoff;
pub(crate) use handoff::KeeperFds;
use main_loop::Keeper;
use nix::sys::signal::{SigSet, Signal};
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use crate::keeper_link::KeeperLink;
use crate::process::{
    MarkPrefix, {self},
};
use crate::role::Role;
use crate::support::environment::HANDOFF_VARIABLE;
use crate::sys::{
    fd_table, {self},
};

/// Read from a descriptor, and never delivered. That also holds for PID 1, which gets no signal
/// that it has left at its default.
const SIGNALS: [Signal; 8] = {
    use Signal::*;
    [SIGCHLD, SIGTERM, SIGINT, SIGQUIT, SIGHUP, SIGUSR1, SIGUSR2, SIGXFSZ]
};
/// `EX_CONFIG`, which tells systemd that trying again will not help.
const HOME_IS_TAKEN: u8 = 78;

/// What one keeper passes on to the next, and to each of its daemons.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct KeeperState {
    pub(crate) role: Role,
    #[serde(rename = "lineage")]
    pub(crate) mark_prefix: MarkPrefix,
    /// Why a new daemon is needed. It stands until one is ready.
    #[serde(rename = "occasion")]
    pub(crate) start_reason: StartReason,
    /// Whether we have been told to stop.
    is_stopping: bool,
    /// The ticket of the latest update that a keeper without a daemon has tried.
    #[serde(default)]
    #[serde(rename = "rescue")]
    last_update_ticket: Option<u64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum StartReason {
    First,
    Update,
    /// What became of the one before, or of its keeper.
    #[serde(rename = "Mishap")]
    Crash(String),
}

/// What a daemon has from its keeper.
pub(crate) struct DaemonContext {
    pub(crate) state: KeeperState,
    pub(crate) fds: &'static KeeperFds,
    pub(crate) link: KeeperLink,
}

impl DaemonContext {
    /// What a new binary will be left, for it to try out.
    pub(crate) fn handoff_json(&self) -> String {
        ExecHandoff::new(&self.state, self.fds, None).text()
    }

    /// Turns the daemon, which has lost its keeper, into one. It returns only if that fails.
    pub(crate) fn become_keeper(&self, home: &Home) -> std::io::Error {
        let occasion = StartReason::Crash("the keeper has ended".to_owned());
        let charter = KeeperState { start_reason: occasion, ..self.state.clone() };
        ExecHandoff::new(&charter, self.fds, None).execute("/proc/self/exe".as_ref(), home)
    }
}

/// Fails if this version cannot read the will that it would be left.
pub(crate) fn verify_handoff() -> Result<()> {
    ExecHandoff::parse(&std::env::var(HANDOFF_VARIABLE).unwrap_or_default()).map(drop)
}

/// Does what `pmr kill` would have, for a keeper and a daemon that have both died.
pub(crate) fn stop_survivors(home: &Home) -> Result<usize> {
    home.prepare()?;
    let has_daemon = || {
        let pid = fs::read_to_string(home.pid_file()).unwrap_or_default();
        let open = fs::read_dir(format!("/proc/{}/fd", pid.trim())).into_iter().flatten().flatten();
        open.flat_map(|fd| fs::read_link(fd.path())).any(|file| file.ends_with("pmr.lock"))
    };
    match handoff::lock(home)? {
        Some(_lock) => Ok(process::survivors::stop_and_forget(home)),
        // It has lost its socket.
        None if has_daemon() => Err(handoff::already_runs(home)),
        // Another command is at it.
        None => Ok(0),
    }
}

/// How a keeper ends: with its exit code, and what to say if it has failed.
pub struct KeeperExit {
    pub code: u8,
    pub error: Option<Error>,
}

impl From<Error> for KeeperExit {
    fn from(error: Error) -> Self {
        Self { code: 1, error: Some(error) }
    }
}

/// Runs `daemon` in a child as often as it takes, which exits with the code that it returns. This
/// returns only in the keeper.
pub(crate) fn run<'a>(
    home: &'a Home,
    role: Role,
    on_ready: impl FnOnce() + 'a,
    daemon: &dyn Fn(DaemonContext) -> u8,
) -> Result<KeeperExit, KeeperExit> {
    let signals = SigSet::from_iter(SIGNALS);
    signals
        .thread_set_mask()
        .and_then(|()| sys::reset_signal_dispositions())
        .cannot("catch signals")?;
    fd_table::take_stock(&[]).cannot("read /proc/self/fd")?;
    let (charter, holdings, fallback, on_ready) = match ExecHandoff::find()? {
        Some(will) => {
            fd_table::keep_through_exec(false).cannot("read /proc/self/fd")?;
            let holdings = KeeperFds::inherit(&will)
                .ok_or("they are closed")
                .cannot("find the keeper's descriptors")?;
            (will.state, holdings, will.fallback.and_then(fd_table::FdRef::claim), None)
        }
        None => {
            // One may be a pipe whose reader waits for its end, and none may reach a worker.
            fd_table::close_unowned();
            fd_table::pregrow();
            home.prepare()?;
            let lock = handoff::lock(home)?.ok_or_else(|| refuse_second(home, role))?;
            let charter = KeeperState {
                role,
                mark_prefix: MarkPrefix::random(),
                start_reason: StartReason::First,
                is_stopping: false,
                last_update_ticket: None,
            };
            (charter, KeeperFds::acquire(home, lock)?, None, Some(Box::new(on_ready) as _))
        }
    };
    std::env::set_current_dir("/").cannot("leave the current folder")?;
    nix::sys::prctl::set_child_subreaper(true).cannot("become a subreaper")?;
    let _ = nix::sys::prctl::set_name(c"pmr-keeper");
    // Each daemon has a copy of this value, and none may close what is in it.
    let holdings = &*Box::leak(Box::new(holdings));
    let mut keeper = Keeper::new(home, charter, holdings, fallback, on_ready)?;
    let departure = keeper.keep(daemon);
    if !holdings.home_was_replaced(home) {
        let _ = (fs::remove_file(home.socket()), fs::remove_file(home.pid_file()));
    }
    Ok(departure)
}

fn refuse_second(home: &Home, role: Role) -> KeeperExit {
    let error = handoff::already_runs(home);
    match role {
        Role::Boot => {
            let step =
                "Run `pmr kill` as its user, and start this again: it brings the same apps back";
            KeeperExit { code: HOME_IS_TAKEN, error: Some(error.next(step)) }
        }
        Role::Runtime { .. } => {
            error.next("End it with `pmr kill`, or set PMR_HOME to another folder").into()
        }
        Role::Detached | Role::Foreground | Role::Dev => error.into(),
    }
}
