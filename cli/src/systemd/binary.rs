//! The path by which a unit names pmr. It has to be there at every boot to come.
//!
//! Only the folders that programs are installed in count as lasting. A binary anywhere else may be
//! under one version of Node, in a build folder or in a download, so the unit gets a copy.

use std::fs::{
    File, Permissions, {self},
};
use std::io::{
    Write, {self},
};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::eaccess;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use tempfile::NamedTempFile;

use super::owner::UnitOwner;
use crate::own_binary;

/// Where this very binary is installed, if that place will last and `owner` can rely on it.
pub(crate) fn installed_binary(owner: &UnitOwner) -> Result<Option<PathBuf>> {
    let real = own_binary::path()?;
    // Whoever can replace the binary can become the owner.
    let is_trusted =
        |part: &Path| part.metadata().is_ok_and(|it| [0, owner.uid()].contains(&it.uid()));
    if real.iter().any(|part| part == "node_modules") || !real.ancestors().all(is_trusted) {
        return Ok(None);
    }
    let places = ["/usr/bin/pmr", "/usr/local/bin/pmr", ".cargo/bin/pmr", ".local/bin/pmr"];
    let leads_to_us = |path: &PathBuf| {
        path.canonicalize().is_ok_and(|target| target == real)
            && eaccess(path, nix::unistd::AccessFlags::X_OK).is_ok()
    };
    owner.run_as(|| Ok(places.into_iter().map(|place| owner.home_path(place)).find(leads_to_us)))
}

/// It is in the home so that the owner can renew it without root.
pub(crate) fn binary_copy_path(home: &Home) -> PathBuf {
    home.root().join("bin/pmr")
}

pub(crate) fn create_binary_copy(home: &Home, owner: &UnitOwner) -> Result<()> {
    let (copy, act) = (binary_copy_path(home), "read pmr's own binary");
    let binary = fs::read("/proc/self/exe").cannot(act)?;
    owner.run_as(|| {
        write_atomically(&copy, &binary, 0o700).cannot(format_args!("write {}", copy.display()))
    })
}

pub(crate) fn remove_binary_copy(home: &Home, owner: &UnitOwner) -> Result<()> {
    let copy = binary_copy_path(home);
    owner.run_as(|| match fs::remove_file(&copy) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.cannot(format_args!("remove {}", copy.display())),
    })
}

/// Makes the unit's copy, if there is one, this binary. An older one at the next boot would refuse
/// the list that this one saves.
pub(crate) fn refresh_binary_copy(home: &Home) -> Result<()> {
    match home.root().metadata() {
        Ok(found) if binary_copy_path(home).exists() => {
            create_binary_copy(home, &UnitOwner::lookup(&found.uid().to_string())?)
        }
        _ => Ok(()),
    }
}

/// Puts a whole file in place, or none: it is read at boot, perhaps after a loss of power.
pub(crate) fn write_atomically(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    if fs::read(path).is_ok_and(|present| present == content) {
        return Ok(());
    }
    let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder)?;
    let mut draft = NamedTempFile::new_in(folder)?;
    draft.write_all(content)?;
    draft.as_file().set_permissions(Permissions::from_mode(mode))?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}
