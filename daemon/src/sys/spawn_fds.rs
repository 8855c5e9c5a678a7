//! A few low descriptor numbers, to which a child's descriptors are moved before it starts. It then
//! needs a copy of the table only up to there, however many thousands lie beyond.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::unistd::Pid;

use super::fd_table::replace;
use super::seccomp::SeccompListener;
use super::spawn::{SpawnFailure, SpawnSpec, spawn_with};

/// Enough for the standard three, a channel and two sockets. Any more are used where they are.
const BERTHS: usize = 6;

pub(crate) struct LowFdSlots {
    berths: Vec<OwnedFd>,
    /// What an empty berth holds.
    null: File,
}

impl LowFdSlots {
    pub(crate) fn open() -> io::Result<Self> {
        let null = File::open("/dev/null")?;
        let berths = (0..BERTHS).map(|_| null.as_fd().try_clone_to_owned());
        Ok(Self { berths: berths.collect::<Result<_, _>>()?, null })
    }

    /// As [`super::spawn::spawn`].
    pub(crate) fn spawn(
        &mut self,
        recipe: &SpawnSpec,
    ) -> Result<(Pid, Option<SeccompListener>), SpawnFailure> {
        let moor = |(index, descriptor): (usize, &OwnedFd)| {
            let berth = self.berths.get(index).filter(|berth| replace(berth, descriptor).is_ok());
            berth.unwrap_or(descriptor).as_raw_fd()
        };
        let spawned = spawn_with(recipe, recipe.descriptors.iter().enumerate().map(moor).collect());
        let used = self.berths.iter().take(recipe.descriptors.len());
        used.for_each(|berth| _ = replace(berth, &self.null));
        spawned
    }
}
