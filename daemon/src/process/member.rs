//! Reads from `/proc` what a stop needs to know about one process of a tree.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::known_servers::{self, KnownServer};
use super::snapshot::signal_if;
use crate::support::bounded_call;
use crate::sys::procfs::{self, ProcessStat};

/// The programs that follow a shell's rules for signals and traps.
const SHELLS: [&str; 9] = ["sh", "ash", "bash", "dash", "fish", "ksh", "mksh", "yash", "zsh"];

const MAX_MEMORY_READ_BYTES: u64 = 256 << 10;

/// A pid and a start time, which together never name another process.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct ProcessId {
    pub(super) pid: i32,
    start_time: u64,
}

impl ProcessId {
    pub(super) fn is_alive(self) -> bool {
        ProcessInfo::read(Pid::from_raw(self.pid)).is_some_and(|member| member.id() == self)
    }

    pub(super) fn signal(self, signal: Signal) {
        let pid = Pid::from_raw(self.pid);
        signal_if(pid, signal, || procfs::start_time(pid) == Some(self.start_time));
    }
}

/// A live process. Most of its properties are read when they are asked for.
pub(super) struct ProcessInfo {
    pub(super) pid: Pid,
    pub(super) stat: ProcessStat,
    args: OnceCell<Vec<String>>,
    environment: OnceCell<Vec<String>>,
}

impl ProcessInfo {
    /// Returns `None` if the process has exited.
    pub(super) fn read(pid: Pid) -> Option<Self> {
        let stat = procfs::process_stat(pid).filter(|stat| !stat.has_exited)?;
        Some(Self { pid, stat, args: OnceCell::new(), environment: OnceCell::new() })
    }

    pub(super) fn id(&self) -> ProcessId {
        ProcessId { pid: self.pid.as_raw(), start_time: self.stat.start_time }
    }

    pub(super) fn args(&self) -> &[String] {
        self.args.get_or_init(|| read_strings(self.pid, "cmdline"))
    }

    pub(super) fn program_name(&self) -> &str {
        known_servers::program_name(self.args())
    }

    pub(super) fn is_shell(&self) -> bool {
        // A login shell has a dash in front of its name.
        SHELLS.contains(&self.program_name().trim_start_matches('-'))
    }

    pub(super) fn known_server(&self) -> Option<&'static KnownServer> {
        known_servers::find(self.program_name())
    }

    pub(super) fn catches(&self, signal: Signal) -> bool {
        procfs::has_signal(self.pid, "SigCgt:", signal)
    }

    pub(super) fn ignores(&self, signal: Signal) -> bool {
        procfs::has_signal(self.pid, "SigIgn:", signal)
    }

    /// Returns a variable of the environment that the process was started with.
    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        let environment = self.environment.get_or_init(|| read_strings(self.pid, "environ"));
        environment.iter().find_map(|entry| entry.strip_prefix(name)?.strip_prefix('='))
    }

    /// Returns what a descriptor refers to: a path, or a name such as `pipe:[1234]`.
    pub(super) fn open_file(&self, fd: u32) -> Option<String> {
        let target = fs::read_link(format!("/proc/{}/fd/{fd}", self.pid)).ok()?;
        Some(target.to_string_lossy().into_owned())
    }

    /// Whether one of the process's descriptors refers to `file`, as [`Self::open_file`] names it.
    pub(super) fn holds(&self, file: &str) -> bool {
        self.fd_links().any(|link| fs::read_link(link).is_ok_and(|target| target == *file))
    }

    /// Returns the inodes of the process's TCP sockets.
    pub(super) fn tcp_sockets(&self) -> BTreeSet<u64> {
        let tcp_inode = |link: PathBuf| {
            let inode = procfs::socket_inode(&link)?;
            let protocol = procfs::net::protocol_name(&link)?;
            (protocol.starts_with("TCP") || protocol.starts_with("MPTCP")).then_some(inode)
        };
        self.fd_links().filter_map(tcp_inode).collect()
    }

    /// Whether one of these TCP sockets is listening.
    pub(super) fn listens_on_any(&self, inodes: &BTreeSet<u64>) -> bool {
        procfs::net::tcp_listeners(self.pid).any(|listener| inodes.contains(&listener.inode))
    }

    /// Returns the inodes of the process's listening Unix sockets.
    pub(super) fn unix_listeners(&self) -> BTreeSet<u64> {
        let own: BTreeSet<u64> =
            self.fd_links().filter_map(|link| procfs::socket_inode(&link)).collect();
        if own.is_empty() {
            return own;
        }
        let listeners = procfs::net::unix_sockets(self.pid, |socket| {
            socket.is_listening && own.contains(&socket.inode)
        });
        listeners.into_iter().flatten().map(|listener| listener.inode).collect()
    }

    fn fd_links(&self) -> impl Iterator<Item = PathBuf> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.pid)).into_iter().flatten();
        entries.flatten().map(|entry| entry.path())
    }
}

/// Reads the strings in `/proc/PID/cmdline` or `environ`.
///
/// These files are in the process's memory, and reading them blocks while a hung process holds the
/// lock on that memory. The result is then empty.
pub(crate) fn read_strings(pid: Pid, file: &'static str) -> Vec<String> {
    let read = move || {
        let mut bytes = Vec::new();
        if let Ok(file) = File::open(format!("/proc/{pid}/{file}")) {
            let _ = file.take(MAX_MEMORY_READ_BYTES).read_to_end(&mut bytes);
        }
        bytes
    };

    let bytes = bounded_call::call(&format!("memory of {pid}"), read).unwrap_or_default();
    String::from_utf8_lossy(&bytes).split_terminator('\0').map(str::to_owned).collect()
}
