//! Lets a daemon that runs as root access files with the permissions of an app's user.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use pmr_core::plan::UserIdentity;
use pmr_core::store::home::Home;
use rustix::thread::set_thread_groups;

const GROUP_WRITABLE: u32 = 0o020;
const WORLD_WRITABLE: u32 = 0o002;
const STICKY: u32 = 0o1000;

/// Returns the app's identity if `path` must be written with it, or `None` if the daemon may use
/// its own.
///
/// The app's identity is needed if its user could put a symlink anywhere along the path. Root would
/// follow such a link to any file on the machine.
pub(crate) fn identity_for_writing(
    path: &Path,
    identity: Option<&UserIdentity>,
    home: &Home,
) -> Option<UserIdentity> {
    let identity = identity?;
    if identity.uid == 0 || path.starts_with(home.root()) {
        return None;
    }
    let controls_a_folder = path
        .ancestors()
        .skip(1)
        .filter_map(|folder| folder.metadata().ok())
        .enumerate()
        .any(|(depth, folder)| can_insert_link(identity, &folder, depth == 0));
    let owns_a_link = || {
        path.ancestors()
            .filter_map(|part| part.symlink_metadata().ok())
            .any(|part| part.is_symlink() && part.uid() == identity.uid)
    };
    (controls_a_folder || owns_a_link()).then(|| identity.clone())
}

/// Whether the user could make the path's next component in `folder` a symlink. `is_innermost`
/// marks the deepest folder that exists, in which that component may not exist yet.
fn can_insert_link(identity: &UserIdentity, folder: &Metadata, is_innermost: bool) -> bool {
    if folder.uid() == identity.uid {
        return true;
    }
    let can_write = folder.mode() & WORLD_WRITABLE != 0
        || (folder.mode() & GROUP_WRITABLE != 0 && identity.groups.contains(&folder.gid()));
    // In a sticky folder such as /tmp, a user can add names but cannot replace other users' names.
    can_write && (is_innermost || folder.mode() & STICKY == 0)
}

/// Gives the calling thread an app's file permissions until the guard is dropped.
pub(crate) struct FsCredentialsGuard {
    previous: Option<FsCredentials>,
}

struct FsCredentials {
    groups: Vec<rustix::process::Gid>,
    gid: Gid,
    uid: Uid,
}

impl FsCredentialsGuard {
    /// Changes nothing if `identity` is `None`.
    pub(crate) fn switch_to(identity: Option<&UserIdentity>) -> Self {
        let Some(identity) = identity else { return Self { previous: None } };
        let groups = rustix::process::getgroups().unwrap_or_default();
        let app_groups: Vec<_> =
            identity.groups.iter().map(|&gid| rustix::process::Gid::from_raw(gid)).collect();
        let _ = set_thread_groups(&app_groups);
        let gid = setfsgid(identity.gid.into());
        let uid = setfsuid(identity.uid.into());
        Self { previous: Some(FsCredentials { groups, gid, uid }) }
    }
}

impl Drop for FsCredentialsGuard {
    fn drop(&mut self) {
        if let Some(previous) = &self.previous {
            setfsuid(previous.uid);
            setfsgid(previous.gid);
            let _ = set_thread_groups(&previous.groups);
        }
    }
}
