//! Keeps each worker's CPU and memory use over time, for the charts.
//!
//! The daemon has coarse samples of the last hour. The dashboard adds a sample of its own at every
//! poll, which gives more detail for the last few minutes.

use std::collections::{BTreeMap, VecDeque};

use pmr_core::protocol::report::{AppReport, SlotReport, UsageSample};

use crate::view::chart::ChartWindow;

/// Five minutes of samples, at one poll per second.
const MAX_FINE_SAMPLES: usize = 300;

#[derive(Default)]
pub(super) struct UsageTrends {
    workers: BTreeMap<TrendKey, WorkerTrend>,
    /// The time of the newest samples, in milliseconds since the Unix epoch.
    pub(super) updated_at: u64,
}

/// Identifies a slot. Its id alone is not enough, because the ids of a deleted app are reused.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct TrendKey {
    app_created_at: u64,
    slot_id: u32,
}

#[derive(Default)]
struct WorkerTrend {
    /// The daemon's samples, oldest first.
    coarse: Vec<UsageSample>,
    /// The dashboard's samples, oldest first.
    fine: VecDeque<UsageSample>,
}

impl UsageTrends {
    /// Adds a sample for each worker of `apps`, and forgets every other worker.
    pub(super) fn record(&mut self, apps: &[AppReport], now_millis: u64) {
        self.updated_at = now_millis;

        let mut previous = std::mem::take(&mut self.workers);
        for app in apps {
            for slot in &app.slots {
                let key = TrendKey::new(app, slot);
                let mut trend = previous.remove(&key).unwrap_or_default();
                trend.record(slot, now_millis);
                self.workers.insert(key, trend);
            }
        }
    }

    /// Returns the columns of a chart of `value`, summed over `slots`. A column is `None` if none
    /// of the slots has a sample for its time.
    pub(super) fn summed_columns(
        &self,
        app: &AppReport,
        slots: &[SlotReport],
        window: ChartWindow,
        value: fn(&UsageSample) -> f64,
    ) -> Vec<Option<f64>> {
        let mut sums = vec![None; window.width];
        for slot in slots {
            let Some(trend) = self.workers.get(&TrendKey::new(app, slot)) else { continue };
            for (sum, column) in sums.iter_mut().zip(window.columns(trend.samples(), value)) {
                if let Some(column) = column {
                    *sum = Some(sum.unwrap_or(0.0) + column);
                }
            }
        }
        sums
    }
}

impl TrendKey {
    fn new(app: &AppReport, slot: &SlotReport) -> Self {
        Self { app_created_at: app.created_at, slot_id: slot.id }
    }
}

impl WorkerTrend {
    fn record(&mut self, slot: &SlotReport, now_millis: u64) {
        // Most reports are requested without the history.
        if !slot.history.is_empty() {
            self.coarse.clone_from(&slot.history);
        }

        if self.fine.len() >= MAX_FINE_SAMPLES {
            self.fine.pop_front();
        }
        self.fine.push_back(UsageSample {
            time: now_millis,
            cpu: slot.usage.cpu as f32,
            memory: slot.usage.memory,
        });
    }

    /// Returns the coarse samples that are older than every fine sample, and then the fine samples.
    fn samples(&self) -> impl Iterator<Item = &UsageSample> {
        let fine_start = self.fine.front().map_or(u64::MAX, |first| first.time);
        self.coarse.iter().take_while(move |sample| sample.time < fine_start).chain(&self.fine)
    }
}
