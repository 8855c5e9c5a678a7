//! Waiting for a condition, which tests do in place of sleeping for a fixed time.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// The limit on every wait in the tests. Only a failing test waits this long, so it is generous.
pub(crate) const WAIT_TIMEOUT: Duration = Duration::from_secs(45);

const FIRST_POLL_INTERVAL: Duration = Duration::from_millis(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(40);

/// Calls `probe` until it returns a value. Returns `None` after [`WAIT_TIMEOUT`].
///
/// This function is for helpers that write their own failure message.
pub(super) fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    let mut interval = FIRST_POLL_INTERVAL;
    loop {
        let value = probe();
        if value.is_some() || Instant::now() > deadline {
            return value;
        }
        sleep(interval);
        interval = (interval * 2).min(MAX_POLL_INTERVAL);
    }
}

/// Calls `probe` until it returns a value, and returns that value.
///
/// On a timeout, the test fails with "timed out waiting until `description`".
#[track_caller]
pub(crate) fn wait_for_value<T>(description: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(value) = poll(probe) else { panic!("timed out waiting until {description}") };
    value
}

/// Calls `condition` until it returns true.
///
/// On a timeout, the test fails with "timed out waiting until `description`".
#[track_caller]
pub(crate) fn wait_until(description: &str, mut condition: impl FnMut() -> bool) {
    wait_for_value(description, || condition().then_some(()));
}
