//! Single facts from `/proc`. One about a process is `None` once that has gone.

use std::fs::{
    File, {self},
};
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::{Pid, SysconfVar, sysconf};

/// What follows `label` on the line of `/proc/PID/file` that starts with it.
pub(crate) fn field(pid: Pid, file: &str, label: &str) -> Option<String> {
    // A process's name need not be UTF-8.
    let bytes = fs::read(format!("/proc/{pid}/{file}")).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    text.lines().find_map(|line| Some(line.strip_prefix(label)?.trim().to_owned()))
}

/// One of the hexadecimal signal or capability sets in `status`.
pub(crate) fn status_mask(pid: Pid, label: &str) -> Option<u64> {
    u64::from_str_radix(&field(pid, "status", label)?, 16).ok()
}

pub(crate) fn has_signal(pid: Pid, label: &str, signal: Signal) -> bool {
    status_mask(pid, label).is_some_and(|mask| mask >> (signal as u32 - 1) & 1 == 1)
}

pub(crate) fn parent(pid: Pid) -> Option<Pid> {
    field(pid, "status", "PPid:")?.parse().ok().map(Pid::from_raw)
}

/// False from the moment that it begins to exit and gives up its memory.
pub(crate) fn is_running(pid: Pid) -> bool {
    field(pid, "status", "VmSize:").is_some()
}

/// `N` fields of `stat` in a row. They are numbered as in `proc_pid_stat(5)`.
fn stat<const N: usize>(pid: Pid, first: usize) -> Option<[u64; N]> {
    line(pid, "stat", |bytes| {
        let after_name = str::from_utf8(bytes.rsplit(|&byte| byte == b')').next()?).ok()?;
        let fields = after_name.split_ascii_whitespace().skip(first - 3).take(N);
        fields.map_while(|field| field.parse().ok()).collect::<Vec<_>>().try_into().ok()
    })
}

/// A file of one short line, in half the system calls of [`fs::read`].
fn line<T>(pid: Pid, file: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
    let mut bytes = [0; 2048];
    let length = File::open(format!("/proc/{pid}/{file}")).ok()?.read(&mut bytes).ok()?;
    parse(&bytes[..length])
}

/// Of those that it has waited for.
pub(crate) fn cpu_time_of_children(pid: Pid) -> Option<Duration> {
    const MILLIS_PER_TICK: u64 = 10;
    stat(pid, 16).map(|[user, system]| Duration::from_millis((user + system) * MILLIS_PER_TICK))
}

/// When it started, in clock ticks since boot. With the pid, this tells it from any other.
pub(crate) fn start_time(pid: Pid) -> Option<u64> {
    stat(pid, 22).map(|[ticks]| ticks)
}

/// The status of a zombie, as `wait` gives it. One that we may not inspect shows 0, so that is `None`.
pub(crate) fn zombie_failure_status(pid: Pid) -> Option<i32> {
    stat(pid, 52).map(|[status]| status as i32).filter(|&status| status != 0)
}

/// Resident bytes.
pub(crate) fn memory(pid: Pid) -> Option<u64> {
    let pages: u64 =
        line(pid, "statm", |text| str::from_utf8(text).ok()?.split(' ').nth(1)?.parse().ok())?;
    Some(pages * sysconf(SysconfVar::PAGE_SIZE).ok()?? as u64)
}

/// It is new with each start of the machine.
pub(crate) fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned()
}

/// The inode of the socket behind a link in `/proc/PID/fd`, if it is a socket.
pub(crate) fn socket_inode(link: &Path) -> Option<u64> {
    fs::read_link(link).ok()?.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
}

/// One of the numbers under `/proc/sys/net`.
pub(crate) fn net_setting(name: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.trim().parse().ok()
}
