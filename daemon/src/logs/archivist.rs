//! Compresses and deletes archives, one at a time, on a thread that exists while there is work.

use std::collections::VecDeque;
use std::fs::{
    File, {self},
};
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use flate2::Compression;
use flate2::write::GzEncoder;
use pmr_core::logs::{AppKey, LogArchive, LogManifest, WriterInfo};
use pmr_core::plan::UserIdentity;
use pmr_core::store::home::Home;

use crate::sys::fs_credentials::FsCredentialsGuard;

#[derive(Clone, PartialEq)]
pub(super) struct Retention {
    /// Whose rights the file and its archives are handled with, if not the daemon's.
    pub(super) writer: Option<UserIdentity>,
    pub(super) keep: usize,
    pub(super) compress: bool,
    pub(super) max_size: u64,
    /// For all the files, archives and indexes of this app.
    pub(super) max_total: Option<(AppKey, u64)>,
}

#[derive(Clone)]
pub(crate) struct Archiver {
    home: Home,
    desk: Arc<Mutex<Desk>>,
}

#[derive(Default)]
struct Desk {
    /// At most one for each log file.
    jobs: VecDeque<(LogManifest, Retention)>,
    is_staffed: bool,
}

impl Archiver {
    /// Also mends the ledgers after a crash, and throws away those of logs of which nothing is left.
    pub(crate) fn new(home: &Home) -> Self {
        let has_content =
            |ledger: &LogManifest| ledger.log().exists() || !ledger.archives().is_empty();
        // A folder that is missing altogether may be on a disk that is not mounted yet.
        let is_reachable = |ledger: &LogManifest| ledger.log().parent().is_some_and(Path::exists);
        LogManifest::all(home)
            .inspect(LogManifest::finish_rotation)
            .filter(|l| is_reachable(l) && !has_content(l))
            .for_each(|l| drop(l.discard()));
        Self { home: home.clone(), desk: Arc::default() }
    }

    fn desk(&self) -> MutexGuard<'_, Desk> {
        self.desk.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn tidy(&self, ledger: &LogManifest, retention: &Retention) {
        let retention = retention.clone();
        let mut desk = self.desk();
        match desk.jobs.iter_mut().find(|(queued, _)| queued.log() == ledger.log()) {
            Some(job) => *job = (ledger.clone(), retention),
            None => desk.jobs.push_back((ledger.clone(), retention)),
        }
        if !desk.is_staffed {
            let archivist = self.clone();
            let thread = std::thread::Builder::new().name("archivist".into());
            desk.is_staffed = thread.spawn(move || archivist.work()).is_ok();
        }
    }

    fn work(&self) {
        // On Linux this is the thread's priority, and not the process's.
        let _ = rustix::process::nice(10);
        loop {
            let mut desk = self.desk();
            let Some((ledger, retention)) = desk.jobs.pop_front() else {
                desk.is_staffed = false;
                return;
            };
            drop(desk);
            if self.take_turn(&ledger, &retention) {
                // To the back of the queue, so that one file's backlog holds up no other's deletions.
                let mut desk = self.desk();
                if desk.jobs.iter().all(|(queued, _)| queued.log() != ledger.log()) {
                    desk.jobs.push_back((ledger, retention));
                }
            }
        }
    }

    /// Deletes what is too much, and compresses one archive. Returns whether it did the latter.
    fn take_turn(&self, ledger: &LogManifest, retention: &Retention) -> bool {
        let (mut archives, vanished): (Vec<_>, Vec<_>) =
            ledger.archives().into_iter().partition(|a| size(a) > 0);
        let excess = archives.len().saturating_sub(retention.keep);
        vanished.into_iter().chain(archives.drain(..excess)).for_each(|archive| delete(&archive));

        // The newest first: it will be around the longest.
        let next =
            archives.iter().rev().find(|archive| retention.compress && archive.plain.exists());
        let compressed = next.is_some_and(|archive| {
            let complain =
                |error: &_| tracing::warn!("cannot compress {}: {error}", archive.plain.display());
            let _rights = FsCredentialsGuard::switch_to(retention.writer.as_ref());
            compress(archive).inspect_err(complain).is_ok()
        });
        if let Some(budget) = retention.max_total {
            self.keep_within(budget, ledger, retention.max_size);
        }
        compressed
    }

    fn keep_within(&self, (app, budget): (AppKey, u64), rotated: &LogManifest, max_size: u64) {
        let is_the_apps =
            |writer: &WriterInfo| !writer.app.is_empty() && AppKey::of(&writer.app) == app;
        let is_related = |other: &LogManifest| {
            other.log() == rotated.log() || other.writers().iter().any(is_the_apps)
        };
        let family: Vec<LogManifest> = LogManifest::all(&self.home).filter(is_related).collect();
        let mut archives: Vec<LogArchive> = family.iter().flat_map(LogManifest::archives).collect();
        archives.sort_by(|a, b| b.date.cmp(&a.date));

        // A file that rotates will fill up again before the next look.
        let allowance = |ledger: &LogManifest| {
            let rotates = ledger.log() == rotated.log() || !ledger.archives().is_empty();
            file_size(ledger.log()).max(if rotates { max_size } else { 0 })
        };
        let mut total: u64 = family.iter().map(allowance).sum();
        for archive in archives {
            total += size(&archive) + file_size(&archive.index);
            if total > budget {
                delete(&archive);
            }
        }
    }
}

fn file_size(path: &Path) -> u64 {
    path.metadata().map_or(0, |file| file.len())
}

fn size(archive: &LogArchive) -> u64 {
    file_size(&archive.plain) + file_size(&archive.compressed)
}

/// Where an archive is while it is being compressed. No pattern for logs matches the name.
fn draft(archive: &LogArchive) -> PathBuf {
    let name = archive.compressed.file_name().unwrap_or_default().display();
    archive.compressed.with_file_name(format!(".{name}.part"))
}

fn delete(archive: &LogArchive) {
    // The index goes last, and only if the rest has: it is how we know the archive for ours.
    for path in [&draft(archive), &archive.plain, &archive.compressed, &archive.index] {
        match fs::remove_file(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return tracing::warn!("cannot delete {}: {error}", path.display());
            }
            _ => {}
        }
    }
}

/// The original goes only once the copy is safe on disk.
fn compress(archive: &LogArchive) -> io::Result<()> {
    let draft = draft(archive);
    let copy = || {
        let mut original = File::open(&archive.plain)?;
        let (copy, found) = (File::create(&draft)?, original.metadata()?);
        let _ = fchown(&copy, Some(found.uid()), Some(found.gid()));
        copy.set_permissions(found.permissions())?;
        let mut encoder = GzEncoder::new(copy, Compression::default());
        io::copy(&mut original, &mut encoder)?;
        let copy = encoder.finish()?;
        copy.set_modified(found.modified()?)?;
        copy.sync_data()?;
        fs::rename(&draft, &archive.compressed)
    };
    copy().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    fs::remove_file(&archive.plain)
}
