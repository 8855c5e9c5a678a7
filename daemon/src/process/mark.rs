//! Marks, by which a worker's descendants are recognised.
//!
//! A process that forks twice and calls `setsid` loses both its ancestry and its session. Each
//! worker therefore also gets a [`Mark`], which all of its descendants inherit.

use std::fmt;
use std::hash::{BuildHasher, RandomState};

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource};
use nix::sys::signal::kill;
use nix::unistd::{Pid, getpid};
use pmr_core::spec::ResourceLimit;
use serde::{Deserialize, Serialize};

use crate::support::clock;
use crate::sys;
use crate::sys::procfs;

/// The two highest bits of every mark. They set a mark apart from a real limit (`00`) and from
/// `RLIM_INFINITY` (`11`).
const TAG: u32 = 0b01;
const TAG_BITS: u32 = 2;
/// A pid always fits into this many bits.
const PID_BITS: u32 = 22;

/// A huge, unique value for `RLIMIT_LOCKS`, a limit that Linux has not enforced since 2.4.
///
/// Unlike an environment variable, a limit survives `env -i` and servers that overwrite their
/// environment to set a title. Reading it takes one system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Mark(u64);

/// The upper 32 bits of a worker's mark, which are the same for all daemons under one keeper. The
/// lower 32 bits are the worker's serial.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct MarkPrefix(u32);

impl MarkPrefix {
    pub(crate) fn random() -> Self {
        let random = RandomState::new().hash_one(getpid()) as u32;
        Self((TAG << (u32::BITS - TAG_BITS)) | (random >> TAG_BITS))
    }

    /// Returns the mark of the worker with this serial.
    pub(crate) fn mark(self, serial: u64) -> Mark {
        Mark((u64::from(self.0) << u32::BITS) | u64::from(serial as u32))
    }

    /// Returns the mark of a helper command with this pid. Helpers have a prefix of their own, and
    /// `counter` keeps apart two helpers that get the same pid.
    pub(super) fn helper_mark(self, counter: u64, pid: Pid) -> Mark {
        Self(self.0 ^ 1).mark((counter << PID_BITS) | pid.as_raw() as u64)
    }

    /// Whether the process with this mark and pid is a helper command, and not only a descendant of
    /// one. So the next daemon finds the helpers that are running without any record.
    pub(super) fn is_helper(self, mark: Mark, pid: Pid) -> bool {
        mark == self.helper_mark(mark.0 >> PID_BITS, pid)
    }
}

impl Mark {
    /// Creates a mark for a process that is not a worker.
    pub(crate) fn unique() -> Self {
        MarkPrefix::random().mark(clock::wall_micros())
    }

    /// Returns the resource limit that gives a process this mark.
    pub(crate) fn as_limit(self) -> (Resource, ResourceLimit) {
        (Resource::RLIMIT_LOCKS, ResourceLimit { soft: self.0, hard: RLIM_INFINITY })
    }

    /// Reads a process's `RLIMIT_LOCKS`, whether or not pmr has set it.
    pub(super) fn read(pid: Pid) -> Option<Self> {
        match sys::lock_limit(pid) {
            Ok(limit) => Some(Self(limit)),
            // The process has changed its user, and the daemon is root without the capability that
            // `prlimit` needs. The daemon may still signal the process, so its mark matters.
            Err(Errno::EPERM) if kill(pid, None).is_ok() => {
                let limits = procfs::field(pid, "limits", "Max file locks")?;
                let soft_limit = limits.split(' ').next()?;
                soft_limit.parse().ok().map(Self)
            }
            Err(_) => None,
        }
    }

    /// Whether pmr has set this value, as opposed to an ordinary limit.
    pub(super) fn is_set_by_pmr(self) -> bool {
        self.0 >> (u64::BITS - TAG_BITS) == u64::from(TAG)
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}
