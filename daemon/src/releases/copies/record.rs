//! The record of one frozen copy, and the places of its files.
//!
//! ```text
//! PMR_HOME/copies/ID.json     the record, which is written first and removed last
//! PMR_HOME/copies/ID.files    the manifest
//! ROOT/ID.partial/            the copy while it is being made or removed
//! ROOT/ID/NAME/               the finished copy, under the working folder's own name
//! ROOT/ID/node_modules        a link to the `node_modules` above the working folder, if any
//! ```
//!
//! `ROOT` is `PMR_HOME/copies`, unless the app runs as another user. See [`super::location`].

use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};

use pmr_core::plan::UserIdentity;
use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::open_folder::OpenFolder;
use pmr_core::store::release_folder::remove_path;
use serde::{Deserialize, Serialize};

use super::manifest::{CopyManifest, FileTime};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct CopyRecord {
    /// The path of the record itself.
    #[serde(skip)]
    pub(super) path: PathBuf,
    pub(super) app: String,
    /// The folder that the app runs in.
    pub(super) folder: PathBuf,
    /// The app's `cwd` as it is written.
    pub(super) working_folder: PathBuf,
    /// A time before any file was read.
    pub(super) created_at: FileTime,
    pub(super) owner: Option<UserIdentity>,
    pub(super) shared: Vec<String>,
    pub(super) disposable: Vec<String>,
}

impl CopyRecord {
    /// Returns the records in `records_folder`, oldest first. A copy whose record cannot be read is
    /// left out, and so is never removed.
    pub(super) fn load_all(records_folder: &Path) -> Vec<Self> {
        let paths = fs::read_dir(records_folder).into_iter().flatten().flatten();
        let mut records: Vec<Self> = paths
            .map(|entry| entry.path())
            .filter(|path| path.extension().is_some_and(|extension| extension == "json"))
            .filter_map(|path| {
                let record: Self = serde_json::from_slice(&fs::read(&path).ok()?).ok()?;
                // This keeps a damaged record from naming any other folder for removal.
                let names_own_folder = record.container().file_name() == path.file_stem();
                names_own_folder.then_some(Self { path, ..record })
            })
            .collect();
        records.sort_by_key(|record| record.created_at);
        records
    }

    pub(super) fn save(&self) -> io::Result<()> {
        AtomicFile::write(&self.path, &serde_json::to_vec(self)?, 0o600)?.commit()?;
        File::open(&self.path)?.sync_all()
    }

    /// Returns the folder that holds the finished copy.
    pub(super) fn container(&self) -> &Path {
        self.folder.parent().unwrap_or(&self.folder)
    }

    pub(super) fn partial_container(&self) -> PathBuf {
        self.container().with_added_extension("partial")
    }

    pub(super) fn is_finished(&self) -> bool {
        self.container().exists()
    }

    /// Opens the copy. The app's user may own its container, so the last step follows no symlink.
    pub(super) fn open_folder(&self) -> io::Result<OpenFolder> {
        OpenFolder::open(self.container())?.open_folder(self.folder.file_name().unwrap_or_default())
    }

    fn manifest_path(&self) -> PathBuf {
        self.path.with_extension("files")
    }

    pub(super) fn load_manifest(&self) -> Option<CopyManifest> {
        CopyManifest::parse(&fs::read(self.manifest_path()).ok()?)
    }

    pub(super) fn save_manifest(&self, manifest: &CopyManifest) -> io::Result<()> {
        let mut writer = BufWriter::new(File::create(self.manifest_path())?);
        manifest.write_to(&mut writer)?;
        writer.into_inner()?.sync_all()
    }

    /// Removes the copy and its record. If that is cut off, the rest counts as unfinished.
    pub(super) fn remove(&self) -> io::Result<()> {
        if self.is_finished() {
            fs::rename(self.container(), self.partial_container())?;
        }
        remove_path(&self.partial_container())?;
        remove_path(&self.manifest_path())?;
        remove_path(&self.path)
    }
}
