//! A spare thread that takes over the log thread's state when a job on a disk takes too long.
//!
//! The log thread does its own writing, because passing each chunk to another thread would cost a
//! context switch. It lends its state to the standby thread for the time of each job. Nearly always
//! it takes the state back without that thread noticing. The standby thread looks once per timeout
//! while there are jobs, and otherwise sleeps.

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub(super) struct StandbyThread<T>(Arc<SharedSlot<T>>);

struct SharedSlot<T> {
    slot: Mutex<StateSlot<T>>,
    /// Wakes the standby thread if it would otherwise sleep past the deadline.
    deadline_changed: Condvar,
}

struct StateSlot<T> {
    /// The state, while a job runs.
    state: Option<T>,
    /// When the latest job has taken, or would have taken, too long.
    deadline: Instant,
    /// When the standby thread will look again. `None` if it has to be woken.
    wakes_at: Option<Instant>,
}

impl<T: Send + 'static> StandbyThread<T> {
    /// Starts a thread that calls `resume` with the state if a job ever takes too long.
    pub(super) fn spawn(name: &str, resume: fn(T)) -> io::Result<Self> {
        let slot = StateSlot { state: None, deadline: Instant::now(), wakes_at: None };
        let shared = Arc::new(SharedSlot { slot: slot.into(), deadline_changed: Condvar::new() });
        let watched = shared.clone();
        std::thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || resume(watched.wait_for_overdue_state()))?;
        Ok(Self(shared))
    }

    /// Runs `job` on the calling thread. Returns its result and `state`, unless the job has taken
    /// longer than `timeout` and the standby thread has gone on with the state.
    pub(super) fn cover<R>(
        &self,
        state: T,
        timeout: Duration,
        job: impl FnOnce() -> R,
    ) -> (R, Option<T>) {
        let deadline = Instant::now() + timeout;
        let mut slot = self.0.lock();
        slot.state = Some(state);
        slot.deadline = deadline;
        let must_wake = slot.wakes_at.is_none_or(|wakes_at| wakes_at > deadline);
        if must_wake {
            slot.wakes_at = Some(deadline);
        }
        drop(slot);
        if must_wake {
            self.0.deadline_changed.notify_one();
        }

        let result = job();
        (result, self.0.lock().state.take())
    }
}

impl<T> SharedSlot<T> {
    fn lock(&self) -> MutexGuard<'_, StateSlot<T>> {
        self.slot.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_for_overdue_state(&self) -> T {
        let mut slot = self.lock();
        loop {
            let remaining = slot.deadline.checked_duration_since(Instant::now());
            if remaining.is_none()
                && let Some(state) = slot.state.take()
            {
                return state;
            }

            // The wait lasts until the deadline even if that job has finished. Jobs that begin
            // meanwhile have later deadlines, and so need not wake this thread.
            slot.wakes_at = remaining.map(|_| slot.deadline);
            let woken =
                self.deadline_changed.wait_timeout(slot, remaining.unwrap_or(Duration::MAX));
            slot = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn the_state_moves_to_the_standby_thread_only_when_a_job_is_overdue() {
        let resume = |state: mpsc::Sender<&'static str>| state.send("resumed").unwrap();
        let standby = StandbyThread::spawn("standby", resume).unwrap();
        let (state, messages) = mpsc::channel();

        let (result, state) = standby.cover(state, Duration::from_secs(3600), || "quick");
        assert_eq!(result, "quick");

        // This job ends only once the standby thread has the state.
        let stuck_job = || messages.recv_timeout(Duration::from_secs(30)).unwrap();
        let (result, state) = standby.cover(state.unwrap(), Duration::from_millis(1), stuck_job);
        assert_eq!(result, "resumed");
        assert!(state.is_none());
    }
}
