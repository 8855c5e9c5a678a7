//! Moves a Unix socket that a worker binds in its frozen copy to the app's working folder.
//!
//! Each release has another copy, and clients need a path that stays. The copy gets a symlink to
//! the socket, so that the worker still finds it under the name that it knows.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pmr_core::plan::LaunchCommand;
use pmr_engine::Generation;

use crate::sys::fs_credentials::FsCredentialsGuard;

/// The socket paths of one worker. They stay as they are unless it runs from a frozen copy.
#[derive(Clone)]
pub(super) struct FrozenPaths(Option<Generation>);

impl FrozenPaths {
    pub(super) fn of(generation: Option<&Generation>) -> Self {
        Self(generation.filter(|generation| generation.is_frozen()).cloned())
    }

    fn command(&self) -> Option<&LaunchCommand> {
        self.0.as_ref().map(|generation| &generation.plan.command)
    }

    /// Returns the path that stands for an absolute path in the copy. Any other path is unchanged.
    pub(super) fn relocate(&self, path: &str) -> String {
        match self.command() {
            Some(command) => command.in_working_folder(path.as_ref()).display().to_string(),
            None => path.to_owned(),
        }
    }

    /// Calls `bind`, which creates a socket at the relocated `path`. The socket's folder is created
    /// first, because the app may have made it only in the copy.
    pub(super) fn bind_with_link<T>(
        &self,
        path: &str,
        bind: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let Some((command, link)) = self.place_in_copy(path.as_ref()) else { return bind() };
        let as_app_user = || FsCredentialsGuard::switch_to(command.identity.as_ref());

        if let Some(folder) = Path::new(path).parent() {
            let _credentials = as_app_user();
            fs::create_dir_all(folder)?;
        }
        let socket = bind()?;
        let _credentials = as_app_user();
        // Another worker may have made the link already.
        let _ = symlink(path, link);
        Ok(socket)
    }

    /// Returns the place in the copy of a path in the working folder, if the copy has its own
    /// folder there. A shared folder is the same in both.
    fn place_in_copy(&self, path: &Path) -> Option<(&LaunchCommand, PathBuf)> {
        let command = self.command()?;
        let place = command.cwd.join(path.strip_prefix(command.working_folder()).ok()?);
        let folder = place.parent()?.canonicalize().ok()?;
        folder.starts_with(&command.cwd).then_some((command, place))
    }
}
