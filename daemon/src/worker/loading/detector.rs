//! Tells from samples of a worker's activity whether it has finished loading.
//!
//! Loading keeps a process active and makes it grow. It has ended when the tree is mostly idle, or
//! when the tree has worked for a while without growing.

use std::collections::VecDeque;
use std::time::Duration;

use crate::process::ActivitySample;

/// A tree is idle if it is busy for at most this part of the time. That leaves room for timers, for
/// polling, and for a runtime's background threads.
const MAX_IDLE_SHARE: f64 = 1.0 / 3.0;

/// A busy tree that has not grown for this long is doing its regular work.
const STEADY_TIME: Duration = Duration::from_secs(5);

/// A tree has grown when its memory exceeds the earlier peak by this much.
const MIN_GROWTH_BYTES: u64 = 2 << 20;

pub(super) struct LoadingDetector {
    idle_time: Duration,
    /// The fewest of the latest samples that together span `idle_time`, oldest first.
    recent: VecDeque<ActivitySample>,
    peak_memory_bytes: u64,
    /// The time since the tree last grew, less the time that it has waited for a CPU or the disk.
    steady_for: Duration,
}

impl LoadingDetector {
    pub(super) fn new(idle_time: Duration) -> Self {
        Self {
            idle_time,
            recent: VecDeque::new(),
            peak_memory_bytes: 0,
            steady_for: Duration::ZERO,
        }
    }

    pub(super) fn add(&mut self, sample: ActivitySample) {
        self.recent.push_back(sample);
        while self.recent.len() > 1 && total_span(self.recent.range(1..)) >= self.idle_time {
            self.recent.pop_front();
        }

        if sample.memory_bytes >= self.peak_memory_bytes + MIN_GROWTH_BYTES {
            self.peak_memory_bytes = sample.memory_bytes;
            self.steady_for = Duration::ZERO;
        } else if sample.is_active {
            self.steady_for += sample.cpu_time.min(sample.span);
        } else {
            self.steady_for += sample.span;
        }
    }

    /// Whether the tree has been idle for `idle_time`, and still is.
    pub(super) fn is_idle(&self) -> bool {
        let span = total_span(self.recent.iter());
        let busy: Duration = self.recent.iter().map(busy_time).sum();
        span >= self.idle_time
            && busy <= span.mul_f64(MAX_IDLE_SHARE)
            && self.recent.back().is_some_and(|latest| !latest.is_active)
    }

    pub(super) fn is_steady(&self) -> bool {
        self.steady_for >= STEADY_TIME
    }
}

fn total_span<'a>(samples: impl Iterator<Item = &'a ActivitySample>) -> Duration {
    samples.map(|sample| sample.span).sum()
}

/// Estimates for how long the tree worked or tried to. Waiting is seen only at the end of a sample,
/// and then stands for the whole sample.
fn busy_time(sample: &ActivitySample) -> Duration {
    if sample.is_active { sample.span } else { sample.cpu_time.min(sample.span) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds samples of 100 ms, each as CPU milliseconds, whether it is active, and megabytes.
    /// Returns how many it takes until loading has ended.
    fn samples_needed(sample_at: impl Fn(u64) -> (u64, bool, u64)) -> Option<u64> {
        let mut detector = LoadingDetector::new(Duration::from_millis(500));
        (1..=300).find(|&count| {
            let (cpu_millis, is_active, megabytes) = sample_at(count);
            detector.add(ActivitySample {
                span: Duration::from_millis(100),
                cpu_time: Duration::from_millis(cpu_millis),
                is_active,
                memory_bytes: megabytes << 20,
            });
            detector.is_idle() || detector.is_steady()
        })
    }

    #[test]
    fn a_program_that_loads_at_once_or_only_polls_takes_just_the_idle_time() {
        assert_eq!(samples_needed(|n| (if n == 1 { 60 } else { 0 }, false, 40)), Some(5));
        assert_eq!(samples_needed(|n| (8, n % 5 == 2, 40)), Some(5));
    }

    #[test]
    fn a_short_pause_does_not_end_loading() {
        let is_working = |n| (1..=10).contains(&n) || (14..=20).contains(&n);
        let needed = samples_needed(|n| if is_working(n) { (100, true, n) } else { (0, false, n) });
        assert_eq!(needed, Some(24));
    }

    #[test]
    fn a_tree_that_gets_no_cpu_is_neither_idle_nor_steady() {
        assert_eq!(samples_needed(|_| (1, true, 40)), None);
    }

    #[test]
    fn a_busy_tree_is_loading_for_as_long_as_it_grows() {
        assert_eq!(samples_needed(|n| (100, true, n)), None);
        assert_eq!(samples_needed(|_| (100, true, 40)), Some(51));
        assert_eq!(samples_needed(|_| (40, false, 40)), Some(51));
    }
}
