//! Attaches the calling thread to a worker's process as its tracer.

use std::collections::HashSet;
use std::{fs, io};

use nix::errno::Errno;
use nix::unistd::{Pid, gettid};

use super::WatchedSocket;
use crate::keeper_link::ProcResource;
use crate::sys::{procfs, ptrace};

/// Seizes every thread of the process that holds `socket`, and adds each to `seized`. The error is
/// for the user.
pub(crate) fn attach_process(
    socket: &WatchedSocket,
    seized: &mut Vec<SeizedThread>,
) -> Result<(), String> {
    // Check first that `pidfd_getfd` works, because the header is sent through it. A descriptor that
    // has been closed meanwhile is no reason to fail.
    if let Err(error) = (ProcResource::Descriptor { process: socket.pid, fd: socket.fd }).open()
        && !matches!(error.raw_os_error(), Some(libc::EBADF | libc::ESRCH))
    {
        return Err(explain_refusal("pidfd_getfd", &error));
    }

    // A thread that is not attached yet can create another, so the list is read until it is stable.
    let mut seen = HashSet::new();
    loop {
        let new: Vec<Pid> = threads_of(socket.pid).filter(|thread| seen.insert(*thread)).collect();
        if new.is_empty() {
            return Ok(());
        }
        for thread in new {
            seize_thread(thread, seized)?;
        }
    }
}

/// A thread that is seized, and whose system calls are not followed yet.
pub(crate) struct SeizedThread {
    thread: Pid,
    was_writing: bool,
    times_running: u8,
}

impl SeizedThread {
    /// Interrupts the thread, which starts following its system calls, unless it may be in a write.
    /// Returns whether it has done so.
    ///
    /// An interrupt cuts a blocking write short, and a program that has no signal handlers may not
    /// expect that.
    pub(super) fn interrupt_unless_writing(&mut self) -> bool {
        /// A thread that is always running must be interrupted at some point.
        const MAX_TIMES_RUNNING: u8 = 3;
        const WRITES: [libc::c_long; 5] = [
            libc::SYS_write,
            libc::SYS_writev,
            libc::SYS_sendto,
            libc::SYS_sendmsg,
            libc::SYS_sendfile,
        ];

        let call = fs::read_to_string(format!("/proc/{}/syscall", self.thread)).unwrap_or_default();
        let may_be_writing = if call.starts_with("running") {
            // A long write shows as running whenever it can copy more data.
            self.times_running = self.times_running.saturating_add(1);
            self.was_writing || self.times_running <= MAX_TIMES_RUNNING
        } else {
            let number = call.split(' ').next().and_then(|number| number.parse().ok());
            self.was_writing = number.is_some_and(|number| WRITES.contains(&number));
            self.was_writing
        };
        if !may_be_writing {
            ptrace::interrupt(self.thread);
        }
        !may_be_writing
    }
}

fn seize_thread(thread: Pid, seized: &mut Vec<SeizedThread>) -> Result<(), String> {
    let Err(errno) = ptrace::seize(thread) else {
        seized.push(SeizedThread { thread, was_writing: false, times_running: 0 });
        return Ok(());
    };
    let tracer = procfs::field(thread, "status", "TracerPid:").and_then(|pid| pid.parse().ok());
    match tracer.map(Pid::from_raw) {
        // The kernel has attached this thread already, when a traced thread created it.
        Some(tracer) if tracer == gettid() => Ok(()),
        _ if !procfs::is_running(thread) => Ok(()),
        Some(tracer) if tracer.as_raw() != 0 => {
            Err(format!("a debugger is attached to it (pid {tracer})"))
        }
        _ => Err(explain_refusal("ptrace", &errno.into())),
    }
}

fn explain_refusal(syscall: &str, error: &io::Error) -> String {
    let yama = fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    match yama.trim() {
        scope @ ("2" | "3") => format!("kernel.yama.ptrace_scope is {scope}, which forbids ptrace"),
        _ => {
            let errno = Errno::from_raw(error.raw_os_error().unwrap_or(0));
            format!("the kernel refuses {syscall}: {}", errno.desc())
        }
    }
}

fn threads_of(pid: i32) -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid::from_raw))
}
