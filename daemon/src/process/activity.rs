//! Measures whether a process tree is working or trying to, over short spans. This blocks.

use std::time::{Duration, Instant};

use nix::unistd::Pid;

use super::usage::{process_cpu_time, resident_memory, total_cpu_time};
use super::{ProcScanner, ProcessTree};
use crate::sys::procfs;

/// What a tree has done since the previous sample.
#[derive(Clone, Copy)]
pub(crate) struct ActivitySample {
    pub(crate) span: Duration,
    /// The CPU time that the tree used in `span`, including that of children which have exited.
    pub(crate) cpu_time: Duration,
    /// Whether the tree was at work at the end of `span`, or was waiting for a CPU or for the disk.
    /// On a loaded machine, a tree can be active and still get next to no CPU time.
    pub(crate) is_active: bool,
    pub(crate) memory_bytes: u64,
}

/// Takes one sample of a tree after another.
pub(crate) struct ActivityMeter {
    tree: ProcessTree,
    scanner: ProcScanner,
    sampled_at: Instant,
    members: Vec<Pid>,
    /// The CPU time of `members` themselves. `None` before the first sample.
    own_cpu_time: Option<Duration>,
    /// The CPU time of the children that `members` have reaped.
    children_cpu_time: Duration,
    memory_bytes: u64,
    /// Whether `members` is known to be complete, because they did not run between two scans.
    are_members_verified: bool,
}

impl ActivityMeter {
    /// The first sample spans the time from now, but has all the CPU time that the tree has used.
    pub(crate) fn new(tree: ProcessTree, scanner: ProcScanner) -> Self {
        Self {
            tree,
            scanner,
            sampled_at: Instant::now(),
            members: Vec::new(),
            own_cpu_time: None,
            children_cpu_time: Duration::ZERO,
            memory_bytes: 0,
            are_members_verified: false,
        }
    }

    pub(crate) fn sample(&mut self) -> ActivitySample {
        let previous_cpu_time = self.cpu_time();
        self.refresh();
        let span = self.sampled_at.elapsed();
        self.sampled_at += span;

        ActivitySample {
            span,
            cpu_time: self.cpu_time().saturating_sub(previous_cpu_time),
            is_active: self.members.iter().any(|&pid| procfs::has_active_thread(pid)),
            memory_bytes: self.memory_bytes,
        }
    }

    fn cpu_time(&self) -> Duration {
        self.own_cpu_time.unwrap_or_default() + self.children_cpu_time
    }

    /// Reads the tree's totals again. A tree that has not run cannot have forked, and needs
    /// no scan.
    fn refresh(&mut self) {
        let has_run = total_cpu_time(&self.members) != self.own_cpu_time;
        if !has_run && self.are_members_verified {
            return;
        }

        let members = self.scanner.members(&self.tree, ProcScanner::RECENT);
        self.are_members_verified = !has_run && members == self.members;
        self.own_cpu_time = Some(members.iter().filter_map(|&pid| process_cpu_time(pid)).sum());
        self.children_cpu_time =
            members.iter().filter_map(|&pid| procfs::cpu_time_of_children(pid)).sum();
        self.memory_bytes = resident_memory(&members);
        self.members = members;
    }
}
