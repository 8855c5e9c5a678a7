//! Starts a process as `posix_spawn` does, with extra steps that `posix_spawn` cannot perform.
//!
//! The child shares the daemon's memory until it calls `execve`. A launch therefore costs the same
//! however large the daemon is, and the child reports a failure by storing it in a variable.
//!
//! In return, **the child must not allocate, take a lock or unwind**. The parent prepares everything
//! first, and the child only makes system calls. This rule covers [`ChildSetup::exec`] and every
//! function below it in this file. [`super::pending_spawn`] is the parent's side.

use std::cell::Cell;
use std::convert::Infallible;
use std::ffi::{CString, NulError, OsStr, c_char};
use std::io::Write;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::{null, null_mut};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::SigSet;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Pid, getpid, getppid, setsid};
use pmr_core::plan::UserIdentity;
use pmr_core::spec::{CallerContext, Environment, ResourceLimit};

use super::raw_syscall::raw_syscall;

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
    /// Whether the child adds its own pid to the mark's soft limit.
    pub(crate) adds_pid_to_mark: bool,
    pub(crate) limits: Vec<(Resource, ResourceLimit)>,
    pub(crate) umask: Mode,
    /// If the set is empty, the child keeps the daemon's affinity.
    pub(crate) affinity: CpuSet,
    /// The user and groups to change to.
    pub(crate) identity: Option<UserIdentity>,
    /// A seccomp program to install. The parent gets the listener for its notifications.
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
            adds_pid_to_mark: false,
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

/// The data that the child works on between `clone` and `execve`.
pub(super) struct ChildSetup {
    pub(super) spec: SpawnSpec,
    /// Ends in a null pointer.
    argv: Vec<*const c_char>,
    /// Ends in two null pointers. The child may replace the first with `LISTEN_PID`.
    env: Vec<Cell<*const c_char>>,
    descriptors: Vec<Cell<RawFd>>,
    /// Whether the child starts in the daemon's descriptor table instead of a full copy.
    ///
    /// A child with a filter must, because only the child can create the filter's listener, and the
    /// daemon needs it. Any other child does so if it can, because `close_range` then copies only
    /// the low end of the table.
    pub(super) shares_fd_table: bool,
    /// The filter's listener, which the child stores here for the parent.
    pub(super) listener: Cell<Option<RawFd>>,
    pub(super) failure: Cell<Option<SpawnFailure>>,
    /// A futex, which the kernel changes from 1 to 0 when the child executes its program or exits.
    pub(super) is_in_memory: AtomicU32,
    /// Whether the child has its own descriptors and has finished with `errno`, so that the parent
    /// can carry on.
    pub(super) is_set_up: AtomicBool,
    pub(super) has_entered_folder: AtomicBool,
    parent: Pid,
}

impl ChildSetup {
    /// Makes all the allocations that the child needs. This runs in the parent.
    pub(super) fn prepare(spec: SpawnSpec, descriptors: Vec<RawFd>) -> Self {
        let argv = spec.argv.iter().map(|word| word.as_ptr());
        let env = spec.env.iter().map(|variable| variable.as_ptr());
        Self {
            argv: argv.chain([null()]).collect(),
            env: env.chain([null(), null()]).map(Cell::new).collect(),
            descriptors: descriptors.into_iter().map(Cell::new).collect(),
            shares_fd_table: spec.filter.is_some() || *HAS_CLOSE_RANGE,
            listener: Cell::new(None),
            failure: Cell::new(None),
            is_in_memory: AtomicU32::new(1),
            is_set_up: AtomicBool::new(false),
            has_entered_folder: AtomicBool::new(false),
            parent: getpid(),
            spec,
        }
    }

    /// Sets up the process and executes the program. This runs in the child, and returns only if a
    /// step fails.
    pub(super) fn exec(&self) -> Result<Infallible, SpawnFailure> {
        let spec = &self.spec;
        // SAFETY: the parent keeps the futex alive until the kernel has cleared it.
        unsafe { libc::syscall(libc::SYS_set_tid_address, self.is_in_memory.as_ptr()) };

        let (resource, mut mark) = spec.mark;
        if spec.adds_pid_to_mark {
            mark.soft += getpid().as_raw() as u64;
        }
        set_limit((resource, mark));
        // The next daemon finds an unrecorded child by its mark. If the daemon died before the mark
        // was set, that search may have missed this child, so it must not go on.
        if getppid() != self.parent {
            return Err((SpawnStep::Create, Errno::ESRCH));
        }
        setsid().map_err(failed_at(SpawnStep::Create))?;

        if let Some(program) = &spec.filter {
            self.listener.set(Some(install_filter(program).map_err(failed_at(SpawnStep::Filter))?));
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

        // `execve` reads this buffer, so it has to be declared in this function.
        let mut listen_pid = [0u8; LISTEN_PID_BYTES];
        if spec.with_listen_pid
            && let [.., spare_entry, _terminator] = self.env.as_slice()
        {
            let _ = write!(&mut listen_pid[..], "LISTEN_PID={}", getpid());
            spare_entry.set(listen_pid.as_ptr().cast());
        }

        reset_signals();
        self.is_set_up.store(true, Ordering::SeqCst);
        self.enter_folder_and_execute()
    }

    /// The two steps that use the app's paths, and so may hang. They must not use `errno`.
    fn enter_folder_and_execute(&self) -> Result<Infallible, SpawnFailure> {
        // SAFETY: the path is a live C string.
        unsafe { raw_syscall(libc::SYS_chdir, [self.spec.cwd.as_ptr() as usize, 0, 0, 0]) }
            .map_err(failed_at(SpawnStep::EnterFolder))?;
        self.has_entered_folder.store(true, Ordering::SeqCst);

        let args =
            [self.argv[0] as usize, self.argv.as_ptr() as usize, self.env.as_ptr() as usize, 0];
        // SAFETY: both arrays end in null and point to live C strings. An empty `argv` gives a
        // null path, which the kernel refuses.
        let result = unsafe { raw_syscall(libc::SYS_execve, args) };
        Err((SpawnStep::Execute, result.err().unwrap_or(Errno::UnknownErrno)))
    }

    /// Gives the child its own descriptor table, copied only up to the last descriptor that it needs.
    fn unshare_fd_table(&self) -> nix::Result<()> {
        let past_highest = self.descriptors.iter().map(|fd| fd.get() + 1).max().unwrap_or(0);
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
    fn place_descriptors(&self) -> nix::Result<()> {
        let past_targets = self.descriptors.len() as libc::c_int;
        for fd in &self.descriptors {
            // SAFETY: the child has its own table by now, so no owner in the daemon is affected.
            let copy = unsafe { libc::fcntl(fd.get(), libc::F_DUPFD_CLOEXEC, past_targets) };
            fd.set(Errno::result(copy)?);
        }
        for (target, fd) in (0..).zip(&self.descriptors) {
            // SAFETY: the descriptor that this replaces is in the child's own table.
            Errno::result(unsafe { libc::dup2(fd.get(), target) })?;
        }
        Ok(())
    }
}

/// Returns a function for `map_err` that adds the step to an error.
pub(super) fn failed_at(step: SpawnStep) -> impl Fn(Errno) -> SpawnFailure {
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
