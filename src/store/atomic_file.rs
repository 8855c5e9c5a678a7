//! Replaces a file by writing a temporary file beside it and renaming that into place.
//!
//! Readers see either the old contents or the new, even after a crash or on a full disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// The new contents of a file, held in a temporary file until they are committed.
///
/// Dropping it without a commit removes the temporary file and leaves the target unchanged.
pub struct AtomicFile<'a> {
    target: &'a Path,
    temp_path: PathBuf,
    file: File,
    is_committed: bool,
}

impl<'a> AtomicFile<'a> {
    /// Writes `bytes` to a temporary file beside `target`. The umask applies to `mode`.
    pub fn write(target: &'a Path, bytes: &[u8], mode: u32) -> io::Result<Self> {
        let name = target.file_name().unwrap_or_default().display();
        let temp_path = target.with_file_name(format!(".{name}.{}~", std::process::id()));

        // Remove and use `create_new`, so that a symlink at the temporary path is never followed.
        let _ = fs::remove_file(&temp_path);
        let file = File::options().write(true).create_new(true).mode(mode).open(&temp_path)?;

        let mut pending = Self { target, temp_path, file, is_committed: false };
        pending.file.write_all(bytes)?;
        Ok(pending)
    }

    /// Renames the temporary file over the target, without waiting for the disk.
    pub fn commit(mut self) -> io::Result<()> {
        fs::rename(&self.temp_path, self.target)?;
        self.is_committed = true;
        Ok(())
    }

    /// Like [`Self::commit`], but syncs the file and its folder, so that the change survives a
    /// power failure. The target's previous contents are kept at `backup`, if possible.
    pub fn commit_durably(self, backup: &Path) -> io::Result<()> {
        self.file.sync_all()?;

        let target = self.target;
        if target.exists() {
            let _ = fs::remove_file(backup);
            // Some file systems have no hard links.
            if fs::hard_link(target, backup).is_err() {
                let _ = fs::copy(target, backup);
            }
        }

        self.commit()?;
        if let Some(folder) = target.parent() {
            File::open(folder)?.sync_all()?;
        }
        Ok(())
    }
}

impl Drop for AtomicFile<'_> {
    fn drop(&mut self) {
        if !self.is_committed {
            let _ = fs::remove_file(&self.temp_path);
        }
    }
}

/// Atomically replaces `path` with `text` and mode 0644, unless the file already holds that text.
pub fn write_if_changed(path: &Path, text: &str) -> io::Result<()> {
    if fs::read(path).is_ok_and(|current| current == text.as_bytes()) {
        return Ok(());
    }
    AtomicFile::write(path, text.as_bytes(), 0o644)?.commit()
}
