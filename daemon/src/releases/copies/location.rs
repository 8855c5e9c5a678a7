//! Chooses where an app's copies are kept, and who may enter them.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use pmr_core::plan::UserIdentity;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

/// Holds the copies for other users, if they cannot reach the folder that pmr's home is in.
const SYSTEM_FOLDER: &str = "/var/lib/pmr-copies";

/// Returns the app's identity if its user is not root, and so cannot enter root's `PMR_HOME`.
pub(super) fn other_user(identity: Option<&UserIdentity>) -> Option<&UserIdentity> {
    identity.filter(|identity| identity.uid != 0)
}

/// Returns the path of the folder `PMR_HOME-copies`, which is next to the home.
pub(super) fn beside_home(home: &Home) -> PathBuf {
    let root = home.root().canonicalize().unwrap_or_else(|_| home.root().to_owned());
    let name = root.file_name().unwrap_or_default().display();
    root.with_file_name(format!("{name}-copies"))
}

/// Creates the folder for the copies of an app that runs as `user`, and returns its canonical path.
pub(super) fn prepare_root(home: &Home, user: Option<&UserIdentity>) -> Result<PathBuf> {
    let (root, mode) = match user {
        None => (home.frozen_copies(), 0o700),
        Some(user) => {
            let beside_home = beside_home(home);
            let is_reachable = beside_home.parent().is_some_and(|parent| user.can_access(parent));
            (if is_reachable { beside_home } else { SYSTEM_FOLDER.into() }, 0o711)
        }
    };
    let action = format!("create {}", root.display());
    DirBuilder::new().recursive(true).mode(mode).create(&root).cannot(&action)?;

    if user.is_some() {
        // In a folder such as /tmp, another user may have taken the name first.
        let metadata = root.symlink_metadata().cannot(&action)?;
        if !metadata.is_dir() || metadata.uid() != geteuid().as_raw() {
            return Err(Error::new(format!("{} is not a folder of root's", root.display()))
                .next("Move it away, so that pmr can keep frozen copies there"));
        }
        fs::set_permissions(&root, Permissions::from_mode(mode)).cannot(&action)?;
    }
    root.canonicalize().cannot(&action)
}

/// Lets `user` enter the container of a finished copy, whose top folder belongs to `folder_owner`.
pub(super) fn admit(container: &Path, user: &UserIdentity, folder_owner: u32) -> io::Result<()> {
    // The owner of the container could swap the copy for other code. A user who cannot change the
    // working folder therefore gets in by group.
    if folder_owner == user.uid {
        return chown(container, Some(user.uid), None);
    }
    chown(container, None, Some(user.gid))?;
    fs::set_permissions(container, Permissions::from_mode(0o750))
}
