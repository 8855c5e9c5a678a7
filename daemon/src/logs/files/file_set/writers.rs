//! Adds and removes the writers of log files, and queues their lines.
//!
//! A writer is one pipe of a worker, the events, or one batch of a `file:` transport. Its paths are
//! resolved first, each by a job of its own. Lines that come meanwhile are held in the writer.

use std::mem;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use jiff::tz::TimeZone;
use pmr_core::logs::{LogStream, WriterInfo};
use pmr_core::plan::UserIdentity;
use pmr_core::spec::Settings;
use tokio::sync::Semaphore;

use super::jobs::QueuedJob;
use super::waiting::reserve_room;
use super::{FileEntry, FileId, LogFileSet};
use crate::logs::files::job::{FileAction, OpenRequest, PathLookup, QueuedAppend, ResolvedPath};
use crate::logs::files::job_queues::QueueKey;
use crate::logs::files::log_file::LogFile;
use crate::logs::files::paths::names_descriptor;
use crate::logs::files::pending::{FileSelection, LogLines, PendingLines, WriterTarget};
use crate::logs::files::rotation::RotationPolicy;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::logs) struct WriterId(u64);

pub(super) struct LogWriter {
    pub(super) target: Arc<WriterTarget>,
    rotation: RotationPolicy,
    /// Has one permit for each byte of the app's lines that may still wait.
    pub(super) room: Arc<Semaphore>,
    /// The result for each path, until all of them are resolved. Empty afterwards.
    resolved: Vec<Option<ResolvedPath>>,
    /// The lines that came before all paths were resolved.
    pub(super) held: Vec<Arc<PendingLines>>,
    pub(super) files: Vec<FileUse>,
    /// Whether the writer continues a line that the previous daemon left unfinished.
    is_mid_line: bool,
    /// Whether the writer stays only until its held lines are queued.
    is_removed: bool,
}

impl LogWriter {
    pub(super) fn is_resolving(&self) -> bool {
        !self.resolved.is_empty()
    }
}

/// One writer's use of one file.
#[derive(Clone)]
pub(super) struct FileUse {
    pub(super) file: FileId,
    /// The index of the file among the writer's paths.
    pub(super) path_index: usize,
    /// Whether the timeline reads this writer's lines from another file.
    is_copy: bool,
    user: Option<UserIdentity>,
}

impl LogFileSet {
    /// Adds a writer, and queues the opening of its files. `is_mid_line` says that it continues a
    /// line that the previous daemon left unfinished.
    pub(in crate::logs) fn add_writer(
        &mut self,
        target: WriterTarget,
        is_mid_line: bool,
    ) -> WriterId {
        let id = WriterId(self.next_serial());
        let rotation = rotation_for(&target, &self.defaults);
        let app_user = target.owner.as_ref().and_then(|owner| owner.plan.command.identity.as_ref());

        for (index, path) in target.paths.iter().enumerate() {
            let lookup = Box::new(PathLookup {
                path: path.clone(),
                app_user: app_user.cloned(),
                rotation: rotation.clone(),
                home: self.home.clone(),
                archiver: self.archiver.clone(),
            });
            self.jobs.push(QueueKey::Path(path.clone()), QueuedJob::Resolve(id, index, lookup));
        }

        let writer = LogWriter {
            rotation,
            room: self.limits.room_of(&target.writer.app),
            resolved: target.paths.iter().map(|_| None).collect(),
            target: Arc::new(target),
            held: Vec::new(),
            files: Vec::new(),
            is_mid_line,
            is_removed: false,
        };
        self.writers.insert(id, writer);
        id
    }

    /// Removes a writer. The lines that it has been given are still written.
    pub(in crate::logs) fn remove_writer(&mut self, id: WriterId) {
        if let Some(writer) = self.writers.get_mut(&id).filter(|writer| !writer.held.is_empty()) {
            writer.is_removed = true;
            return;
        }
        let Some(writer) = self.writers.remove(&id) else { return };

        // Without this, an app that restarts again and again would fill a stuck path's queue.
        if writer.is_resolving() {
            let is_own = |job: &QueuedJob| matches!(job, QueuedJob::Resolve(of, ..) if *of == id);
            for path in &writer.target.paths {
                self.jobs.cancel(&QueueKey::Path(path.clone()), is_own);
            }
        }
        for used in &writer.files {
            if let Some(entry) = self.files.get_mut(&used.file) {
                entry.writer_count -= 1;
            }
        }
    }

    pub(super) fn handle_resolved_path(&mut self, id: WriterId, index: usize, path: ResolvedPath) {
        let Some(writer) = self.writers.get_mut(&id) else { return };
        writer.resolved[index] = Some(path);
        if writer.resolved.iter().any(Option::is_none) {
            return;
        }

        let resolved = mem::take(&mut writer.resolved);
        let held = mem::take(&mut writer.held);
        let (target, is_removed) = (writer.target.clone(), writer.is_removed);
        let files = self.use_files(&target, resolved.into_iter().flatten());
        if let Some(writer) = self.writers.get_mut(&id) {
            writer.files = files;
        }

        self.queue_opening(id);
        for pending in held {
            self.queue_lines(id, pending);
        }
        if is_removed {
            self.remove_writer(id);
        }
    }

    /// Counts a new writer among the writers of its files, and leaves out the paths that would make
    /// it write a line twice to one place.
    fn use_files(
        &mut self,
        target: &WriterTarget,
        resolved: impl Iterator<Item = ResolvedPath>,
    ) -> Vec<FileUse> {
        let mut files: Vec<FileUse> = Vec::new();
        let mut is_copy = target.writer.is_copy;
        let mut has_descriptor = false;

        for (path_index, ResolvedPath { file, user, device, is_stream }) in resolved.enumerate() {
            // An app that names `/dev/stdout` or the like as its log is already on the console.
            if has_descriptor && target.is_console(path_index) {
                continue;
            }
            has_descriptor |= names_descriptor(file.path());

            let id = self.find_or_insert(file, device);
            if files.iter().all(|used| used.file != id)
                && let Some(entry) = self.files.get_mut(&id)
            {
                entry.writer_count += 1;
                files.push(FileUse { file: id, path_index, is_copy, user });
                // The timeline reads the lines from the first regular file.
                is_copy |= !is_stream;
            }
        }
        files
    }

    /// Returns the entry that has the path of `file`. If there is none, `file` becomes that entry.
    fn find_or_insert(&mut self, mut file: Box<LogFile>, device: u64) -> FileId {
        let path = file.path().to_owned();
        if let Some(&id) = self.file_ids.get(&path) {
            return id;
        }

        if let Some(marker) = self.markers.get(&path) {
            self.status.set_write_error(&marker.app, &path, &marker.failure.message(&path));
            file.pending_marker = Some(marker.clone());
        }
        let id = FileId(self.next_serial());
        self.file_ids.insert(path.clone(), id);
        let entry = FileEntry {
            path,
            file: Some(file),
            device,
            stream: None,
            writer_count: 0,
            job_count: 0,
            last_stamp: 0,
        };
        self.files.insert(id, entry);
        id
    }

    /// Queues the opening, or reopening, of a writer's files with its rotation policy.
    fn queue_opening(&mut self, id: WriterId) {
        let Some(writer) = self.writers.get_mut(&id).filter(|writer| !writer.is_resolving()) else {
            return;
        };
        let continued_by = mem::take(&mut writer.is_mid_line).then(|| writer.target.author());
        let (target, rotation) = (writer.target.clone(), writer.rotation.clone());

        for used in writer.files.clone() {
            let path = self.files.get(&used.file).map(|entry| &entry.path);
            let backlogs =
                self.inherited_backlogs.extract_if(.., |(stream, _)| Some(&*stream) == path);
            let request = OpenRequest {
                writer: WriterInfo { is_copy: used.is_copy, ..target.writer.clone() },
                rotation: rotation.clone().with_user(used.user),
                continued_by,
                inherited_backlog: backlogs.flat_map(|(_, bytes)| bytes).collect(),
            };
            self.queue_action(used.file, FileAction::Open(Box::new(request)));
        }
    }

    /// Sets the defaults for rotation. They apply to the files that are opened from now on.
    pub(in crate::logs) fn set_defaults(&mut self, config: Settings) {
        self.defaults = config;
    }

    /// Queues the reopening of every writer's files.
    pub(in crate::logs) fn reopen_all(&mut self) {
        for writer in self.writers.values_mut() {
            writer.rotation = rotation_for(&writer.target, &self.defaults);
        }
        for id in self.writers.keys().copied().collect::<Vec<_>>() {
            self.queue_opening(id);
        }
    }

    /// Queues lines for a writer's files. If too many of the app's lines are waiting for a disk,
    /// these are dropped and counted.
    pub(in crate::logs) fn append(&mut self, id: WriterId, lines: LogLines) {
        let serial = self.next_serial();
        let Some(pending) = self.new_pending(id, serial, lines) else { return };
        if pending.permit.is_none() && self.is_waiting_for_disk(id) {
            self.count_overflow(&pending);
        } else {
            self.queue_lines(id, Arc::new(pending));
        }
    }

    /// Writes lines that have no writer of their own. They are never dropped for lack of room.
    pub(in crate::logs) fn append_once(&mut self, target: WriterTarget, lines: LogLines) {
        let serial = self.next_serial();
        self.append_once_as(serial, target, lines);
    }

    pub(super) fn append_once_as(
        &mut self,
        serial: u64,
        target: WriterTarget,
        lines: LogLines,
    ) -> Option<Arc<PendingLines>> {
        let id = self.add_writer(target, lines.header.continues);
        let pending = Arc::new(self.new_pending(id, serial, lines)?);
        self.queue_lines(id, pending.clone());
        self.remove_writer(id);
        Some(pending)
    }

    fn new_pending(&self, id: WriterId, serial: u64, lines: LogLines) -> Option<PendingLines> {
        let writer = self.writers.get(&id)?;
        Some(PendingLines {
            serial,
            target: writer.target.clone(),
            permit: reserve_room(&writer.room, lines.bytes.len()),
            lines,
            dropped_lines: AtomicU64::new(0),
            record: OnceLock::new(),
        })
    }

    fn queue_lines(&mut self, id: WriterId, pending: Arc<PendingLines>) {
        let Some(writer) = self.writers.get_mut(&id) else { return };
        if writer.is_resolving() {
            writer.held.push(pending);
            return;
        }

        for &FileUse { file, path_index, is_copy, .. } in &writer.files {
            if writer.target.selects(path_index, pending.lines.selection)
                && let Some(entry) = self.files.get_mut(&file)
            {
                // Held lines may be older than another writer's, and an index must stay in order.
                let stamp = entry.last_stamp.max(pending.lines.header.stamp);
                entry.last_stamp = stamp;
                entry.job_count += 1;
                let append = QueuedAppend { pending: pending.clone(), path_index, is_copy, stamp };
                self.jobs.push(entry.queue(), QueuedJob::Act(file, FileAction::Append(append)));
            }
        }
    }

    /// Whether a writer's lines would have to wait, for a disk or for the reader of a stream.
    pub(in crate::logs) fn is_blocked(&self, id: WriterId) -> bool {
        let has_backlog = |entry: &FileEntry| entry.stream.is_some() && !entry.has_caught_up();
        self.is_waiting_for_disk(id) || self.entries_of(id).any(|(_, entry)| has_backlog(entry))
    }

    fn is_waiting_for_disk(&self, id: WriterId) -> bool {
        if self.jobs.is_empty() {
            return false;
        }
        let is_busy = |entry: &FileEntry| self.jobs.running_since(&entry.queue()).is_some();
        self.writers.get(&id).is_some_and(LogWriter::is_resolving)
            || self.entries_of(id).any(|(_, entry)| is_busy(entry))
    }

    /// Whether nothing else writes to the files that would get the start of an unfinished line.
    pub(in crate::logs) fn can_write_early(&self, id: WriterId) -> bool {
        let Some(writer) = self.writers.get(&id) else { return false };
        !writer.is_resolving()
            && self.entries_of(id).all(|(used, entry)| {
                entry.writer_count == 1
                    || !writer.target.selects(used.path_index, FileSelection::TakingParts)
            })
    }

    pub(super) fn entries_of(&self, id: WriterId) -> impl Iterator<Item = (&FileUse, &FileEntry)> {
        let files = self.writers.get(&id).into_iter().flat_map(|writer| &writer.files);
        files.filter_map(|used| Some((used, self.files.get(&used.file)?)))
    }
}

fn rotation_for(target: &WriterTarget, defaults: &Settings) -> RotationPolicy {
    match &target.owner {
        Some(owner) => {
            let mut settings = defaults.clone();
            settings.overlay(owner.spec.settings.clone());
            RotationPolicy::new(&owner.spec.name, &settings, || owner.plan.env.time_zone())
        }
        None if target.writer.kind == LogStream::Event => RotationPolicy::for_own_logs(),
        None => RotationPolicy::new("", defaults, TimeZone::system),
    }
}
