//! Records which apps write to a log file, and which archives pmr has made of that file.
//!
//! Each log has a folder under [`Home::log_index_dir`], so that the log's own folder holds nothing
//! but logs:
//!
//! | File | Contents |
//! |---|---|
//! | `log.json` | The [`LogManifest`]: the log's path and its writers |
//! | `current` | The [`LogIndex`] of the current log file |
//! | `DATE` | The index of the archive `NAME__DATE.log`. pmr ignores an archive that has no index |

use std::ffi::OsString;
use std::fs::{self, DirEntry};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::index::stable_hash;
use super::{FileIdentity, LogIndex, LogStream};
use crate::store::atomic_file::AtomicFile;
use crate::store::home::Home;

const MANIFEST_NAME: &str = "log.json";

/// The path and the writers of one log file, and the way to its indexes and archives.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogManifest {
    /// The folder that holds the manifest and the indexes.
    #[serde(skip)]
    folder: PathBuf,
    log: PathBuf,
    writers: Vec<WriterInfo>,
}

/// One stream of one app that has written to a log file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WriterInfo {
    pub app: String,
    pub kind: LogStream,
    /// Whether the same lines also go to another file, from which the timeline reads them.
    pub is_copy: bool,
}

/// The paths that belong to one archive. They need not all exist.
#[derive(Clone, Debug)]
pub struct LogArchive {
    /// The date in the archive's name. Sorting by this text sorts archives by age.
    pub date: String,
    /// The archive's [`LogIndex`].
    pub index: PathBuf,
    /// The archive before it is compressed.
    pub plain: PathBuf,
    /// The archive after it is compressed.
    pub compressed: PathBuf,
}

impl LogManifest {
    /// Loads the manifest of the log file `log`, or returns an empty one if none is stored.
    pub fn of(home: &Home, log: &Path) -> Self {
        let hash = stable_hash(log.as_os_str().as_bytes());
        let folder = home.log_index_dir().join(format!("{hash:016x}"));
        match Self::load(&folder) {
            Some(manifest) => manifest,
            None => Self { folder, log: log.to_owned(), writers: Vec::new() },
        }
    }

    /// Loads every readable manifest in `home`.
    pub fn all(home: &Home) -> impl Iterator<Item = Self> + use<> {
        readable_entries(&home.log_index_dir()).filter_map(|entry| Self::load(&entry.path()))
    }

    fn load(folder: &Path) -> Option<Self> {
        let bytes = fs::read(folder.join(MANIFEST_NAME)).ok()?;
        let stored = serde_json::from_slice(&bytes).ok()?;
        Some(Self { folder: folder.to_owned(), ..stored })
    }

    /// Adds a writer. Returns `true` if the writer is new, so that the manifest has to be stored.
    pub fn add_writer(&mut self, writer: &WriterInfo) -> bool {
        if self.writers.contains(writer) {
            return false;
        }
        self.writers.push(writer.clone());
        true
    }

    /// Whether the manifest's file exists, with these or older contents.
    pub fn is_stored(&self) -> bool {
        self.folder.join(MANIFEST_NAME).exists()
    }

    /// Writes the manifest to disk, creating its folder if necessary.
    pub fn store(&self) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        let bytes = serde_json::to_vec(self)?;
        AtomicFile::write(&self.folder.join(MANIFEST_NAME), &bytes, 0o644)?.commit()
    }

    /// Deletes the manifest and the indexes, but not the log file or its archives.
    pub fn discard(self) -> io::Result<()> {
        fs::remove_dir_all(self.folder)
    }

    /// Returns the path of the log file.
    pub fn log(&self) -> &Path {
        &self.log
    }

    pub fn writers(&self) -> &[WriterInfo] {
        &self.writers
    }

    /// Returns the path of the current log file's [`LogIndex`].
    pub fn current_index(&self) -> PathBuf {
        self.folder.join("current")
    }

    /// Whether the file at the log's path is still the file that pmr wrote and indexed.
    pub fn owns_log(&self) -> bool {
        self.indexed_file().is_some_and(|identity| has_identity(&self.log, identity))
    }

    /// Returns the identity of the file that the current index describes.
    fn indexed_file(&self) -> Option<FileIdentity> {
        let index = LogIndex::open(&self.current_index(), false).ok()?;
        Some(index.file_identity())
    }

    /// Completes a rotation that a crash interrupted.
    ///
    /// Rotation renames the log file and then its index. If the current index describes a file that
    /// already has an archive's name, this renames the index to match.
    pub fn finish_rotation(&self) {
        let Some(identity) = self.indexed_file() else { return };
        if self.owns_log() {
            return;
        }
        let Some(log_folder) = self.log.parent() else { return };

        let renamed_log = readable_entries(log_folder)
            .filter_map(|entry| self.archive_at(&entry.path()))
            .find(|archive| has_identity(&archive.plain, identity));
        if let Some(archive) = renamed_log {
            let _ = fs::rename(self.current_index(), archive.index);
        }
    }

    /// Returns the archive of this log whose uncompressed file would have this path.
    fn archive_at(&self, path: &Path) -> Option<LogArchive> {
        let (_, date) = path.to_str()?.strip_suffix(".log")?.rsplit_once("__")?;
        let archive = self.archive(date.to_owned());
        (archive.plain == path).then_some(archive)
    }

    /// Lists the archives that have an index, oldest first.
    pub fn archives(&self) -> Vec<LogArchive> {
        let mut dates: Vec<String> = readable_entries(&self.folder)
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| name.starts_with(char::is_numeric))
            .collect();
        dates.sort();
        dates.into_iter().map(|date| self.archive(date)).collect()
    }

    /// Returns the paths for an archive with this date, without touching the file system.
    pub fn archive(&self, date: String) -> LogArchive {
        let has_log_extension = self.log.extension().is_some_and(|extension| extension == "log");
        let stem = if has_log_extension { self.log.with_extension("") } else { self.log.clone() };
        let path_with = |extension: &str| {
            let mut path = OsString::from(&stem);
            path.push(format!("__{date}.{extension}"));
            PathBuf::from(path)
        };

        LogArchive {
            index: self.folder.join(&date),
            plain: path_with("log"),
            compressed: path_with("log.gz"),
            date,
        }
    }
}

/// Lists a folder, ignoring errors.
fn readable_entries(folder: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

fn has_identity(path: &Path, identity: FileIdentity) -> bool {
    path.metadata().is_ok_and(|metadata| FileIdentity::from(&metadata) == identity)
}
