//! Tracks the running processes that are not workers, such as a probe's command.

use std::collections::BTreeMap;
use std::time::Duration;

use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use tokio::sync::oneshot;

use super::mark::MarkPrefix;
use super::tree::ProcessTree;
use crate::sys::spawn::SpawnSpec;

/// Gets a helper's exit. If the receiver is dropped, the helper is no longer wanted.
pub(super) type HelperExitSender = oneshot::Sender<ExitKind>;

pub(super) struct RunningHelpers {
    mark_prefix: MarkPrefix,
    last_counter: u64,
    running: BTreeMap<Pid, (ProcessTree, HelperExitSender)>,
}

impl RunningHelpers {
    pub(super) fn new(mark_prefix: MarkPrefix) -> Self {
        Self { mark_prefix, last_counter: 0, running: BTreeMap::new() }
    }

    /// Gives a helper its mark, and returns the counter to pass to [`Self::insert`].
    pub(super) fn assign_mark(&mut self, spec: &mut SpawnSpec) -> u64 {
        self.last_counter += 1;
        spec.mark = self.mark_prefix.helper_mark(self.last_counter, Pid::from_raw(0)).as_limit();
        spec.adds_pid_to_mark = true;
        self.last_counter
    }

    pub(super) fn insert(&mut self, pid: Pid, counter: u64, on_exit: HelperExitSender) {
        let tree = ProcessTree::new(pid, self.mark_prefix.helper_mark(counter, pid));
        self.running.insert(pid, (tree, on_exit));
    }

    /// Passes on the exit of a child, if the child is a helper.
    pub(super) fn handle_exit(&mut self, pid: Pid, exit: ExitKind) {
        if let Some((tree, on_exit)) = self.running.remove(&pid)
            && on_exit.send(exit).is_err()
        {
            tree.kill_after(Duration::ZERO);
        }
    }

    /// Kills the helpers whose sender matches, with their descendants.
    pub(super) fn kill(&mut self, matches: impl Fn(&HelperExitSender) -> bool) {
        for (_, (tree, _)) in self.running.extract_if(.., |_, (_, on_exit)| matches(on_exit)) {
            tree.kill_after(Duration::ZERO);
        }
    }
}
