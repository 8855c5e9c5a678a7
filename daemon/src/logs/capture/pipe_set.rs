//! All of the workers' pipes, the epoll set that polls them, and the limit on their unfinished
//! lines.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags, EpollTimeout};
use pmr_engine::WorkerId;

use super::line_buffer::{LineTimeout, OutputChunk};
use super::pipe::{PipeKey, PipeReadStatus, WorkerPipe, read_once};
use crate::logs::files::WriterId;
use crate::logs::records::PipeRecord;
use crate::sys::fd_table::FdRef;

/// The most memory that the unfinished lines of all pipes may take together.
const MAX_UNFINISHED_BYTES: usize = 64 << 20;

pub(super) struct WorkerPipeSet {
    epoll: Epoll,
    pipes: BTreeMap<PipeKey, WorkerPipe>,
    /// The paused pipes. They resume in this order, so that each gets its turn on a slow disk.
    paused: Vec<PipeKey>,
    /// The total length of all pipes' unfinished lines.
    unfinished_bytes: usize,
}

impl WorkerPipeSet {
    /// `epoll` may already poll other descriptors, under keys that are not a [`PipeKey`].
    pub(super) fn new(epoll: Epoll) -> Self {
        Self { epoll, pipes: BTreeMap::new(), paused: Vec::new(), unfinished_bytes: 0 }
    }

    /// Waits until a descriptor is readable, and returns the filled part of `events`.
    pub(super) fn wait<'a>(
        &self,
        events: &'a mut [EpollEvent],
        timeout: Option<Duration>,
    ) -> &'a [EpollEvent] {
        let timeout = timeout.and_then(|timeout| EpollTimeout::try_from(timeout).ok());
        let count = self.epoll.wait(events, timeout.unwrap_or(EpollTimeout::NONE)).unwrap_or(0);
        &events[..count]
    }

    pub(super) fn get(&self, key: PipeKey) -> Option<&WorkerPipe> {
        self.pipes.get(&key)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &WorkerPipe> {
        self.pipes.values()
    }

    pub(super) fn keys(&self) -> Vec<PipeKey> {
        self.pipes.keys().copied().collect()
    }

    /// Adds a pipe, which is not polled until [`Self::start_polling`].
    pub(super) fn insert(&mut self, key: PipeKey, pipe: WorkerPipe) {
        self.unfinished_bytes += pipe.buffer.unfinished_bytes();
        self.pipes.insert(key, pipe);
    }

    /// Closes a pipe that has been flushed. Returns its writer, unless there is no such pipe.
    pub(super) fn remove(&mut self, key: PipeKey) -> Option<WriterId> {
        let pipe = self.pipes.remove(&key)?;
        // Closing alone may leave the pipe in the epoll set, because a child that has not reached
        // `exec` can hold a copy of the descriptor.
        let _ = self.epoll.delete(&pipe.reader);
        Some(pipe.writer)
    }

    /// Adds a worker's pipes to the epoll set, unless they are in it already.
    pub(super) fn start_polling(&self, worker: WorkerId) {
        for key in PipeKey::both(worker) {
            if let Some(pipe) = self.pipes.get(&key) {
                add_to_epoll(&self.epoll, key, pipe);
            }
        }
    }

    /// Stops polling a pipe until [`Self::resume_unless`] finds that it can be read.
    pub(super) fn pause(&mut self, key: PipeKey) {
        let Some(pipe) = self.pipes.get_mut(&key) else { return };
        let _ = self.epoll.delete(&pipe.reader);
        if !std::mem::replace(&mut pipe.is_paused, true) {
            self.paused.push(key);
        }
    }

    pub(super) fn paused(&self) -> impl Iterator<Item = &WorkerPipe> {
        self.paused.iter().filter_map(|key| self.pipes.get(key))
    }

    /// Polls the paused pipes again, except for those that `is_blocked` selects.
    pub(super) fn resume_unless(&mut self, is_blocked: impl Fn(&WorkerPipe) -> bool) {
        self.paused.retain(|&key| {
            let Some(pipe) = self.pipes.get_mut(&key) else { return false };
            pipe.is_paused = is_blocked(pipe);
            if !pipe.is_paused {
                add_to_epoll(&self.epoll, key, pipe);
            }
            pipe.is_paused
        });
    }

    /// Stops polling every pipe, and records the unfinished lines for the next daemon.
    pub(super) fn suspend(&mut self) {
        for pipe in self.pipes.values_mut() {
            let _ = self.epoll.delete(&pipe.reader);

            let unfinished = pipe.buffer.take_unfinished();
            pipe.record.put(&PipeRecord {
                launch: pipe.launch.clone(),
                pipe: FdRef::of(&pipe.reader),
                unfinished,
            });
        }
        self.unfinished_bytes = 0;
        // A pipe that stayed in this list would be polled again when its files catch up.
        self.paused.clear();
    }

    /// Reads once from a pipe. A pipe that has been removed counts as closed.
    pub(super) fn read(&mut self, key: PipeKey) -> (PipeReadStatus, Option<OutputChunk>) {
        let Some(pipe) = self.pipes.get_mut(&key) else { return (PipeReadStatus::Closed, None) };
        self.unfinished_bytes -= pipe.buffer.unfinished_bytes();
        let result = read_once(&pipe.reader, &mut pipe.buffer);
        self.unfinished_bytes += pipe.buffer.unfinished_bytes();
        result
    }

    /// Takes a pipe's unfinished line out of its buffer.
    pub(super) fn flush(&mut self, key: PipeKey) -> Option<OutputChunk> {
        let pipe = self.pipes.get_mut(&key)?;
        self.unfinished_bytes -= pipe.buffer.unfinished_bytes();
        pipe.buffer.flush()
    }

    /// Returns a pipe's unfinished line for files and followers. The buffer keeps a copy, so the
    /// total length of the unfinished lines does not change.
    pub(super) fn write_early(&mut self, key: PipeKey) -> Option<OutputChunk> {
        self.pipes.get_mut(&key)?.buffer.write_early()
    }

    pub(super) fn has_unfinished_line(&self, key: PipeKey) -> bool {
        self.get(key).is_some_and(|pipe| pipe.buffer.unfinished_bytes() > 0)
    }

    /// Returns the pipe with the longest unfinished line, if those lines together are over the
    /// limit.
    pub(super) fn pipe_to_flush(&self) -> Option<PipeKey> {
        if self.unfinished_bytes <= MAX_UNFINISHED_BYTES {
            return None;
        }
        let longest = self.pipes.iter().max_by_key(|(_, pipe)| pipe.buffer.unfinished_bytes());
        longest.map(|(&key, _)| key)
    }

    /// Returns the timeout of each pipe whose unfinished line may be written early.
    pub(super) fn line_timeouts(
        &self,
        now: Instant,
        can_write_early: impl Fn(&WorkerPipe) -> bool,
    ) -> Vec<(PipeKey, LineTimeout)> {
        self.pipes
            .iter()
            .filter(|(_, pipe)| pipe.buffer.unfinished_bytes() > 0 && can_write_early(pipe))
            .map(|(&key, pipe)| (key, pipe.buffer.timeout(now)))
            .collect()
    }
}

fn add_to_epoll(epoll: &Epoll, key: PipeKey, pipe: &WorkerPipe) {
    // This fails harmlessly if the pipe is in the set already.
    let _ = epoll.add(&pipe.reader, EpollEvent::new(EpollFlags::EPOLLIN, key.0));
}
