//! Moves backward and forward through the records of one log, across its archives.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::segment::LogSegment;
use super::{
    AppFilter, AppKey, IndexRecord, LogArchive, LogBatch, LogManifest, LogStream, TimelineQuery,
};
use crate::event::Event;

/// How many of the newest archives are checked for being the file that was opened as current.
const MAX_ARCHIVES_CHECKED: usize = 64;

/// A position between two records of one log.
///
/// The log is a sequence of segments: its archives, oldest first, and then the current file.
pub(super) struct LogCursor {
    manifest: LogManifest,
    /// The names of the selected apps that write to this log, by their keys in the index.
    app_names: Vec<(AppKey, String)>,
    archives: Vec<LogArchive>,
    /// The current file. It is opened at the start, because rotation can give its name to another
    /// file at any time.
    current: Option<LogSegment>,
    /// The segment that the cursor is in: an index into `archives`, or its length for `current`.
    segment_number: usize,
    /// The archive that the cursor is in, if that archive could be opened.
    open_archive: Option<LogSegment>,
    /// The number of the next record within the segment.
    position: u64,
    has_gap: bool,
}

impl LogCursor {
    /// Returns a cursor at the end of the log, or `None` if `query` selects none of its writers.
    pub(super) fn new(manifest: LogManifest, query: &TimelineQuery) -> Option<Self> {
        let mut app_names = Vec::new();
        for writer in manifest.writers() {
            let may_match =
                writer.kind == LogStream::Event || query.interest.may_cover(&writer.app);
            if may_match && !writer.is_copy && query.kinds.contains(&writer.kind) {
                app_names.push((AppKey::of(&writer.app), writer.app.clone()));
            }
        }
        if app_names.is_empty() {
            return None;
        }

        // Open the current file before listing the archives, so that a rotation between the two
        // steps loses nothing. The file then appears twice, and is read only as an archive.
        let current = LogSegment::current(&manifest);
        let archives = manifest.archives();
        let current = current.filter(|segment| !has_been_archived(segment, &archives));

        Some(Self {
            position: current.as_ref().map_or(0, |segment| segment.index.record_count()),
            segment_number: archives.len(),
            manifest,
            app_names,
            archives,
            current,
            open_archive: None,
            has_gap: false,
        })
    }

    pub(super) fn log_path(&self) -> &Path {
        self.manifest.log()
    }

    /// Whether lines were skipped because an archive could not be read.
    pub(super) fn has_gap(&self) -> bool {
        self.has_gap
    }

    fn is_in_archive(&self) -> bool {
        self.segment_number < self.archives.len()
    }

    /// Returns the segment that the cursor is in, or `None` if its file could not be opened.
    fn segment(&mut self) -> Option<&mut LogSegment> {
        if self.is_in_archive() { self.open_archive.as_mut() } else { self.current.as_mut() }
    }

    fn segment_len(&mut self) -> u64 {
        self.segment().map_or(0, |segment| segment.index.record_count())
    }

    fn move_to_segment(&mut self, number: usize) {
        self.segment_number = number;
        self.open_archive =
            self.archives.get(number).and_then(|archive| LogSegment::archived(archive).ok());
    }

    /// Returns the record before the cursor, after moving back past any damaged records and empty
    /// segments. Returns `None` at the start of the log.
    pub(super) fn peek_previous(&mut self) -> Option<IndexRecord> {
        loop {
            if self.position == 0 {
                if self.segment_number == 0 {
                    return None;
                }
                self.move_to_segment(self.segment_number - 1);
                self.position = self.segment_len();
                continue;
            }

            let previous = self.position - 1;
            if let Some(record) = self.segment()?.record(previous) {
                return Some(record);
            }
            self.position = previous;
        }
    }

    /// Returns the record after the cursor, after moving forward past any damaged records and
    /// empty segments. Returns `None` at the end of the log.
    pub(super) fn peek_next(&mut self) -> Option<IndexRecord> {
        loop {
            let position = self.position;
            if position >= self.segment_len() {
                if !self.is_in_archive() {
                    return None;
                }
                self.move_to_segment(self.segment_number + 1);
                self.position = 0;
                if self.is_in_archive() && self.open_archive.is_none() {
                    self.has_gap = true;
                }
                continue;
            }

            if let Some(record) = self.segment()?.record(position) {
                return Some(record);
            }
            self.position += 1;
        }
    }

    /// Moves back over one record, and returns that record.
    pub(super) fn step_back(&mut self) -> Option<IndexRecord> {
        let record = self.peek_previous()?;
        self.position -= 1;
        Some(record)
    }

    /// Moves forward over one record, and returns that record.
    pub(super) fn step_forward(&mut self) -> Option<IndexRecord> {
        let record = self.peek_next()?;
        self.position += 1;
        Some(record)
    }

    /// Reads the lines of a record in the segment that the cursor is in. Returns `None` if `query`
    /// does not select the record, or if its lines cannot be read.
    pub(super) fn read_batch(
        &mut self,
        record: &IndexRecord,
        query: &TimelineQuery,
    ) -> Option<LogBatch> {
        let header = record.origin;
        let is_selected = !record.is_copy
            && query.kinds.contains(&header.kind)
            && query.stamps.contains(&header.stamp)
            && self.may_match(record, &query.interest);
        if !is_selected {
            return None;
        }

        let Ok(bytes) = self.segment()?.read_lines(record) else {
            // `pmr flush` and logrotate truncate the current file on purpose, so only an archive
            // counts as having a gap.
            if self.is_in_archive() {
                self.has_gap = true;
            }
            return None;
        };
        let app = match header.kind {
            LogStream::Event => serde_json::from_slice::<Event>(&bytes).ok()?.app,
            LogStream::Out | LogStream::Err => self.app_name(record.app)?.to_owned(),
        };
        if !query.interest.covers(&app, header.slot) {
            return None;
        }
        Some(LogBatch { app, origin: header, bytes })
    }

    /// Whether `filter` can match the record, as far as that is known without reading its lines.
    fn may_match(&self, record: &IndexRecord, filter: &AppFilter) -> bool {
        if let Some(app) = self.app_name(record.app) {
            return filter.covers(app, record.origin.slot);
        }
        if record.origin.kind != LogStream::Event {
            return false;
        }

        // The events of all apps share one log, whose manifest does not list the apps. Only a
        // filter that names whole apps and nothing else can be decided from the key.
        let names_only_apps = !filter.apps.is_empty() && filter.slots.is_empty();
        !names_only_apps || filter.apps.iter().any(|app| AppKey::of(app) == record.app)
    }

    fn app_name(&self, key: AppKey) -> Option<&str> {
        self.app_names.iter().find(|(known, _)| *known == key).map(|(_, name)| name.as_str())
    }
}

/// Whether rotation has made `segment` one of `archives` since the segment was opened.
fn has_been_archived(segment: &LogSegment, archives: &[LogArchive]) -> bool {
    let Ok(inode) = segment.index.inode() else { return false };
    let mut newest = archives.iter().rev().take(MAX_ARCHIVES_CHECKED);
    newest.any(|archive| archive.index.metadata().is_ok_and(|metadata| metadata.ino() == inode))
}
