//! Starts a process as `posix_spawn` does, with extra steps that `posix_spawn` cannot perform.
//!
//! The child shares the daemon's memory until it calls `execve`. A launch therefore costs the same
//! however large the daemon is, and the child reports a failure by storing it in a variable.
//!
//! In return, **the child must not allocate, take a lock or unwind**. The parent prepares everything
//! first, and the child only makes system calls. This rule covers [`VforkChild::exec`] and every
//! function below it in this file.

use std::cell::Cell;
use std::convert::Infallible;
use std::ffi::{CString, NulError, OsStr, c_char};
use std::io::Write;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use nix::errno::Errno;
use nix::sched::{CloneFlags, CpuSet, clone, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Pid, chdir, getpid, getppid, setsid};
use pmr_core::plan::UserIdentity;
use pmr_core::spec::{CallerContext, Environment, ResourceLimit};

use super::seccomp::SeccompListener;

const CHILD_STACK_BYTES: usize = 64 << 10;
/// The exit code of a child that fails before its program runs.
const FAILED_CHILD_EXIT_CODE: isize = 127;
/// Room for `LISTEN_PID=`, any pid, and the final NUL.
const LISTEN_PID_BYTES: usize = 32;
/// The first descriptor after standard input, output and error.
const FIRST_EXTRA_FD: RawFd = 3;

/// Whether `close_range` works. An old container runtime may refuse it.
static HAS_CLOSE_RANGE: LazyLock<bool> = LazyLock::new(|| {
    // SAFETY: no descriptor has this number, so nothing is closed.
    unsafe { libc::syscall(libc::SYS_close_range, u32::MAX, u32::MAX, 0) == 0 }
});

/// Everything that a new process starts with.
pub(crate) struct SpawnSpec {
    /// The first element is also the path to execute.
    pub(crate) argv: Vec<CString>,
    /// Entries of the form `NAME=value`.
    pub(crate) env: Vec<CString>,
    /// Whether to add `LISTEN_PID` to the environment. Only the child knows its value in time.
    pub(crate) with_listen_pid: bool,
    pub(crate) cwd: CString,
    /// These become the child's descriptors 0, 1, 2 and so on. The program inherits no others,
    /// because all of the daemon's descriptors are close-on-exec.
    pub(crate) descriptors: Vec<OwnedFd>,
    /// The resource limit by which the child and its descendants are recognised.
    pub(crate) mark: (Resource, ResourceLimit),
    pub(crate) limits: Vec<(Resource, ResourceLimit)>,
    pub(crate) umask: Mode,
    /// If the set is empty, the child keeps the daemon's affinity.
    pub(crate) affinity: CpuSet,
    /// The user and groups to change to.
    pub(crate) identity: Option<UserIdentity>,
    /// A seccomp program to install. [`spawn`] returns the listener for its notifications.
    pub(crate) filter: Option<Vec<libc::sock_filter>>,
}

impl SpawnSpec {
    /// Creates a spec with the limits, umask and affinity of `caller`, and no descriptors yet.
    pub(crate) fn new(
        argv: impl IntoIterator<Item = impl AsRef<OsStr>>,
        env: &Environment,
        cwd: &Path,
        caller: &CallerContext,
        mark: (Resource, ResourceLimit),
    ) -> Result<Self, NulError> {
        let argv = argv.into_iter().map(|word| to_c_string(word.as_ref()));
        let env = env.iter().map(|(name, value)| to_c_string(&[name, value].join(OsStr::new("="))));
        let mut affinity = CpuSet::new();
        for &cpu in &caller.affinity {
            let _ = affinity.set(cpu);
        }

        Ok(Self {
            argv: argv.collect::<Result<_, _>>()?,
            env: env.collect::<Result<_, _>>()?,
            with_listen_pid: false,
            cwd: to_c_string(cwd.as_os_str())?,
            descriptors: Vec::new(),
            mark,
            limits: caller.limits().collect(),
            umask: Mode::from_bits_truncate(caller.umask),
            affinity,
            identity: None,
            filter: None,
        })
    }
}

fn to_c_string(text: &OsStr) -> Result<CString, NulError> {
    CString::new(text.as_bytes())
}

/// The steps of starting a process that can fail, in their order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SpawnStep {
    Create,
    Filter,
    Descriptors,
    Identity,
    EnterFolder,
    Execute,
}

/// The step that failed, and its error.
pub(crate) type SpawnFailure = (SpawnStep, Errno);

/// Starts a program as the leader of a new session, and returns once it has been executed.
///
/// This function never reaps the child, even one that has failed.
pub(crate) fn spawn(spec: &SpawnSpec) -> Result<(Pid, Option<SeccompListener>), SpawnFailure> {
    let descriptors = spec.descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    spawn_with_descriptors(spec, descriptors)
}

/// Works like [`spawn`], but passes `descriptors` to the child instead of those in `spec`. They must
/// stay open until this function returns.
pub(super) fn spawn_with_descriptors(
    spec: &SpawnSpec,
    descriptors: Vec<RawFd>,
) -> Result<(Pid, Option<SeccompListener>), SpawnFailure> {
    let mut child = VforkChild::prepare(spec, descriptors);
    let mut flags = CloneFlags::CLONE_VM | CloneFlags::CLONE_VFORK;
    flags.set(CloneFlags::CLONE_FILES, child.shares_fd_table);

    let failure = Cell::new(None);
    let child_main = Box::new(|| {
        let Err(error) = child.exec();
        failure.set(Some(error));
        FAILED_CHILD_EXIT_CODE
    });
    let mut stack = vec![0; CHILD_STACK_BYTES];

    // Block all signals, so that the daemon's handlers cannot run in the child on shared memory.
    let old_mask = SigSet::all()
        .thread_swap_mask(SigmaskHow::SIG_SETMASK)
        .map_err(failed_at(SpawnStep::Create))?;
    // SAFETY: CLONE_VFORK suspends this thread until the child has exec'd or exited. The stack and
    // everything that `child_main` borrows therefore outlive their use, and no running thread shares
    // them. The child follows the rule at the top of this file, and needs a small part of the stack.
    let cloned = unsafe { clone(child_main, &mut stack, flags, Some(libc::SIGCHLD)) };
    let _ = old_mask.thread_set_mask();

    // The listener is wrapped before any error is returned, so that a failed launch closes it.
    // SAFETY: the child opened the descriptor in the daemon's table, and nothing else owns it.
    let listener = child.listener.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }.into());
    let pid = cloned.map_err(failed_at(SpawnStep::Create))?;
    match failure.get() {
        Some(failure) => Err(failure),
        None => Ok((pid, listener)),
    }
}

/// The data that the child works on between `clone` and `execve`.
struct VforkChild<'a> {
    spec: &'a SpawnSpec,
    /// Ends in a null pointer.
    argv: Vec<*const c_char>,
    /// Ends in two null pointers. The child may replace the first with `LISTEN_PID`.
    env: Vec<*const c_char>,
    descriptors: Vec<RawFd>,
    /// Whether the child starts in the daemon's descriptor table instead of a full copy.
    ///
    /// A child with a filter must, because only the child can create the filter's listener, and the
    /// daemon needs it. Any other child does so if it can, because `close_range` then copies only
    /// the low end of the table.
    shares_fd_table: bool,
    /// The filter's listener, which the child stores here for the parent.
    listener: Option<RawFd>,
    parent: Pid,
}

impl<'a> VforkChild<'a> {
    /// Makes all the allocations that the child needs. This runs in the parent.
    fn prepare(spec: &'a SpawnSpec, descriptors: Vec<RawFd>) -> Self {
        let argv = spec.argv.iter().map(|word| word.as_ptr());
        let env = spec.env.iter().map(|variable| variable.as_ptr());
        Self {
            spec,
            argv: argv.chain([null()]).collect(),
            env: env.chain([null(), null()]).collect(),
            descriptors,
            shares_fd_table: spec.filter.is_some() || *HAS_CLOSE_RANGE,
            listener: None,
            parent: getpid(),
        }
    }

    /// Sets up the process and executes the program. This runs in the child, and returns only if a
    /// step fails.
    fn exec(&mut self) -> Result<Infallible, SpawnFailure> {
        let spec = self.spec;
        set_limit(spec.mark);
        // The next daemon finds an unrecorded child by its mark. If the daemon died before the mark
        // was set, that search may have missed this child, so it must not go on.
        if getppid() != self.parent {
            return Err((SpawnStep::Create, Errno::ESRCH));
        }
        setsid().map_err(failed_at(SpawnStep::Create))?;

        if let Some(program) = &spec.filter {
            self.listener = Some(install_filter(program).map_err(failed_at(SpawnStep::Filter))?);
        }
        if self.shares_fd_table {
            // With a filter, the table is shared even if the kernel lacks `close_range`.
            let step =
                if spec.filter.is_some() { SpawnStep::Filter } else { SpawnStep::Descriptors };
            self.unshare_fd_table().map_err(failed_at(step))?;
        }
        self.place_descriptors().map_err(failed_at(SpawnStep::Descriptors))?;

        umask(spec.umask);
        // The caller may have had more CPUs or higher limits than the daemon can give. That is not
        // an error: the child gets as much as is available.
        let _ = sched_setaffinity(Pid::from_raw(0), &spec.affinity);
        for &limit in &spec.limits {
            set_limit(limit);
        }

        if let Some(identity) = &spec.identity {
            set_credentials(identity).map_err(failed_at(SpawnStep::Identity))?;
        }
        chdir(spec.cwd.as_c_str()).map_err(failed_at(SpawnStep::EnterFolder))?;

        // `execve` reads this buffer, so it has to be declared in this function.
        let mut listen_pid = [0u8; LISTEN_PID_BYTES];
        if spec.with_listen_pid
            && let [.., spare_entry, _terminator] = self.env.as_mut_slice()
        {
            let _ = write!(&mut listen_pid[..], "LISTEN_PID={}", getpid());
            *spare_entry = listen_pid.as_ptr().cast();
        }

        reset_signals();
        // SAFETY: both arrays end in null and point to live C strings. An empty `argv` gives a
        // null path, which the kernel refuses.
        unsafe { libc::execve(self.argv[0], self.argv.as_ptr(), self.env.as_ptr()) };
        Err((SpawnStep::Execute, Errno::last()))
    }

    /// Gives the child its own descriptor table, copied only up to the last descriptor that it needs.
    fn unshare_fd_table(&self) -> nix::Result<()> {
        let past_highest = self.descriptors.iter().max().map_or(0, |highest| highest + 1);
        let first_unneeded = past_highest.max(FIRST_EXTRA_FD);
        // SAFETY: the call unshares the table first, and closes descriptors only in the new one.
        let result = unsafe {
            libc::syscall(
                libc::SYS_close_range,
                first_unneeded,
                u32::MAX,
                libc::CLOSE_RANGE_UNSHARE,
            )
        };
        Errno::result(result).map(drop)
    }

    /// Duplicates the descriptors to 0, 1, 2 and so on.
    ///
    /// One descriptor may have the number that is meant for another. A first pass therefore copies
    /// them all to numbers above the targets.
    fn place_descriptors(&mut self) -> nix::Result<()> {
        let past_targets = self.descriptors.len() as libc::c_int;
        for fd in &mut self.descriptors {
            // SAFETY: the child has its own table by now, so no owner in the daemon is affected.
            *fd = Errno::result(unsafe { libc::fcntl(*fd, libc::F_DUPFD_CLOEXEC, past_targets) })?;
        }
        for (target, &fd) in (0..).zip(&self.descriptors) {
            // SAFETY: the descriptor that this replaces is in the child's own table.
            Errno::result(unsafe { libc::dup2(fd, target) })?;
        }
        Ok(())
    }
}

/// Returns a function for `map_err` that adds the step to an error.
fn failed_at(step: SpawnStep) -> impl Fn(Errno) -> SpawnFailure {
    move |errno| (step, errno)
}

/// Sets a resource limit. If that is refused, it gets as close as the current hard limit allows.
fn set_limit((resource, limit): (Resource, ResourceLimit)) {
    if setrlimit(resource, limit.soft, limit.hard).is_ok() {
        return;
    }
    if let Ok((_, current_hard)) = getrlimit(resource) {
        let _ = setrlimit(resource, limit.soft.min(current_hard), current_hard);
    }
}

/// Installs a seccomp filter, and returns its listener.
///
/// The process gets `no_new_privs` only if the kernel requires it, which is when the process lacks
/// `CAP_SYS_ADMIN`.
fn install_filter(program: &[libc::sock_filter]) -> nix::Result<RawFd> {
    match try_install_filter(program) {
        Err(Errno::EACCES) => {
            nix::sys::prctl::set_no_new_privs()?;
            try_install_filter(program)
        }
        result => result,
    }
}

fn try_install_filter(program: &[libc::sock_filter]) -> nix::Result<RawFd> {
    // Without SPEC_ALLOW, older kernels turn off speculation for a filtered process, which slows it.
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;

    // A signal must not make an intercepted call fail with EINTR. WAIT_KILLABLE_RECV covers the time
    // in which the daemon answers the call, and RESTART_BEFORE_RECV the time before that. Older
    // kernels reject the second flag, and those before Linux 5.19 also the first.
    const RESTART_BEFORE_RECV: libc::c_ulong = 1 << 6;
    let killable = libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
    for optional in [killable | RESTART_BEFORE_RECV, killable] {
        match seccomp_set_filter(program, flags | optional) {
            Err(Errno::EINVAL) => {}
            result => return result,
        }
    }
    seccomp_set_filter(program, flags)
}

fn seccomp_set_filter(program: &[libc::sock_filter], flags: libc::c_ulong) -> nix::Result<RawFd> {
    let program =
        libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() };
    // SAFETY: the kernel only copies the instructions, which are live and number at least `len`.
    let result = unsafe {
        libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program)
    };
    Errno::result(result).map(|fd| fd as RawFd)
}

/// Changes the groups and the user. It makes raw system calls, because the C library's wrappers
/// would try to change all of the daemon's threads.
fn set_credentials(identity: &UserIdentity) -> nix::Result<()> {
    let &UserIdentity { uid, gid, ref groups, .. } = identity;
    // SAFETY: the kernel reads as many ids as `groups` has. The other calls take only numbers.
    unsafe {
        Errno::result(libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()))?;
        Errno::result(libc::syscall(libc::SYS_setresgid, gid, gid, gid))?;
        Errno::result(libc::syscall(libc::SYS_setresuid, uid, uid, uid))?;
    }
    Ok(())
}

/// Restores the default action of every signal and unblocks them all. Ignored signals and the mask
/// would otherwise survive `execve`.
fn reset_signals() {
    const MAX_SIGNAL: libc::c_int = 64;
    const KERNEL_SIGSET_BYTES: usize = 8;
    // This is the kernel's `struct sigaction`, in which all zeros mean SIG_DFL.
    let default_action = [0u64; 4];

    for signal in 1..=MAX_SIGNAL {
        // The C library's wrapper would refuse the two signals that it reserves, and a shell may
        // have left those ignored too.
        // SAFETY: `default_action` is as large as the structure that the kernel reads.
        unsafe {
            libc::syscall(
                libc::SYS_rt_sigaction,
                signal,
                default_action.as_ptr(),
                null_mut::<u8>(),
                KERNEL_SIGSET_BYTES,
            )
        };
    }
    let _ = SigSet::empty().thread_set_mask();
}
