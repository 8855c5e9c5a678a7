//! The last hour of each slot's CPU and memory use.
//!
//! The history is written to the journal only for a hand-over, so a crash of the daemon loses it.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use pmr_core::protocol::report::UsageSample;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{Supervisor, SupervisorRequest};
use crate::journal::{Journal, JournalRecord};
use crate::process::CpuMeter;
use crate::support::blocking::run_blocking;
use crate::support::clock;

/// The samples of each slot, oldest first.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct UsageRecord(BTreeMap<u32, VecDeque<UsageSample>>);

impl JournalRecord for UsageRecord {
    const KIND: &str = "history";
}

/// The supervisor shares both fields with the task that takes a sample.
pub(super) struct UsageHistory {
    samples: Rc<RefCell<UsageRecord>>,
    meter: Rc<RefCell<CpuMeter>>,
}

/// Asks the supervisor to take a sample at regular intervals.
pub(super) async fn request_samples(requests: mpsc::Sender<SupervisorRequest>) {
    loop {
        tokio::time::sleep(UsageSample::SPAN).await;
        let _ = requests.send(SupervisorRequest::Sample).await;
    }
}

impl UsageRecord {
    /// Forgets the slots that are not in `existing`, which must be sorted.
    fn retain_slots(&mut self, existing: &[u32]) {
        self.0.retain(|slot, _| existing.binary_search(slot).is_ok());
    }

    fn push(&mut self, slot: u32, sample: UsageSample) {
        let samples = self.0.entry(slot).or_default();
        if samples.len() >= UsageSample::HISTORY_LEN {
            samples.pop_front();
        }
        samples.push_back(sample);
    }
}

impl UsageHistory {
    pub(super) fn new(recovered: UsageRecord) -> Self {
        Self { samples: Rc::new(RefCell::new(recovered)), meter: Rc::default() }
    }

    /// Returns a slot's samples of the last hour. Slot ids are reused, so samples from before
    /// `app_created_at` belong to another app and are left out.
    pub(super) fn samples_of(&self, slot: u32, app_created_at: u64) -> Vec<UsageSample> {
        let span_millis = UsageSample::SPAN.as_millis() as u64 * UsageSample::HISTORY_LEN as u64;
        let since = clock::now().wall.saturating_sub(span_millis).max(app_created_at);
        let record = self.samples.borrow();
        let samples = record.0.get(&slot).into_iter().flatten();
        samples.filter(|sample| sample.time > since).copied().collect()
    }

    pub(super) fn record(&self, journal: &Journal) {
        journal.put(0, &*self.samples.borrow());
    }
}

impl Supervisor {
    /// Measures every running worker in the background, and adds the results to the history.
    pub(super) fn sample_usage(&self) {
        // The record from the last hand-over is about to be outdated.
        self.services.journal.remove::<UsageRecord>(0);

        let mut slots = self.engine.slot_workers();
        slots.sort_unstable();
        let existing_slots: Vec<u32> = slots.iter().map(|&(slot, _)| slot).collect();
        let (running_slots, samplers): (Vec<_>, Vec<_>) = slots
            .into_iter()
            .filter_map(|(slot, worker)| Some((slot, self.workers.sampler(worker?)?)))
            .unzip();

        let samples = self.history.samples.clone();
        let shared_meter = self.history.meter.clone();
        let scanner = self.services.scanner.clone();
        tokio::task::spawn_local(async move {
            let mut meter = shared_meter.take();
            let measure = move || (meter.read(&scanner, &samplers), meter);
            let Some((readings, meter)) = run_blocking(measure).await else { return };
            shared_meter.replace(meter);

            let time = clock::now().wall;
            let mut samples = samples.borrow_mut();
            samples.retain_slots(&existing_slots);
            for (slot, reading) in running_slots.into_iter().zip(readings) {
                if let Some((cpu, memory)) = reading {
                    samples.push(slot, UsageSample { time, cpu, memory });
                }
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_hour_is_kept_for_each_slot_that_still_exists() {
        let mut record = UsageRecord::default();
        for time in 0..1000 {
            let existing = if time < 500 { &[1, 2][..] } else { &[2] };
            record.retain_slots(existing);
            for &slot in existing {
                record.push(slot, UsageSample { time, cpu: 0.0, memory: 0 });
            }
        }
        assert!(!record.0.contains_key(&1));
        let times = Vec::from_iter(record.0[&2].iter().map(|sample| sample.time));
        assert_eq!(times, Vec::from_iter(880..1000));
    }
}
