//! The keeper: the first process, which runs the daemon as its child and replaces it when it exits.
//!
//! The keeper and the daemon share one descriptor table. Every descriptor that the daemon opens is
//! therefore held by the keeper too, and workers notice nothing when the daemon dies. They become
//! the keeper's children, and the next daemon finds them and their descriptors in the
//! [`crate::journal`].
//!
//! The keeper makes no decision about apps. It has one thread, apart from the tracers of
//! [`crate::keep_alive`]. For an update, it executes the new binary in its own process and passes
//! its state along in an [`ExecHandoff`].

mod backoff;
mod candidate;
mod fallback_client;
mod fds;
pub(crate) mod handoff;
mod lock;
mod main_loop;
mod stuck_daemons;
mod systemd;

use std::fs::{self, File};

pub(crate) use candidate::{CandidateBinary, VERIFY_OK, update_error};
pub(crate) use fds::KeeperFds;
use handoff::ExecHandoff;
use main_loop::Keeper;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::stat::{Mode, umask};
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use crate::keeper_link::KeeperLink;
use crate::process::{self, MarkPrefix};
use crate::role::Role;
use crate::sys::fd_table::FdRef;
use crate::sys::{self, fd_table};

/// The signals that the keeper blocks and reads from a signalfd. Blocking them also works for PID 1,
/// which is never sent a signal that has its default action.
const SIGNALS: [Signal; 8] = {
    use Signal::*;
    [SIGCHLD, SIGTERM, SIGINT, SIGQUIT, SIGHUP, SIGUSR1, SIGUSR2, SIGXFSZ]
};
/// The exit code when another keeper has the home folder. It tells systemd not to try again.
const EX_CONFIG: u8 = 78;

/// The state that a keeper passes to the next keeper, and to each of its daemons.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct KeeperState {
    pub(crate) role: Role,
    #[serde(rename = "lineage")]
    pub(crate) mark_prefix: MarkPrefix,
    /// Why the latest daemon was started.
    #[serde(rename = "occasion")]
    pub(crate) start_reason: StartReason,
    /// Whether a signal has asked the keeper to stop.
    is_stopping: bool,
    /// The ticket of the latest update that the keeper has tried while no daemon could start.
    #[serde(default, rename = "rescue")]
    last_update_ticket: Option<u64>,
}

impl KeeperState {
    fn with_start_reason(&self, start_reason: StartReason) -> Self {
        Self { start_reason, ..self.clone() }
    }

    /// Whether this state comes from a keeper that is trying an update because no daemon can start.
    pub(crate) fn is_updating_without_daemon(&self) -> bool {
        matches!(self.start_reason, StartReason::Crash(_)) && self.last_update_ticket.is_some()
    }
}

/// Why the keeper has started a daemon.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum StartReason {
    First,
    Update,
    /// The previous daemon or its keeper has failed. The text says how, for the user.
    #[serde(rename = "Mishap")]
    Crash(String),
}

/// Everything that a daemon gets from its keeper.
pub(crate) struct DaemonContext {
    pub(crate) state: KeeperState,
    pub(crate) fds: &'static KeeperFds,
    pub(crate) link: KeeperLink,
}

impl DaemonContext {
    /// Returns the hand-over that an update would pass to a new binary, for that binary to verify.
    pub(crate) fn handoff_json(&self) -> String {
        let state = self.state.with_start_reason(StartReason::Update);
        ExecHandoff::new(state, self.fds, None).to_json()
    }

    /// Executes a keeper in the process of a daemon that has lost its own. Returns only on failure.
    pub(crate) fn become_keeper(&self, home: &Home) -> std::io::Error {
        let reason = StartReason::Crash("the keeper has ended".to_owned());
        ExecHandoff::new(self.state.with_start_reason(reason), self.fds, None)
            .execute("/proc/self/exe".as_ref(), home)
    }
}

/// Does the work of `pmr kill` when the keeper and the daemon have both died. Returns how many
/// workers it has stopped.
pub(crate) fn stop_survivors(home: &Home) -> Result<usize> {
    home.prepare()?;
    match lock::acquire(home)? {
        Some(_lock) => Ok(process::survivors::stop_and_forget(home)),
        // A daemon still runs, but its socket has been removed.
        None if lock::is_held_by_daemon(home) => Err(lock::already_running_error(home)),
        // Another command is stopping the survivors.
        None => Ok(0),
    }
}

/// How the keeper has ended.
pub struct KeeperExit {
    /// The code that the process should exit with.
    pub code: u8,
    /// The error to print, if the keeper has failed.
    pub error: Option<Error>,
}

impl From<Error> for KeeperExit {
    fn from(error: Error) -> Self {
        Self { code: 1, error: Some(error) }
    }
}

/// What a keeper starts with, whether it is the first or has been executed by an earlier one.
struct KeeperSetup {
    state: KeeperState,
    fds: KeeperFds,
    /// The binary to go back to if this binary's first daemon fails.
    previous_binary: Option<File>,
}

/// Runs the keeper until it is told to stop.
///
/// `daemon_main` runs in a new child for each daemon, and returns that child's exit code.
/// `on_ready` is called in the keeper when its first daemon accepts clients.
pub(crate) fn run<'a>(
    home: &'a Home,
    role: Role,
    on_ready: impl FnOnce() + 'a,
    daemon_main: &dyn Fn(DaemonContext) -> u8,
) -> Result<KeeperExit, KeeperExit> {
    fd_table::adopt_inherited()?;
    umask(Mode::from_bits_truncate(0o022));
    raise_limits();
    sys::tune_heap();
    SigSet::from_iter(SIGNALS).thread_set_mask().cannot("catch signals")?;
    sys::reset_signal_dispositions().cannot("catch signals")?;

    let handoff = ExecHandoff::from_environment()?;
    // After an `exec`, the command that waited for the first keeper has had its answer.
    let on_ready = handoff.is_none().then(|| Box::new(on_ready) as Box<dyn FnOnce()>);
    let KeeperSetup { state, fds, previous_binary } = match handoff {
        Some(handoff) => resume_after_exec(handoff)?,
        None => set_up_first_keeper(home, role)?,
    };
    std::env::set_current_dir("/").cannot("leave the current folder")?;
    nix::sys::prctl::set_child_subreaper(true).cannot("become a subreaper")?;
    let _ = nix::sys::prctl::set_name(c"pmr-keeper");

    // Each daemon gets a copy of this value. Leaking it ensures that no process closes the descriptors.
    let fds: &'static KeeperFds = Box::leak(Box::new(fds));
    let mut keeper = Keeper::new(home, state, fds, previous_binary, on_ready)?;
    let exit = keeper.run(daemon_main);
    if !fds.home_was_replaced(home) {
        let _ = fs::remove_file(home.socket());
        let _ = fs::remove_file(home.pid_file());
    }
    if keeper.has_stuck_daemon() {
        fds.release();
    } else {
        fds.unlock_home();
    }
    Ok(exit)
}

/// Raises the soft limits that a daemon could reach. Workers get their caller's limits back.
fn raise_limits() {
    // Each worker needs several descriptors, and the size limit for files applies to the journal.
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_FSIZE] {
        if let Ok((_, hard_limit)) = getrlimit(resource) {
            let _ = setrlimit(resource, hard_limit, hard_limit);
        }
    }
}

fn resume_after_exec(handoff: ExecHandoff) -> Result<KeeperSetup> {
    fd_table::set_close_on_exec_for_all(true).cannot("read /proc/self/fd")?;
    let fds = KeeperFds::claim(handoff.fds)
        .ok_or("they are closed")
        .cannot("find the keeper's descriptors")?;
    let previous_binary = handoff.previous_binary.and_then(FdRef::claim);
    Ok(KeeperSetup { state: handoff.state, fds, previous_binary })
}

fn set_up_first_keeper(home: &Home, role: Role) -> Result<KeeperSetup, KeeperExit> {
    // An inherited descriptor must not reach a worker. It may also be a pipe whose reader waits for
    // the end of file.
    fd_table::close_unowned();
    fd_table::pregrow();
    home.prepare()?;
    let lock = lock::acquire(home)?.ok_or_else(|| refuse_second_keeper(home, role))?;
    let state = KeeperState {
        role,
        mark_prefix: MarkPrefix::random(),
        start_reason: StartReason::First,
        is_stopping: false,
        last_update_ticket: None,
    };
    Ok(KeeperSetup { state, fds: KeeperFds::create(home, lock)?, previous_binary: None })
}

fn refuse_second_keeper(home: &Home, role: Role) -> KeeperExit {
    let error = lock::already_running_error(home);
    match role {
        Role::Boot => {
            let next_step =
                "Run `pmr kill` as its user, and start this again: it brings the same apps back";
            KeeperExit { code: EX_CONFIG, error: Some(error.next(next_step)) }
        }
        Role::Runtime { .. } => {
            error.next("End it with `pmr kill`, or set PMR_HOME to another folder").into()
        }
        Role::Detached | Role::Foreground | Role::Dev => error.into(),
    }
}
