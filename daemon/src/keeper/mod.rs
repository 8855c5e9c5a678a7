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

pub(crate) use candidate::{FIT, Heir, setback};
pub(crate) use handoff::Holdings;
use handoff::Will;
use main_loop::Keeper;
use nix::sys::signal::{SigSet, Signal};
use pmr_core::home::Home;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use crate::keeper_link::Link;
use crate::process::{self, Lineage};
use crate::role::Role;
use crate::support::environment::HANDOFF_VARIABLE;
use crate::sys::{self, fd_table};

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
pub(crate) struct Charter {
    pub(crate) role: Role,
    pub(crate) lineage: Lineage,
    /// Why a new daemon is needed. It stands until one is ready.
    pub(crate) occasion: Occasion,
    /// Whether we have been told to stop.
    is_stopping: bool,
    /// The ticket of the latest update that a keeper without a daemon has tried.
    #[serde(default)]
    rescue: Option<u64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Occasion {
    First,
    Update,
    /// What became of the one before, or of its keeper.
    Mishap(String),
}

/// What a daemon has from its keeper.
pub(crate) struct Commission {
    pub(crate) charter: Charter,
    pub(crate) holdings: &'static Holdings,
    pub(crate) link: Link,
}

impl Commission {
    /// What a new binary will be left, for it to try out.
    pub(crate) fn will(&self) -> String {
        Will::new(&self.charter, self.holdings, None).text()
    }

    /// Turns the daemon, which has lost its keeper, into one. It returns only if that fails.
    pub(crate) fn become_keeper(&self, home: &Home) -> std::io::Error {
        let occasion = Occasion::Mishap("the keeper has ended".to_owned());
        let charter = Charter { occasion, ..self.charter.clone() };
        Will::new(&charter, self.holdings, None).execute("/proc/self/exe".as_ref(), home)
    }
}

/// Fails if this version cannot read the will that it would be left.
pub(crate) fn check_will() -> Result<()> {
    Will::parse(&std::env::var(HANDOFF_VARIABLE).unwrap_or_default()).map(drop)
}

/// Does what `pmr kill` would have, for a keeper and a daemon that have both died.
pub(crate) fn clear_home(home: &Home) -> Result<usize> {
    home.prepare()?;
    let has_daemon = || {
        let pid = fs::read_to_string(home.pid_file()).unwrap_or_default();
        let open = fs::read_dir(format!("/proc/{}/fd", pid.trim())).into_iter().flatten().flatten();
        open.flat_map(|fd| fs::read_link(fd.path())).any(|file| file.ends_with("pmr.lock"))
    };
    match handoff::lock(home)? {
        Some(_lock) => Ok(process::survivors::stop_for_good(home)),
        // It has lost its socket.
        None if has_daemon() => Err(handoff::already_runs(home)),
        // Another command is at it.
        None => Ok(0),
    }
}

/// How a keeper ends: with its exit code, and what to say if it has failed.
pub struct Departure {
    pub code: u8,
    pub error: Option<Error>,
}

impl From<Error> for Departure {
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
    daemon: &dyn Fn(Commission) -> u8,
) -> Result<Departure, Departure> {
    let signals = SigSet::from_iter(SIGNALS);
    signals.thread_set_mask().and_then(|()| sys::set_dispositions()).cannot("catch signals")?;
    fd_table::take_stock(&[]).cannot("read /proc/self/fd")?;
    let (charter, holdings, fallback, on_ready) = match Will::find()? {
        Some(will) => {
            fd_table::keep_through_exec(false).cannot("read /proc/self/fd")?;
            let holdings = Holdings::inherit(&will)
                .ok_or("they are closed")
                .cannot("find the keeper's descriptors")?;
            (will.charter, holdings, will.fallback.and_then(fd_table::Descriptor::claim), None)
        }
        None => {
            // One may be a pipe whose reader waits for its end, and none may reach a worker.
            fd_table::close_unowned();
            fd_table::make_room();
            home.prepare()?;
            let lock = handoff::lock(home)?.ok_or_else(|| refuse_second(home, role))?;
            let charter = Charter {
                role,
                lineage: Lineage::random(),
                occasion: Occasion::First,
                is_stopping: false,
                rescue: None,
            };
            (charter, Holdings::acquire(home, lock)?, None, Some(Box::new(on_ready) as _))
        }
    };
    std::env::set_current_dir("/").cannot("leave the current folder")?;
    nix::sys::prctl::set_child_subreaper(true).cannot("become a subreaper")?;
    let _ = nix::sys::prctl::set_name(c"pmr-keeper");
    // Each daemon has a copy of this value, and none may close what is in it.
    let holdings = &*Box::leak(Box::new(holdings));
    let mut keeper = Keeper::new(home, charter, holdings, fallback, on_ready)?;
    let departure = keeper.keep(daemon);
    if !holdings.is_evicted(home) {
        let _ = (fs::remove_file(home.socket()), fs::remove_file(home.pid_file()));
    }
    Ok(departure)
}

fn refuse_second(home: &Home, role: Role) -> Departure {
    let error = handoff::already_runs(home);
    match role {
        Role::Boot => {
            let step =
                "Run `pmr kill` as its user, and start this again: it brings the same apps back";
            Departure { code: HOME_IS_TAKEN, error: Some(error.next(step)) }
        }
        Role::Runtime { .. } => {
            error.next("End it with `pmr kill`, or set PMR_HOME to another folder").into()
        }
        Role::Detached | Role::Foreground | Role::Dev => error.into(),
    }
}
