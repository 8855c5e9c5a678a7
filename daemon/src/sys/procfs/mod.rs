//! Reads single values from `/proc`. A value about a process is `None` if the process has gone.

pub(crate) mod net;

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{Pid, SysconfVar, sysconf};

/// The unit of the times in `stat`.
const MILLIS_PER_TICK: u64 = 10;

/// Finds the line of `/proc/PID/file` that starts with `label`, and returns the rest of that line.
pub(crate) fn field(pid: Pid, file: &str, label: &str) -> Option<String> {
    // A process's name need not be UTF-8.
    let bytes = fs::read(format!("/proc/{pid}/{file}")).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    text.lines().find_map(|line| Some(line.strip_prefix(label)?.trim().to_owned()))
}

/// Reads one of the hexadecimal signal or capability sets in `status`.
pub(crate) fn status_mask(pid: Pid, label: &str) -> Option<u64> {
    u64::from_str_radix(&field(pid, "status", label)?, 16).ok()
}

/// Whether `signal` is in the set that `label` names in `status`, such as `SigCgt:`.
pub(crate) fn has_signal(pid: Pid, label: &str, signal: Signal) -> bool {
    status_mask(pid, label).is_some_and(|mask| mask & (1 << (signal as u32 - 1)) != 0)
}

/// Returns the process that a thread belongs to.
pub(crate) fn process_of(thread: Pid) -> Option<Pid> {
    field(thread, "status", "Tgid:")?.parse().ok().map(Pid::from_raw)
}

pub(crate) fn parent(pid: Pid) -> Option<Pid> {
    field(pid, "status", "PPid:")?.parse().ok().map(Pid::from_raw)
}

/// Returns the children of the process's main thread, or none if the kernel does not list them.
pub(crate) fn children(pid: Pid) -> Vec<Pid> {
    let list = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    list.split_ascii_whitespace().filter_map(|pid| pid.parse().ok()).map(Pid::from_raw).collect()
}

/// Returns false as soon as the process has begun to exit and has released its memory.
pub(crate) fn is_running(pid: Pid) -> bool {
    field(pid, "status", "VmSize:").is_some()
}

/// Reads `N` consecutive fields of `stat`. The fields are numbered as in `proc_pid_stat(5)`.
fn stat<const N: usize>(pid: Pid, first: usize) -> Option<[u64; N]> {
    read_line(pid, "stat", |bytes| {
        // The name is field 2. It is in brackets, and may itself contain spaces and brackets.
        let after_name = str::from_utf8(bytes.rsplit(|&byte| byte == b')').next()?).ok()?;
        let fields = after_name.split_ascii_whitespace().skip(first - 3).take(N);
        fields.map_while(|field| field.parse().ok()).collect::<Vec<_>>().try_into().ok()
    })
}

/// The fields of `stat` that place a process in its tree.
pub(crate) struct ProcessStat {
    pub(crate) parent: Pid,
    pub(crate) session: Pid,
    /// See [`start_time`].
    pub(crate) start_time: u64,
    /// Whether the process still runs the program that it was forked from.
    pub(crate) is_forked: bool,
    /// Whether all of its threads have exited.
    pub(crate) has_exited: bool,
}

pub(crate) fn process_stat(pid: Pid) -> Option<ProcessStat> {
    read_line(pid, "stat", |bytes| {
        let after_name = str::from_utf8(bytes.rsplit(|&byte| byte == b')').next()?).ok()?;
        let fields: Vec<&str> = after_name.split_ascii_whitespace().collect();
        let number = |field: usize| fields.get(field - 3)?.parse::<u64>().ok();
        let (flags, thread_count) = (number(9)?, number(20)?);
        Some(ProcessStat {
            parent: Pid::from_raw(number(4)? as i32),
            session: Pid::from_raw(number(6)? as i32),
            start_time: number(22)?,
            is_forked: flags & libc::PF_FORKNOEXEC as u64 != 0,
            has_exited: matches!(*fields.first()?, "Z" | "X") && thread_count <= 1,
        })
    })
}

/// Returns the letter for the state of a process's main thread, or of another thread.
fn state(pid: Pid, file: &str) -> Option<u8> {
    read_line(pid, file, |bytes| bytes.rsplit(|&byte| byte == b')').next()?.get(1).copied())
}

/// Whether a signal or a debugger has stopped the process.
pub(crate) fn is_stopped(pid: Pid) -> bool {
    matches!(state(pid, "stat"), Some(b'T' | b't'))
}

/// Whether a thread waits for something other than a CPU.
pub(crate) fn is_sleeping(thread: Pid) -> bool {
    matches!(state(thread, &format!("task/{thread}/stat")), Some(b'S' | b'D'))
}

/// Whether each thread of the process has exited, or is killed and waits in the kernel.
pub(crate) fn is_stuck_exiting(pid: Pid) -> bool {
    let Ok(threads) = fs::read_dir(format!("/proc/{pid}/task")) else { return false };
    threads.flatten().all(|entry| {
        let Ok(thread) = entry.file_name().to_string_lossy().parse().map(Pid::from_raw) else {
            return false;
        };
        match state(pid, &format!("task/{thread}/stat")) {
            Some(b'Z' | b'X') => true,
            Some(b'D') => has_signal(thread, "SigPnd:", Signal::SIGKILL),
            _ => false,
        }
    })
}

/// Whether a thread of the process runs, waits for a CPU, or waits for the disk.
pub(crate) fn has_active_thread(pid: Pid) -> bool {
    let mut threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads.any(|thread| {
        let file = format!("task/{}/stat", thread.file_name().to_string_lossy());
        matches!(state(pid, &file), Some(b'R' | b'D'))
    })
}

/// Parses a file of one short line, with half the system calls of [`fs::read`].
fn read_line<T>(pid: Pid, file: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
    let mut bytes = [0; 2048];
    let length = File::open(format!("/proc/{pid}/{file}")).ok()?.read(&mut bytes).ok()?;
    parse(&bytes[..length])
}

/// Returns the CPU time of the children that the process has reaped.
pub(crate) fn cpu_time_of_children(pid: Pid) -> Option<Duration> {
    stat(pid, 16).map(|[user, system]| Duration::from_millis((user + system) * MILLIS_PER_TICK))
}

/// Returns when the process started, in clock ticks since boot. The pid and this time together
/// identify a process.
pub(crate) fn start_time(pid: Pid) -> Option<u64> {
    stat(pid, 22).map(|[ticks]| ticks)
}

/// Returns how long ago the process started.
pub(crate) fn age(pid: Pid) -> Option<Duration> {
    let since_boot = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).ok()?);
    Some(since_boot.saturating_sub(Duration::from_millis(start_time(pid)? * MILLIS_PER_TICK)))
}

/// Returns a zombie's `wait` status, unless it is 0. The kernel also shows 0 to a reader without
/// permission, so 0 does not prove a success.
pub(crate) fn zombie_failure_status(pid: Pid) -> Option<i32> {
    stat(pid, 52).map(|[status]| status as i32).filter(|&status| status != 0)
}

/// Returns the process's resident memory in bytes.
pub(crate) fn memory(pid: Pid) -> Option<u64> {
    let pages: u64 = read_line(pid, "statm", |bytes| {
        let resident = str::from_utf8(bytes).ok()?.split(' ').nth(1)?;
        resident.parse().ok()
    })?;
    let page_size = sysconf(SysconfVar::PAGE_SIZE).ok().flatten()?;
    Some(pages * page_size as u64)
}

/// Returns an id that changes with each boot.
pub(crate) fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned()
}

/// Returns the inode behind a link in `/proc/PID/fd`, if the descriptor is a socket.
pub(crate) fn socket_inode(link: &Path) -> Option<u64> {
    fs::read_link(link).ok()?.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
}

/// Reads one of the numbers under `/proc/sys/net`.
pub(crate) fn net_setting(name: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.trim().parse().ok()
}
