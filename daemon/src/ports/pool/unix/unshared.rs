//! Keeps the file of a Unix socket that the workers bind by themselves, while they are replaced.
//!
//! Each such worker removes the file and binds a socket of its own. When it stops, it removes the
//! file again, which by then belongs to another worker. So for the length of a rollout the pool
//! keeps hidden links to the old and the new file, and restores the one whose socket is still open.
//!
//! The links have fixed names, so the next daemon finds them without a record.

use std::fs;
use std::path::PathBuf;

use pmr_core::plan::UserIdentity;
use pmr_engine::{Routing, SeatState};

use super::files;
use crate::support::mounts;
use crate::sys::fs_credentials::FsCredentialsGuard;

/// A path that workers bind by themselves. Dropping it removes the hidden links.
pub(crate) struct UnsharedPath {
    pub(super) path: PathBuf,
    /// The user with whose permissions the file is linked.
    pub(super) owner: Option<UserIdentity>,
}

impl UnsharedPath {
    /// Returns the names of the links to the newer and to the older file.
    fn link_names(&self) -> [PathBuf; 2] {
        ["-newer", "-older"].map(|suffix| files::hidden_name(&self.path, suffix))
    }

    pub(crate) fn hidden_files(&self) -> impl Iterator<Item = PathBuf> {
        let exists =
            |link: &PathBuf| mounts::is_responsive(link) && files::inode_of(link).is_some();
        self.link_names().into_iter().filter(exists)
    }

    /// Creates, uses or removes the hidden links, as the state of the app's seats requires.
    pub(crate) fn update_files(&self, routing: &Routing) {
        use SeatState::{Candidate, Serving, Unhealthy, Waiting};

        if !mounts::is_responsive(&self.path) {
            return;
        }
        let states = || routing.seats.iter().map(|&(_, state)| state);
        let is_in_rollout = states().any(|state| matches!(state, Serving | Unhealthy))
            && states().any(|state| !matches!(state, Serving | Unhealthy | Waiting));
        let _credentials = FsCredentialsGuard::switch_to(self.owner.as_ref());

        // A candidate that has removed the file is about to bind, and needs the path to be free.
        if states().all(|state| state != Candidate) {
            self.restore();
        }
        if is_in_rollout {
            self.link_current_file();
        } else {
            self.remove_links();
        }
    }

    fn is_linked(&self, inode: u64) -> bool {
        self.link_names().iter().any(|link| files::inode_of(link) == Some(inode))
    }

    fn link_current_file(&self) {
        let is_new = files::inode_of(&self.path).is_some_and(|inode| !self.is_linked(inode));
        if !is_new || !files::is_open_socket(&self.path) {
            return;
        }
        let [newer, older] = self.link_names();
        let link = if files::is_open_socket(&older) { newer } else { older };
        let _ = fs::remove_file(&link);
        if let Err(error) = fs::hard_link(&self.path, &link) {
            tracing::error!("cannot keep a link to {}: {error}", self.path.display());
        }
    }

    /// Makes the path lead to an open socket, if it is missing or its socket is closed.
    fn restore(&self) {
        if self.hidden_files().next().is_none() || files::is_open_socket(&self.path) {
            return;
        }
        let open_link = self.hidden_files().find(|link| files::is_open_socket(link));
        let result = match (open_link, files::inode_of(&self.path)) {
            (Some(link), None) => fs::hard_link(link, &self.path),
            (Some(link), Some(_)) if files::is_stale(&self.path) => {
                files::replace_with_link(&link, &self.path)
            }
            // pmr may have restored this file after its worker had removed it.
            (None, Some(inode)) if self.is_linked(inode) => fs::remove_file(&self.path),
            _ => Ok(()),
        };
        if let Err(error) = result {
            tracing::error!("cannot restore {}: {error}", self.path.display());
        }
    }

    fn remove_links(&self) {
        for link in self.hidden_files() {
            let _ = fs::remove_file(link);
        }
    }
}

impl Drop for UnsharedPath {
    fn drop(&mut self) {
        let _credentials = FsCredentialsGuard::switch_to(self.owner.as_ref());
        self.remove_links();
    }
}
