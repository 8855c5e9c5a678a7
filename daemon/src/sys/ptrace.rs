//! The few `ptrace(2)` requests that watching a thread's system calls needs.
//!
//! Nothing here can change a traced thread's memory or registers. The tracer is the calling thread,
//! not its process: when that thread ends, the kernel detaches it and its tracees run on.

use std::ffi::c_void;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{
    SaFlags, SigAction, SigEvent, SigHandler, SigSet, SigevNotify, Signal, sigaction,
};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use nix::unistd::{Pid, gettid};

use super::AUDIT_ARCH;

// The C libraries disagree on the type of these constants, and musl lacks some.
const PTRACE_SYSCALL: libc::c_long = 24;
const PTRACE_SEIZE: libc::c_long = 0x4206;
const PTRACE_INTERRUPT: libc::c_long = 0x4207;
const PTRACE_LISTEN: libc::c_long = 0x4208;
const PTRACE_GET_SYSCALL_INFO: libc::c_long = 0x420e;
const PTRACE_EVENT_STOP: i32 = 128;

/// What has happened to a traced thread.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TraceEvent {
    /// The thread is entering or leaving a system call.
    Syscall,
    /// The thread is about to receive this signal, which [`resume`] must pass on.
    Signal(i32),
    /// The thread's process has been stopped by a signal, and must stay stopped.
    GroupStop,
    /// The thread has paused for the tracer's sake alone, for example because it is new.
    Paused,
    Exited,
}

/// Where a thread is in a system call.
pub(crate) enum SyscallStop {
    Entry {
        number: libc::c_long,
        args: [u64; 6],
    },
    /// `result` is negative for an error.
    Exit {
        result: i64,
    },
}

/// Makes a request that passes two numbers and no pointer.
fn request(request: libc::c_long, thread: Pid, data: usize) -> nix::Result<()> {
    // SAFETY: every caller passes a request that reads and writes no memory of this process.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_ptrace, request, thread.as_raw(), 0usize, data)
    })?;
    Ok(())
}

/// Becomes the tracer of `thread` and of the threads that it creates. The thread does not notice.
pub(crate) fn seize(thread: Pid) -> nix::Result<()> {
    // Without TRACESYSGOOD, a tracer that dies during a system call stop would leave the thread a
    // fatal SIGTRAP.
    let options = libc::PTRACE_O_TRACESYSGOOD | libc::PTRACE_O_TRACECLONE;
    request(PTRACE_SEIZE, thread, options as usize)
}

/// Pauses a seized thread, which [`resume`] needs before it can follow the thread's system calls.
/// This interrupts a blocking call as a signal would.
pub(crate) fn interrupt(thread: Pid) {
    // This fails only if the thread has exited.
    let _ = request(PTRACE_INTERRUPT, thread, 0);
}

/// Lets `thread` continue from `event` until its next system call, as it would without a tracer.
pub(crate) fn resume(thread: Pid, event: TraceEvent) {
    // A request fails only if the thread has been killed meanwhile, and its exit is reported next.
    let _ = match event {
        TraceEvent::Syscall | TraceEvent::Paused => request(PTRACE_SYSCALL, thread, 0),
        TraceEvent::Signal(signal) => request(PTRACE_SYSCALL, thread, signal as usize),
        TraceEvent::GroupStop => request(PTRACE_LISTEN, thread, 0),
        TraceEvent::Exited => Ok(()),
    };
}

/// Describes the system call at which `thread` is stopped. Returns `None` for a call of another
/// architecture, such as a 32-bit program's, whose numbers mean something else.
pub(crate) fn syscall_stop(thread: Pid) -> Option<SyscallStop> {
    /// The start of `struct ptrace_syscall_info`, with its union as plain numbers.
    #[repr(C)]
    #[derive(Default)]
    struct SyscallInfo {
        operation: u8,
        padding: [u8; 3],
        architecture: u32,
        instruction_pointer: u64,
        stack_pointer: u64,
        number_or_result: u64,
        args: [u64; 6],
    }
    const ENTRY: u8 = 1;
    const EXIT: u8 = 2;

    let mut info = SyscallInfo::default();
    let pointer: *mut c_void = (&raw mut info).cast();
    // SAFETY: the kernel writes at most the given size, and any bytes are a valid `SyscallInfo`.
    let result = unsafe {
        let size = size_of::<SyscallInfo>();
        libc::syscall(libc::SYS_ptrace, PTRACE_GET_SYSCALL_INFO, thread.as_raw(), size, pointer)
    };
    if result < 0 || info.architecture != AUDIT_ARCH {
        return None;
    }
    match info.operation {
        ENTRY => Some(SyscallStop::Entry {
            number: info.number_or_result as libc::c_long,
            args: info.args,
        }),
        EXIT => Some(SyscallStop::Exit { result: info.number_or_result as i64 }),
        _ => None,
    }
}

/// Returns an event of one of the calling thread's tracees, and leaves it pending.
///
/// With `block`, this waits for an event or for a signal. It fails with `ECHILD` if nothing is
/// being traced.
pub(crate) fn peek_event(block: bool) -> nix::Result<Option<(Pid, TraceEvent)>> {
    let no_hang = if block { 0 } else { libc::WNOHANG };
    wait(libc::P_ALL, 0, libc::WEXITED | libc::WNOWAIT | no_hang)
}

/// Removes the pending `event` of `thread`, so that [`peek_event`] finds those of other threads.
pub(crate) fn consume_event(thread: Pid, event: TraceEvent) {
    // A stopped thread may be killed at any moment. Its exit must not be consumed by accident.
    let exited = if event == TraceEvent::Exited { libc::WEXITED } else { 0 };
    let _ = wait(libc::P_PID, thread.as_raw() as u32, exited | libc::WNOHANG);
}

fn wait(id_type: libc::idtype_t, id: u32, flags: i32) -> nix::Result<Option<(Pid, TraceEvent)>> {
    let flags = flags | libc::WSTOPPED | libc::__WALL | libc::__WNOTHREAD;
    // SAFETY: zeros are a valid `siginfo_t`. `waitid` leaves it alone or fills it in as for SIGCHLD.
    let (pid, code, status) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        Errno::result(libc::waitid(id_type, id, &mut info, flags))?;
        (info.si_pid(), info.si_code, info.si_status())
    };
    if pid == 0 {
        return Ok(None);
    }
    let event = if code == libc::CLD_TRAPPED { decode_stop(status) } else { TraceEvent::Exited };
    Ok(Some((Pid::from_raw(pid), event)))
}

fn decode_stop(status: i32) -> TraceEvent {
    const SYSCALL_SIGNAL: i32 = libc::SIGTRAP | 0x80;
    let signal = status & 0xff;
    match status >> 8 {
        0 if signal == SYSCALL_SIGNAL => TraceEvent::Syscall,
        0 => TraceEvent::Signal(signal),
        PTRACE_EVENT_STOP if signal != libc::SIGTRAP => TraceEvent::GroupStop,
        _ => TraceEvent::Paused,
    }
}

/// Interrupts the calling thread's blocking calls at every `interval`, until the timer is dropped.
///
/// No system call can wait for a tracee and a socket at once, so a tracer needs this to notice
/// messages while its tracees are quiet.
pub(crate) fn interrupt_periodically(interval: Duration) -> nix::Result<Timer> {
    extern "C" fn do_nothing(_: libc::c_int) {}

    // SIGURG is ignored by default, so this handler changes nothing else.
    let action = SigAction::new(SigHandler::Handler(do_nothing), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler does nothing.
    unsafe { sigaction(Signal::SIGURG, &action) }?;

    let thread_id = gettid().as_raw();
    let target = SigevNotify::SigevThreadId { signal: Signal::SIGURG, thread_id, si_value: 0 };
    let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, SigEvent::new(target))?;
    timer.set(Expiration::Interval(interval.into()), TimerSetTimeFlags::empty())?;
    Ok(timer)
}
