//! Lets a root daemon touch files on behalf of an app's user, and with no more than that user's rights.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use pmr_core::plan::UserIdentity;
use pmr_core::store::home::Home;
use rustix::thread::set_thread_groups;

/// The identity to write `path` with: the app's own, if it could put a symlink anywhere along it.
/// Root would follow that to any file on the machine.
pub(crate) fn identity_for_writing(
    path: &Path,
    identity: Option<&UserIdentity>,
    home: &Home,
) -> Option<UserIdentity> {
    let identity =
        identity.filter(|identity| identity.uid != 0 && !path.starts_with(home.root()))?;
    let existing: Vec<_> =
        path.ancestors().skip(1).filter_map(|folder| folder.metadata().ok()).collect();
    let is_open = |(depth, folder): (usize, &std::fs::Metadata)| {
        let may_write = folder.mode() & 0o002 != 0
            || (folder.mode() & 0o020 != 0 && identity.groups.contains(&folder.gid()));
        // In a sticky folder such as /tmp it can add names, and not replace those of others.
        folder.uid() == identity.uid || (may_write && (depth == 0 || folder.mode() & 0o1000 == 0))
    };
    // A link of its own counts wherever it is.
    let is_its_link = |part: &Path| {
        part.symlink_metadata().is_ok_and(|found| found.is_symlink() && found.uid() == identity.uid)
    };
    (existing.iter().enumerate().any(is_open) || path.ancestors().any(is_its_link))
        .then(|| identity.clone())
}

/// While this lives, the calling thread has an app's rights to files in place of root's.
pub(crate) struct FsCredentialsGuard(Option<(Vec<rustix::process::Gid>, Gid, Uid)>);

impl FsCredentialsGuard {
    pub(crate) fn switch_to(identity: Option<&UserIdentity>) -> Self {
        Self(identity.map(|identity| {
            let own_groups = rustix::process::getgroups().unwrap_or_default();
            let groups: Vec<_> =
                identity.groups.iter().map(|&gid| rustix::process::Gid::from_raw(gid)).collect();
            let _ = set_thread_groups(&groups);
            (own_groups, setfsgid(identity.gid.into()), setfsuid(identity.uid.into()))
        }))
    }
}

impl Drop for FsCredentialsGuard {
    fn drop(&mut self) {
        if let Some((groups, gid, uid)) = &self.0 {
            let _ = (setfsuid(*uid), setfsgid(*gid), set_thread_groups(groups));
        }
    }
}
