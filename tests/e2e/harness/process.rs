//! Inspecting processes through `/proc`, so that tests can check pmr's reports against the kernel.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::wait_until;

/// A pid. The process may have ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Process(pub(crate) u32);

impl Process {
    /// Lists every process on the machine, in order of pid.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/proc").unwrap().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Self)
    }

    /// Converts a pid in pmr's JSON output.
    #[track_caller]
    pub(crate) fn from_json(pid: &Value) -> Self {
        Self(pid.as_u64().expect("a pid") as u32)
    }

    /// Returns whether the process has ended and has been reaped. A zombie is not gone.
    pub(crate) fn is_gone(self) -> bool {
        self.status("State").is_none()
    }

    /// Returns whether the process exists and has not ended. A zombie is not alive.
    pub(crate) fn is_alive(self) -> bool {
        self.status("State").is_some_and(|state| !state.starts_with(['Z', 'X']))
    }

    /// Returns whether the last thread has ended, and so the process's files and locks are closed.
    pub(super) fn has_released_files(self) -> bool {
        !self.is_alive() && self.status("Threads").is_none_or(|count| count == "1")
    }

    pub(crate) fn parent(self) -> Option<Self> {
        self.status("PPid")?.parse().ok().map(Self)
    }

    /// Sends a signal. It is not an error if the process has already ended.
    pub(crate) fn signal(self, signal: Signal) {
        // An empty slot has the pid 0, which `kill` would take for the tests' whole process group.
        assert_ne!(self.0, 0, "there is no process to signal");
        let _ = kill(Pid::from_raw(self.0 as i32), signal);
    }

    /// Sends `SIGSTOP`, and waits until the process has stopped.
    #[track_caller]
    pub(crate) fn pause(self) {
        self.signal(Signal::SIGSTOP);
        wait_until("the process is stopped", || {
            self.status("State").is_some_and(|state| state.starts_with('T'))
        });
    }

    /// Returns a field of `/proc/PID/status`, or `None` if the process is gone.
    pub(crate) fn status(self, field: &str) -> Option<String> {
        let status = self.read("status");
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
        Some(value.trim().to_owned())
    }

    /// Returns the peak resident set size, in KiB.
    pub(crate) fn peak_memory(self) -> u64 {
        self.status("VmHWM").expect("a live process").trim_end_matches(" kB").parse().unwrap()
    }

    /// Returns the environment that the process was started with.
    pub(crate) fn env(self) -> BTreeMap<String, String> {
        let environ = self.read("environ");
        let pairs = environ.split('\0').filter_map(|entry| entry.split_once('='));
        pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }

    pub(crate) fn cwd(self) -> Option<PathBuf> {
        fs::read_link(self.proc_path("cwd")).ok()
    }

    /// Returns the path of the executable. It ends in " (deleted)" if the file has been replaced.
    pub(crate) fn binary(self) -> Option<PathBuf> {
        fs::read_link(self.proc_path("exe")).ok()
    }

    /// Returns the open file descriptors, in ascending order.
    pub(crate) fn open_fds(self) -> Vec<u32> {
        let entries = fs::read_dir(self.proc_path("fd")).unwrap().flatten();
        let mut fds: Vec<u32> =
            entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        fds.sort_unstable();
        fds
    }

    /// Returns the text of a file in `/proc/PID`, which is empty once the process is gone.
    pub(crate) fn read(self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.proc_path(file)).unwrap_or_default()).into_owned()
    }

    fn proc_path(self, file: &str) -> String {
        format!("/proc/{}/{file}", self.0)
    }
}
