//! Bounds, records and reports the lines that wait for a disk.
//!
//! A pipe is not read while its disk is busy, so few lines wait. More come from workers that end,
//! because their pipes are read regardless, and from events.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use pmr_core::logs::{AppFilter, WriterInfo, count_lines};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::jobs::QueuedJob;
use super::{LogFileSet, WriterId};
use crate::logs::files::drop_marker::PendingDropMarker;
use crate::logs::files::job::FileAction;
use crate::logs::files::pending::{LogLines, PendingLines, UnwrittenRecord, WriterTarget};
use crate::logs::write_failure::WriteFailure;

/// How much of one app's output may wait for a disk. Events have the same limit together.
const MAX_WAITING_BYTES: usize = 8 << 20;
/// The memory that waiting lines take in addition to their bytes.
const WAITING_OVERHEAD_BYTES: usize = 1024;
const OVERFLOW_REASON: &str = "the disk did not answer, and too many lines were waiting";

#[derive(Default)]
pub(super) struct WaitingLimits {
    /// Each app's semaphore, for as long as the app has a writer or waiting lines.
    rooms: HashMap<String, Weak<Semaphore>>,
    /// The markers for lines that found no room, by the paths that lack those lines.
    overflows: BTreeMap<Vec<PathBuf>, (Arc<WriterTarget>, PendingDropMarker)>,
}

impl WaitingLimits {
    /// Returns the semaphore that has one permit for each byte of the app that may still wait.
    pub(super) fn room_of(&mut self, app: &str) -> Arc<Semaphore> {
        self.rooms.get(app).and_then(Weak::upgrade).unwrap_or_else(|| {
            let room = Arc::new(Semaphore::new(MAX_WAITING_BYTES));
            self.rooms.insert(app.to_owned(), Arc::downgrade(&room));
            room
        })
    }
}

pub(super) fn reserve_room(room: &Arc<Semaphore>, length: usize) -> Option<OwnedSemaphorePermit> {
    // The cost is capped, so that a line that is longer than the limit can wait too.
    let cost = (length + WAITING_OVERHEAD_BYTES).min(MAX_WAITING_BYTES / 4);
    room.clone().try_acquire_many_owned(cost as u32).ok()
}

fn is_at_most_half_full(room: &Semaphore) -> bool {
    room.available_permits() >= MAX_WAITING_BYTES / 2
}

/// Some lines, and one of the paths that lack them.
struct UnwrittenPart<'a> {
    pending: &'a Arc<PendingLines>,
    path_index: usize,
    is_copy: bool,
}

impl LogFileSet {
    /// Whether more of a writer's lines can wait for a disk with no risk of being dropped.
    pub(in crate::logs) fn has_room(&self, id: WriterId) -> bool {
        self.writers.get(&id).is_none_or(|writer| is_at_most_half_full(&writer.room))
    }

    /// Counts lines that are dropped for lack of room.
    pub(super) fn count_overflow(&mut self, pending: &PendingLines) {
        let LogLines { app, header, bytes, .. } = &pending.lines;
        let count = count_lines(bytes);
        self.status.add_dropped_lines(app, count);

        let target = &pending.target;
        let (_, marker) = self.limits.overflows.entry(target.paths.clone()).or_insert_with(|| {
            let failure = WriteFailure { dropped_lines: 0, reason: OVERFLOW_REASON.to_owned() };
            (target.clone(), PendingDropMarker { failure, app: app.clone(), header: *header })
        });
        marker.failure.dropped_lines += count;
    }

    /// Queues the markers of the apps that have room again, or with `is_final` those of all apps.
    pub(in crate::logs) fn queue_overflow_markers(&mut self, stamp: u64, is_final: bool) {
        let WaitingLimits { rooms, overflows } = &mut self.limits;
        rooms.retain(|_, room| room.strong_count() > 0);
        let has_room = |app: &str| {
            rooms.get(app).and_then(Weak::upgrade).is_none_or(|room| is_at_most_half_full(&room))
        };
        let due: Vec<_> = overflows
            .extract_if(.., |_, (target, _)| is_final || has_room(&target.writer.app))
            .collect();

        for (_, (target, marker)) in due {
            let (header, line) = marker.format(stamp);
            let target = WriterTarget { pipe: None, ..WriterTarget::clone(&target) };
            self.append_once(target, LogLines::new(&marker.app, header, line));
        }
    }

    pub(in crate::logs) fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Returns how long each running job has taken so far.
    pub(in crate::logs) fn job_durations(&self) -> impl Iterator<Item = Duration> {
        self.jobs.start_times().map(|since| since.elapsed())
    }

    fn unwritten_parts(&self) -> impl Iterator<Item = UnwrittenPart<'_>> {
        let queued = self.jobs.iter().filter_map(|(_, job)| {
            let QueuedJob::Act(_, FileAction::Append(append)) = job else { return None };
            let (path_index, is_copy) = (append.path_index, append.is_copy);
            Some(UnwrittenPart { pending: &append.pending, path_index, is_copy })
        });
        let held = self.writers.values().flat_map(|writer| &writer.held).flat_map(|pending| {
            let target = &pending.target;
            let indexes = (0..target.paths.len())
                .filter(|&index| target.selects(index, pending.lines.selection));
            indexes.map(move |path_index| {
                let is_copy = target.writer.is_copy || path_index > 0;
                UnwrittenPart { pending, path_index, is_copy }
            })
        });
        queued.chain(held)
    }

    /// Whether the timeline lacks lines up to `stamp` that `filter` selects.
    pub(in crate::logs) fn has_unwritten(&self, filter: &AppFilter, stamp: u64) -> bool {
        self.has_jobs()
            && self.unwritten_parts().any(|UnwrittenPart { pending, is_copy, .. }| {
                let LogLines { app, header, .. } = &pending.lines;
                !is_copy && header.stamp <= stamp && filter.covers(app, header.slot)
            })
    }

    /// Returns how many lines each path lacks.
    pub(in crate::logs) fn unwritten_line_counts(&self) -> BTreeMap<&Path, u64> {
        let mut counts = BTreeMap::new();
        for UnwrittenPart { pending, path_index, .. } in self.unwritten_parts() {
            let path = pending.target.paths[path_index].as_path();
            *counts.entry(path).or_default() += count_lines(&pending.lines.bytes);
        }
        counts
    }

    /// Copies the waiting lines to the journal, where they stay until they have been written.
    pub(in crate::logs) fn record_unwritten(&self) {
        let mut by_serial: BTreeMap<u64, Vec<UnwrittenPart>> = BTreeMap::new();
        for part in self.unwritten_parts() {
            // The batch of a `file:` transport is still in that transport's queue.
            if part.pending.record.get().is_none() && part.pending.lines.reply.is_none() {
                by_serial.entry(part.pending.serial).or_default().push(part);
            }
        }

        for (serial, mut parts) in by_serial {
            parts.sort_by_key(|part| part.path_index);
            let Some(first) = parts.first() else { continue };
            let PendingLines { target, lines, record, .. } = &**first.pending;
            let target = WriterTarget {
                paths: parts.iter().map(|part| target.paths[part.path_index].clone()).collect(),
                has_console: parts.iter().any(|part| target.is_console(part.path_index)),
                writer: WriterInfo { is_copy: first.is_copy, ..target.writer.clone() },
                owner: target.owner.clone(),
                pipe: target.pipe,
            };
            let (app, header, bytes) = (lines.app.clone(), lines.header, lines.bytes.clone());
            let handle = record.get_or_init(|| self.journal.record_handle(serial));
            handle.put(&UnwrittenRecord { target, app, header, bytes });
        }
    }

    /// Queues the lines that the previous daemon has recorded. Call this before adding any writer.
    pub(in crate::logs) fn restore_unwritten(&mut self, records: BTreeMap<u64, UnwrittenRecord>) {
        self.last_serial = records.keys().next_back().copied().unwrap_or(0);
        for (serial, UnwrittenRecord { target, app, header, bytes }) in records {
            let handle = self.journal.record_handle(serial);
            let lines = LogLines::new(&app, header, bytes);
            if let Some(pending) = self.append_once_as(serial, target, lines) {
                pending.record.get_or_init(|| handle);
            }
        }
    }

    /// Returns each app that waits for a disk, with the path and the start of the wait. `paused`
    /// are the writers that have more lines than they have given to this set.
    pub(in crate::logs) fn waits(
        &self,
        paused: impl Iterator<Item = WriterId>,
    ) -> BTreeMap<(&str, &Path), Instant> {
        let mut waits = BTreeMap::new();
        let mut add = |app, path, queue: &_| {
            if let Some(since) = self.jobs.running_since(queue) {
                waits.insert((app, path), since);
            }
        };

        for (queue, job) in self.jobs.iter() {
            match job {
                QueuedJob::Resolve(id, _, lookup) => {
                    if let Some(writer) = self.writers.get(id) {
                        add(writer.target.writer.app.as_str(), lookup.path.as_path(), queue);
                    }
                }
                QueuedJob::Act(_, FileAction::Append(append)) => {
                    let PendingLines { target, lines, .. } = &*append.pending;
                    add(&lines.app, &target.paths[append.path_index], queue);
                }
                QueuedJob::Act(..) | QueuedJob::Close(_) => {}
            }
        }
        for id in paused {
            let Some(writer) = self.writers.get(&id) else { continue };
            for (used, entry) in self.entries_of(id) {
                let path = &writer.target.paths[used.path_index];
                add(&writer.target.writer.app, path, &entry.queue());
            }
        }
        waits
    }
}
