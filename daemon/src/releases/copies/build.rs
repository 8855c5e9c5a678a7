//! Writes the files of a new copy, into a folder that no other user can enter yet.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use pmr_core::store::open_folder::OpenFolder;
use pmr_core::{Context, Result};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat};

use super::file::{self, extended_attributes, have_same_contents};
use super::manifest::{self, CopyManifest, FileTime, ManifestEntry, SourceVersion, modified_at};
use super::rules::is_overwritten_cache;
use super::scan::{FolderListing, PlannedEntry};
use super::source::CopySource;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Up to this many new files are flushed one by one. Flushing the whole file system is quicker for
/// more, but also waits for everything that other programs have written.
const MAX_FILES_SYNCED_SINGLY: usize = 32;

/// An earlier copy, whose unchanged files the new copy links to.
pub(super) struct PreviousCopy {
    pub(super) folder: OpenFolder,
    pub(super) manifest: CopyManifest,
}

/// Fills `target` with the entries of `listing`, and flushes them to the disk.
pub(super) fn build(
    source: &CopySource,
    listing: &FolderListing,
    previous: Option<&PreviousCopy>,
    target: &OpenFolder,
    report_progress: &dyn Fn(String),
) -> Result<CopyManifest> {
    let mut builder = CopyBuilder {
        source,
        previous_manifest: previous.map(|previous| &previous.manifest),
        report_progress,
        relative: PathBuf::new(),
        manifest: CopyManifest::default(),
        started_at: manifest::now(),
        latest_modification: 0,
        total_files: listing.file_count,
        finished_files: 0,
        next_report: Instant::now() + PROGRESS_INTERVAL,
        unsynced_files: Some(Vec::new()),
    };
    let previous = previous.map(|previous| &previous.folder);
    let folders = FolderSet { source: &source.folder, previous, target };

    // After an error, `relative` is still the path that has failed.
    let result = builder.fill_folder(folders, &listing.entries);
    result.cannot(format_args!("copy {}", source.cwd.join(&builder.relative).display()))?;
    builder.sync(target).cannot("write the frozen copy to disk")?;
    builder.wait_for_later_timestamps();
    Ok(builder.manifest)
}

/// The same folder in the working folder, in the previous copy and in the new copy.
#[derive(Clone, Copy)]
struct FolderSet<'a> {
    source: &'a OpenFolder,
    /// This is `None` where files must not be linked.
    previous: Option<&'a OpenFolder>,
    target: &'a OpenFolder,
}

struct CopyBuilder<'a> {
    source: &'a CopySource,
    previous_manifest: Option<&'a CopyManifest>,
    report_progress: &'a dyn Fn(String),
    /// The path of the current entry.
    relative: PathBuf,
    manifest: CopyManifest,
    started_at: FileTime,
    /// The latest mtime of a copied file, among those that are not in the future.
    latest_modification: FileTime,
    total_files: usize,
    finished_files: usize,
    next_report: Instant,
    /// This is `None` once there are more than [`MAX_FILES_SYNCED_SINGLY`].
    unsynced_files: Option<Vec<File>>,
}

impl CopyBuilder<'_> {
    fn fill_folder(
        &mut self,
        folders: FolderSet,
        entries: &[(OsString, PlannedEntry)],
    ) -> io::Result<()> {
        for (name, entry) in entries {
            self.relative.push(name);
            // A write to a linked file would change every copy that has the file.
            let may_be_overwritten = is_overwritten_cache(&self.relative)
                || self.source.disposable.matches(&self.relative);
            let previous = folders.previous.filter(|_| !may_be_overwritten);
            self.add_entry(FolderSet { previous, ..folders }, name, entry)?;
            self.relative.pop();
        }
        // This comes last, because the mode may be read-only, and a new entry changes the mtime.
        file::copy_metadata(folders.source, folders.target, &fs::fstat(folders.source)?)
    }

    fn add_entry(
        &mut self,
        folders: FolderSet,
        name: &OsStr,
        entry: &PlannedEntry,
    ) -> io::Result<()> {
        match entry {
            PlannedEntry::File => {
                self.count_file();
                if self.link_unchanged_file(folders, name)? {
                    return Ok(());
                }
                match folders.source.open_file(name) {
                    Ok(file) => self.copy_file(&file, folders.target, name),
                    Err(error) => self.handle_unreadable(error, folders.target, name),
                }
            }
            PlannedEntry::Folder(entries) => {
                let source = match folders.source.open_folder(name) {
                    Ok(source) => source,
                    Err(error) => return self.handle_unreadable(error, folders.target, name),
                };
                fs::mkdirat(folders.target, name, Mode::RWXU)?;
                let target = folders.target.open_folder(name)?;
                let previous = folders.previous.and_then(|folder| folder.open_folder(name).ok());
                let previous = previous.as_ref();
                self.fill_folder(FolderSet { source: &source, previous, target: &target }, entries)
            }
            PlannedEntry::Symlink(link_target) => self.copy_symlink(folders, name, link_target),
            PlannedEntry::WorkingFolderLink => self.link_to_working_folder(folders.target, name),
        }
    }

    /// Links the previous copy's file into the new copy, if it equals the working folder's file.
    /// Returns whether it has done so.
    fn link_unchanged_file(&mut self, folders: FolderSet, name: &OsStr) -> io::Result<bool> {
        let listed = self.previous_manifest.and_then(|manifest| manifest.get(&self.relative));
        let (Some(previous), Some(listed)) = (folders.previous, listed) else { return Ok(false) };
        let Ok(source) = folders.source.stat(name) else { return Ok(false) };
        // A link can fail for many harmless reasons, such as another file system.
        if !listed.matches(&source)
            || fs::linkat(previous, name, folders.target, name, AtFlags::empty()).is_err()
        {
            return Ok(false);
        }

        // The new link is checked, because the app can still replace the file in the previous copy.
        let linked = folders.target.stat(name)?;
        let version = SourceVersion::of(&source, self.started_at);
        let is_unchanged = listed.matches(&linked)
            && has_same_permissions(&linked, &source)
            && !is_same_file(&linked, &source)
            && (version.is_surely(listed.source) || is_equal_to_source(folders, name));
        if is_unchanged {
            self.manifest.insert(&self.relative, ManifestEntry::new(&linked, version));
        } else {
            fs::unlinkat(folders.target, name, AtFlags::empty())?;
        }
        Ok(is_unchanged)
    }

    fn copy_file(&mut self, source: &File, folder: &OpenFolder, name: &OsStr) -> io::Result<()> {
        let opened_at = manifest::now();
        let stat = fs::fstat(source)?;
        if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile {
            return Err(io::Error::other("it was replaced while the folder was being copied"));
        }

        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let copy = File::from(fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?);
        file::copy_contents(source, &copy, stat.st_size as u64)?;
        file::copy_metadata(source, &copy, &stat)?;

        let copied = fs::fstat(&copy)?;
        let entry = ManifestEntry::new(&copied, SourceVersion::of(&stat, opened_at));
        self.manifest.insert(&self.relative, entry);
        if modified_at(&copied) <= opened_at {
            self.latest_modification = self.latest_modification.max(modified_at(&copied));
        }
        match &mut self.unsynced_files {
            Some(files) if files.len() < MAX_FILES_SYNCED_SINGLY => files.push(copy),
            _ => self.unsynced_files = None,
        }
        Ok(())
    }

    fn copy_symlink(&mut self, folders: FolderSet, name: &OsStr, target: &Path) -> io::Result<()> {
        fs::symlinkat(target, folders.target, name)?;
        if let Ok(stat) = folders.source.stat(name) {
            let (owner, group) = file::owner_of(&stat);
            let flags = AtFlags::SYMLINK_NOFOLLOW;
            // Only root can give a link away.
            let _ = fs::chownat(folders.target, name, Some(owner), Some(group), flags);
            fs::utimensat(folders.target, name, &file::timestamps_of(&stat), flags)?;
        }
        let entry = ManifestEntry::new(&folders.target.stat(name)?, SourceVersion::UNKNOWN);
        self.manifest.insert(&self.relative, entry);
        Ok(())
    }

    fn link_to_working_folder(&self, folder: &OpenFolder, name: &OsStr) -> io::Result<()> {
        Ok(fs::symlinkat(self.source.cwd.join(&self.relative), folder, name)?)
    }

    fn handle_unreadable(
        &self,
        error: io::Error,
        folder: &OpenFolder,
        name: &OsStr,
    ) -> io::Result<()> {
        match error.kind() {
            ErrorKind::NotFound => Ok(()),
            ErrorKind::PermissionDenied => self.link_to_working_folder(folder, name),
            _ => Err(error),
        }
    }

    fn count_file(&mut self) {
        if Instant::now() >= self.next_report {
            let (finished, total) = (self.finished_files, self.total_files);
            (self.report_progress)(format!("copied {finished} of {total} files"));
            self.next_report = Instant::now() + PROGRESS_INTERVAL;
        }
        self.finished_files += 1;
    }

    /// Makes the new files survive a power cut, because a boot runs from the copy.
    fn sync(&self, target: &OpenFolder) -> io::Result<()> {
        match &self.unsynced_files {
            Some(files) => files.iter().try_for_each(File::sync_all),
            None => Ok(fs::syncfs(target)?),
        }
    }

    /// Waits until any write to the copy is sure to change the file's mtime.
    fn wait_for_later_timestamps(&self) {
        let age = manifest::now().saturating_sub(self.latest_modification).max(0);
        let resolution = manifest::timestamp_resolution(self.latest_modification);
        std::thread::sleep(resolution.saturating_sub(Duration::from_nanos(age as u64)));
    }
}

fn has_same_permissions(copy: &Stat, source: &Stat) -> bool {
    // A daemon that is not root owns all of its copies.
    let has_same_owner = copy.st_uid == source.st_uid && copy.st_gid == source.st_gid;
    copy.st_mode == source.st_mode && (has_same_owner || !rustix::process::geteuid().is_root())
}

fn is_same_file(first: &Stat, second: &Stat) -> bool {
    first.st_dev == second.st_dev && first.st_ino == second.st_ino
}

/// Compares the contents and extended attributes of a file in the new copy with its source.
fn is_equal_to_source(folders: FolderSet, name: &OsStr) -> bool {
    let (Ok(source), Ok(copy)) = (folders.source.open_file(name), folders.target.open_file(name))
    else {
        return false;
    };
    have_same_contents(&source, &copy).unwrap_or(false)
        && extended_attributes(&source) == extended_attributes(&copy)
}
