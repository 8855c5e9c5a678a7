//! Passes the transports' queues from one daemon to the next.
//!
//! Small backlogs are in the journal record. The others are *omitted* from it and written to a file
//! in memory. The record counts an omitted backlog as dropped, and the next daemon undoes that once
//! it has read the backlog. Whatever goes wrong in between, no record vanishes without a count.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek, Write};
use std::mem;

use serde::{Deserialize, Serialize};

use super::backlog::RecordBacklog;
use crate::sys::memory_file;

/// The most that all backlogs in the journal record hold together.
const MAX_RECORDED_BYTES: usize = 2 << 20;

/// The app and the name of a transport. It is stored as a pair.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "(Option<String>, String)", into = "(Option<String>, String)")]
pub(super) struct TransportId {
    /// `None` for a daemon-wide transport.
    pub(super) app: Option<String>,
    /// The part of the transport's URL that may be shown.
    pub(super) name: String,
}

impl From<(Option<String>, String)> for TransportId {
    fn from((app, name): (Option<String>, String)) -> Self {
        Self { app, name }
    }
}

impl From<TransportId> for (Option<String>, String) {
    fn from(id: TransportId) -> Self {
        (id.app, id.name)
    }
}

/// Records that did not fit in the queue, and that no notice has counted yet. It is stored as a
/// pair.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "(u64, String)", into = "(u64, String)")]
pub(super) struct UnreportedDrops {
    pub(super) count: u64,
    /// The app whose records were dropped last.
    pub(super) app: String,
}

impl From<(u64, String)> for UnreportedDrops {
    fn from((count, app): (u64, String)) -> Self {
        Self { count, app }
    }
}

impl From<UnreportedDrops> for (u64, String) {
    fn from(drops: UnreportedDrops) -> Self {
        (drops.count, drops.app)
    }
}

/// The contents and the counts of a queue, which one daemon hands over to the next.
#[derive(Serialize, Deserialize)]
pub(in crate::logs) struct UnsentQueue {
    #[serde(rename = "owner")]
    pub(super) id: TransportId,
    /// Tells transports with the same app and name apart. Release 0.2 does not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) target_key: Option<String>,
    pub(super) backlog: RecordBacklog,
    /// How many records were taken out of `backlog`. Both counts of drops include them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) omitted: Option<u64>,
    pub(super) sent: u64,
    pub(super) dropped: u64,
    #[serde(rename = "untold")]
    pub(super) unreported_drops: UnreportedDrops,
}

impl UnsentQueue {
    fn omit_backlog(&mut self) -> RecordBacklog {
        let count = self.backlog.record_count() as u64;
        self.omitted = Some(count);
        self.dropped += count;
        self.unreported_drops.count += count;
        if let Some(app) = self.backlog.last_app() {
            app.clone_into(&mut self.unreported_drops.app);
        }
        mem::take(&mut self.backlog)
    }

    fn restore_backlog(&mut self, backlog: RecordBacklog) {
        let count = self.omitted.take().unwrap_or(0);
        self.dropped = self.dropped.saturating_sub(count);
        self.unreported_drops.count = self.unreported_drops.count.saturating_sub(count);
        self.backlog = backlog;
    }

    fn loss(&self, count: u64, cause: &str) -> HandOverLoss {
        let name = &self.id.name;
        let message = format!("{count} records for {name} were lost in the hand-over, {cause}");
        HandOverLoss { app: self.id.app.clone(), message }
    }
}

/// The backlogs that are too large for the journal, in the order of their queues.
pub(in crate::logs) struct OmittedBacklogs(Vec<RecordBacklog>);

impl OmittedBacklogs {
    /// Returns `None` if all backlogs can stay in their queues.
    pub(in crate::logs) fn take_from(queues: &mut [UnsentQueue]) -> Option<Self> {
        let mut omitted = Vec::new();
        let mut free_bytes = MAX_RECORDED_BYTES;
        for queue in queues {
            match free_bytes.checked_sub(queue.backlog.memory_bytes()) {
                Some(remaining) => free_bytes = remaining,
                None => omitted.push(queue.omit_backlog()),
            }
        }
        (!omitted.is_empty()).then_some(Self(omitted))
    }

    /// Moves the backlogs to a new file in memory. Each is freed as soon as it is written.
    pub(in crate::logs) fn into_file(self) -> io::Result<File> {
        let file = memory_file("pmr backlogs")?;
        let mut output = BufWriter::new(&file);
        for backlog in self.0 {
            backlog.write_to(&mut output)?;
        }
        output.flush()?;
        drop(output);
        Ok(file)
    }
}

/// Output that the previous daemon had, and that will not be delivered.
pub(in crate::logs) struct HandOverLoss {
    pub(in crate::logs) app: Option<String>,
    pub(in crate::logs) message: String,
}

/// The queues that the previous daemon left, until their transports start again.
#[derive(Default)]
pub(in crate::logs) struct InheritedQueues {
    queues: Vec<UnsentQueue>,
    losses: Vec<HandOverLoss>,
}

impl InheritedQueues {
    /// Reads the omitted backlogs from `backlog_file`.
    pub(in crate::logs) fn new(mut queues: Vec<UnsentQueue>, backlog_file: Option<&File>) -> Self {
        let mut input = backlog_file.and_then(|mut file| {
            file.rewind().ok()?;
            Some(BufReader::new(file))
        });

        let mut losses = Vec::new();
        for queue in &mut queues {
            let Some(count) = queue.omitted else { continue };
            if let Some(Ok(backlog)) = input.as_mut().map(RecordBacklog::read_from) {
                queue.restore_backlog(backlog);
            } else {
                // After an error it is not known where the next backlog begins.
                input = None;
                losses.push(queue.loss(count, "because the last daemon could not store them"));
            }
        }
        Self { queues, losses }
    }

    /// Takes the queue of a transport. Queues of release 0.2 that have the same name are given out
    /// in the order in which their transports were started.
    pub(super) fn take(&mut self, id: &TransportId, target_key: &str) -> Option<UnsentQueue> {
        let position = self.queues.iter().position(|queue| {
            queue.id == *id && queue.target_key.as_ref().is_none_or(|key| key == target_key)
        })?;
        Some(self.queues.remove(position))
    }

    /// Keeps the queue of a transport that could not start, for another attempt or for the count.
    pub(super) fn put_back(&mut self, queue: UnsentQueue) {
        self.queues.push(queue);
    }

    /// Gives up on the queues that no transport has taken, and returns everything that is lost.
    pub(super) fn into_losses(self) -> Vec<HandOverLoss> {
        let unclaimed = self.queues.iter().filter_map(|queue| {
            let count = queue.backlog.record_count() as u64;
            (count > 0).then(|| queue.loss(count, "because that transport is not running"))
        });
        self.losses.into_iter().chain(unclaimed).collect()
    }
}

#[cfg(test)]
mod tests {
    use pmr_core::logs::LogStream;

    use super::super::backlog::BacklogEntry;
    use super::super::record::{RecordOrigin, TransportRecord};
    use super::*;

    fn id() -> TransportId {
        TransportId { app: Some("web".into()), name: "command:ship".into() }
    }

    fn queue(target_key: Option<&str>, lines: usize) -> UnsentQueue {
        let origin = RecordOrigin { app: "web", slot: None, instance: None, pid: None, stamp: 0 };
        let base = TransportRecord::for_output(origin, LogStream::Out);
        let mut backlog = RecordBacklog::default();
        backlog.push(BacklogEntry::lines(base, b"a line\n".repeat(lines)));
        UnsentQueue {
            id: id(),
            target_key: target_key.map(str::to_owned),
            backlog,
            omitted: None,
            sent: 0,
            dropped: 1,
            unreported_drops: UnreportedDrops::default(),
        }
    }

    fn take_counts(inherited: &mut InheritedQueues, target_key: &str) -> Option<(usize, u64)> {
        inherited.take(&id(), target_key).map(|queue| (queue.backlog.record_count(), queue.dropped))
    }

    #[test]
    fn queues_without_a_key_go_to_the_transports_of_that_name_in_order() {
        let mut inherited = InheritedQueues::new(vec![queue(None, 1), queue(None, 2)], None);
        assert_eq!(take_counts(&mut inherited, "a"), Some((1, 1)));
        assert_eq!(take_counts(&mut inherited, "b"), Some((2, 1)));
        assert!(inherited.into_losses().is_empty());
    }

    #[test]
    fn a_queue_that_no_transport_takes_is_reported() {
        let mut inherited = InheritedQueues::new(vec![queue(Some("a"), 3)], None);
        assert_eq!(take_counts(&mut inherited, "b"), None);
        assert!(inherited.into_losses()[0].message.starts_with("3 records for command:ship"));
    }

    #[test]
    fn an_omitted_backlog_is_restored_or_counted() {
        for has_file in [true, false] {
            let mut queues = vec![queue(Some("large"), 400_000), queue(Some("small"), 2)];
            let file = OmittedBacklogs::take_from(&mut queues).unwrap().into_file().unwrap();
            let mut inherited = InheritedQueues::new(queues, has_file.then_some(&file));

            let expected = if has_file { (400_000, 1) } else { (0, 400_001) };
            assert_eq!(take_counts(&mut inherited, "small"), Some((2, 1)));
            assert_eq!(take_counts(&mut inherited, "large"), Some(expected));
            assert_eq!(inherited.into_losses().is_empty(), has_file);
        }
    }
}
