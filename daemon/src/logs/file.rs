//! The one writer of a log file: it appends, indexes, rotates, and accounts for what it cannot write.

use std::os::unix::fs::{FileExt, MetadataExt, fchown};
use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{fs, io};

use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use pmr_core::logs::{
    AppKey, BatchHeader, DateFormat, FileIdentity, IndexRecord, JsonLine, LineFormat, LogIndex,
    LogManifest, WriterInfo, {self},
};
use pmr_core::plan::UserIdentity;
use pmr_core::spec::{Schedule, Settings};
use pmr_core::store::home::Home;
use serde::{Deserialize, Serialize};

use super::archivist::{Archiver, Retention};
use super::open::Open;
use super::pipe::READ;
use crate::support::clock;
use crate::sys::fs_credentials::FsCredentialsGuard;

const ARCHIVE_DATE: &str = "%Y-%m-%d_%H-%M-%S-%3f";
/// How much the timeline takes of what others wrote to the file.
const ADOPTED: u64 = 1 << 20;
/// How far past its limit a file may grow while it waits for the end of a line.
const LONGEST_OVERRUN: u64 = 64 << 20;

#[derive(Clone)]
pub(super) struct Rotation {
    schedule: Option<(Schedule, TimeZone)>,
    retention: Retention,
}

impl Rotation {
    pub(super) fn new(app: &str, settings: &Settings, zone: impl FnOnce() -> TimeZone) -> Self {
        let max_total = settings.log_max_total.map(|total| total.0).filter(|&total| total > 0);
        let max_size = Some(settings.log_max_size().0).filter(|&size| size > 0);
        // The budget is kept by deleting archives, so it must leave room for some.
        let max_size = max_size.into_iter().chain(max_total.map(|total| total.div_ceil(4))).min();
        let (keep, compress) = (settings.log_retain() as usize, settings.log_compress());
        Self {
            schedule: settings.log_rotate.clone().map(|schedule| (schedule, zone())),
            retention: Retention {
                writer: None,
                keep,
                compress,
                max_size: max_size.unwrap_or(u64::MAX),
                max_total: max_total.map(|total| (AppKey::of(app), total)),
            },
        }
    }

    pub(super) fn written_by(mut self, writer: Option<UserIdentity>) -> Self {
        self.retention.writer = writer;
        self
    }

    pub(super) fn writer(&self) -> Option<&UserIdentity> {
        self.retention.writer.as_ref()
    }

    fn next_after(&self, moment: Timestamp) -> Option<Timestamp> {
        self.schedule.as_ref().and_then(|(schedule, zone)| schedule.next_after(moment, zone))
    }
}

/// Who is writing, and what.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    /// Tells one pipe from another, so that neither continues the other's line.
    pub(super) author: u64,
    pub(super) app: &'a str,
    pub(super) origin: BatchHeader,
    pub(super) is_copy: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Loss {
    pub(super) lines: u64,
    pub(super) reason: String,
}

impl Loss {
    pub(super) fn cause(&self, file: &Path) -> String {
        format!("cannot write {}: {}", file.display(), self.reason)
    }
}

/// Lines that were dropped and are not yet marked in the file, and whose they were.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Debt {
    pub(super) loss: Loss,
    pub(super) app: String,
    origin: BatchHeader,
}

pub(super) struct LogFile {
    ledger: LogManifest,
    ledger_is_stored: bool,
    rotation: Rotation,
    archivist: Archiver,
    open: Option<Open>,
    pub(super) debt: Option<Debt>,
    /// After a failed rotation, the size at which to try again.
    retry_rotation_at: u64,
    last_archive: Timestamp,
    /// When the file was last found as it was left.
    checked_at: Instant,
}

impl LogFile {
    pub(super) fn new(home: &Home, path: &Path, rotation: Rotation, archivist: Archiver) -> Self {
        let ledger = LogManifest::of(home, path);
        let ledger_is_stored = ledger.is_stored();
        // Names must go on rising even if the clock has been set back, or the newest would go first.
        let newest = ledger
            .archives()
            .pop()
            .and_then(|archive| civil::DateTime::strptime(ARCHIVE_DATE, archive.date).ok());
        let last_archive =
            newest.and_then(|date| TimeZone::UTC.to_timestamp(date).ok()).unwrap_or_default();
        let debt = None;
        Self {
            ledger,
            ledger_is_stored,
            rotation,
            archivist,
            open: None,
            debt,
            retry_rotation_at: 0,
            last_archive,
            checked_at: Instant::now(),
        }
    }

    pub(super) fn writer(&self) -> Option<UserIdentity> {
        self.rotation.writer().cloned()
    }

    pub(super) fn path(&self) -> &Path {
        self.ledger.log()
    }

    /// Opens the file afresh for a new writer, whose settings apply from now on.
    pub(super) fn admit(&mut self, writer: &WriterInfo, rotation: Rotation) -> io::Result<()> {
        let is_changed = rotation.retention != self.rotation.retention;
        self.rotation = rotation;
        if self.ledger_is_stored && (is_changed || self.open.is_none()) {
            self.archivist.tidy(&self.ledger, &self.rotation.retention);
        }
        self.ledger_is_stored &= !self.ledger.add_writer(writer);
        self.reopen()?;
        self.index_up_to_date(clock::wall_micros());
        Ok(())
    }

    fn reopen(&mut self) -> io::Result<()> {
        if self.is_backed_up() {
            return Ok(());
        }
        let old = self.open.take();
        let mut open = Open::new(&self.ledger, self.rotation.writer())?;
        if let Some(old) = old.filter(|old| (old.identity, old.size) == (open.identity, open.size))
        {
            open.unfinished_by = old.unfinished_by;
        }
        // A time that passed while nobody wrote counts too.
        let written =
            open.file.metadata()?.modified().ok().and_then(|time| Timestamp::try_from(time).ok());
        open.rotate_at = self
            .rotation
            .next_after(written.filter(|_| open.size > 0).unwrap_or_else(Timestamp::now));
        self.open = Some(open);
        Ok(())
    }

    /// Lets go of the file if some other tool has moved, removed or changed it.
    fn check(&mut self) -> io::Result<()> {
        let is_as_left = |open: &Open| match (open.identity, fs::metadata(self.path())) {
            (Some(identity), Ok(found)) => identity == (&found).into() && found.len() == open.size,
            (identity, _) => identity.is_none(),
        };
        if self.open.as_ref().is_some_and(is_as_left) { Ok(()) } else { self.reopen() }
    }

    pub(super) fn append(&mut self, entry: Entry, mut lines: &[u8]) -> Result<(), Loss> {
        let Err(error) =
            self.pay_debt(entry.origin.stamp).and_then(|()| self.write(entry, &mut lines))
        else {
            return Ok(());
        };
        let (lines, reason) = (logs::count_lines(lines), error.to_string());
        let owed = self.debt.take().map_or(0, |debt| debt.loss.lines);
        self.debt = Some(Debt {
            loss: Loss { lines: owed + lines, reason: reason.clone() },
            app: entry.app.to_owned(),
            origin: entry.origin,
        });
        Err(Loss { lines, reason })
    }

    /// Whether it is a stream whose reader is behind.
    pub(super) fn is_backed_up(&self) -> bool {
        self.open.as_ref().is_some_and(|open| !open.backlog.is_empty())
    }

    /// What a stream has not taken yet.
    pub(super) fn backlog(&mut self) -> Option<&mut Vec<u8>> {
        self.open.as_mut().filter(|open| open.identity.is_none()).map(|open| &mut open.backlog)
    }

    pub(super) fn stream(&self) -> Option<&fs::File> {
        self.open.as_ref().filter(|open| open.identity.is_none()).map(|open| &open.file)
    }

    /// Lets `author` finish the line that a daemon before has left unfinished.
    pub(super) fn resume_line(&mut self, author: u64) {
        let unfinished_by = self.open.as_mut().and_then(|open| open.unfinished_by.as_mut());
        unfinished_by.into_iter().filter(|by| **by == 0).for_each(|by| *by = author);
    }

    fn pay_debt(&mut self, stamp: u64) -> io::Result<()> {
        let Some(Debt { loss: Loss { lines, reason }, app, origin }) = &self.debt else {
            return Ok(());
        };
        let text = format!("[pmr] {lines} lines were dropped here: {reason}");
        let (app, mut origin, mut mark) =
            (app.clone(), BatchHeader { stamp, continues: false, ..*origin }, Vec::new());
        if origin.form == LineFormat::Json {
            JsonLine::new(text.as_bytes(), &DateFormat::iso(stamp), &app, &origin)
                .append_to(&mut mark);
        } else {
            (origin.form, mark) = (LineFormat::Raw, format!("{text}\n").into_bytes());
        }
        let is_copy = self.ledger.writers().iter().all(|writer| writer.is_copy);
        self.write(Entry { author: u64::MAX, app: &app, origin, is_copy }, &mut mark.as_slice())?;
        self.debt = None;
        Ok(())
    }

    /// Does what is due by the clock, and returns how long until something is again.
    pub(super) fn do_chores(&mut self, stamp: u64) -> Option<Duration> {
        if let Some(open) = self.open.as_mut().filter(|open| !open.backlog.is_empty()) {
            let before = open.backlog.len();
            if open.pass_on().is_err() {
                // The next write finds the same fault, and reports it.
                open.backlog.clear();
            }
            return Some(Duration::from_millis(if open.backlog.len() < before { 1 } else { 20 }));
        }
        if self.pay_debt(stamp).is_err() {
            return Some(Duration::from_secs(1));
        }
        if self.open.as_ref()?.is_due() && self.check().is_ok() {
            self.rotate_unless_mid_line();
        }
        let wait = Timestamp::now().duration_until(self.open.as_ref()?.rotate_at?);
        // One that is overdue waits for the end of a line. And the clock may be set meanwhile.
        Some(
            Duration::try_from(wait).unwrap_or(Duration::from_secs(1)).min(Duration::from_secs(60)),
        )
    }

    /// Leaves in `lines` what it could not write.
    fn write(&mut self, mut entry: Entry, lines: &mut &[u8]) -> io::Result<()> {
        // In a flood, a look before each write would cost a twentieth of the time.
        if self.open.is_none()
            || lines.len() < READ / 2
            || self.checked_at.elapsed() > Duration::from_millis(1)
        {
            self.check()?;
            self.checked_at = Instant::now();
        }
        let max_size = self.rotation.retention.max_size;
        while !lines.is_empty() {
            let open = self.open.as_mut().ok_or(io::ErrorKind::NotFound)?;
            if open.unfinished_by.is_some_and(|author| author != entry.author) {
                open.write(&mut b"\n".as_slice(), entry.author)?;
                open.indexed += u64::from(open.indexed + 1 == open.size);
            }
            let room = open.identity.map_or(u64::MAX, |_| {
                max_size.max(self.retry_rotation_at).saturating_sub(open.size)
            });
            let fitting = match lines.get(..room as usize) {
                Some(start) if start.len() < lines.len() => {
                    memchr::memrchr(b'\n', start).map_or(0, |last| last + 1)
                }
                _ => lines.len(),
            };
            let index_is_full =
                open.index.as_ref().is_some_and(|index| index.size() >= max_size.max(1 << 20));
            let is_due = fitting == 0 || index_is_full || open.is_due();
            if is_due && self.rotate_unless_mid_line() {
                continue;
            }

            let first_line = || logs::lines(lines).next().map_or(0, <[u8]>::len);
            let length = if fitting > 0 { fitting } else { first_line() };
            self.index_up_to_date(entry.origin.stamp);
            let open = self.open.as_mut().ok_or(io::ErrorKind::NotFound)?;
            let (offset, mut part) = (open.size, &lines[..length]);
            let result = open.write(&mut part, entry.author);
            *lines = &lines[length - part.len()..];
            self.record(entry, offset);
            result?;
            entry.origin.continues = false;
        }
        Ok(())
    }

    /// Indexes the file from `offset` on. If that fails, a later call adopts what was left out.
    fn record(&mut self, entry: Entry, offset: u64) {
        if self.ensure_index().is_ok()
            && let Some(Open { index: Some(index), size, indexed, .. }) = &mut self.open
            && *size > offset
        {
            let Entry { origin, is_copy, .. } = entry;
            let record = IndexRecord {
                origin,
                app: AppKey::of(entry.app),
                is_copy,
                offset,
                length: (*size - offset) as u32,
            };
            if index.push(&record).is_ok() {
                *indexed = *size;
            }
        }
    }

    /// Made at the first write, so that a quiet app costs no ledger.
    fn ensure_index(&mut self) -> io::Result<()> {
        let Some(open @ Open { identity: Some(_), .. }) = &mut self.open else { return Ok(()) };
        if !self.ledger_is_stored || (open.index.is_none() && !self.ledger.is_stored()) {
            self.ledger.store()?;
            self.ledger_is_stored = true;
        }
        if let (None, Some(identity)) = (&open.index, open.identity) {
            open.index = Some(LogIndex::create(&self.ledger.current_index(), identity)?);
        }
        Ok(())
    }

    /// Takes into the timeline the end of what is in the file and not in the index: what another
    /// supervisor wrote, or pmr did just before a crash.
    fn index_up_to_date(&mut self, now: u64) {
        let Some(open) =
            self.open.as_ref().filter(|open| open.identity.is_some() && open.indexed < open.size)
        else {
            return;
        };
        let start = open.indexed.max(open.size.saturating_sub(ADOPTED));
        let mut text = vec![0; (open.size - start) as usize];
        let (Ok(()), Some(writer)) =
            (open.file.read_exact_at(&mut text, start), self.ledger.writers().last().cloned())
        else {
            return;
        };
        let begins_mid_line = start > open.indexed || text.starts_with(b"\n");
        let skipped =
            memchr::memchr(b'\n', &text).filter(|_| begins_mid_line).map_or(0, |at| at + 1);
        let written = open.file.metadata().and_then(|file| file.modified()).ok();
        let written =
            written.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
        let previous =
            open.index.as_ref().and_then(LogIndex::last).map_or(0, |last| last.origin.stamp);
        let stamp = (written.as_micros() as u64).min(now).max(previous);
        let origin = BatchHeader::raw(stamp, writer.kind);
        self.record(
            Entry { author: 0, app: &writer.app, origin, is_copy: writer.is_copy },
            start + skipped as u64,
        );
    }

    /// Returns whether the file is now a new one.
    fn rotate_unless_mid_line(&mut self) -> bool {
        let Some(open) = &mut self.open else { return false };
        let max_size = self.rotation.retention.max_size;
        if open.unfinished_by.is_some() && open.size < max_size.saturating_add(LONGEST_OVERRUN) {
            return false;
        }
        open.rotate_at = self.rotation.next_after(Timestamp::now());
        let size = open.size;
        if size == 0 || open.identity.is_none() || size < self.retry_rotation_at {
            return false;
        }
        let result = self.rotate();
        self.retry_rotation_at = if result.is_ok() { 0 } else { size + max_size.min(1 << 20) };
        result
            .inspect_err(|error| tracing::warn!("cannot rotate {}: {error}", self.path().display()))
            .is_ok()
    }

    fn rotate(&mut self) -> io::Result<()> {
        // Without its index an archive would not be known as ours, and never be deleted.
        self.ensure_index()?;
        self.index_up_to_date(clock::wall_micros());
        let archive = loop {
            let next = self
                .last_archive
                .checked_add(Duration::from_millis(1))
                .map_err(io::Error::other)?;
            self.last_archive = next.max(Timestamp::now());
            let archive = self.ledger.archive(self.last_archive.strftime(ARCHIVE_DATE).to_string());
            if [&archive.index, &archive.plain, &archive.compressed]
                .iter()
                .all(|path| !path.exists())
            {
                break archive;
            }
        };
        let found = fs::symlink_metadata(self.path())?;
        if self.open.as_ref().and_then(|open| open.identity) != Some(FileIdentity::from(&found)) {
            return Err(io::Error::other("that name is not the file that was written to"));
        }
        let rights = FsCredentialsGuard::switch_to(self.rotation.writer());
        fs::rename(self.path(), &archive.plain)?;
        drop(rights);
        self.open = None;
        let sealed = fs::rename(self.ledger.current_index(), &archive.index);
        self.archivist.tidy(&self.ledger, &self.rotation.retention);
        self.reopen()?;
        if let Some(Open { file, .. }) = &self.open {
            let _ = (
                fchown(file, Some(found.uid()), Some(found.gid())),
                file.set_permissions(found.permissions()),
            );
        }
        sealed
    }
}
