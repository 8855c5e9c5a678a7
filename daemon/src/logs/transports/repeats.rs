//! Holds back repeats of an alert, so that a crash loop does not flood a receiver.
//!
//! The first alert is sent at once, and opens a window of time. Repeats within the window are only
//! counted. When the window ends, the last repeat is sent with that count, and a new window opens.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::record::TransportRecord;

/// The limit on open windows, each of which may hold a record. Further alerts are never held back.
const MAX_WINDOWS: usize = 256;

/// The open windows of one transport.
pub(super) struct RepeatedAlerts {
    window_length: Duration,
    windows: HashMap<AlertKey, RepeatWindow>,
}

/// Alerts with the same key are repeats of each other.
#[derive(PartialEq, Eq, Hash)]
struct AlertKey {
    app: String,
    message: String,
}

struct RepeatWindow {
    ends_at: Instant,
    /// The latest repeat, whose `repeats` field counts all repeats in this window.
    last_repeat: Option<TransportRecord>,
}

impl RepeatedAlerts {
    /// With a `window_length` of zero, no alert is held back.
    pub(super) fn new(window_length: Duration) -> Self {
        Self { window_length, windows: HashMap::new() }
    }

    /// Holds back `alert` and returns `true` if it is a repeat. Otherwise opens a window for it.
    pub(super) fn hold_if_repeat(&mut self, alert: &TransportRecord, now: Instant) -> bool {
        let key = AlertKey { app: alert.app.clone(), message: alert.message.clone() };
        if let Some(window) = self.windows.get_mut(&key) {
            let earlier_repeats = window.last_repeat.as_ref().map_or(0, |record| record.repeats);
            window.last_repeat =
                Some(TransportRecord { repeats: earlier_repeats + 1, ..alert.clone() });
            return true;
        }

        if self.windows.len() < MAX_WINDOWS && !self.window_length.is_zero() {
            let window = RepeatWindow { ends_at: now + self.window_length, last_repeat: None };
            self.windows.insert(key, window);
        }
        false
    }

    /// Returns the held repeats of the windows that have ended.
    pub(super) fn take_due(&mut self, now: Instant) -> Vec<TransportRecord> {
        let mut due = Vec::new();
        self.windows.retain(|_, window| {
            if window.ends_at > now {
                return true;
            }
            // A window without repeats closes, and the next such alert is sent at once.
            let Some(repeat) = window.last_repeat.take() else { return false };
            due.push(repeat);
            window.ends_at = now + self.window_length;
            true
        });
        due
    }

    /// Ends every window, and returns the held repeats.
    pub(super) fn take_all(&mut self, now: Instant) -> Vec<TransportRecord> {
        for window in self.windows.values_mut() {
            window.ends_at = now;
        }
        self.take_due(now)
    }

    /// Returns when the first window ends.
    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.windows.values().map(|window| window.ends_at).min()
    }
}
