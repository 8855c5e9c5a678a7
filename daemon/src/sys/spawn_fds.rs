//! Keeps the cost of a launch independent of how many descriptors the daemon has.
//!
//! A child copies the descriptor table up to the highest descriptor that it needs. The daemon
//! therefore reserves the low numbers at start-up, and passes each child's descriptors through them.
//!
//! That also keeps other apps' files out of the copy. The child has to close what it has copied, and
//! closing a file on a mount that does not answer would hang.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::Pid;

use super::fd_table::replace;
use super::pending_spawn::PendingSpawn;
use super::seccomp::SeccompListener;
use super::spawn::{SpawnFailure, SpawnSpec};

/// Enough for the three standard streams, a Node channel and two listening sockets.
const MIN_SLOT_COUNT: usize = 6;
/// The kernel always copies the descriptors below this number.
const ALWAYS_COPIED: RawFd = 64;
/// With a lower limit on open files, the daemon cannot spare that many descriptors.
const MIN_FILE_LIMIT: u64 = 512;

static SLOTS: OnceLock<Mutex<LowFdSlots>> = OnceLock::new();

/// Reserves the low numbers. Call this before any file of an app is opened.
pub(crate) fn reserve() -> io::Result<()> {
    let _ = SLOTS.set(Mutex::new(LowFdSlots::open()?));
    Ok(())
}

/// Starts a program as the leader of a new session. See [`PendingSpawn::start`].
pub(crate) fn start(spec: SpawnSpec, timeout: Duration) -> Result<PendingSpawn, SpawnFailure> {
    let Some(slots) = SLOTS.get() else {
        let descriptors = spec.descriptors.iter().map(AsRawFd::as_raw_fd).collect();
        return PendingSpawn::start(spec, descriptors, timeout);
    };
    slots.lock().unwrap_or_else(PoisonError::into_inner).spawn(spec, timeout)
}

/// Works like [`start`], but blocks until the program has been executed.
///
/// This function never reaps the child, even one that has failed.
pub(crate) fn spawn(spec: SpawnSpec) -> Result<(Pid, Option<SeccompListener>), SpawnFailure> {
    // The first wait is short, because it holds the slots.
    let mut pending = start(spec, Duration::from_millis(1))?;
    loop {
        match pending.take_result() {
            Some(result) => return Ok((pending.pid(), result?)),
            None => pending.wait(Duration::from_secs(1)),
        }
    }
}

/// The reserved low descriptor numbers.
struct LowFdSlots {
    slots: Vec<OwnedFd>,
    /// An unused slot holds a copy of this, so that its number stays taken.
    dev_null: File,
}

impl LowFdSlots {
    fn open() -> io::Result<Self> {
        let dev_null = File::open("/dev/null")?;
        let mut slots = Vec::new();
        for _ in 0..MIN_SLOT_COUNT {
            slots.push(dev_null.as_fd().try_clone_to_owned()?);
        }
        let mut low_slots = Self { slots, dev_null };
        if getrlimit(Resource::RLIMIT_NOFILE).is_ok_and(|(soft, _)| soft >= MIN_FILE_LIMIT) {
            low_slots.reserve_always_copied();
        }
        Ok(low_slots)
    }

    fn reserve_always_copied(&mut self) {
        while let Ok(slot) = self.dev_null.as_fd().try_clone_to_owned()
            && slot.as_raw_fd() < ALWAYS_COPIED
        {
            self.slots.push(slot);
        }
    }

    /// Starts a child, and passes its descriptors through the slots.
    fn spawn(&mut self, spec: SpawnSpec, timeout: Duration) -> Result<PendingSpawn, SpawnFailure> {
        let mut descriptors = Vec::new();
        for (index, descriptor) in spec.descriptors.iter().enumerate() {
            descriptors.push(self.dup_into_slot(index, descriptor));
        }

        let used_count = descriptors.len();
        let spawned = PendingSpawn::start(spec, descriptors, timeout);

        // A copy that stayed in a slot would keep the child's pipe or socket open.
        for slot in self.slots.iter().take(used_count) {
            let _ = replace(slot, &self.dev_null);
        }
        spawned
    }

    /// Copies `descriptor` into a slot, and returns the slot's number. If there is no such slot or
    /// the copy fails, it returns the descriptor's own number.
    fn dup_into_slot(&self, index: usize, descriptor: &OwnedFd) -> RawFd {
        let Some(slot) = self.slots.get(index) else { return descriptor.as_raw_fd() };
        match replace(slot, descriptor) {
            Ok(()) => slot.as_raw_fd(),
            Err(_) => descriptor.as_raw_fd(),
        }
    }
}
