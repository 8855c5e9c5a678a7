//! Frozen copies of apps' folders, for the setting `keep_releases`. Everything here blocks.
//!
//! A copy never shares a file with the working folder, because compilers and editors overwrite
//! files in place. It shares its unchanged files with the previous copy, as hard links. A copy is
//! removed only if it holds nothing that the app has written.
//!
//! | Module | Job |
//! |---|---|
//! | [`rules`], [`source`] | Which paths are shared, disposable, caches or left out |
//! | [`scan`], [`build`], [`mod@file`] | Lists the working folder, and writes the copy |
//! | [`record`], [`manifest`], [`location`] | What is stored about a copy, and where |
//! | [`written`], [`messages`] | Finds, saves and names what the app has written |

mod build;
mod file;
mod location;
mod manifest;
mod messages;
mod record;
mod rules;
mod scan;
mod source;
#[cfg(test)]
mod tests;
mod written;

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use build::PreviousCopy;
use pmr_core::plan::Plan;
use pmr_core::spec::{Settings, Spec};
use pmr_core::store::home::Home;
use pmr_core::store::open_folder::OpenFolder;
use pmr_core::store::release_folder::paths_used_by_processes;
use pmr_core::{Context, Result, counted};
use record::CopyRecord;
pub(super) use rules::entries_of;
use scan::{CopyLimits, FolderListing};
use source::CopySource;
use written::LinkedFiles;

/// How many characters of an app's name go into the names of its copies.
const MAX_NAME_CHARS: usize = 32;

/// All frozen copies of one home. Clones share their state.
#[derive(Clone)]
pub(crate) struct CopyStore {
    home: Home,
    limits: CopyLimits,
    leases: Arc<Mutex<HashMap<PathBuf, LeaseState>>>,
}

/// The [`CopyLease`]s that one copy has had.
struct LeaseState {
    count: usize,
    last_dropped_at: Instant,
}

/// Keeps a copy from being pruned, while the engine does not know about it yet.
pub(crate) struct CopyLease {
    store: CopyStore,
    folder: PathBuf,
}

impl CopyLease {
    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }
}

impl Drop for CopyLease {
    fn drop(&mut self) {
        if let Some(state) = self.store.leases().get_mut(&self.folder) {
            state.count -= 1;
            state.last_dropped_at = Instant::now();
        }
    }
}

impl CopyStore {
    pub(crate) fn new(home: Home) -> Self {
        Self { home, limits: CopyLimits::DEFAULT, leases: Arc::default() }
    }

    /// Copies an app's working folder. `plan` is the plan for running `spec` in that folder, and
    /// `serving` is the copy that the app runs from now.
    pub(crate) fn create(
        &self,
        spec: &Spec,
        plan: &Plan,
        serving: Option<&Path>,
        report_progress: &dyn Fn(String),
    ) -> Result<CopyLease> {
        let user = location::other_user(plan.command.identity.as_ref());
        location::prepare_root(&self.home, None)?;
        let root = location::prepare_root(&self.home, user)?;
        let own_folders = [self.home.root(), &location::beside_home(&self.home), &root];
        let source = CopySource::open(spec, plan, &own_folders)?;

        let record = self.new_record(spec, plan, &source, &root);
        let lease = self.lease(&record.folder);
        let listing = scan::scan(&source, &record.folder, self.limits)?;
        let previous = self.find_previous(&record, serving);
        if previous.is_none() {
            let (files, folder) = (counted(listing.file_count, "file"), source.cwd.display());
            report_progress(format!("making a frozen copy of {files} in {folder}"));
        }

        let result = write_copy(&record, &source, &listing, previous.as_ref(), report_progress);
        if let Err(error) = result {
            // If this fails too, `remove_unfinished` tries again.
            let _ = record.remove();
            let advice = format!("Check the free space in {}, and try again", root.display());
            return Err(error.next(advice));
        }
        Ok(lease)
    }

    pub(crate) fn lease(&self, folder: &Path) -> CopyLease {
        let unused = LeaseState { count: 0, last_dropped_at: Instant::now() };
        self.leases().entry(folder.to_owned()).or_insert(unused).count += 1;
        CopyLease { store: self.clone(), folder: folder.to_owned() }
    }

    /// Fails if the copy at `folder` has written files that a release with `settings` would lack.
    /// Written files that are shared are moved to the working folder.
    pub(crate) fn check_nothing_is_lost(&self, folder: &Path, settings: &Settings) -> Result<()> {
        let Some(record) = self.record_of(folder) else { return Ok(()) };
        let written = written::save_and_list(&record, Some(settings), LinkedFiles::Count)?;
        if written.count == 0 {
            Ok(())
        } else {
            Err(messages::refusal(&record, &written, settings))
        }
    }

    /// Like [`Self::check_nothing_is_lost`], for a copy that the app has left. Returns a notice.
    pub(crate) fn check_replaced(
        &self,
        folder: &Path,
        settings: Option<&Settings>,
    ) -> Option<String> {
        self.check_is_removable(&self.record_of(folder)?, settings).err()
    }

    /// Returns the folders of an app's finished copies, oldest first.
    pub(crate) fn list(&self, app: &str) -> Vec<PathBuf> {
        let of_app = self.records().into_iter().filter(|record| record.app == app);
        of_app.filter(CopyRecord::is_finished).map(|record| record.folder).collect()
    }

    pub(crate) fn rename(&self, old_name: &str, new_name: &str) {
        for record in self.records().into_iter().filter(|record| record.app == old_name) {
            if let Err(error) = (CopyRecord { app: new_name.to_owned(), ..record }).save() {
                tracing::warn!("cannot rename a frozen copy of {old_name}: {error}");
            }
        }
    }

    /// Marks the copies at `folders` as unfinished, so that [`Self::remove_unfinished`] removes them.
    /// Returns the notices for the user. `settings` are the app's, if it still exists.
    ///
    /// A copy stays if a process uses it, if it holds written files, or if it has had a lease since
    /// `decided_at`.
    pub(crate) fn prune(
        &self,
        folders: &[PathBuf],
        settings: Option<&Settings>,
        decided_at: Instant,
    ) -> Vec<String> {
        if folders.is_empty() {
            return Vec::new();
        }
        let used_paths = paths_used_by_processes();
        let mut notices = Vec::new();
        for record in self.records().iter().filter(|record| folders.contains(&record.folder)) {
            let result = if used_paths.iter().any(|path| path.starts_with(&record.folder)) {
                Err(format!("{} is kept, because a process uses it", record.folder.display()))
            } else {
                self.check_is_removable(record, settings)
                    .and_then(|()| self.mark_unfinished(record, decided_at))
            };
            notices.extend(result.err());
        }
        notices
    }

    /// Saves the shared files that the app has written in a copy. The error is a notice about the rest.
    fn check_is_removable(
        &self,
        record: &CopyRecord,
        settings: Option<&Settings>,
    ) -> Result<(), String> {
        // A link from a copy that is about to be removed does not keep a file.
        let mut others = self.records().into_iter().filter(|other| other.app == record.app);
        let all_stay = others.all(|other| other.is_finished());
        let linked_files = if all_stay { LinkedFiles::Ignore } else { LinkedFiles::Count };

        let written =
            written::save_and_list(record, settings, linked_files).map_err(|error| error.cause)?;
        if written.count == 0 { Ok(()) } else { Err(messages::kept_notice(record, &written)) }
    }

    /// The error is a notice for the user.
    fn mark_unfinished(&self, record: &CopyRecord, decided_at: Instant) -> Result<(), String> {
        // With the lock held, a rollback either has its lease already, or will find the copy gone.
        let leases = self.leases();
        let is_wanted = |state: &LeaseState| state.count > 0 || state.last_dropped_at > decided_at;
        if leases.get(&record.folder).is_some_and(is_wanted) {
            return Ok(());
        }
        fs::rename(record.container(), record.partial_container())
            .map_err(|error| format!("cannot remove {}: {error}", record.folder.display()))
    }

    /// Removes the pruned copies, those that a killed daemon has left half made, and the records of
    /// those that the user has removed.
    pub(crate) fn remove_unfinished(&self) {
        for record in self.records() {
            let is_leased = self.leases().get(&record.folder).is_some_and(|state| state.count > 0);
            if !is_leased
                && !record.is_finished()
                && let Err(error) = record.remove()
            {
                tracing::warn!("cannot remove {}: {error}", record.partial_container().display());
            }
        }

        self.leases().retain(|folder, state| state.count > 0 || folder.exists());
    }

    fn new_record(&self, spec: &Spec, plan: &Plan, source: &CopySource, root: &Path) -> CopyRecord {
        let created_at = manifest::now();
        let plain = |c: char| if c.is_ascii_alphanumeric() { c } else { '-' };
        let app: String = spec.name.chars().take(MAX_NAME_CHARS).map(plain).collect();
        let time = jiff::Timestamp::now().strftime("%Y%m%d-%H%M%S-%6f");
        let id = format!("{app}-{time}");

        CopyRecord {
            path: self.home.frozen_copies().join(format!("{id}.json")),
            app: spec.name.clone(),
            folder: root.join(id).join(source.canonical_path.file_name().unwrap_or_default()),
            working_folder: source.cwd.clone(),
            created_at,
            owner: plan.command.identity.clone(),
            shared: entries_of(spec.settings.shared.as_ref()).to_vec(),
            disposable: entries_of(spec.settings.disposable.as_ref()).to_vec(),
        }
    }

    /// Returns the app's latest copy. Files are not shared with other apps, which could write to them.
    fn find_previous(&self, new: &CopyRecord, serving: Option<&Path>) -> Option<PreviousCopy> {
        // During a rename, the serving copy may still be under the old name.
        let is_related = |record: &CopyRecord| {
            (record.app == new.app || serving == Some(&record.folder)) && record.owner == new.owner
        };
        self.records().into_iter().rev().filter(is_related).find_map(|record| {
            let folder = record.open_folder().ok()?;
            Some(PreviousCopy { folder, manifest: record.load_manifest()? })
        })
    }

    fn records(&self) -> Vec<CopyRecord> {
        CopyRecord::load_all(&self.home.frozen_copies())
    }

    fn record_of(&self, folder: &Path) -> Option<CopyRecord> {
        self.records().into_iter().find(|record| record.folder == folder)
    }

    fn leases(&self) -> MutexGuard<'_, HashMap<PathBuf, LeaseState>> {
        self.leases.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Writes a copy under a temporary name, and gives it its real name once it is complete.
fn write_copy(
    record: &CopyRecord,
    source: &CopySource,
    listing: &FolderListing,
    previous: Option<&PreviousCopy>,
    report_progress: &dyn Fn(String),
) -> Result<()> {
    let action = format!("make a frozen copy of {}", source.cwd.display());
    record.save().cannot(&action)?;

    let container = record.partial_container();
    let folder = container.join(record.folder.file_name().unwrap_or_default());
    for path in [&container, &folder] {
        DirBuilder::new().mode(0o700).create(path).cannot(&action)?;
    }
    let target = OpenFolder::open(&folder).cannot(&action)?;
    let manifest = build::build(source, listing, previous, &target, report_progress)?;

    // Node looks for packages in the folders above an app, as in a workspace.
    let mut above = source.canonical_path.ancestors().skip(1).map(|path| path.join("node_modules"));
    if let Some(packages) = above.find(|path| path.is_dir())
        && !folder.ends_with("node_modules")
    {
        symlink(packages, container.join("node_modules")).cannot(&action)?;
    }

    record.save_manifest(&manifest).cannot(&action)?;
    if let Some(user) = location::other_user(record.owner.as_ref()) {
        let folder_owner = rustix::fs::fstat(&target).cannot(&action)?.st_uid;
        location::admit(&container, user, folder_owner).cannot(&action)?;
    }
    fs::rename(&container, record.container()).cannot(&action)?;
    let root = container.parent().unwrap_or(&container);
    File::open(root).and_then(|root| root.sync_all()).cannot(&action)
}
