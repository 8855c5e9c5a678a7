//! What the kernel says about a process, to check pmr's word against.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Process(pub(crate) u32);

impl Process {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/proc").unwrap().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Self)
    }

    /// Ended and reaped.
    pub(crate) fn is_gone(self) -> bool {
        self.status("State").is_none()
    }

    pub(crate) fn is_alive(self) -> bool {
        self.status("State").is_some_and(|state| !state.starts_with(['Z', 'X']))
    }

    pub(crate) fn parent(self) -> Option<Self> {
        self.status("PPid")?.parse().ok().map(Self)
    }

    pub(crate) fn signal(self, signal: Signal) {
        // To `kill`, 0 would mean the whole process group of the tests.
        assert_ne!(self.0, 0, "there is no process to signal");
        let _ = kill(Pid::from_raw(self.0 as i32), signal);
    }

    /// A field of `/proc/PID/status`.
    pub(crate) fn status(self, field: &str) -> Option<String> {
        let status = self.read("status");
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
        Some(value.trim().to_owned())
    }

    /// The most memory that it has ever had resident, in KiB.
    pub(crate) fn peak_memory(self) -> u64 {
        self.status("VmHWM").expect("a live process").trim_end_matches(" kB").parse().unwrap()
    }

    pub(crate) fn env(self) -> BTreeMap<String, String> {
        let block = self.read("environ");
        let pairs = block.split('\0').filter_map(|entry| entry.split_once('='));
        pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }

    pub(crate) fn cwd(self) -> Option<PathBuf> {
        fs::read_link(self.path("cwd")).ok()
    }

    pub(crate) fn binary(self) -> Option<PathBuf> {
        fs::read_link(self.path("exe")).ok()
    }

    pub(crate) fn descriptors(self) -> Vec<u32> {
        let entries = fs::read_dir(self.path("fd")).unwrap().flatten();
        let mut numbers: Vec<u32> =
            entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        numbers.sort_unstable();
        numbers
    }

    /// A file in `/proc/PID`. It is empty once the process is gone.
    pub(crate) fn read(self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(file)).unwrap_or_default()).into_owned()
    }

    fn path(self, file: &str) -> String {
        format!("/proc/{}/{file}", self.0)
    }
}
