//! Keeps the cost of a launch independent of how many descriptors the daemon has.
//!
//! A child copies the descriptor table up to the highest descriptor that it needs. The daemon
//! therefore reserves a few low numbers at start-up, and passes each child's descriptors through them.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

use nix::unistd::Pid;

use super::fd_table::replace;
use super::seccomp::SeccompListener;
use super::spawn::{SpawnFailure, SpawnSpec, spawn_with_descriptors};

/// Enough for the three standard streams, a Node channel and two listening sockets.
const SLOT_COUNT: usize = 6;

/// The reserved low descriptor numbers.
pub(crate) struct LowFdSlots {
    slots: Vec<OwnedFd>,
    /// An unused slot holds a copy of this, so that its number stays taken.
    dev_null: File,
}

impl LowFdSlots {
    pub(crate) fn open() -> io::Result<Self> {
        let dev_null = File::open("/dev/null")?;
        let mut slots = Vec::new();
        for _ in 0..SLOT_COUNT {
            slots.push(dev_null.as_fd().try_clone_to_owned()?);
        }
        Ok(Self { slots, dev_null })
    }

    /// Works like [`super::spawn::spawn`], but passes the descriptors through the slots.
    pub(crate) fn spawn(
        &mut self,
        spec: &SpawnSpec,
    ) -> Result<(Pid, Option<SeccompListener>), SpawnFailure> {
        let mut descriptors = Vec::new();
        for (index, descriptor) in spec.descriptors.iter().enumerate() {
            descriptors.push(self.dup_into_slot(index, descriptor));
        }

        let spawned = spawn_with_descriptors(spec, descriptors);

        // A copy that stayed in a slot would keep the child's pipe or socket open.
        for slot in self.slots.iter().take(spec.descriptors.len()) {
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
