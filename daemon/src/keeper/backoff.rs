//! How long the keeper waits before it starts the next daemon.

use std::time::Duration;

/// The delay after the second failure in a row. The first failure has no delay.
const BASE_DELAY: Duration = Duration::from_millis(25);
/// A daemon that has run for this long resets the backoff.
const STABLE_UPTIME: Duration = Duration::from_secs(2);
/// The limit for daemons that get ready before they die, so that supervision resumes within a second.
const MAX_DELAY_AFTER_READY: Duration = Duration::from_millis(400);
const MAX_DELAY: Duration = Duration::from_secs(5);
/// After this many failed starts in a row, the keeper answers clients with an error itself.
const CRASH_LOOP_THRESHOLD: u32 = 5;

#[derive(Default)]
pub(super) struct DaemonBackoff {
    /// How many daemons in a row have died before [`STABLE_UPTIME`].
    failures: u32,
    /// How many daemons in a row have died before they were ready.
    failed_starts: u32,
}

impl DaemonBackoff {
    /// Counts a daemon's death. `uptime` is how long it ran, or `None` if it never got ready.
    pub(super) fn next_delay(&mut self, uptime: Option<Duration>) -> Duration {
        match uptime {
            Some(uptime) => {
                self.failed_starts = 0;
                if uptime >= STABLE_UPTIME {
                    self.failures = 0;
                }
            }
            None => self.failed_starts = self.failed_starts.saturating_add(1),
        }
        self.failures = self.failures.saturating_add(1);

        let for_failures = exponential_delay(self.failures).min(MAX_DELAY_AFTER_READY);
        let for_failed_starts = exponential_delay(self.failed_starts).min(MAX_DELAY);
        for_failures.max(for_failed_starts)
    }

    pub(super) fn is_crash_looping(&self) -> bool {
        self.failed_starts >= CRASH_LOOP_THRESHOLD
    }
}

fn exponential_delay(failures: u32) -> Duration {
    match failures {
        0 | 1 => Duration::ZERO,
        _ => BASE_DELAY.saturating_mul(2u32.saturating_pow(failures - 2)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delays(backoff: &mut DaemonBackoff, uptime_millis: Option<u64>, count: usize) -> Vec<u128> {
        (0..count)
            .map(|_| backoff.next_delay(uptime_millis.map(Duration::from_millis)).as_millis())
            .collect()
    }

    #[test]
    fn daemons_that_never_get_ready_are_started_ever_more_rarely() {
        let mut backoff = DaemonBackoff::default();
        assert_eq!(
            delays(&mut backoff, None, 11),
            [0, 25, 50, 100, 200, 400, 800, 1600, 3200, 5000, 5000]
        );
        assert!(backoff.is_crash_looping());
        assert_eq!(delays(&mut backoff, Some(60_000), 2), [0, 0]);
        assert!(!backoff.is_crash_looping());
    }

    #[test]
    fn daemons_that_die_after_getting_ready_are_back_within_a_second() {
        let mut backoff = DaemonBackoff::default();
        assert_eq!(delays(&mut backoff, Some(10), 8), [0, 25, 50, 100, 200, 400, 400, 400]);
        assert_eq!(delays(&mut backoff, None, 1), [400]);
    }
}
