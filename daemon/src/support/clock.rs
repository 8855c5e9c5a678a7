//! Reads the clocks, and waits.

use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};
use pmr_core::spec::Millis;
use pmr_engine::{Now, Tick};
use tokio::time::Instant;

pub(crate) fn now() -> Now {
    Now { tick: tick(), wall: wall().as_millis() as u64 }
}

/// Returns the milliseconds since boot. Unlike an `Instant`, a tick can be stored for the next daemon.
pub(crate) fn tick() -> Tick {
    Tick(monotonic().as_millis() as u64)
}

fn monotonic() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default()
}

/// Returns the CPU time that the calling thread has used.
pub(crate) fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map(Duration::from).unwrap_or_default()
}

/// Converts a tick to an `Instant`. Returns `None` if it is too far in the future for that.
pub(crate) fn instant(tick: Tick) -> Option<Instant> {
    let wait = Duration::from_millis(tick.0).saturating_sub(monotonic());
    Instant::now().checked_add(wait)
}

/// Returns the time since the Unix epoch.
pub(crate) fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Returns the microseconds since the Unix epoch, which is the unit of log timestamps.
pub(crate) fn wall_micros() -> u64 {
    wall().as_micros() as u64
}

/// Sleeps until `deadline`, or for ever if it is `None`.
pub(crate) async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

/// Sleeps until the next multiple of `interval`, so that one wake-up serves all tasks that poll.
pub(crate) async fn sleep_until_multiple_of(interval: Millis) {
    let next_poll = Tick((tick().0 / interval.0 + 1) * interval.0);
    sleep_until(instant(next_poll)).await;
}

/// The growing delay between polls of something that raises no event.
pub(crate) struct PollBackoff(Duration);

impl Default for PollBackoff {
    fn default() -> Self {
        Self(Duration::from_millis(20))
    }
}

impl PollBackoff {
    pub(crate) async fn wait(&mut self) {
        tokio::time::sleep(self.0).await;
        self.0 = (self.0 * 3 / 2).min(Duration::from_millis(200));
    }
}
