//! Finds the files that an app has written in its copy, and saves those that are shared.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use pmr_core::spec::Settings;
use pmr_core::store::open_folder::{MAX_FOLDER_DEPTH, OpenFolder};
use pmr_core::{Context, Result};
use rustix::fs::{FileType, Stat, readlinkat};

use super::file::have_same_contents;
use super::manifest::{CopyManifest, changed_at, modified_at};
use super::record::CopyRecord;
use super::rules::{PathMatcher, entries_of, is_cache};
use crate::sys::fs_credentials::FsCredentialsGuard;

/// How many files a message names.
const MAX_NAMED_FILES: usize = 10;

/// Whether a written file counts if another copy has a hard link to it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LinkedFiles {
    Count,
    /// The other copies stay, and the last of them keeps the file.
    Ignore,
}

/// The files that exist only in a copy.
#[derive(Default)]
pub(super) struct WrittenFiles {
    pub(super) count: usize,
    /// The first files by name, each with the reason why it could not be saved, if it is shared.
    pub(super) first: BTreeSet<(PathBuf, Option<String>)>,
}

impl WrittenFiles {
    fn add(&mut self, relative: &Path, reason: Option<String>) {
        self.count += 1;
        self.first.insert((relative.to_owned(), reason));
        if self.first.len() > MAX_NAMED_FILES {
            self.first.pop_last();
        }
    }
}

/// Moves the written files that are shared into the working folder, and returns those that would
/// be lost. The patterns in `settings` apply, as well as those that the copy was made with.
pub(super) fn save_and_list(
    record: &CopyRecord,
    settings: Option<&Settings>,
    linked_files: LinkedFiles,
) -> Result<WrittenFiles> {
    let shared = entries_of(settings.and_then(|settings| settings.shared.as_ref()));
    let disposable = entries_of(settings.and_then(|settings| settings.disposable.as_ref()));
    let mut finder = WriteFinder {
        record,
        // Without a manifest, every file that the working folder lacks counts as written.
        manifest: record.load_manifest().unwrap_or_default(),
        linked: PathMatcher::new(record.shared.iter())?,
        shared: PathMatcher::new(record.shared.iter().chain(shared))?,
        disposable: PathMatcher::new(record.disposable.iter().chain(disposable))?,
        linked_files,
        relative: PathBuf::new(),
        written: WrittenFiles::default(),
    };
    match finder.check_copy() {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        result => result.cannot(format_args!("read {}", record.folder.display()))?,
    }

    // The newly shared files that were moved are symlinks from now on, whatever the app's settings.
    let added: Vec<String> =
        shared.iter().filter(|it| !record.shared.contains(it)).cloned().collect();
    if finder.written.count == 0 && !added.is_empty() {
        let shared = [record.shared.clone(), added].concat();
        CopyRecord { shared, ..record.clone() }.save().cannot("record a frozen copy")?;
    }
    Ok(finder.written)
}

struct WriteFinder<'a> {
    record: &'a CopyRecord,
    manifest: CopyManifest,
    /// The paths that lead to the working folder already, unless the app has replaced the symlink.
    linked: PathMatcher,
    shared: PathMatcher,
    disposable: PathMatcher,
    linked_files: LinkedFiles,
    /// The path of the current entry.
    relative: PathBuf,
    written: WrittenFiles,
}

impl WriteFinder<'_> {
    /// Checks the copy, and also the folder above it, where an app writes with a path like `../data`.
    fn check_copy(&mut self) -> io::Result<()> {
        let container = OpenFolder::open(self.record.container())?;
        self.relative = PathBuf::from("..");
        for name in container.names()? {
            let name = name?;
            let is_link_to_packages =
                name == "node_modules" && readlinkat(&container, &*name, Vec::new()).is_ok();
            if Some(&*name) != self.record.folder.file_name() && !is_link_to_packages {
                self.check_child(&container, &name, 0);
            }
        }

        self.relative = PathBuf::new();
        self.check_folder(&self.record.open_folder()?, 0)
    }

    fn check_folder(&mut self, folder: &OpenFolder, depth: usize) -> io::Result<()> {
        for name in folder.names()? {
            self.check_child(folder, &name?, depth);
        }
        Ok(())
    }

    fn check_child(&mut self, parent: &OpenFolder, name: &OsStr, depth: usize) {
        self.relative.push(name);
        match self.check_entry(parent, name, depth) {
            // An entry that cannot be read may hold anything.
            Err(error) if error.kind() != ErrorKind::NotFound && !self.may_be_lost() => {
                self.written.add(&self.relative, Some(error.to_string()));
            }
            _ => {}
        }
        self.relative.pop();
    }

    fn check_entry(&mut self, parent: &OpenFolder, name: &OsStr, depth: usize) -> io::Result<()> {
        let stat = parent.stat(name)?;
        match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory if depth >= MAX_FOLDER_DEPTH => {
                return Err(io::Error::other("its folders are nested too deeply"));
            }
            FileType::Directory => return self.check_folder(&parent.open_folder(name)?, depth + 1),
            FileType::Symlink if self.links_to_working_folder(parent, name)? => return Ok(()),
            FileType::RegularFile | FileType::Symlink => {}
            // Sockets and FIFOs hold no data.
            _ => return Ok(()),
        }

        let listed = self.manifest.get(&self.relative);
        if listed.is_some_and(|listed| listed.matches(&stat)) {
            return Ok(());
        }
        // A write to a linked file shows in each copy that has it.
        if self.linked_files == LinkedFiles::Ignore && listed.is_some() && stat.st_nlink > 1 {
            return Ok(());
        }
        self.handle_written_file();
        Ok(())
    }

    fn handle_written_file(&mut self) {
        let is_shared = self.shared.covers(&self.relative);
        if !is_shared && self.may_be_lost() {
            return;
        }

        // The app's user may control both paths, so they are used with that user's permissions.
        let _credentials = FsCredentialsGuard::switch_to(self.record.owner.as_ref());
        let in_copy = self.record.folder.join(&self.relative);
        let in_working = self.record.working_folder.join(&self.relative);
        let mut reason = None;
        if self.relative.starts_with("..") {
            reason = Some("it is outside the app's folder".to_owned());
        } else if is_shared {
            let was_linked = self.linked.covers(&self.relative);
            match move_to_working_folder(&in_copy, &in_working, self.record, was_linked) {
                Ok(()) => return,
                Err(error) => reason = Some(error.to_string()),
            }
        }
        if !is_saved(&in_copy, &in_working) && !self.disposable.covers(&self.relative) {
            self.written.add(&self.relative, reason);
        }
    }

    fn may_be_lost(&self) -> bool {
        self.relative.ancestors().any(is_cache) || self.disposable.covers(&self.relative)
    }

    /// Whether the symlink leads to the same path in another folder, as pmr's own links do.
    fn links_to_working_folder(&self, parent: &OpenFolder, name: &OsStr) -> io::Result<bool> {
        let target = readlinkat(parent, name, Vec::new())?;
        let target = Path::new(OsStr::from_bytes(target.as_bytes()));
        Ok(target.is_absolute() && target.ends_with(&self.relative))
    }
}

/// Moves a file into the working folder, and leaves a symlink in its place.
///
/// The file keeps its inode and is never missing, so a worker that has it open is not disturbed.
/// `was_linked` says that the app has had the working folder's file through a symlink.
fn move_to_working_folder(
    in_copy: &Path,
    in_working: &Path,
    record: &CopyRecord,
    was_linked: bool,
) -> io::Result<()> {
    let written = rustix::fs::lstat(in_copy)?;
    let inode = written.st_ino;
    // A version that the app could read may be replaced, as it would be without frozen copies.
    let is_known_to_app = |existing: &Stat| {
        changed_at(existing) < record.created_at
            || (was_linked && changed_at(existing) <= modified_at(&written))
    };
    match rustix::fs::lstat(in_working) {
        // An earlier attempt was cut off, or another copy had a link to the same file.
        Ok(existing) if existing.st_ino == inode && is_saved(in_copy, in_working) => {}
        Ok(existing) if !is_known_to_app(&existing) => {
            return Err(io::Error::other("the file in the working folder has changed too"));
        }
        Ok(_) => replace(in_working, |temporary| fs::hard_link(in_copy, temporary))?,
        Err(_) => {
            fs::create_dir_all(in_working.parent().unwrap_or(in_working))?;
            fs::hard_link(in_copy, in_working)?;
        }
    }
    replace(in_copy, |temporary| symlink(in_working, temporary))
}

/// Replaces `path` atomically with what `create` makes at a temporary path.
fn replace(path: &Path, create: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let temporary = path.with_file_name(".pmr-moving");
    let _ = fs::remove_file(&temporary);
    create(&temporary)?;
    fs::rename(&temporary, path).inspect_err(|_| drop(fs::remove_file(&temporary)))
}

/// Whether the working folder has a file or a symlink with the same contents.
fn is_saved(in_copy: &Path, in_working: &Path) -> bool {
    if let Ok(target) = in_copy.read_link() {
        return in_working.read_link().is_ok_and(|other| other == target);
    }
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
    let open = |path| File::options().read(true).custom_flags(flags).open(path);
    let (Ok(first), Ok(second)) = (open(in_copy), open(in_working)) else { return false };
    have_same_contents(&first, &second).unwrap_or(false)
}
