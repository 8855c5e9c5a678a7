//! Signals a worker's processes, and remembers how far stopping them has got.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use pmr_core::spec::{Millis, Settings, StopSignal};
use serde::{Deserialize, Serialize};

use super::snapshot::LazyProcSnapshot;
use super::tree::ProcessTree;
use crate::journal::JournalRecord;
use crate::sys::procfs;

/// How a worker is to be stopped.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StopPolicy {
    signal: StopSignal,
    /// Whether descendants are signalled and waited for.
    whole_tree: bool,
    /// The time from the stop signal to SIGKILL. Normally the engine times this, so the value is
    /// used only for workers that no engine knows.
    #[serde(rename = "patience")]
    pub(super) timeout: Millis,
}

impl StopPolicy {
    /// Kills the whole tree without giving it time to exit.
    pub(super) const IMMEDIATE: Self =
        Self { signal: StopSignal(Signal::SIGTERM), whole_tree: true, timeout: Millis(0) };

    pub(crate) fn from_settings(settings: &Settings) -> Self {
        Self {
            signal: settings.kill_signal(),
            whole_tree: settings.treekill(),
            timeout: settings.kill_timeout(),
        }
    }

    fn scope(&self) -> SignalScope {
        if self.whole_tree { SignalScope::WholeTree } else { SignalScope::Leader }
    }
}

/// Which of a tree's processes get a signal.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SignalScope {
    Leader,
    WholeTree,
}

/// The parent of a tree's leader, which is the process that learns its exit status.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum LeaderParent {
    Daemon,
    /// The daemon that launched the worker has exited.
    Keeper,
    /// The keeper has died too, so init or some other subreaper is the parent. That process may
    /// never reap the leader.
    #[default]
    Init,
}

/// A worker's process tree and its state. The journal has this record from the launch until the
/// engine has recorded that the worker is gone.
#[derive(Serialize, Deserialize)]
pub(crate) struct TrackedTree {
    pub(crate) tree: ProcessTree,
    pub(super) policy: StopPolicy,
    /// How the leader exited, or `None` while it runs.
    #[serde(rename = "ending")]
    pub(super) exit: Option<ExitKind>,
    /// The processes that have had the stop signal. They do not get it again, because many programs
    /// take a second one to mean "exit now".
    #[serde(rename = "asked")]
    signalled_pids: Vec<i32>,
    /// Whether the processes that outlived the leader have had the stop signal.
    #[serde(rename = "is_swept")]
    has_signalled_leftovers: bool,
    /// Whether the engine has asked for SIGKILL. Members that are found later then get it too.
    #[serde(skip)]
    pub(super) is_killed: bool,
    #[serde(skip)]
    pub(super) parent: LeaderParent,
}

impl JournalRecord for TrackedTree {
    const KIND: &str = "family";
}

impl TrackedTree {
    /// Tracks a tree that this daemon has just launched.
    pub(super) fn new(tree: ProcessTree, policy: StopPolicy) -> Self {
        Self {
            tree,
            policy,
            exit: None,
            signalled_pids: Vec::new(),
            has_signalled_leftovers: false,
            is_killed: false,
            parent: LeaderParent::Daemon,
        }
    }

    /// Tracks a tree that has been without a daemon for some time.
    pub(super) fn for_survivor(mut tree: ProcessTree, policy: StopPolicy) -> Self {
        tree.forget_stale_sessions();
        Self { parent: LeaderParent::Init, ..Self::new(tree, policy) }
    }

    /// Returns whether a stop still has a process to wait for. This is for a survivor, whose exit
    /// nobody reports. Once the leader has exited, it also stops the leftovers.
    pub(super) fn poll_running(&mut self, snapshot: &mut LazyProcSnapshot) -> bool {
        let is_leader_running = self.tree.has_leader() && procfs::is_running(self.tree.leader());
        if !is_leader_running && self.exit.is_none() {
            self.exit = Some(ExitKind::Unknown);
        }
        self.exit.is_none() || self.stop_leftovers(snapshot)
    }

    /// Sends the stop signal, unless the leader has exited or the signal has been sent already.
    pub(super) fn stop(&mut self, snapshot: &mut LazyProcSnapshot) {
        if self.exit.is_none() && self.signalled_pids.is_empty() {
            let reached = self.signal(self.policy.signal.0, self.policy.scope(), snapshot);
            self.signalled_pids = reached.into_iter().map(Pid::as_raw).collect();
        }
    }

    /// Sends SIGKILL to the processes that the stop policy covers.
    pub(super) fn kill(&mut self, snapshot: &mut LazyProcSnapshot) {
        self.signal(Signal::SIGKILL, self.policy.scope(), snapshot);
    }

    /// Signals the descendants and then the leader. Returns the pids in `scope`, including those of
    /// npm processes that were skipped.
    pub(super) fn signal(
        &mut self,
        signal: Signal,
        scope: SignalScope,
        snapshot: &mut LazyProcSnapshot,
    ) -> Vec<Pid> {
        let leader = if self.exit.is_none() { Some(self.tree.leader()) } else { None };
        let mut descendants = Vec::new();
        if scope == SignalScope::WholeTree {
            let snapshot = snapshot.get();
            self.tree.add_escaped_descendants(snapshot);
            descendants = self.tree.members(snapshot);
            descendants.retain(|member| Some(member.pid) != leader);
        }

        let targets: Vec<Pid> = descendants.iter().map(|member| member.pid).chain(leader).collect();
        let skipped = forwarding_npm_processes(&targets, signal);
        for member in descendants {
            if !skipped.contains(&member.pid) {
                member.signal(signal);
            }
        }
        if leader.is_some_and(|leader| !skipped.contains(&leader)) {
            self.signal_leader(signal);
        }
        targets
    }

    fn signal_leader(&self, signal: Signal) {
        if self.parent == LeaderParent::Daemon {
            // The daemon has not reaped the leader, so its pid cannot have been reused.
            let _ = kill(self.tree.leader(), signal);
        } else {
            self.tree.signal_leader(signal);
        }
    }

    /// Stops the leftovers, which are the processes that have outlived the leader. Returns whether
    /// there is any to wait for.
    pub(super) fn stop_leftovers(&mut self, snapshot: &mut LazyProcSnapshot) -> bool {
        if !self.policy.whole_tree {
            return false;
        }
        let snapshot = snapshot.get();
        self.tree.forget_empty_sessions(snapshot);

        let is_first_call = !self.has_signalled_leftovers;
        self.has_signalled_leftovers = true;
        let stop_signal = self.policy.signal.0;
        let mut any_left = false;
        for member in self.tree.members(snapshot) {
            // A zombie counts until it is reaped, except under init, which may never reap it.
            if self.parent != LeaderParent::Init || procfs::is_running(member.pid) {
                any_left = true;
            }

            if self.is_killed {
                member.signal(Signal::SIGKILL);
            } else if is_first_call && member.ignores(stop_signal) {
                // A shell starts background jobs with SIGINT ignored. They would run for the whole
                // `kill_timeout`, and delay the replacement.
                member.signal(Signal::SIGTERM);
            } else if is_first_call && !self.signalled_pids.contains(&member.pid.as_raw()) {
                member.signal(stop_signal);
            }
        }
        any_left
    }
}

/// Returns the npm processes among `targets` that must not get `signal`.
///
/// npm forwards SIGINT and SIGTERM to its child, which would then get the signal twice. npm needs no
/// signal of its own, because it exits when its child does.
fn forwarding_npm_processes(targets: &[Pid], signal: Signal) -> Vec<Pid> {
    let is_forwarded = targets.len() > 1 && matches!(signal, Signal::SIGINT | Signal::SIGTERM);
    if !is_forwarded {
        return Vec::new();
    }

    let npm_processes: Vec<Pid> = targets.iter().copied().filter(|&pid| is_npm(pid)).collect();
    // At least one process has to get the signal.
    if npm_processes.len() == targets.len() { Vec::new() } else { npm_processes }
}

/// Recognises npm by the title that it gives itself, such as "npm start".
fn is_npm(pid: Pid) -> bool {
    procfs::field(pid, "comm", "npm ").is_some()
}
