//! What an alert or a failed command tells of a worker.

use pmr_engine::WorkerLaunch;

const TAIL_BYTES: usize = 4096;

pub(super) struct Tail {
    pub(super) instance: u32,
    pub(super) pid: Option<u32>,
    /// Under `disable_logs` only the command that started the worker may see it.
    pub(super) is_private: bool,
    bytes: Vec<u8>,
}

impl Tail {
    pub(super) fn new(launch: &WorkerLaunch) -> Self {
        let is_private = launch.generation.spec.settings.disable_logs();
        Self { instance: launch.instance, pid: None, is_private, bytes: Vec::new() }
    }

    /// Returns the worker's pid, which whoever has its output wants too.
    pub(super) fn extend(&mut self, text: &[u8]) -> Option<u32> {
        self.bytes.extend_from_slice(&text[text.len().saturating_sub(TAIL_BYTES)..]);
        self.bytes.extend(text.last().filter(|&&last| last != b'\n').map(|_| b'\n'));
        self.bytes.drain(..self.bytes.len().saturating_sub(TAIL_BYTES));
        self.pid
    }

    pub(super) fn lines(&self) -> Vec<String> {
        let text = String::from_utf8_lossy(&self.bytes);
        let first_is_cut = self.bytes.len() == TAIL_BYTES && text.lines().nth(1).is_some();
        text.lines().skip(first_is_cut.into()).map(str::to_owned).collect()
    }
}
