//! Starts processes, and keeps those whose folder or program is slow to open.
//!
//! Nearly every launch is complete when [`ProcessLauncher::start`] returns. Any other stays *pending*,
//! and the process thread checks it now and then. A pending launch has no record in the journal, so
//! the next daemon kills its process and launches the worker again.

use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmr_engine::WorkerId;

use super::helpers::HelperExitSender;
use super::mark::Mark;
use super::stop_policy::StopPolicy;
use crate::stalls::{WaitGuard, WaitLabel};
use crate::sys::pending_spawn::PendingSpawn;
use crate::sys::seccomp::SeccompListener;
use crate::sys::spawn::{SpawnFailure, SpawnSpec, SpawnStep};
use crate::sys::{procfs, spawn_fds};

/// How long the process thread waits for one launch before it does other work.
const LAUNCH_WAIT: Duration = Duration::from_millis(5);
/// The wait while other launches are pending, so that many workers on one stuck mount cost little.
const SHORT_LAUNCH_WAIT: Duration = Duration::from_millis(1);
/// A launch that has been pending for this long is stuck, and is checked less often.
const STUCK_AFTER: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(2);
const STUCK_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// What a process is started as.
pub(super) enum LaunchPurpose {
    Worker { worker: WorkerId, app: String, mark: Mark, policy: StopPolicy },
    Helper { counter: u64, on_exit: HelperExitSender },
}

/// The pid and seccomp listener of a process that runs its program, or else a message for the user.
pub(super) type LaunchResult = Result<(Pid, Option<SeccompListener>), String>;

#[derive(Default)]
pub(super) struct ProcessLauncher {
    pending: Vec<PendingLaunch>,
}

struct PendingLaunch {
    spawn: PendingSpawn,
    purpose: LaunchPurpose,
    started: Instant,
    /// Present once a worker's launch is stuck, until it is cancelled.
    wait: Option<WaitGuard>,
    is_cancelled: bool,
}

impl ProcessLauncher {
    /// Starts a process. Returns `None` if the launch is pending.
    pub(super) fn start(
        &mut self,
        spec: SpawnSpec,
        purpose: LaunchPurpose,
    ) -> Option<(LaunchPurpose, LaunchResult)> {
        let timeout = if self.pending.is_empty() { LAUNCH_WAIT } else { SHORT_LAUNCH_WAIT };
        let started = Instant::now();
        let spawn = match spawn_fds::start(spec, timeout) {
            Ok(spawn) => spawn,
            Err((_, errno)) => return Some((purpose, Err(describe_create_failure(errno)))),
        };

        let mut launch = PendingLaunch { spawn, purpose, started, wait: None, is_cancelled: false };
        if let Some(result) = launch.poll() {
            return Some((launch.purpose, result));
        }
        self.pending.push(launch);
        None
    }

    /// Returns the pending launches that have ended since the last call.
    pub(super) fn take_finished(&mut self) -> Vec<(LaunchPurpose, LaunchResult)> {
        let mut finished = Vec::new();
        for mut launch in std::mem::take(&mut self.pending) {
            match launch.poll() {
                Some(result) => finished.push((launch.purpose, result)),
                None => self.pending.push(launch),
            }
        }
        finished
    }

    /// Returns how soon [`Self::take_finished`] should be called again.
    pub(super) fn poll_interval(&self) -> Duration {
        match self.pending.last() {
            None => Duration::MAX,
            Some(latest) if latest.started.elapsed() < STUCK_AFTER => POLL_INTERVAL,
            Some(_) => STUCK_POLL_INTERVAL,
        }
    }

    /// Kills the pending launches whose purpose matches. Each ends as a failed launch.
    pub(super) fn cancel(&mut self, matches: impl Fn(&LaunchPurpose) -> bool) {
        for launch in self.pending.iter_mut().filter(|launch| matches(&launch.purpose)) {
            // The child has not been reaped, so its pid cannot have been reused.
            let _ = kill(launch.spawn.pid(), Signal::SIGKILL);
            launch.is_cancelled = true;
            launch.wait = None;
        }
    }
}

impl PendingLaunch {
    fn poll(&mut self) -> Option<LaunchResult> {
        let Some(result) = self.spawn.take_result() else {
            if let LaunchPurpose::Worker { app, .. } = &self.purpose
                && self.wait.is_none()
                && !self.is_cancelled
                && self.started.elapsed() >= STUCK_AFTER
            {
                self.wait = Some(WaitLabel::new(&**app, self.waits_for()).begun_at(self.started));
            }
            return None;
        };

        Some(match result {
            // A program that began just before the signal may have children, so it must be tracked.
            Ok(_) if self.is_cancelled && !self.has_executed() => {
                Err(format!("it was stopped while it waited for {}", self.waits_for()))
            }
            Ok(listener) => Ok((self.spawn.pid(), listener)),
            Err(failure) => Err(describe_failure(failure, self.spawn.spec())),
        })
    }

    fn has_executed(&self) -> bool {
        procfs::process_stat(self.spawn.pid()).is_some_and(|stat| !stat.is_forked)
    }

    fn waits_for(&self) -> String {
        let spec = self.spawn.spec();
        if self.spawn.has_entered_folder() {
            format!("its program {}", program_of(spec))
        } else {
            format!("its folder {}", spec.cwd.to_string_lossy())
        }
    }
}

fn program_of(spec: &SpawnSpec) -> String {
    spec.argv.first().map(|path| path.to_string_lossy().into_owned()).unwrap_or_default()
}

fn describe_create_failure(errno: Errno) -> String {
    format!("cannot create a process: {}", errno.desc())
}

fn describe_failure((step, errno): SpawnFailure, spec: &SpawnSpec) -> String {
    let reason = errno.desc();
    match step {
        SpawnStep::Create => describe_create_failure(errno),
        SpawnStep::Descriptors => format!("cannot pass descriptors: {reason}"),
        SpawnStep::Identity => format!("cannot change user and groups: {reason}"),
        SpawnStep::EnterFolder => {
            format!("cannot enter {}: {reason}", spec.cwd.to_string_lossy())
        }
        SpawnStep::Execute => format!("cannot execute {}: {reason}", program_of(spec)),
        SpawnStep::Filter => {
            let why = match errno {
                Errno::EBUSY => "something else already intercepts this daemon's system calls",
                _ => "it needs seccomp notification, from Linux 5.9",
            };
            format!(
                "sharing a port with an unchanged program does not work here ({reason}: {why}). \
                 Node scripts still can, and so can socket activation with --listen; or use -x \
                 for fork mode"
            )
        }
    }
}
