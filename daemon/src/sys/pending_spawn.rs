//! The parent's side of starting a process.
//!
//! The child shares the daemon's memory, as after `vfork`. But `vfork` would suspend the parent for
//! as long as the child's `chdir` or `execve` hangs on a mount. So the parent waits on a futex
//! instead, which allows a timeout. The kernel clears the futex when the child leaves the memory.

use std::ffi::{c_int, c_void};
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow, kill};
use nix::unistd::Pid;

use super::raw_syscall::raw_syscall;
use super::seccomp::SeccompListener;
use super::spawn::{ChildSetup, SpawnFailure, SpawnSpec, SpawnStep, failed_at};

const CHILD_STACK_BYTES: usize = 64 << 10;
/// The exit code of a child that fails before its program runs.
const FAILED_CHILD_EXIT_CODE: c_int = 127;

/// A child that may not have executed its program yet.
pub(crate) struct PendingSpawn {
    pid: Pid,
    setup: Rc<ChildSetup>,
    stack: Vec<u8>,
}

// SAFETY: this value has the only reference to `setup`, whose pointers lead only to its own data.
unsafe impl Send for PendingSpawn {}

extern "C" fn child_main(setup: *mut c_void) -> c_int {
    // SAFETY: `PendingSpawn` keeps the value alive for as long as the child shares the memory.
    let setup = unsafe { &*setup.cast::<ChildSetup>() };
    let Err(failure) = setup.exec();
    setup.failure.set(Some(failure));
    FAILED_CHILD_EXIT_CODE
}

impl PendingSpawn {
    /// Starts a child, which gets `descriptors` in place of those in `spec`. Those are closed.
    ///
    /// This returns once the child has executed its program or has failed. If the child is still
    /// looking up its folder or its program, it returns after about `timeout`.
    pub(super) fn start(
        mut spec: SpawnSpec,
        descriptors: Vec<RawFd>,
        timeout: Duration,
    ) -> Result<Self, SpawnFailure> {
        let _open_until_return = std::mem::take(&mut spec.descriptors);
        let setup = Rc::new(ChildSetup::prepare(spec, descriptors));
        let mut flags = libc::CLONE_VM | libc::SIGCHLD;
        if setup.shares_fd_table {
            flags |= libc::CLONE_FILES;
        }
        let mut stack = Vec::<u8>::with_capacity(CHILD_STACK_BYTES);
        let stack_top = stack.as_mut_ptr().wrapping_add(CHILD_STACK_BYTES).map_addr(|at| at & !15);

        // Block all signals, so that the daemon's handlers cannot run in the child on shared memory.
        let old_mask = SigSet::all()
            .thread_swap_mask(SigmaskHow::SIG_SETMASK)
            .map_err(failed_at(SpawnStep::Create))?;
        // SAFETY: the stack and `setup` are freed only after the child has left the memory, and this
        // thread reads the cells in `setup` only then. It does not use `errno` while the child does.
        // The child follows the rules in `spawn.rs`, and needs a small part of the stack.
        let cloned = Errno::result(unsafe {
            libc::clone(child_main, stack_top.cast(), flags, Rc::as_ptr(&setup).cast_mut().cast())
        });

        let pending = cloned.map(|pid| Self { pid: Pid::from_raw(pid), setup, stack });
        if let Ok(pending) = &pending {
            pending.wait(timeout);
            while !pending.setup.is_set_up.load(Ordering::SeqCst) && !pending.has_left_memory() {
                pending.wait(timeout);
            }
        }
        let _ = old_mask.thread_set_mask();
        pending.map_err(failed_at(SpawnStep::Create))
    }

    pub(crate) fn pid(&self) -> Pid {
        self.pid
    }

    pub(crate) fn spec(&self) -> &SpawnSpec {
        &self.setup.spec
    }

    /// Whether the child has entered its folder, and so waits for its program if it waits at all.
    pub(crate) fn has_entered_folder(&self) -> bool {
        self.setup.has_entered_folder.load(Ordering::SeqCst)
    }

    /// Returns `None` until the child has executed its program or has exited. The result holds the
    /// listener of the child's seccomp filter, if it has one.
    pub(crate) fn take_result(&mut self) -> Option<Result<Option<SeccompListener>, SpawnFailure>> {
        if !self.has_left_memory() {
            return None;
        }
        // The listener is wrapped before any error is returned, so that a failed launch closes it.
        // SAFETY: the child opened the descriptor in the daemon's table, and nothing else owns it.
        let listener = self.setup.listener.take().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
        Some(match self.setup.failure.get() {
            Some(failure) => Err(failure),
            None => Ok(listener.map(SeccompListener::from)),
        })
    }

    fn has_left_memory(&self) -> bool {
        let futex = &self.setup.is_in_memory;
        // A child that is killed at once has not told the kernel about the futex.
        let has_exited = || {
            super::peek_exited_child(Some(self.pid)).is_some()
                || kill(self.pid, None) == Err(Errno::ESRCH)
        };
        if futex.load(Ordering::SeqCst) != 0 && has_exited() {
            futex.store(0, Ordering::SeqCst);
        }
        futex.load(Ordering::SeqCst) == 0
    }

    /// Waits until the child has left the memory, but no longer than `timeout`.
    pub(super) fn wait(&self, timeout: Duration) {
        let timeout = libc::timespec {
            tv_sec: timeout.as_secs() as _,
            tv_nsec: timeout.subsec_nanos().into(),
        };
        let futex = self.setup.is_in_memory.as_ptr() as usize;
        let args = [futex, libc::FUTEX_WAIT as usize, 1, &raw const timeout as usize];
        // SAFETY: the kernel only reads the futex and the timeout, which are both live.
        let _ = unsafe { raw_syscall(libc::SYS_futex, args) };
    }
}

impl Drop for PendingSpawn {
    fn drop(&mut self) {
        if self.take_result().is_none() {
            // The child still uses this memory.
            std::mem::forget((self.setup.clone(), std::mem::take(&mut self.stack)));
        }
    }
}
