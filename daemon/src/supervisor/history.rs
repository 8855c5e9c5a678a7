//! The last hour of each slot's CPU and memory. An update hands it over, and a crash loses it.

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

/// By slot. An id that is given out again has a younger app, which tells its samples from the old.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct UsageRecord(BTreeMap<u32, VecDeque<UsageSample>>);

impl JournalRecord for UsageRecord {
    const KIND: &str = "history";
}

pub(super) struct UsageHistory(Rc<RefCell<(UsageRecord, CpuMeter)>>);

pub(super) async fn keep_time(calls: mpsc::Sender<SupervisorRequest>) {
    loop {
        tokio::time::sleep(UsageSample::SPAN).await;
        let _ = calls.send(SupervisorRequest::Sample).await;
    }
}

impl UsageRecord {
    /// Adds the samples of one moment, and forgets the slots that are not among `listed`.
    fn extend(&mut self, listed: &[u32], samples: impl Iterator<Item = (u32, UsageSample)>) {
        self.0.retain(|slot, _| listed.binary_search(slot).is_ok());
        for (slot, sample) in samples {
            let kept = self.0.entry(slot).or_default();
            if kept.len() >= UsageSample::HISTORY_LEN {
                kept.pop_front();
            }
            kept.push_back(sample);
        }
    }
}

impl UsageHistory {
    pub(super) fn new(past: UsageRecord) -> Self {
        Self(Rc::new(RefCell::new((past, CpuMeter::default()))))
    }

    pub(super) fn of(&self, created_at: u64, slot: u32) -> Vec<UsageSample> {
        let hour_ago = clock::now()
            .wall
            .saturating_sub(UsageSample::SPAN.as_millis() as u64 * UsageSample::HISTORY_LEN as u64);
        let (UsageRecord(slots), _) = &*self.0.borrow();
        slots
            .get(&slot)
            .into_iter()
            .flatten()
            .copied()
            .filter(|it| it.time > created_at.max(hour_ago))
            .collect()
    }

    pub(super) fn record(&self, journal: &Journal) {
        journal.put(0, &self.0.borrow().0);
    }
}

impl Supervisor {
    pub(super) fn sample(&self) {
        self.services.journal.remove::<UsageRecord>(0);
        let mut slots = self.engine.slot_workers();
        slots.sort_unstable();
        let listed: Vec<u32> = slots.iter().map(|&(slot, _)| slot).collect();
        let running = slots
            .into_iter()
            .filter_map(|(slot, worker)| Some((slot, self.workers.sampler(worker?)?)));
        let (running, gauges): (Vec<_>, Vec<_>) = running.unzip();
        let (history, census) = (self.history.0.clone(), self.services.scanner.clone());
        tokio::task::spawn_local(async move {
            let mut meter = std::mem::take(&mut history.borrow_mut().1);
            let read = move || (meter.read(&census, &gauges), meter);
            let Some((readings, meter)) = run_blocking(read).await else { return };
            let (time, mut history) = (clock::now().wall, history.borrow_mut());
            let sample = |(slot, reading): (u32, Option<(f32, u64)>)| {
                reading.map(|(cpu, memory)| (slot, UsageSample { time, cpu, memory }))
            };
            history.0.extend(&listed, running.into_iter().zip(readings).filter_map(sample));
            history.1 = meter;
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_one_hour_of_the_slots_that_are_listed() {
        let mut past = UsageRecord::default();
        for time in 0..1000 {
            let listed = if time < 500 { &[1, 2][..] } else { &[2] };
            past.extend(
                listed,
                listed.iter().map(|&slot| (slot, UsageSample { time, cpu: 0.0, memory: 0 })),
            );
        }
        let times =
            |slot| past.0.get(&slot).map(|kept| Vec::from_iter(kept.iter().map(|it| it.time)));
        assert_eq!((times(1), times(2)), (None, Some(Vec::from_iter(880..1000))));
    }
}
