//! A worker's processes, and what has been done to them.

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use serde::{Deserialize, Serialize};

use super::StopPolicy;
use super::tree::{ProcSnapshot, ProcessTree};
use crate::journal::JournalRecord;
use crate::sys::procfs;

/// Recorded from the launch until the engine has recorded that it is gone.
#[derive(Serialize, Deserialize)]
pub(crate) struct TrackedTree {
    pub(crate) tree: ProcessTree,
    pub(super) policy: StopPolicy,
    /// Of the main process.
    pub(super) ending: Option<ExitKind>,
    /// Those that have had the stop signal. Many programs take a second one as "exit now".
    asked: Vec<i32>,
    /// Whether those that outlived the main process have been told to follow.
    is_swept: bool,
    #[serde(skip)]
    pub(super) is_killed: bool,
    #[serde(skip)]
    pub(super) parent: Parent,
}

impl JournalRecord for TrackedTree {
    const KIND: &str = "family";
}

/// Who learns how the main process ends.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Parent {
    Daemon,
    Keeper,
    /// A keeper that it had has died. It may never be reaped.
    #[default]
    Init,
}

impl TrackedTree {
    pub(super) fn new(tree: ProcessTree, policy: StopPolicy) -> Self {
        let (ending, asked, is_swept, is_killed) = Default::default();
        Self { tree, policy, ending, asked, is_swept, is_killed, parent: Parent::Daemon }
    }

    /// One that nobody has watched for some time.
    pub(super) fn stray(mut tree: ProcessTree, policy: StopPolicy) -> Self {
        tree.trust_only_the_living();
        Self { parent: Parent::Init, ..Self::new(tree, policy) }
    }

    /// Whether anything runs that a stop would wait for.
    pub(super) fn is_running(&mut self, table: &mut Option<ProcSnapshot>) -> bool {
        if !self.tree.has_leader() || !procfs::is_running(self.tree.leader()) {
            self.ending.get_or_insert(ExitKind::Unknown);
        }
        self.ending.is_none() || self.sweep(table)
    }

    pub(super) fn stop(&mut self, table: &mut Option<ProcSnapshot>) {
        if self.ending.is_none() && self.asked.is_empty() {
            let reached = self.signal(self.policy.signal.0, self.policy.whole_tree, table);
            self.asked = reached.into_iter().map(Pid::as_raw).collect();
        }
    }

    /// Returns the processes that it has reached.
    pub(super) fn signal(
        &mut self,
        signal: Signal,
        whole_tree: bool,
        table: &mut Option<ProcSnapshot>,
    ) -> Vec<Pid> {
        let leader = Some(self.tree.leader()).filter(|_| self.ending.is_none());
        let mut others = Vec::new();
        if whole_tree {
            let table = table.get_or_insert_with(ProcSnapshot::scan);
            table.trace_ancestry(&mut self.tree);
            others.extend(table.members(&self.tree).filter(|member| Some(member.pid) != leader));
        }
        let all: Vec<Pid> = others.iter().map(|other| other.pid).chain(leader).collect();
        // npm passes these on, so its child would get them twice. It exits when that child does.
        let is_passed_on = all.len() > 1 && matches!(signal, Signal::SIGINT | Signal::SIGTERM);
        let mut spared: Vec<Pid> =
            all.iter().copied().filter(|&pid| is_passed_on && is_npm(pid)).collect();
        if spared.len() == all.len() {
            spared.clear();
        }
        others
            .iter()
            .filter(|other| !spared.contains(&other.pid))
            .for_each(|other| other.signal(signal));
        match leader.filter(|leader| !spared.contains(leader)) {
            // We have not reaped it, so the pid is still its own.
            Some(leader) if self.parent == Parent::Daemon => {
                _ = nix::sys::signal::kill(leader, signal)
            }
            Some(_) => self.tree.signal_leader(signal),
            None => {}
        }
        all
    }

    /// Deals with what the main process left behind. Returns whether anything is left.
    pub(super) fn sweep(&mut self, table: &mut Option<ProcSnapshot>) -> bool {
        if !self.policy.whole_tree {
            return false;
        }
        let table = table.get_or_insert_with(ProcSnapshot::scan);
        table.forget_empty_sessions(&mut self.tree);
        let first_sweep = !std::mem::replace(&mut self.is_swept, true);
        let (mut any_left, signal) = (false, self.policy.signal.0);
        for member in table.members(&self.tree) {
            any_left |= self.parent != Parent::Init || procfs::is_running(member.pid);
            if self.is_killed {
                member.signal(Signal::SIGKILL);
            } else if first_sweep && member.ignores(signal) {
                // A shell starts background jobs with SIGINT ignored. They would sit out the whole
                // `kill_timeout`, and hold up the replacement.
                member.signal(Signal::SIGTERM);
            } else if first_sweep && !self.asked.contains(&member.pid.as_raw()) {
                member.signal(signal);
            }
        }
        any_left
    }
}

/// By the title that npm gives itself, such as "npm start".
fn is_npm(pid: Pid) -> bool {
    procfs::field(pid, "comm", "npm ").is_some()
}
