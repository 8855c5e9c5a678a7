//! What the release folders of `pmr deploy` and the daemon's frozen copies have in common.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use rustix::fs::{AtFlags, Mode, fchmod, unlinkat};
use rustix::io::Errno;

use super::open_folder::{MAX_FOLDER_DEPTH, OpenFolder};

/// Returns an entry of `shared` as a path from the top of a release, without `./` or a final slash.
pub fn shared_path(entry: &str) -> PathBuf {
    Path::new(entry).components().filter(|&part| part != Component::CurDir).collect()
}

/// Returns the working folders, executables and absolute arguments of all visible processes. A
/// release that contains one of them is in use, and must not be removed.
pub fn paths_used_by_processes() -> BTreeSet<PathBuf> {
    let mut paths = BTreeSet::new();
    for process in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let proc_dir = process.path();
        let cmdline = fs::read(proc_dir.join("cmdline")).unwrap_or_default();
        let arguments = String::from_utf8_lossy(&cmdline);
        paths.extend(arguments.split('\0').filter(|word| word.starts_with('/')).map(PathBuf::from));
        paths.extend(["cwd", "exe"].iter().filter_map(|link| proc_dir.join(link).read_link().ok()));
    }
    paths
}

/// Removes a file, a symlink or a whole folder, without following symlinks. Read-only folders are
/// removed too. A missing path is not an error.
pub fn remove_path(path: &Path) -> io::Result<()> {
    if path.symlink_metadata().is_err() {
        return Ok(());
    }
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
    remove_entry(&OpenFolder::open(parent)?, name, 0)
}

fn remove_entry(parent: &OpenFolder, name: &OsStr, depth: usize) -> io::Result<()> {
    match unlinkat(parent, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => return Ok(()),
        Err(Errno::ISDIR) => {}
        Err(error) => return Err(error.into()),
    }
    // The limit leaves room for the folders that hold a copy, so that any copy can be removed.
    if depth > 2 * MAX_FOLDER_DEPTH {
        return Err(io::Error::other("its folders are nested too deeply"));
    }

    let folder = parent.open_folder(name)?;
    // This fails for another user's folder, which may be writable all the same.
    let _ = fchmod(&folder, Mode::RWXU);
    for child in folder.names()? {
        remove_entry(&folder, &child?, depth + 1)?;
    }
    Ok(unlinkat(parent, name, AtFlags::REMOVEDIR)?)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn a_release_is_removed_without_what_its_symlinks_lead_to() {
        let root = tempfile::tempdir().unwrap();
        let (release, shared) = (root.path().join("release"), root.path().join("shared"));
        for folder in [&release.join("read-only"), &shared] {
            fs::create_dir_all(folder).unwrap();
            fs::write(folder.join("file"), "").unwrap();
        }
        fs::set_permissions(release.join("read-only"), fs::Permissions::from_mode(0o555)).unwrap();
        symlink(&shared, release.join("link")).unwrap();

        remove_path(&release).unwrap();
        assert!(!release.exists() && shared.join("file").exists());
        remove_path(&release).unwrap();
    }
}
