//! Chooses the pmr binary that a unit runs, which must still exist at every later boot.
//!
//! Only a binary in one of the usual install locations counts as permanent. Any other may belong to
//! one version of Node, or be in a build or download folder, so the unit then runs a copy.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, eaccess};
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use tempfile::NamedTempFile;

use super::owner::{ROOT_UID, UnitOwner};
use crate::own_binary;

/// The permanent locations of the binary. A relative path is in the owner's home folder.
const INSTALL_PATHS: [&str; 4] =
    ["/usr/bin/pmr", "/usr/local/bin/pmr", ".cargo/bin/pmr", ".local/bin/pmr"];

const BINARY_COPY_MODE: u32 = 0o700;

/// Returns the install location that leads to the running binary, if there is one that `owner` can
/// execute and trust.
pub(crate) fn installed_binary(owner: &UnitOwner) -> Result<Option<PathBuf>> {
    let running_binary = own_binary::path()?;
    let is_from_npm = running_binary.iter().any(|component| component == "node_modules");
    if is_from_npm || !is_trusted_by(owner, &running_binary) {
        return Ok(None);
    }

    owner.run_as(|| {
        for install_path in INSTALL_PATHS {
            let path = owner.home_path(install_path);
            let is_running_binary = path.canonicalize().is_ok_and(|real| real == running_binary);
            if is_running_binary && eaccess(&path, AccessFlags::X_OK).is_ok() {
                return Ok(Some(path));
            }
        }
        Ok(None)
    })
}

/// Whether `binary` and all folders above it belong to root or to `owner`. Any other user who could
/// replace the binary could run code as the owner.
fn is_trusted_by(owner: &UnitOwner, binary: &Path) -> bool {
    binary.ancestors().all(|path| {
        path.metadata().is_ok_and(|metadata| [ROOT_UID, owner.uid()].contains(&metadata.uid()))
    })
}

/// Returns the path of the unit's copy of the binary. The copy is in pmr's home, so that the owner
/// can update it without root.
pub(crate) fn binary_copy_path(home: &Home) -> PathBuf {
    home.root().join("bin/pmr")
}

/// Copies the running binary to [`binary_copy_path`].
pub(crate) fn create_binary_copy(home: &Home, owner: &UnitOwner) -> Result<()> {
    let binary = fs::read("/proc/self/exe").cannot("read pmr's own binary")?;
    let path = binary_copy_path(home);
    owner.run_as(|| {
        write_atomically(&path, &binary, BINARY_COPY_MODE)
            .cannot(format_args!("write {}", path.display()))
    })
}

/// Removes the unit's copy of the binary, if there is one.
pub(crate) fn remove_binary_copy(home: &Home, owner: &UnitOwner) -> Result<()> {
    let path = binary_copy_path(home);
    owner.run_as(|| match fs::remove_file(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.cannot(format_args!("remove {}", path.display())),
    })
}

/// Replaces the unit's copy, if there is one, with the running binary. Otherwise an older pmr would
/// start at the next boot, and could refuse the app list that this version has saved.
pub(crate) fn refresh_binary_copy(home: &Home) -> Result<()> {
    let Ok(home_metadata) = home.root().metadata() else { return Ok(()) };
    if !binary_copy_path(home).exists() {
        return Ok(());
    }
    create_binary_copy(home, &UnitOwner::from_uid(home_metadata.uid())?)
}

/// Replaces a file atomically and flushes it to disk, because it will be read at boot, possibly
/// after a power cut. Does nothing if the file already has this content.
pub(crate) fn write_atomically(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    if fs::read(path).is_ok_and(|existing| existing == content) {
        return Ok(());
    }
    let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder)?;

    let mut temporary = NamedTempFile::new_in(folder)?;
    temporary.write_all(content)?;
    temporary.as_file().set_permissions(Permissions::from_mode(mode))?;
    temporary.as_file().sync_all()?;

    temporary.persist(path)?;
    File::open(folder)?.sync_all()
}
