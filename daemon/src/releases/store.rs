//! Reads and writes the apps' histories, each in a file of its own in `history/`.
//!
//! The jobs for one app run in the order in which they were asked for, on the blocking pool. No
//! history is kept in memory.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::home::Home;
use pmr_core::store::saved::backup_path;
use pmr_core::{Context, Error, Result};
use pmr_engine::{Generation, GenerationOutcome};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::sync::oneshot::error::TryRecvError;
use tokio::task::{JoinHandle, spawn_local};

use super::history::{GenerationHistory, HistoryEntry};
use crate::journal::{Journal, JournalRecord};
use crate::support::blocking::run_blocking;

const FORMAT_VERSION: u32 = 1;

/// A history holds the environment of the shell that started the app, so only its owner may read it.
const FILE_MODE: u32 = 0o600;

/// A shorter value is too likely to occur in a message by chance, and too short to be a secret.
const MIN_MASKED_VALUE_BYTES: usize = 4;
const MAX_CAUSE_CHARS: usize = 500;
const MAX_READABLE_NAME_CHARS: usize = 64;

/// The top-level JSON object of a history's file.
#[derive(Serialize, Deserialize)]
pub(crate) struct HistoryFile {
    version: u32,
    generations: GenerationHistory,
}

/// An outcome that is not on the disk yet. Its key is the generation's serial.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct OutcomeRecord {
    app: String,
    number: u32,
    outcome: GenerationOutcome,
}

impl JournalRecord for OutcomeRecord {
    const KIND: &str = "outcome";
}

impl OutcomeRecord {
    pub(crate) fn new(generation: &Generation, mut outcome: GenerationOutcome) -> Self {
        if let GenerationOutcome::Rejected(cause) | GenerationOutcome::FailedInPlace(cause) =
            &mut outcome
        {
            *cause = mask_variables(cause, generation).chars().take(MAX_CAUSE_CHARS).collect();
        }
        Self { app: generation.spec.name.clone(), number: generation.number, outcome }
    }
}

/// Replaces the values of the app's own variables by their names. A cause can quote what a health
/// check has printed, and a history must hold no value from an `env_file` or an `env_command`.
fn mask_variables(cause: &str, generation: &Generation) -> String {
    let settings = &generation.spec.settings;
    let mut masked = cause.to_owned();
    if settings.env_file.is_none() && settings.env_command.is_none() {
        return masked;
    }
    for name in &generation.plan.declared {
        let value = generation.plan.env.get(name).unwrap_or_default().to_string_lossy();
        if value.len() >= MIN_MASKED_VALUE_BYTES {
            masked = masked.replace(&*value, &format!("${name}"));
        }
    }
    masked
}

/// Returns a name for an app's file or folder that no other app has, and that is safe in a path.
pub(super) fn file_name_for(app: &str) -> String {
    let is_safe = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
    if app.chars().all(is_safe) {
        return app.to_owned();
    }
    let readable: String = app
        .chars()
        .take(MAX_READABLE_NAME_CHARS)
        .map(|c| if is_safe(c) { c } else { '-' })
        .collect();
    let mut checksum = flate2::Crc::new();
    checksum.update(app.as_bytes());
    format!("{readable}+{:08x}", checksum.sum())
}

/// The main thread's handle to the histories. Clones share one order of jobs.
#[derive(Clone)]
pub(crate) struct HistoryStore {
    folder: PathBuf,
    journal: Journal,
    /// For each app that has a job, a channel that closes when its latest job has ended.
    latest_jobs: Rc<RefCell<HashMap<String, oneshot::Receiver<()>>>>,
}

impl HistoryStore {
    pub(crate) fn new(home: &Home, journal: Journal) -> Self {
        Self { folder: home.history_dir(), journal, latest_jobs: Rc::default() }
    }

    fn path(&self, app: &str) -> PathBuf {
        self.folder.join(format!("{}.json", file_name_for(app)))
    }

    /// Runs `work` after the earlier jobs of `apps`, whether or not anyone awaits the result.
    pub(super) fn enqueue<T: Send + 'static>(
        &self,
        apps: &[&str],
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        let mut earlier_jobs = Vec::new();
        let mut in_progress = Vec::new();
        for &app in apps {
            let (sender, receiver) = oneshot::channel();
            earlier_jobs.extend(self.latest_jobs.borrow_mut().insert(app.to_owned(), receiver));
            in_progress.push((app.to_owned(), sender));
        }

        let latest_jobs = self.latest_jobs.clone();
        spawn_local(async move {
            for job in earlier_jobs {
                let _ = job.await;
            }
            let result = run_blocking(work).await;

            for (app, sender) in in_progress {
                drop(sender);
                // An entry that is still open belongs to a later job.
                if let Entry::Occupied(mut latest) = latest_jobs.borrow_mut().entry(app)
                    && latest.get_mut().try_recv() == Err(TryRecvError::Closed)
                {
                    latest.remove();
                }
            }
            result
        })
    }

    pub(crate) async fn load(&self, app: &str) -> Result<GenerationHistory> {
        let path = self.path(app);
        job_result(self.enqueue(&[app], move || read(&path))).await
    }

    /// Like [`Self::enqueue`] for one app, and gives `work` that app's history.
    pub(super) fn enqueue_with_history<T: Send + 'static>(
        &self,
        app: &str,
        work: impl FnOnce(Result<GenerationHistory>) -> T + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        let path = self.path(app);
        self.enqueue(&[app], move || work(read(&path)))
    }

    /// Adds a generation, and returns its number. `stable` is a generation that is known to run well.
    pub(crate) async fn add(
        &self,
        app: &str,
        entry: HistoryEntry,
        stable: Option<u32>,
    ) -> Result<u32> {
        let path = self.path(app);
        let add = move |history: &mut GenerationHistory| {
            if let Some(number) = stable {
                history.mark_passed(number);
            }
            history.add(entry)
        };
        job_result(self.enqueue(&[app], move || update(&path, add))).await
    }

    /// Writes an outcome that the journal holds under `key`, and then removes it from the journal.
    pub(crate) fn record_outcome(&self, key: u64, record: OutcomeRecord) {
        let OutcomeRecord { app, number, outcome } = record;
        let path = self.path(&app);
        let journal = self.journal.clone();
        self.enqueue(&[&app], move || {
            if let Err(error) = update(&path, |history| history.record_outcome(number, outcome)) {
                tracing::warn!("{error}");
            }
            journal.remove::<OutcomeRecord>(key);
        });
    }

    pub(crate) fn rename(&self, old_name: &str, new_name: &str) {
        let (old_path, new_path) = (self.path(old_name), self.path(new_name));
        self.enqueue(&[old_name, new_name], move || {
            remove(&new_path);
            let _ = fs::rename(&old_path, &new_path);
            remove(&old_path);
        });
    }

    pub(crate) fn remove(&self, app: &str) {
        let path = self.path(app);
        self.enqueue(&[app], move || remove(&path));
    }

    /// Waits until the jobs so far have ended, for the apps that `filter` accepts.
    pub(crate) async fn flush(&self, filter: impl Fn(&str) -> bool) {
        let names: Vec<String> = self.latest_jobs.borrow().keys().cloned().collect();
        let apps: Vec<&str> = names.iter().map(String::as_str).filter(|app| filter(app)).collect();
        if !apps.is_empty() {
            let _ = self.enqueue(&apps, || ()).await;
        }
    }
}

async fn job_result<T>(job: JoinHandle<Option<Result<T>>>) -> Result<T> {
    job.await.ok().flatten().ok_or_else(Error::shutting_down)?
}

fn read(path: &Path) -> Result<GenerationHistory> {
    read_if_intact(path)?.ok_or_else(|| {
        Error::new(format!("{} is damaged", path.display()))
            .next("The app's next start or reload begins a new history")
    })
}

/// Reads a history, or its backup if it is damaged. A history that is missing counts as empty.
/// Returns `None` if neither is intact.
fn read_if_intact(path: &Path) -> Result<Option<GenerationHistory>> {
    #[derive(Deserialize)]
    struct VersionField {
        version: u64,
    }

    for candidate in [path, &backup_path(path)] {
        let bytes = match fs::read(candidate) {
            Err(error) if error.kind() == ErrorKind::NotFound => break,
            result => result.cannot(format_args!("read {}", candidate.display()))?,
        };
        if let Ok(VersionField { version }) = serde_json::from_slice(&bytes)
            && version > u64::from(FORMAT_VERSION)
        {
            return Err(Error::new(format!("{} is from a newer pmr", candidate.display())));
        }
        match serde_json::from_slice::<HistoryFile>(&bytes) {
            Ok(file) => return Ok(Some(file.generations)),
            // The parser's message is left out, because it can quote the file, which holds secrets.
            Err(_) => tracing::warn!("{} is damaged, and is not used", candidate.display()),
        }
    }
    Ok((!path.exists()).then(GenerationHistory::default))
}

fn update<T>(path: &Path, change: impl FnOnce(&mut GenerationHistory) -> T) -> Result<T> {
    let mut generations = read_if_intact(path)?.unwrap_or_default();
    let result = change(&mut generations);

    // Syncing would slow down the start of many apps. A boot can make up a first generation again,
    // unless that ran from a frozen copy.
    let is_worth_syncing = match &generations.0[..] {
        [] => return Ok(result),
        [only] => only.spec.settings.keep_releases() > 0,
        _ => true,
    };
    let write = || {
        if let Some(folder) = path.parent() {
            // Only the last component is created, so that a home that was removed stays removed.
            let _ = DirBuilder::new().mode(0o700).create(folder);
        }
        let bytes = serde_json::to_vec(&HistoryFile { version: FORMAT_VERSION, generations })?;
        let file = AtomicFile::write(path, &bytes, FILE_MODE)?;
        if is_worth_syncing { file.commit_durably(&backup_path(path)) } else { file.commit() }
    };
    write().cannot(format_args!("write {}", path.display()))?;
    Ok(result)
}

fn remove(path: &Path) {
    let _ = fs::remove_file(path);
    let _ = fs::remove_file(backup_path(path));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_differ_get_different_files_inside_the_folder() {
        let names = ["web", "a/b", "a b", "a-b", "..", &"é".repeat(100), &"é".repeat(99)];
        let files: std::collections::BTreeSet<String> = names.map(file_name_for).into();

        assert_eq!(files.len(), names.len());
        assert!(files.contains("web"));
        assert!(files.iter().all(|file| file.len() < 200 && !file.contains(['/', '.'])));
    }
}
