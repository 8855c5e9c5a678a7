//! Time as the engine sees it. The caller reads the clocks and passes the values in.

use std::ops::Add;

use pmr_core::spec::Millis;
use serde::{Deserialize, Serialize};

/// One moment, on both clocks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Now {
    /// The monotonic time, on which all deadlines are based.
    pub tick: Tick,
    /// Milliseconds since the Unix epoch, for events and reports.
    pub wall: u64,
}

/// A moment on a monotonic clock, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tick(pub u64);

impl Tick {
    /// Returns the time that has passed since `earlier`, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Millis {
        Millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Millis> for Tick {
    type Output = Self;

    fn add(self, duration: Millis) -> Self {
        Self(self.0.saturating_add(duration.0))
    }
}
