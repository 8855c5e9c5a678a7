//! Each worker's CPU and memory over time: the daemon's hour, and our own finer last minutes.

use std::collections::{BTreeMap, VecDeque};

use pmr_core::protocol::report::{AppReport, SlotReport, UsageSample};

use crate::view::chart::ChartWindow;

/// Five minutes, at one a second.
const FINE_SAMPLES: usize = 300;

#[derive(Default)]
pub(super) struct UsageTrends {
    /// By the app's time of creation and the slot, as ids are given out again.
    workers: BTreeMap<(u64, u32), WorkerTrend>,
    /// The time of the newest samples.
    pub(super) latest: u64,
}

#[derive(Default)]
struct WorkerTrend {
    coarse: Vec<UsageSample>,
    fine: VecDeque<UsageSample>,
}

impl UsageTrends {
    /// Forgets the workers that are not among `apps`.
    pub(super) fn note(&mut self, apps: &[AppReport], time: u64) {
        self.latest = time;
        let mut known = std::mem::take(&mut self.workers);
        for app in apps {
            for slot in &app.slots {
                let key = (app.created_at, slot.id);
                self.workers
                    .entry(key)
                    .or_insert(known.remove(&key).unwrap_or_default())
                    .note(slot, time);
            }
        }
    }

    /// The sum over `slots`.
    pub(super) fn columns(
        &self,
        app: &AppReport,
        slots: &[SlotReport],
        window: ChartWindow,
        value: fn(&UsageSample) -> f64,
    ) -> Vec<Option<f64>> {
        let mut sums = vec![None; window.width];
        for trend in slots.iter().filter_map(|slot| self.workers.get(&(app.created_at, slot.id))) {
            for (sum, part) in sums.iter_mut().zip(window.columns(trend.samples(), value)) {
                *sum = part.map(|part| part + sum.unwrap_or(0.0)).or(*sum);
            }
        }
        sums
    }
}

impl WorkerTrend {
    fn note(&mut self, slot: &SlotReport, time: u64) {
        if !slot.history.is_empty() {
            self.coarse.clone_from(&slot.history);
        }
        if self.fine.len() >= FINE_SAMPLES {
            self.fine.pop_front();
        }
        self.fine.push_back(UsageSample {
            time,
            cpu: slot.usage.cpu as f32,
            memory: slot.usage.memory,
        });
    }

    fn samples(&self) -> impl Iterator<Item = &UsageSample> {
        let fine_from = self.fine.front().map_or(u64::MAX, |first| first.time);
        self.coarse.iter().take_while(move |sample| sample.time < fine_from).chain(&self.fine)
    }
}
