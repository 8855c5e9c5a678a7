//! Starts a process the way `posix_spawn` does, with the steps that it has no attributes for.
//!
//! The child shares our memory until it execs, so a launch costs the same however large the daemon
//! is, and the child reports a failure by simply storing it. The price is that the child must not
//! allocate, lock or unwind: everything is prepared first, and it only makes system calls.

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

pub(crate) struct SpawnSpec {
    /// Its first word is the path to execute.
    pub(crate) argv: Vec<CString>,
    pub(crate) env: Vec<CString>,
    /// Whether to add `LISTEN_PID`, which only the child knows.
    pub(crate) with_listen_pid: bool,
    pub(crate) cwd: CString,
    /// These become descriptors 0, 1, 2 and so on. Ours are all close-on-exec.
    pub(crate) descriptors: Vec<OwnedFd>,
    /// The limit by which its tree is known.
    pub(crate) mark: (Resource, ResourceLimit),
    pub(crate) limits: Vec<(Resource, ResourceLimit)>,
    pub(crate) umask: Mode,
    /// An empty set leaves it as ours.
    pub(crate) affinity: CpuSet,
    pub(crate) identity: Option<UserIdentity>,
    /// A seccomp program whose notifications we want.
    pub(crate) filter: Option<Vec<libc::sock_filter>>,
}

impl SpawnSpec {
    /// One with no descriptors yet, and with the surroundings of `caller`.
    pub(crate) fn new(
        argv: impl IntoIterator<Item = impl AsRef<OsStr>>,
        env: &Environment,
        cwd: &Path,
        caller: &CallerContext,
        mark: (Resource, ResourceLimit),
    ) -> Result<Self, NulError> {
        let text = |text: &OsStr| CString::new(text.as_bytes());
        let variable = |(name, value): (&OsStr, &OsStr)| text(&[name, value].join(OsStr::new("=")));
        let mut affinity = CpuSet::new();
        caller.affinity.iter().for_each(|&cpu| _ = affinity.set(cpu));
        Ok(Self {
            argv: argv.into_iter().map(|word| text(word.as_ref())).collect::<Result<_, _>>()?,
            env: env.iter().map(variable).collect::<Result<_, _>>()?,
            with_listen_pid: false,
            cwd: text(cwd.as_os_str())?,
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SpawnStep {
    Create,
    Filter,
    Descriptors,
    Identity,
    EnterFolder,
    Execute,
}

pub(crate) type SpawnFailure = (SpawnStep, Errno);

/// Returns once the program runs, as the leader of a new session. A child that failed is left for
/// the caller's reaper.
pub(crate) fn spawn(recipe: &SpawnSpec) -> Result<(Pid, Option<SeccompListener>), SpawnFailure> {
    spawn_with(recipe, recipe.descriptors.iter().map(AsRawFd::as_raw_fd).collect())
}

/// `descriptors` stand in for the recipe's, and stay open until this returns.
pub(super) fn spawn_with(
    recipe: &SpawnSpec,
    descriptors: Vec<RawFd>,
) -> Result<(Pid, Option<SeccompListener>), SpawnFailure> {
    let pointers = |strings: &[CString]| strings.iter().map(|s| s.as_ptr()).collect::<Vec<_>>();
    let mut child = Child {
        recipe,
        argv: [pointers(&recipe.argv), vec![null()]].concat(),
        env: [pointers(&recipe.env), vec![null(); 2]].concat(),
        descriptors,
        shares_table: recipe.filter.is_some() || *HAS_CLOSE_RANGE,
        listener: None,
        parent: getpid(),
    };
    let mut flags = CloneFlags::CLONE_VM | CloneFlags::CLONE_VFORK;
    // The filter's descriptor can only be made by the child. With one table for both it is ours.
    flags.set(CloneFlags::CLONE_FILES, child.shares_table);
    let failure = Cell::new(None);
    let body = Box::new(|| {
        let Err(failed) = child.become_program();
        failure.set(Some(failed));
        127
    });
    let mut stack = vec![0; 64 << 10];

    // Our handlers must not run in the child, on our memory.
    let mask =
        SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK).map_err(at(SpawnStep::Create))?;
    // SAFETY: CLONE_VFORK suspends this thread until the child has exec'd or exited, so the stack
    // and all that `body` borrows outlive their use and are not shared with a running thread. The
    // child keeps to the rules at the top of this file, in a small fraction of that stack.
    let pid = unsafe { clone(body, &mut stack, flags, Some(libc::SIGCHLD)) };
    let _ = mask.thread_set_mask();

    // SAFETY: the child opened it in our table, and nothing else knows of it.
    let listener = child.listener.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }.into());
    let pid = pid.map_err(at(SpawnStep::Create))?;
    failure.get().map_or(Ok((pid, listener)), Err)
}

/// An old container runtime may refuse it.
static HAS_CLOSE_RANGE: LazyLock<bool> = LazyLock::new(|| {
    // SAFETY: the range holds no descriptor.
    unsafe { libc::syscall(libc::SYS_close_range, !0u32, !0u32, 0) == 0 }
});

fn at(step: SpawnStep) -> impl Fn(Errno) -> SpawnFailure {
    move |errno| (step, errno)
}

struct Child<'a> {
    recipe: &'a SpawnSpec,
    argv: Vec<*const c_char>,
    /// Ends in two nulls, the first of which makes room for `LISTEN_PID`.
    env: Vec<*const c_char>,
    descriptors: Vec<RawFd>,
    shares_table: bool,
    listener: Option<RawFd>,
    parent: Pid,
}

impl Child<'_> {
    fn become_program(&mut self) -> Result<Infallible, SpawnFailure> {
        let recipe = self.recipe;
        set_limit(recipe.mark);
        // A daemon that follows ours finds us by the mark, unless ours died before it was set.
        if getppid() != self.parent {
            return Err((SpawnStep::Create, Errno::ESRCH));
        }
        setsid().map_err(at(SpawnStep::Create))?;
        if let Some(program) = &recipe.filter {
            self.listener = Some(install_filter(program).map_err(at(SpawnStep::Filter))?);
        }
        if self.shares_table {
            let unwanted = self.descriptors.iter().max().map_or(0, |last| last + 1).max(3);
            // SAFETY: this gives us a table of our own first, and closes descriptors only there.
            Errno::result(unsafe {
                libc::syscall(libc::SYS_close_range, unwanted, !0u32, libc::CLOSE_RANGE_UNSHARE)
            })
            .map_err(at(if recipe.filter.is_some() {
                SpawnStep::Filter
            } else {
                SpawnStep::Descriptors
            }))?;
        }
        self.place_descriptors().map_err(at(SpawnStep::Descriptors))?;

        umask(recipe.umask);
        // These fail where the caller may have more than the daemon can give. The worker then
        // gets as much as there is.
        let _ = sched_setaffinity(Pid::from_raw(0), &recipe.affinity);
        recipe.limits.iter().copied().for_each(set_limit);

        recipe.identity.as_ref().map_or(Ok(()), assume).map_err(at(SpawnStep::Identity))?;
        chdir(recipe.cwd.as_c_str()).map_err(at(SpawnStep::EnterFolder))?;

        let mut listen_pid = [0u8; 32];
        if let (true, [.., spare, _]) = (recipe.with_listen_pid, self.env.as_mut_slice()) {
            let _ = write!(&mut listen_pid[..], "LISTEN_PID={}", getpid());
            *spare = listen_pid.as_ptr().cast();
        }
        reset_signals();
        // SAFETY: both arrays end in null and point to live C strings. An empty `argv` gives a
        // null path, which the kernel refuses.
        unsafe { libc::execve(self.argv[0], self.argv.as_ptr(), self.env.as_ptr()) };
        Err((SpawnStep::Execute, Errno::last()))
    }

    /// In two passes, as one descriptor may sit where another is to go.
    fn place_descriptors(&mut self) -> nix::Result<()> {
        let past_targets = self.descriptors.len() as libc::c_int;
        for parked in &mut self.descriptors {
            // SAFETY: the table is the child's own by now, so no owner in the daemon is affected.
            *parked = Errno::result(unsafe {
                libc::fcntl(*parked, libc::F_DUPFD_CLOEXEC, past_targets)
            })?;
        }
        for (target, &parked) in (0..).zip(&self.descriptors) {
            // SAFETY: as above.
            Errno::result(unsafe { libc::dup2(parked, target) })?;
        }
        Ok(())
    }
}

fn set_limit((resource, ResourceLimit { soft, hard }): (Resource, ResourceLimit)) {
    let _ = setrlimit(resource, soft, hard).or_else(|_| {
        getrlimit(resource).and_then(|(_, most)| setrlimit(resource, soft.min(most), most))
    });
}

/// Takes no more from the process than it must: `no_new_privs` only without `CAP_SYS_ADMIN`, and
/// never speculation, which older kernels turn off for filtered processes at a cost in speed.
fn install_filter(program: &[libc::sock_filter]) -> nix::Result<RawFd> {
    let program =
        libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() };
    let install = |flags: libc::c_ulong| {
        let flags =
            flags | libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        // SAFETY: the kernel copies the program, which is live and as long as it says.
        Errno::result(unsafe {
            libc::syscall(
                libc::SYS_seccomp,
                libc::SECCOMP_SET_MODE_FILTER,
                flags,
                &raw const program,
            )
        })
    };
    // This flag, from Linux 5.19, keeps a signal from interrupting a call that we are answering.
    let attempt = || match install(libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV) {
        Err(Errno::EINVAL) => install(0),
        result => result,
    };
    match attempt() {
        Err(Errno::EACCES) => nix::sys::prctl::set_no_new_privs().and_then(|()| attempt()),
        result => result,
    }
    .map(|fd| fd as RawFd)
}

/// By bare system calls: the C library's wrappers would try to change all of the daemon's threads.
fn assume(&UserIdentity { uid, gid, ref groups, .. }: &UserIdentity) -> nix::Result<()> {
    // SAFETY: the kernel reads as many ids as `groups` has; the other calls take only numbers.
    unsafe {
        Errno::result(libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()))?;
        Errno::result(libc::syscall(libc::SYS_setresgid, gid, gid, gid))?;
        Errno::result(libc::syscall(libc::SYS_setresuid, uid, uid, uid)).map(drop)
    }
}

/// Ignored signals and the mask would otherwise survive the exec.
fn reset_signals() {
    // The kernel's `sigaction`, all zero for SIG_DFL. The C library's wrapper would refuse the two
    // signals that it reserves, and a shell may have left those ignored too.
    let default = [0u64; 4];
    for signal in 1..=64 {
        // SAFETY: `default` is as large as the structure that the kernel reads.
        unsafe {
            libc::syscall(libc::SYS_rt_sigaction, signal, default.as_ptr(), null_mut::<u8>(), 8)
        };
    }
    let _ = SigSet::empty().thread_set_mask();
}
