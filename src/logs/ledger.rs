//! What pmr knows of one log file: who writes to it, and which archives pmr has made of it.
//!
//! A ledger is a folder in the home, so that the log's own folder holds nothing but logs:
//!
//! | File | |
//! |---|---|
//! | `log.json` | The log's path and its writers |
//! | `current` | The [`Index`] of the log itself |
//! | `DATE` | The index of the archive `NAME__DATE.log`. An archive without one is not pmr's |

use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::index::stable_hash;
use super::{FileIdentity, Index, Kind};
use crate::draft::Draft;
use crate::home::Home;

const DESCRIPTION: &str = "log.json";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ledger {
    #[serde(skip)]
    folder: PathBuf,
    log: PathBuf,
    writers: Vec<Writer>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Writer {
    pub app: String,
    pub kind: Kind,
    /// It writes the same lines to another file too, and the timeline takes them from there.
    pub is_copy: bool,
}

/// The names of one archive.
#[derive(Clone, Debug)]
pub struct Archive {
    pub date: String,
    pub index: PathBuf,
    pub plain: PathBuf,
    pub compressed: PathBuf,
}

impl Ledger {
    /// The ledger of `log`, whether or not it is stored yet.
    pub fn of(home: &Home, log: &Path) -> Self {
        let folder =
            home.ledgers().join(format!("{:016x}", stable_hash(log.as_os_str().as_bytes())));
        Self::load(folder.clone()).unwrap_or(Self {
            folder,
            log: log.to_owned(),
            writers: Vec::new(),
        })
    }

    pub fn all(home: &Home) -> impl Iterator<Item = Self> + use<> {
        let folders = fs::read_dir(home.ledgers()).into_iter().flatten().flatten();
        folders.filter_map(|folder| Self::load(folder.path()))
    }

    fn load(folder: PathBuf) -> Option<Self> {
        let stored = serde_json::from_slice(&fs::read(folder.join(DESCRIPTION)).ok()?).ok()?;
        Some(Self { folder, ..stored })
    }

    /// Notes a writer. Returns whether it is a new one, so that the ledger needs storing.
    pub fn enrol(&mut self, writer: &Writer) -> bool {
        let is_new = !self.writers.contains(writer);
        self.writers.extend(is_new.then(|| writer.clone()));
        is_new
    }

    pub fn is_stored(&self) -> bool {
        self.folder.join(DESCRIPTION).exists()
    }

    pub fn store(&self) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        Draft::write(&self.folder.join(DESCRIPTION), &serde_json::to_vec(self)?, 0o644)?.publish()
    }

    pub fn discard(self) -> io::Result<()> {
        fs::remove_dir_all(self.folder)
    }

    pub fn log(&self) -> &Path {
        &self.log
    }

    pub fn writers(&self) -> &[Writer] {
        &self.writers
    }

    pub fn current_index(&self) -> PathBuf {
        self.folder.join("current")
    }

    /// Whether the file by the log's name is still the one that pmr wrote.
    pub fn owns_log(&self) -> bool {
        let index = Index::open(&self.current_index(), false);
        index.is_ok_and(|index| {
            self.log.metadata().is_ok_and(|file| index.describes() == (&file).into())
        })
    }

    /// Rotation renames the log and then its index. This finishes one that a crash has cut in two.
    pub fn finish_rotation(&self) {
        let index = Index::open(&self.current_index(), false).ok().filter(|_| !self.owns_log());
        let Some(indexed) = index.map(|index| index.describes()) else { return };
        let folder = self.log.parent().and_then(|folder| fs::read_dir(folder).ok());
        let archive_at = |path: PathBuf| {
            let date = path.to_str()?.strip_suffix(".log")?.rsplit_once("__")?.1;
            let is_it = path.metadata().is_ok_and(|file| FileIdentity::from(&file) == indexed);
            Some(self.archive(date.to_owned())).filter(|archive| is_it && archive.plain == path)
        };
        if let Some(archive) =
            folder.into_iter().flatten().flatten().find_map(|entry| archive_at(entry.path()))
        {
            let _ = fs::rename(self.current_index(), archive.index);
        }
    }

    /// Oldest first.
    pub fn archives(&self) -> Vec<Archive> {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        let mut dates: Vec<String> =
            names.filter(|name| name.starts_with(char::is_numeric)).collect();
        dates.sort();
        dates.into_iter().map(|date| self.archive(date)).collect()
    }

    pub fn archive(&self, date: String) -> Archive {
        let has_log_extension = self.log.extension().is_some_and(|extension| extension == "log");
        let stem = if has_log_extension { self.log.with_extension("") } else { self.log.clone() };
        let named = |extension: &str| {
            let mut path = OsString::from(&stem);
            path.push(format!("__{date}.{extension}"));
            PathBuf::from(path)
        };
        Archive {
            index: self.folder.join(&date),
            plain: named("log"),
            compressed: named("log.gz"),
            date,
        }
    }
}
