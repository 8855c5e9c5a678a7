//! The last hour of each slot's CPU and memory. An update hands it over, and a crash loses it.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use pmr_core::report::Sample;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{Call, Supervisor};
use crate::journal::{Journal, Record};
use crate::process::Meter;
use crate::support::blocking::blocking;
use crate::support::clock;

/// By slot. An id that is given out again has a younger app, which tells its samples from the old.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Past(BTreeMap<u32, VecDeque<Sample>>);

impl Record for Past {
    const KIND: &str = "history";
}

pub(super) struct History(Rc<RefCell<(Past, Meter)>>);

pub(super) async fn keep_time(calls: mpsc::Sender<Call>) {
    loop {
        tokio::time::sleep(Sample::SPAN).await;
        let _ = calls.send(Call::Sample).await;
    }
}

impl Past {
    /// Adds the samples of one moment, and forgets the slots that are not among `listed`.
    fn extend(&mut self, listed: &[u32], samples: impl Iterator<Item = (u32, Sample)>) {
        self.0.retain(|slot, _| listed.binary_search(slot).is_ok());
        for (slot, sample) in samples {
            let kept = self.0.entry(slot).or_default();
            if kept.len() >= Sample::KEPT {
                kept.pop_front();
            }
            kept.push_back(sample);
        }
    }
}

impl History {
    pub(super) fn new(past: Past) -> Self {
        Self(Rc::new(RefCell::new((past, Meter::default()))))
    }

    pub(super) fn of(&self, created_at: u64, slot: u32) -> Vec<Sample> {
        let hour_ago =
            clock::now().wall.saturating_sub(Sample::SPAN.as_millis() as u64 * Sample::KEPT as u64);
        let (Past(slots), _) = &*self.0.borrow();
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
        self.services.journal.remove::<Past>(0);
        let mut slots = self.engine.occupancy();
        slots.sort_unstable();
        let listed: Vec<u32> = slots.iter().map(|&(slot, _)| slot).collect();
        let running = slots
            .into_iter()
            .filter_map(|(slot, worker)| Some((slot, self.workers.gauge(worker?)?)));
        let (running, gauges): (Vec<_>, Vec<_>) = running.unzip();
        let (history, census) = (self.history.0.clone(), self.services.census.clone());
        tokio::task::spawn_local(async move {
            let mut meter = std::mem::take(&mut history.borrow_mut().1);
            let read = move || (meter.read(&census, &gauges), meter);
            let Some((readings, meter)) = blocking(read).await else { return };
            let (time, mut history) = (clock::now().wall, history.borrow_mut());
            let sample = |(slot, reading): (u32, Option<(f32, u64)>)| {
                reading.map(|(cpu, memory)| (slot, Sample { time, cpu, memory }))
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
        let mut past = Past::default();
        for time in 0..1000 {
            let listed = if time < 500 { &[1, 2][..] } else { &[2] };
            past.extend(
                listed,
                listed.iter().map(|&slot| (slot, Sample { time, cpu: 0.0, memory: 0 })),
            );
        }
        let times =
            |slot| past.0.get(&slot).map(|kept| Vec::from_iter(kept.iter().map(|it| it.time)));
        assert_eq!((times(1), times(2)), (None, Some(Vec::from_iter(880..1000))));
    }
}
