//! Replaces a file in one step, so that a reader, a crash or a full disk meets the old or the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// The next content of a file, written beside it. Dropping it leaves the file as it was.
pub struct Draft<'a> {
    target: &'a Path,
    path: PathBuf,
    file: File,
    is_published: bool,
}

impl<'a> Draft<'a> {
    /// It has `mode`, less the umask.
    pub fn write(target: &'a Path, bytes: &[u8], mode: u32) -> io::Result<Self> {
        let name = target.file_name().unwrap_or_default().display();
        let path = target.with_file_name(format!(".{name}.{}~", std::process::id()));
        // Creating it anew follows no symlink that was put in its place.
        let _ = fs::remove_file(&path);
        let file = File::options().write(true).create_new(true).mode(mode).open(&path)?;
        let mut draft = Self { target, path, file, is_published: false };
        draft.file.write_all(bytes)?;
        Ok(draft)
    }

    pub fn publish(mut self) -> io::Result<()> {
        fs::rename(&self.path, self.target).map(|()| self.is_published = true)
    }

    /// The same, so as to last through a power cut. What it replaces stays as `backup`.
    pub fn publish_durably(self, backup: &Path) -> io::Result<()> {
        self.file.sync_all()?;
        let target = self.target;
        if target.exists() {
            let _ = fs::remove_file(backup);
            // Not every file system has links.
            let _ = fs::hard_link(target, backup).or_else(|_| fs::copy(target, backup).map(drop));
        }
        self.publish()?;
        target.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if !self.is_published {
            let _ = fs::remove_file(&self.path);
        }
    }
}
