//! How long the keeper waits before it starts the next daemon.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(25);
/// A daemon that has served this long ends a run of failures.
const STEADY: Duration = Duration::from_secs(2);
/// For one that did supervise, however briefly, supervision is still back within a second.
const LONGEST_AFTER_SERVICE: Duration = Duration::from_millis(400);
const LONGEST: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Backoff {
    failures: u32,
    /// The latest of those, in a row, that never got ready.
    stillborn: u32,
}

impl Backoff {
    /// Takes the time that a daemon was in service, or `None` if it never was.
    pub(super) fn after(&mut self, time_in_service: Option<Duration>) -> Duration {
        if time_in_service.is_some_and(|time| time >= STEADY) {
            self.failures = 0;
        }
        self.stillborn =
            if time_in_service.is_some() { 0 } else { self.stillborn.saturating_add(1) };
        self.failures = self.failures.saturating_add(1);
        let doubled = |times: u32| FIRST * ((1 << times.min(16)) / 2);
        let usual = doubled(self.failures - 1).min(LONGEST_AFTER_SERVICE);
        usual.max(doubled(self.stillborn.saturating_sub(1)).min(LONGEST))
    }

    /// Whether clients had better be told so than left to wait.
    pub(super) fn is_hopeless(&self) -> bool {
        self.stillborn >= 5
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses(backoff: &mut Backoff, served: Option<u64>, count: usize) -> Vec<u128> {
        (0..count).map(|_| backoff.after(served.map(Duration::from_millis)).as_millis()).collect()
    }

    #[test]
    fn daemons_that_never_get_ready_are_started_ever_more_rarely() {
        let mut backoff = Backoff::default();
        assert_eq!(
            pauses(&mut backoff, None, 11),
            [0, 25, 50, 100, 200, 400, 800, 1600, 3200, 5000, 5000]
        );
        assert!(backoff.is_hopeless());
        assert_eq!(pauses(&mut backoff, Some(60_000), 2), [0, 0]);
        assert!(!backoff.is_hopeless());
    }

    #[test]
    fn daemons_that_die_in_service_are_back_within_a_second() {
        let mut backoff = Backoff::default();
        assert_eq!(pauses(&mut backoff, Some(10), 8), [0, 25, 50, 100, 200, 400, 400, 400]);
        assert_eq!(pauses(&mut backoff, None, 1), [400]);
    }
}
