//! Lists what a copy of a working folder will hold, before anything is written.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pmr_core::plan::leaves_folder;
use pmr_core::store::open_folder::{MAX_FOLDER_DEPTH, OpenFolder};
use pmr_core::{Context, Error, Result};
use rustix::fs::{FileType, readlinkat};

use super::rules::is_left_out;
use super::source::CopySource;

/// The size beyond which a folder is not copied.
#[derive(Clone, Copy)]
pub(super) struct CopyLimits {
    pub(super) max_entries: usize,
    pub(super) max_gibibytes: u64,
}

impl CopyLimits {
    pub(super) const DEFAULT: Self = Self { max_entries: 500_000, max_gibibytes: 20 };
}

pub(super) enum PlannedEntry {
    File,
    Folder(Vec<(OsString, Self)>),
    Symlink(PathBuf),
    /// A symlink to the same path in the working folder.
    WorkingFolderLink,
}

pub(super) struct FolderListing {
    pub(super) entries: Vec<(OsString, PlannedEntry)>,
    pub(super) file_count: usize,
}

/// `destination` is the path that the finished copy will have.
pub(super) fn scan(
    source: &CopySource,
    destination: &Path,
    limits: CopyLimits,
) -> Result<FolderListing> {
    let mut scanner =
        FolderScanner { source, destination, limits, entry_count: 0, file_count: 0, bytes: 0 };
    let entries = scanner.scan_folder(&source.folder, &mut PathBuf::new(), 0)?;
    Ok(FolderListing { entries, file_count: scanner.file_count })
}

struct FolderScanner<'a> {
    source: &'a CopySource,
    destination: &'a Path,
    limits: CopyLimits,
    entry_count: usize,
    file_count: usize,
    bytes: u64,
}

impl FolderScanner<'_> {
    fn scan_folder(
        &mut self,
        folder: &OpenFolder,
        relative: &mut PathBuf,
        depth: usize,
    ) -> Result<Vec<(OsString, PlannedEntry)>> {
        let mut entries = Vec::new();
        for name in self.with_path(folder.names(), relative)? {
            let name = self.with_path(name, relative)?;
            relative.push(&name);
            if let Some(entry) = self.scan_entry(folder, &name, relative, depth)? {
                entries.push((name, entry));
            }
            relative.pop();
            self.entry_count += 1;
            self.check_limits(depth)?;
        }

        for path in &self.source.linked_paths {
            if path.parent() == Some(relative)
                && let Some(name) = path.file_name()
                && entries.iter().all(|(known, _)| known != name)
            {
                entries.push((name.to_owned(), PlannedEntry::WorkingFolderLink));
            }
        }
        Ok(entries)
    }

    /// Returns `None` if the copy does not get the entry.
    fn scan_entry(
        &mut self,
        parent: &OpenFolder,
        name: &OsStr,
        relative: &mut PathBuf,
        depth: usize,
    ) -> Result<Option<PlannedEntry>> {
        if self.source.stays_in_working_folder(relative) {
            return Ok(Some(PlannedEntry::WorkingFolderLink));
        }
        if is_left_out(relative) {
            return Ok(None);
        }
        let stat = match parent.stat(name) {
            Ok(stat) => stat,
            Err(error) => return self.plan_unreadable(error, relative),
        };

        let entry = match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => {
                self.file_count += 1;
                self.bytes = self.bytes.saturating_add(stat.st_size as u64);
                PlannedEntry::File
            }
            FileType::Directory => {
                if self.source.excluded_folders.contains(&(stat.st_dev, stat.st_ino)) {
                    return Ok(None);
                }
                match parent.open_folder(name) {
                    Ok(folder) => {
                        PlannedEntry::Folder(self.scan_subfolder(&folder, relative, depth + 1)?)
                    }
                    Err(error) => return self.plan_unreadable(error, relative),
                }
            }
            FileType::Symlink => match readlinkat(parent, name, Vec::new()) {
                Ok(target) => {
                    let target = Path::new(OsStr::from_bytes(target.as_bytes()));
                    PlannedEntry::Symlink(self.target_in_copy(relative, target))
                }
                Err(error) => return self.plan_unreadable(error.into(), relative),
            },
            // A socket, a FIFO or a device is of use only as the one that other programs open.
            _ => PlannedEntry::WorkingFolderLink,
        };
        Ok(Some(entry))
    }

    fn scan_subfolder(
        &mut self,
        folder: &OpenFolder,
        relative: &mut PathBuf,
        depth: usize,
    ) -> Result<Vec<(OsString, PlannedEntry)>> {
        self.check_limits(depth)?;
        self.scan_folder(folder, relative, depth)
    }

    fn plan_unreadable(&self, error: io::Error, relative: &Path) -> Result<Option<PlannedEntry>> {
        match error.kind() {
            ErrorKind::NotFound => Ok(None),
            // The app cannot read the entry either, and gets the same error through a link.
            ErrorKind::PermissionDenied => Ok(Some(PlannedEntry::WorkingFolderLink)),
            _ => self.with_path(Err(error), relative),
        }
    }

    /// Returns the target that a symlink needs in the copy. A link to something in the working
    /// folder leads to its copy, and any other link leads to the same place as before.
    fn target_in_copy(&self, link: &Path, target: &Path) -> PathBuf {
        let folder = link.parent().unwrap_or(link);
        if target.is_relative() {
            let from_top = folder.join(target);
            if !leaves_folder(&from_top) {
                return target.to_owned();
            }
            return self.source.canonical_path.join(from_top);
        }

        let spellings = [&self.source.canonical_path, &self.source.cwd];
        match spellings.iter().find_map(|working| target.strip_prefix(working).ok()) {
            Some(inside) if !leaves_folder(inside) => self.destination.join(inside),
            _ => target.to_owned(),
        }
    }

    fn check_limits(&self, depth: usize) -> Result<()> {
        let CopyLimits { max_entries, max_gibibytes } = self.limits;
        let limit = if self.entry_count > max_entries {
            format!("{max_entries} files")
        } else if self.bytes > max_gibibytes << 30 {
            format!("{max_gibibytes} GiB")
        } else if depth > MAX_FOLDER_DEPTH {
            format!("{MAX_FOLDER_DEPTH} levels of folders")
        } else {
            return Ok(());
        };
        let folder = self.source.canonical_path.display();
        Err(Error::new(format!(
            "keep_releases will not copy {folder}, which has more than {limit}"
        ))
        .next("Leave its data in place with --shared, or give the app a smaller folder"))
    }

    fn with_path<T>(&self, result: io::Result<T>, relative: &Path) -> Result<T> {
        result.or_else(|error| {
            Err(error).cannot(format_args!("read {}", self.source.cwd.join(relative).display()))
        })
    }
}
