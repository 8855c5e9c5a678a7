//! Converts pmr's durations and sizes to the units of Kubernetes.

use pmr_core::spec::{Bytes, Millis};

/// Kubernetes stores seconds in signed 32-bit integers. This limit leaves room to add durations.
const MAX_SECONDS: u64 = 1 << 29;

/// Rounds a duration up to whole seconds.
pub(super) fn to_seconds(duration: Millis) -> u64 {
    duration.0.div_ceil(1000).min(MAX_SECONDS)
}

/// Formats a size as a Kubernetes quantity. pmr's suffixes are binary, so `M` becomes `Mi`.
pub(super) fn to_quantity(size: Bytes) -> String {
    let text = size.to_string();
    if text.ends_with(char::is_alphabetic) { text + "i" } else { text }
}
