//! What waits for a sink. Output stays in the form that it was read in, so that short lines cost
//! little more than their bytes and a burst of them fits.

use std::collections::VecDeque;
use std::sync::Arc;

use pmr_core::logs::{
    LogLevel, LogStream, {self},
};
use serde::{Deserialize, Serialize};

use super::Record;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Backlog {
    parcels: VecDeque<Arc<Parcel>>,
    /// How much of the first parcel's text has been dealt with.
    offset: usize,
    pub(super) records: usize,
    pub(super) bytes: usize,
}

/// An event, or lines that have all in common but their text and level.
#[derive(Serialize, Deserialize)]
pub(super) struct Parcel {
    head: Record,
    /// Empty for an event.
    text: Vec<u8>,
    records: usize,
}

impl Parcel {
    pub(super) fn event(head: Record) -> Self {
        Self { head, text: Vec::new(), records: 1 }
    }

    pub(super) fn lines(head: Record, mut text: Vec<u8>) -> Self {
        text.shrink_to_fit();
        Self { head, records: logs::count_lines(&text) as usize, text }
    }

    pub(super) fn cost(&self) -> usize {
        self.head.cost() + self.text.len()
    }

    pub(super) fn records(&self) -> usize {
        self.records
    }

    pub(super) fn app(&self) -> &str {
        &self.head.app
    }

    fn unpack(&self, offset: usize) -> impl Iterator<Item = Record> {
        let stream = if self.head.source == "err" { LogStream::Err } else { LogStream::Out };
        let lines = logs::lines(&self.text[offset..]).map(logs::without_newline);
        let event = self.text.is_empty().then(|| self.head.clone());
        event.into_iter().chain(
            lines.map(move |line| self.head.clone().saying(LogLevel::of(line, stream), line)),
        )
    }
}

impl Backlog {
    pub(super) fn push(&mut self, parcel: Parcel) {
        self.records += parcel.records;
        self.bytes += parcel.cost();
        self.parcels.push_back(Arc::new(parcel));
    }

    /// Returns a way to get the first `count` records, which takes too long to do under a lock.
    pub(super) fn peek(&self, count: usize) -> impl FnOnce() -> Vec<Record> + use<> {
        let mut enough = 0;
        // The first does not count, since little may be left of it.
        let is_needed = |(number, parcel): &(usize, &Arc<Parcel>)| {
            let was_enough = enough >= count;
            enough += if *number > 0 { parcel.records } else { 0 };
            !was_enough
        };
        let parcels: Vec<_> =
            self.parcels.iter().enumerate().take_while(is_needed).map(|(_, p)| p.clone()).collect();
        let offsets = [self.offset].into_iter().chain(std::iter::repeat(0));
        move || {
            parcels
                .iter()
                .zip(offsets)
                .flat_map(|(parcel, offset)| parcel.unpack(offset))
                .take(count)
                .collect()
        }
    }

    /// Removes the first `count` records.
    pub(super) fn advance(&mut self, count: usize) {
        for _ in 0..count {
            let Some(first) = self.parcels.front() else { break };
            self.records -= 1;
            self.offset += logs::lines(&first.text[self.offset..]).next().map_or(0, <[u8]>::len);
            if self.offset == first.text.len() {
                (self.bytes, self.offset) = (self.bytes - first.cost(), 0);
                self.parcels.pop_front();
            }
        }
        if self.parcels.is_empty() {
            self.parcels.shrink_to(64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Subject;
    use super::*;

    #[test]
    fn records_come_out_once_and_in_order_however_they_are_taken() {
        let subject = Subject { app: "web", id: None, instance: None, pid: None, stamp: 0 };
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut backlog, mut pushed, mut taken) = (Backlog::default(), 0, 0);
            for _ in 0..40 {
                let count = rng.usize(1..8);
                if rng.bool() {
                    let text = (pushed..pushed + count)
                        .map(|n| n.to_string())
                        .collect::<Vec<_>>()
                        .join("\n");
                    backlog.push(Parcel::lines(Record::new(subject, "out"), text.into_bytes()));
                    pushed += count;
                } else {
                    let event = Record::new(subject, "online")
                        .saying(LogLevel::Info, pushed.to_string().as_bytes());
                    backlog.push(Parcel::event(event));
                    pushed += 1;
                }
                let batch: Vec<usize> =
                    backlog.peek(count)().iter().map(|r| r.message.parse().unwrap()).collect();
                assert_eq!(batch, Vec::from_iter(taken..pushed.min(taken + count)), "seed {seed}");
                let done = rng.usize(..=batch.len());
                backlog.advance(done);
                taken += done;
            }
            backlog.advance(pushed - taken);
            assert_eq!((backlog.records, backlog.bytes), (0, 0));
        }
    }
}
