//! Past output and events as one timeline. It needs no daemon.
//!
//! Each ledger has a cursor that starts at its end. First the cursors go back together until enough
//! lines lie ahead of them; then they go forward together. So the work depends on how much is asked
//! for and not on how much there is, and the memory on neither.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::os::unix::fs::MetadataExt;

use super::segment::Segment;
use super::{AppKey, Archive, Batch, Kind, Ledger, Record};
use crate::event::Event;
use crate::home::Home;
use crate::protocol::Interest;

pub struct Query {
    pub interest: Interest,
    pub kinds: Vec<Kind>,
    /// The first and the last stamp wanted.
    pub stamps: std::ops::RangeInclusive<u64>,
}

pub struct History {
    query: Query,
    cursors: Vec<Cursor>,
    /// The stamp of what lies ahead of each cursor that has something ahead.
    ahead: BinaryHeap<Reverse<(u64, usize)>>,
    /// How many wanted lines at the start of the first batch of output are more than was asked for.
    pub surplus: usize,
}

impl History {
    /// Goes back until `lines` lines of output lie ahead, with the events among them. `count` tells
    /// how many wanted lines a batch has.
    pub fn seek(home: &Home, query: Query, lines: usize, count: impl Fn(&Batch) -> usize) -> Self {
        let cursors = Ledger::all(home).filter_map(|ledger| Cursor::new(ledger, &query)).collect();
        let mut history = Self { query, cursors, ahead: BinaryHeap::new(), surplus: 0 };
        history.rewind(lines, count);
        for number in 0..history.cursors.len() {
            history.queue(number);
        }
        history
    }

    fn rewind(&mut self, lines: usize, count: impl Fn(&Batch) -> usize) {
        let stamp_behind =
            |(number, cursor): (usize, &mut Cursor)| Some((cursor.behind()?.origin.stamp, number));
        let mut behind: BinaryHeap<_> =
            self.cursors.iter_mut().enumerate().filter_map(stamp_behind).collect();
        let (mut lines_found, mut events_found) = (0, 0);
        while let Some((stamp, number)) = behind.pop()
            && stamp >= *self.query.stamps.start()
            && lines_found < lines
        {
            let cursor = &mut self.cursors[number];
            let Some(record) = cursor.behind() else { continue };
            cursor.position -= 1;
            // With no limit there is nothing to count, and no need to read.
            let found = if lines == usize::MAX { None } else { cursor.batch(&record, &self.query) };
            let found = found.map_or(0, |batch| count(&batch));
            if record.origin.kind == Kind::Event {
                events_found += found;
                // Among the lines they may be many more, short of a flood from a silent crash loop.
                let most =
                    if behind.is_empty() { lines } else { lines.saturating_mul(10).max(100) };
                if events_found >= most {
                    continue;
                }
            } else {
                lines_found += found;
            }
            behind.extend(stamp_behind((number, cursor)));
        }
        self.surplus = lines_found.saturating_sub(lines);
    }

    fn queue(&mut self, number: usize) {
        let stamp = self.cursors[number].ahead().map(|record| record.origin.stamp);
        let stamp = stamp.filter(|stamp| stamp <= self.query.stamps.end());
        self.ahead.extend(stamp.map(|stamp| Reverse((stamp, number))));
    }

    /// The files that were removed or cut short while they were being read, or are damaged.
    pub fn gaps(&self) -> impl Iterator<Item = &std::path::Path> {
        self.cursors.iter().filter(|cursor| cursor.has_gap).map(|cursor| cursor.ledger.log())
    }
}

impl Iterator for History {
    type Item = Batch;

    fn next(&mut self) -> Option<Batch> {
        loop {
            let Reverse((_, number)) = self.ahead.pop()?;
            let cursor = &mut self.cursors[number];
            let record = cursor.ahead()?;
            cursor.position += 1;
            let batch = cursor.batch(&record, &self.query);
            self.queue(number);
            if batch.is_some() {
                return batch;
            }
        }
    }
}

/// A place between two records of one ledger.
struct Cursor {
    ledger: Ledger,
    apps: Vec<(AppKey, String)>,
    archives: Vec<Archive>,
    /// Kept open from the start, as its name may pass to another file at any time.
    current: Option<Segment>,
    /// Which archive we are in. One past the last means `current`.
    place: usize,
    open_archive: Option<Segment>,
    /// The number of the record ahead.
    position: u64,
    has_gap: bool,
}

impl Cursor {
    /// `None` if nobody of interest writes there.
    fn new(ledger: Ledger, query: &Query) -> Option<Self> {
        let writers = ledger.writers().iter().filter(|writer| {
            let is_wanted = writer.kind == Kind::Event || query.interest.may_cover(&writer.app);
            is_wanted && !writer.is_copy && query.kinds.contains(&writer.kind)
        });
        let apps: Vec<_> =
            writers.map(|writer| (AppKey::of(&writer.app), writer.app.clone())).collect();
        apps.first()?;

        // In this order nothing is missed. If a rotation falls between, the file is in both.
        let mut current = Segment::current(&ledger);
        let archives = ledger.archives();
        current.take_if(|current| {
            let is_it = |archive: &Archive| {
                archive.index.metadata().is_ok_and(|index| {
                    current.index.inode().is_ok_and(|inode| inode == index.ino())
                })
            };
            archives.iter().rev().take(64).any(is_it)
        });
        let position = current.as_ref().map_or(0, |current| current.index.count());
        let place = archives.len();
        Some(Self {
            ledger,
            apps,
            archives,
            current,
            place,
            open_archive: None,
            position,
            has_gap: false,
        })
    }

    fn segment(&mut self) -> Option<&mut Segment> {
        if self.place < self.archives.len() {
            self.open_archive.as_mut()
        } else {
            self.current.as_mut()
        }
    }

    fn count(&mut self) -> u64 {
        self.segment().map_or(0, |segment| segment.index.count())
    }

    /// Returns whether the segment there is still to be had.
    fn enter(&mut self, place: usize) -> bool {
        self.place = place;
        self.open_archive =
            self.archives.get(place).and_then(|archive| Segment::archived(archive).ok());
        place == self.archives.len() || self.open_archive.is_some()
    }

    /// The record behind, once the cursor has moved past what holds none.
    fn behind(&mut self) -> Option<Record> {
        loop {
            let Some(previous) = self.position.checked_sub(1) else {
                self.enter(self.place.checked_sub(1)?);
                self.position = self.count();
                continue;
            };
            match self.segment()?.record(previous) {
                None => self.position = previous,
                record => return record,
            }
        }
    }

    fn ahead(&mut self) -> Option<Record> {
        loop {
            let position = self.position;
            if position >= self.count() {
                self.archives.get(self.place)?;
                self.has_gap |= !self.enter(self.place + 1);
                self.position = 0;
                continue;
            }
            match self.segment()?.record(position) {
                None => self.position += 1,
                record => return record,
            }
        }
    }

    /// The lines of a record in the segment at hand, if they are wanted.
    fn batch(&mut self, record: &Record, query: &Query) -> Option<Batch> {
        let (origin, interest) = (record.origin, &query.interest);
        let writer =
            self.apps.iter().find(|(key, _)| *key == record.app).map(|(_, app)| app.clone());
        let may_be_wanted = match &writer {
            Some(app) => interest.covers(app, origin.slot),
            // All apps' events are in one file, whose ledger does not list them.
            None if origin.kind != Kind::Event => false,
            None if interest.apps.is_empty() || !interest.slots.is_empty() => true,
            None => interest.apps.iter().any(|app| AppKey::of(app) == record.app),
        };
        let is_in_range =
            query.kinds.contains(&origin.kind) && query.stamps.contains(&origin.stamp);
        (may_be_wanted && is_in_range && !record.is_copy).then_some(())?;
        let bytes = self.segment()?.bytes(record);
        // The log itself is cut short on purpose, by `pmr flush` and by logrotate.
        self.has_gap |= bytes.is_err() && self.place < self.archives.len();
        let bytes = bytes.ok()?;
        let app = match origin.kind {
            Kind::Event => serde_json::from_slice::<Event>(&bytes).ok()?.app,
            Kind::Out | Kind::Err => writer?,
        };
        interest.covers(&app, origin.slot).then_some(Batch { app, origin, bytes })
    }
}
