//! Keeps the last output of each worker, which alerts and failed commands show.

use std::collections::{HashMap, VecDeque};

use pmr_engine::{WorkerId, WorkerLaunch};

const MAX_TAIL_BYTES: usize = 4096;
/// How many workers keep their tail after they have ended.
const MAX_ENDED_WORKERS: usize = 256;

/// The last output of one worker, from both of its streams.
pub(super) struct OutputTail {
    pub(super) instance: u32,
    /// `None` until the worker's launch has been reported.
    pub(super) pid: Option<u32>,
    /// Set by `disable_logs`. Only the command that started the worker may then see its output.
    pub(super) is_private: bool,
    bytes: Vec<u8>,
}

impl OutputTail {
    /// Appends output, and ends it with a newline if it has none.
    pub(super) fn append(&mut self, text: &[u8]) {
        let start = text.len().saturating_sub(MAX_TAIL_BYTES);
        self.bytes.extend_from_slice(&text[start..]);
        if !text.is_empty() && !text.ends_with(b"\n") {
            self.bytes.push(b'\n');
        }

        let excess = self.bytes.len().saturating_sub(MAX_TAIL_BYTES);
        self.bytes.drain(..excess);
    }

    pub(super) fn lines(&self) -> Vec<String> {
        let text = String::from_utf8_lossy(&self.bytes);
        let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
        // In a full tail the first line has probably lost its start. It stays only if it is alone.
        if self.bytes.len() == MAX_TAIL_BYTES && lines.len() > 1 {
            lines.remove(0);
        }
        lines
    }
}

/// The tails of all running workers, and of those that ended most recently.
#[derive(Default)]
pub(super) struct OutputTails {
    by_worker: HashMap<WorkerId, OutputTail>,
    /// The workers that have ended, oldest first.
    ended: VecDeque<WorkerId>,
}

impl OutputTails {
    /// Starts an empty tail for a worker.
    pub(super) fn add(&mut self, launch: &WorkerLaunch) {
        let tail = OutputTail {
            instance: launch.instance,
            pid: None,
            is_private: launch.generation.spec.settings.disable_logs(),
            bytes: Vec::new(),
        };
        self.by_worker.insert(launch.worker, tail);
    }

    pub(super) fn get(&self, worker: WorkerId) -> Option<&OutputTail> {
        self.by_worker.get(&worker)
    }

    pub(super) fn get_mut(&mut self, worker: WorkerId) -> Option<&mut OutputTail> {
        self.by_worker.get_mut(&worker)
    }

    /// Notes that a worker has ended, and forgets the oldest ended worker if there are too many.
    pub(super) fn mark_ended(&mut self, worker: WorkerId) {
        self.ended.push_back(worker);
        if self.ended.len() > MAX_ENDED_WORKERS
            && let Some(oldest) = self.ended.pop_front()
        {
            self.by_worker.remove(&oldest);
        }
    }
}
