//! The settings for the rotation of a log file, and the names of its archives.

use std::io;
use std::time::Duration;

use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use pmr_core::logs::{AppKey, LogArchive, LogManifest};
use pmr_core::plan::UserIdentity;
use pmr_core::spec::{Schedule, Settings};

/// The date in an archive's name, in UTC.
const ARCHIVE_DATE_FORMAT: &str = "%Y-%m-%d_%H-%M-%S-%3f";
/// How many archives `pmr.log` and `events.log` keep.
const OWN_LOG_ARCHIVES: u32 = 3;

/// When a log file rotates, and what happens to its archives.
#[derive(Clone)]
pub(super) struct RotationPolicy {
    schedule: Option<(Schedule, TimeZone)>,
    pub(super) retention: RetentionPolicy,
}

/// The part of a [`RotationPolicy`] that the archiver needs.
#[derive(Clone, PartialEq)]
pub(super) struct RetentionPolicy {
    /// The user as whom the file and its archives are accessed. `None` for the daemon's own user.
    pub(super) user: Option<UserIdentity>,
    pub(super) max_archives: usize,
    pub(super) compress: bool,
    /// The size at which the file rotates. `u64::MAX` if it has no limit.
    pub(super) max_file_bytes: u64,
    pub(super) app_budget: Option<AppDiskBudget>,
}

/// The limit on the total size of one app's log files, archives and indexes.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct AppDiskBudget {
    pub(super) app: AppKey,
    pub(super) max_bytes: u64,
}

impl RotationPolicy {
    /// `time_zone` is called only if there is a schedule, because loading a zone reads files.
    pub(super) fn new(
        app: &str,
        settings: &Settings,
        time_zone: impl FnOnce() -> TimeZone,
    ) -> Self {
        // In both settings, 0 means no limit.
        let mut max_file_bytes = match settings.log_max_size().0 {
            0 => u64::MAX,
            bytes => bytes,
        };
        let app_budget = settings
            .log_max_total
            .filter(|total| total.0 > 0)
            .map(|total| AppDiskBudget { app: AppKey::of(app), max_bytes: total.0 });
        if let Some(budget) = app_budget {
            // The budget is kept by deleting archives, so the current file must leave room for
            // some.
            max_file_bytes = max_file_bytes.min(budget.max_bytes.div_ceil(4));
        }

        Self {
            schedule: settings.log_rotate.clone().map(|schedule| (schedule, time_zone())),
            retention: RetentionPolicy {
                user: None,
                max_archives: settings.log_retain() as usize,
                compress: settings.log_compress(),
                max_file_bytes,
                app_budget,
            },
        }
    }

    /// Returns the fixed policy of `pmr.log` and `events.log`.
    pub(super) fn for_own_logs() -> Self {
        let settings = Settings { log_retain: Some(OWN_LOG_ARCHIVES), ..Settings::default() };
        Self::new("", &settings, || TimeZone::UTC)
    }

    pub(super) fn with_user(mut self, user: Option<UserIdentity>) -> Self {
        self.retention.user = user;
        self
    }

    /// Returns the user as whom the file is accessed, unless that is the daemon's own user.
    pub(super) fn user(&self) -> Option<&UserIdentity> {
        self.retention.user.as_ref()
    }

    /// Returns the time of the first scheduled rotation after `time`.
    pub(super) fn next_scheduled_after(&self, time: Timestamp) -> Option<Timestamp> {
        let (schedule, time_zone) = self.schedule.as_ref()?;
        schedule.next_after(time, time_zone)
    }
}

/// Chooses the names of one log file's archives.
///
/// The dates in the names keep rising even if the clock is set back. Otherwise the newest archive
/// would look like the oldest, and be deleted first.
pub(super) struct ArchiveNamer {
    last_date: Timestamp,
}

impl ArchiveNamer {
    pub(super) fn new(manifest: &LogManifest) -> Self {
        let last_date = manifest.archives().last().and_then(archive_date);
        Self { last_date: last_date.unwrap_or_default() }
    }

    /// Returns the paths for the next archive. None of them exists yet.
    pub(super) fn next_archive(&mut self, manifest: &LogManifest) -> io::Result<LogArchive> {
        loop {
            let earliest =
                self.last_date.checked_add(Duration::from_millis(1)).map_err(io::Error::other)?;
            self.last_date = earliest.max(Timestamp::now());

            let archive =
                manifest.archive(self.last_date.strftime(ARCHIVE_DATE_FORMAT).to_string());
            let paths = [&archive.index, &archive.plain, &archive.compressed];
            if !paths.iter().any(|path| path.exists()) {
                return Ok(archive);
            }
        }
    }
}

fn archive_date(archive: &LogArchive) -> Option<Timestamp> {
    let date = civil::DateTime::strptime(ARCHIVE_DATE_FORMAT, &archive.date).ok()?;
    TimeZone::UTC.to_timestamp(date).ok()
}
