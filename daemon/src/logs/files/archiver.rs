//! Compresses and deletes archives, one at a time, on a thread that exists only while there is
//! work.
//!
//! An archive may be on a disk that is stuck. If a job takes long, another thread therefore goes on
//! with the jobs for other folders.

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use flate2::Compression;
use flate2::write::GzEncoder;
use pmr_core::logs::{AppKey, LogArchive, LogManifest};
use pmr_core::store::home::Home;

use super::rotation::{AppDiskBudget, RetentionPolicy};
use crate::sys::fs_credentials::FsCredentialsGuard;

/// How much the archiver's thread lowers its priority.
const NICE_INCREMENT: i32 = 10;
/// A job that has run for this long no longer keeps the jobs for other folders waiting.
const OVERDUE_JOB_TIME: Duration = Duration::from_secs(3);

/// A cloneable handle to the queue of log files whose archives need attention.
#[derive(Clone)]
pub(crate) struct Archiver {
    home: Home,
    queue: Arc<Mutex<ArchiveQueue>>,
    /// The logs that earlier daemons have written, each with the state of its repair.
    earlier_logs: Arc<HashMap<PathBuf, Once>>,
}

#[derive(Default)]
struct ArchiveQueue {
    /// Holds at most one job for each log file.
    jobs: VecDeque<ArchiveJob>,
    /// The folder of each running job, and when the job began. Each has a thread.
    running: HashMap<PathBuf, Instant>,
}

impl ArchiveQueue {
    fn job_for(&mut self, log: &Path) -> Option<&mut ArchiveJob> {
        self.jobs.iter_mut().find(|job| job.manifest.log() == log)
    }

    /// Takes the next job and notes that it runs, unless a job that is not overdue is running.
    fn start_next(&mut self) -> Option<ArchiveJob> {
        if self.running.values().any(|since| since.elapsed() < OVERDUE_JOB_TIME) {
            return None;
        }
        let index = self.jobs.iter().position(|job| !self.running.contains_key(job.folder()))?;
        let job = self.jobs.remove(index)?;
        self.running.insert(job.folder().to_owned(), Instant::now());
        Some(job)
    }
}

/// Asks for a retention policy to be applied to the archives of one log file.
#[derive(Clone)]
struct ArchiveJob {
    manifest: LogManifest,
    retention: RetentionPolicy,
}

impl ArchiveJob {
    fn folder(&self) -> &Path {
        self.manifest.log().parent().unwrap_or(Path::new("/"))
    }
}

impl Archiver {
    /// Creates the archiver, and [repairs](Self::repair) every earlier log in the background.
    pub(crate) fn new(home: &Home) -> Self {
        let logs = LogManifest::all(home).map(|manifest| (manifest.log().to_owned(), Once::new()));
        let archiver = Self {
            home: home.clone(),
            queue: Arc::default(),
            earlier_logs: Arc::new(logs.collect()),
        };

        let background = archiver.clone();
        let repair_all = move || {
            for log in background.earlier_logs.keys() {
                background.repair(log);
            }
        };
        // Without this thread, each log is still repaired before it is opened.
        if !archiver.earlier_logs.is_empty() {
            let _ = std::thread::Builder::new().name("archiver".into()).spawn(repair_all);
        }
        archiver
    }

    /// Completes a rotation of `log` that a crash interrupted, and deletes its manifest if all of
    /// its files are gone. This happens once, and must come before the log is opened.
    pub(super) fn repair(&self, log: &Path) {
        let Some(repair) = self.earlier_logs.get(log) else { return };
        repair.call_once(|| {
            let manifest = LogManifest::of(&self.home, log);
            manifest.finish_rotation();
            if is_obsolete(&manifest) {
                let _ = manifest.discard();
            }
        });
    }

    fn lock_queue(&self) -> MutexGuard<'_, ArchiveQueue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks the archiver's thread to apply `retention` to a log's archives.
    pub(super) fn schedule(&self, manifest: &LogManifest, retention: &RetentionPolicy) {
        let job = ArchiveJob { manifest: manifest.clone(), retention: retention.clone() };
        let mut queue = self.lock_queue();
        match queue.job_for(manifest.log()) {
            Some(queued) => *queued = job,
            None => queue.jobs.push_back(job),
        }

        if let Some(job) = queue.start_next() {
            let (archiver, first_job) = (self.clone(), job.clone());
            let builder = std::thread::Builder::new().name("archiver".into());
            if builder.spawn(move || archiver.run(first_job)).is_err() {
                queue.running.remove(job.folder());
                queue.jobs.push_front(job);
            }
        }
    }

    /// The body of the archiver's thread.
    fn run(&self, first_job: ArchiveJob) {
        // On Linux this changes the priority of the thread, and not of the whole process.
        let _ = rustix::process::nice(NICE_INCREMENT);

        let mut next_job = Some(first_job);
        while let Some(job) = next_job {
            let may_have_more_to_compress = self.run_job(&job);

            let mut queue = self.lock_queue();
            queue.running.remove(job.folder());
            // The job goes to the back of the queue, so that a file with many archives to compress
            // does not delay the deletions of other files.
            if may_have_more_to_compress && queue.job_for(job.manifest.log()).is_none() {
                queue.jobs.push_back(job);
            }
            next_job = queue.start_next();
        }
    }

    /// Deletes the archives that exceed the limits, and compresses at most one archive. Returns
    /// whether it compressed one.
    fn run_job(&self, job: &ArchiveJob) -> bool {
        let ArchiveJob { manifest, retention } = job;
        let kept = delete_excess_archives(manifest, retention.max_archives);
        let has_compressed = retention.compress && compress_newest(&kept, retention);
        if let Some(budget) = retention.app_budget {
            self.enforce_budget(budget, manifest, retention.max_file_bytes);
        }
        has_compressed
    }

    /// Deletes the oldest archives of all of an app's logs until the rest fit its budget. `rotated`
    /// is the log whose job is running.
    fn enforce_budget(&self, budget: AppDiskBudget, rotated: &LogManifest, max_file_bytes: u64) {
        let logs: Vec<LogManifest> = LogManifest::all(&self.home)
            .filter(|log| log.log() == rotated.log() || is_written_by(log, budget.app))
            .collect();
        let mut newest_first: Vec<LogArchive> =
            logs.iter().flat_map(LogManifest::archives).collect();
        newest_first.sort_by(|a, b| b.date.cmp(&a.date));

        let mut total_bytes = 0;
        for log in &logs {
            // A file that rotates counts as full, because it will fill up before the next check.
            let rotates = log.log() == rotated.log() || !log.archives().is_empty();
            let reserved_bytes = if rotates { max_file_bytes } else { 0 };
            total_bytes += file_size(log.log()).max(reserved_bytes);
        }

        for archive in newest_first {
            total_bytes += archive_size(&archive) + file_size(&archive.index);
            if total_bytes > budget.max_bytes {
                delete_archive(&archive);
            }
        }
    }
}

/// Whether a manifest's log file and all of its archives are gone for good.
fn is_obsolete(manifest: &LogManifest) -> bool {
    // A folder that is missing altogether may be on a disk that is not mounted yet.
    let folder_exists = manifest.log().parent().is_some_and(Path::exists);
    folder_exists && !manifest.log().exists() && manifest.archives().is_empty()
}

fn is_written_by(manifest: &LogManifest, app: AppKey) -> bool {
    // The daemon's own writers have an empty name, and belong to no app.
    manifest.writers().iter().any(|writer| !writer.app.is_empty() && AppKey::of(&writer.app) == app)
}

/// Returns 0 for a file that does not exist.
fn file_size(path: &Path) -> u64 {
    path.metadata().map_or(0, |metadata| metadata.len())
}

fn archive_size(archive: &LogArchive) -> u64 {
    file_size(&archive.plain) + file_size(&archive.compressed)
}

/// Deletes all but the newest `max_archives` archives, and the indexes of archives that something
/// else has removed. Returns the remaining archives, oldest first.
fn delete_excess_archives(manifest: &LogManifest, max_archives: usize) -> Vec<LogArchive> {
    let (mut existing, missing): (Vec<_>, Vec<_>) =
        manifest.archives().into_iter().partition(|archive| archive_size(archive) > 0);
    for archive in &missing {
        delete_archive(archive);
    }

    let excess = existing.len().saturating_sub(max_archives);
    for archive in existing.drain(..excess) {
        delete_archive(&archive);
    }
    existing
}

fn delete_archive(archive: &LogArchive) {
    // Only the index shows that an archive is pmr's, so it is deleted last and only if the rest is.
    for path in [&temporary_path(archive), &archive.plain, &archive.compressed, &archive.index] {
        if let Err(error) = fs::remove_file(path)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!("cannot delete {}: {error}", path.display());
            return;
        }
    }
}

/// Compresses the newest uncompressed archive, because that one will be kept the longest. Returns
/// whether it compressed an archive.
fn compress_newest(oldest_first: &[LogArchive], retention: &RetentionPolicy) -> bool {
    let Some(archive) = oldest_first.iter().rev().find(|archive| archive.plain.exists()) else {
        return false;
    };

    let _credentials = FsCredentialsGuard::switch_to(retention.user.as_ref());
    if let Err(error) = compress(archive) {
        tracing::warn!("cannot compress {}: {error}", archive.plain.display());
        return false;
    }
    true
}

/// Replaces an archive with a compressed copy. The original is deleted only once the copy is on
/// disk.
fn compress(archive: &LogArchive) -> io::Result<()> {
    let temporary = temporary_path(archive);
    let result = write_gzip_copy(&archive.plain, &temporary)
        .and_then(|()| fs::rename(&temporary, &archive.compressed));
    if let Err(error) = result {
        let _ = fs::remove_file(&temporary);
        return Err(error);
    }
    fs::remove_file(&archive.plain)
}

/// Writes and syncs a compressed copy that has the original's owner, mode and modification time.
fn write_gzip_copy(from: &Path, to: &Path) -> io::Result<()> {
    let mut original = File::open(from)?;
    let copy = File::create(to)?;
    let metadata = original.metadata()?;
    let _ = fchown(&copy, Some(metadata.uid()), Some(metadata.gid()));
    copy.set_permissions(metadata.permissions())?;

    let mut encoder = GzEncoder::new(copy, Compression::default());
    io::copy(&mut original, &mut encoder)?;
    let copy = encoder.finish()?;

    copy.set_modified(metadata.modified()?)?;
    copy.sync_data()
}

/// Returns the path of an archive's compressed copy while that is being written. The name is one
/// that no glob for log files matches.
fn temporary_path(archive: &LogArchive) -> PathBuf {
    let name = archive.compressed.file_name().unwrap_or_default().display();
    archive.compressed.with_file_name(format!(".{name}.part"))
}

#[cfg(test)]
mod tests {
    use super::super::rotation::RotationPolicy;
    use super::*;

    #[test]
    fn an_overdue_job_holds_up_only_the_jobs_for_its_own_folder() {
        let home = Home::at("/nonexistent".as_ref()).unwrap();
        let job = |log: &str| ArchiveJob {
            manifest: LogManifest::of(&home, log.as_ref()),
            retention: RotationPolicy::for_own_logs().retention,
        };
        let jobs = ["/stuck/a.log", "/stuck/b.log", "/healthy/c.log"].map(job);
        let mut queue = ArchiveQueue { jobs: jobs.into(), running: HashMap::new() };

        assert_eq!(queue.start_next().unwrap().folder(), Path::new("/stuck"));
        assert!(queue.start_next().is_none());

        queue.running.insert("/stuck".into(), Instant::now() - OVERDUE_JOB_TIME);
        assert_eq!(queue.start_next().unwrap().folder(), Path::new("/healthy"));
    }
}
