//! Telling the time, and ways to wait.

use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};
use pmr_engine::{Now, Tick};
use tokio::time::Instant;

pub(crate) fn now() -> Now {
    Now { tick: tick(), wall: wall().as_millis() as u64 }
}

/// Ticks count from the machine's start, so they mean the same to one daemon and the next.
pub(crate) fn tick() -> Tick {
    Tick(monotonic().as_millis() as u64)
}

fn monotonic() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default()
}

/// `None` for a moment too far off to ever come.
pub(crate) fn instant(tick: Tick) -> Option<Instant> {
    let wait = Duration::from_millis(tick.0).saturating_sub(monotonic());
    Instant::now().checked_add(wait)
}

/// The time since the Unix epoch.
pub(crate) fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The same in microseconds, as logs count.
pub(crate) fn wall_micros() -> u64 {
    wall().as_micros() as u64
}

/// Without a deadline, sleeps for ever.
pub(crate) async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

/// The pauses between looks at something that will not announce itself: short at first, then longer.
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
