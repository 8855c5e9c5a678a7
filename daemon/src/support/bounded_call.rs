//! Makes a call that is nearly always quick but can hang, for a thread that must not hang with it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::unistd::{Pid, gettid};

use crate::sys::procfs;

const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// A call is given up when this many checks have found it asleep. Time in which it waits for a CPU
/// does not count, because that says nothing about the call.
const MAX_SLEEPING_CHECKS: u32 = 25;
/// The limit while another call hangs, since many calls may be about to hang for the same reason.
const MAX_SLEEPING_CHECKS_IN_TROUBLE: u32 = 5;
const MAX_CHECKS: u32 = 300;

/// The keys of the calls that have been given up, and have not returned yet.
static HANGING: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

fn lock_hanging() -> MutexGuard<'static, BTreeSet<String>> {
    HANGING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` on a thread of its own, and returns `None` if it hangs. Until that thread has ended,
/// further calls with the same `key` return `None` at once.
pub(crate) fn call<T: Send + 'static>(
    key: &str,
    work: impl FnOnce() -> T + Clone + Send + 'static,
) -> Option<T> {
    let max_sleeping_checks = match lock_hanging() {
        hanging if hanging.contains(key) => return None,
        hanging if hanging.is_empty() => MAX_SLEEPING_CHECKS,
        _ => MAX_SLEEPING_CHECKS_IN_TROUBLE,
    };

    let (sender, receiver) = sync_channel(1);
    let thread_id = Arc::new(AtomicI32::new(0));
    let (own_id, own_key, own_work) = (thread_id.clone(), key.to_owned(), work.clone());
    let spawned = std::thread::Builder::new().name("bounded call".into()).spawn(move || {
        own_id.store(gettid().as_raw(), Ordering::SeqCst);
        let _ = sender.send(own_work());
        lock_hanging().remove(&own_key);
    });
    if spawned.is_err() {
        // The limit on processes is reached, and the caller may be about to free one.
        return Some(work());
    }

    let mut sleeping_checks = 0;
    for _ in 0..MAX_CHECKS {
        match receiver.recv_timeout(CHECK_INTERVAL) {
            Err(RecvTimeoutError::Timeout) => {}
            result => return result.ok(),
        }
        if procfs::is_sleeping(Pid::from_raw(thread_id.load(Ordering::SeqCst))) {
            sleeping_checks += 1;
        }
        if sleeping_checks >= max_sleeping_checks {
            break;
        }
    }

    // The thread sends before it takes the lock, so it removes any key that is inserted here.
    let mut hanging = lock_hanging();
    let result = receiver.try_recv().ok();
    if result.is_none() {
        hanging.insert(key.to_owned());
    }
    result
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn a_call_that_hangs_is_given_up_and_holds_up_only_its_own_key() {
        let barrier = Arc::new(Barrier::new(2));
        let own_barrier = barrier.clone();
        assert_eq!(call("hangs", move || own_barrier.wait().is_leader()), None);
        assert_eq!(call("hangs", || 1), None);
        assert_eq!(call("other", || 2), Some(2));

        barrier.wait();
        while call("hangs", || ()).is_none() {
            std::thread::yield_now();
        }
    }
}
