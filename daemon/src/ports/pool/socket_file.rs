//! Creates, restores and removes the file of a Unix socket.
//!
//! Many apps remove their socket's file before they listen. When a new worker does that, clients
//! can no longer reach the workers that serve. The daemon therefore keeps a hidden hard link to the
//! file, the backup link, and restores the file from it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pmr_core::plan::UserIdentity;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};

use super::socket::MAX_BACKLOG;
use super::unix::set_mode;
use crate::support::mounts;
use crate::sys::fs_credentials::FsCredentialsGuard;

/// How often to bind when the new file keeps disappearing. Another worker may remove the file
/// before it has its backup link.
const MAX_BIND_ATTEMPTS: u32 = 3;

/// The file that binding a Unix socket has created.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SocketFile {
    path: PathBuf,
    #[serde(rename = "second_name")]
    pub(super) backup_link: PathBuf,
    inode: u64,
    /// The user with whose permissions the file is restored and removed.
    owner: Option<UserIdentity>,
}

/// Listens on a Unix address, with the file permissions of `owner`. An abstract address has no
/// file.
pub(super) fn listen_unix(
    path: &str,
    mode: u32,
    owner: Option<&UserIdentity>,
) -> io::Result<(Socket, Option<SocketFile>)> {
    mounts::check_responsive(path.as_ref())?;
    let _credentials = FsCredentialsGuard::switch_to(owner);

    let mut attempts = 1;
    let (socket, mut file) = loop {
        match bind_and_listen(path, mode) {
            Err(error)
                if error.kind() == io::ErrorKind::NotFound && attempts < MAX_BIND_ATTEMPTS =>
            {
                attempts += 1;
            }
            result => break result?,
        }
    };

    if let Some(file) = &mut file {
        file.owner = owner.cloned();
    }
    Ok((socket, file))
}

fn bind_and_listen(path: &str, mode: u32) -> io::Result<(Socket, Option<SocketFile>)> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    let address = SockAddr::unix(path)?;

    let is_abstract = path.starts_with('\0');
    let file = if is_abstract {
        socket.bind(&address)?;
        None
    } else {
        if is_stale(path.as_ref(), &address)? {
            fs::remove_file(path)?;
        }
        socket.bind(&address)?;
        Some(SocketFile::set_up(path.as_ref(), mode)?)
    };

    socket.listen(MAX_BACKLOG)?;
    Ok((socket, file))
}

/// Whether the file was left behind by a daemon that died. Such a file has a backup link, and
/// nothing listens on it.
fn is_stale(path: &Path, address: &SockAddr) -> io::Result<bool> {
    let inode_of = |path: &Path| fs::symlink_metadata(path).ok().map(|metadata| metadata.ino());
    let inode = inode_of(path);
    if inode.is_none() || inode != inode_of(&backup_link_path(path)) {
        return Ok(false);
    }

    let client = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    Ok(client.connect(address).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused))
}

/// Returns `dir/.name.pmr` for `dir/name`.
fn backup_link_path(path: &Path) -> PathBuf {
    path.with_file_name(format!(".{}.pmr", path.file_name().unwrap_or_default().display()))
}

impl SocketFile {
    /// Sets the mode of a newly bound file, and creates its backup link. Removes the file if either
    /// step fails.
    ///
    /// The caller has already switched to the owner's credentials, so `owner` is left empty.
    fn set_up(path: &Path, mode: u32) -> io::Result<Self> {
        let file = Self {
            path: path.to_owned(),
            backup_link: backup_link_path(path),
            inode: fs::metadata(path)?.ino(),
            owner: None,
        };
        let _ = fs::remove_file(&file.backup_link);

        let result = set_mode(path, mode).and_then(|()| fs::hard_link(path, &file.backup_link));
        if let Err(error) = result {
            file.remove();
            return Err(error);
        }
        Ok(file)
    }

    /// Recreates the file from its backup link. Does nothing if the path exists.
    pub(super) fn restore(&self) {
        if !mounts::is_responsive(&self.path) {
            return;
        }
        let _credentials = FsCredentialsGuard::switch_to(self.owner.as_ref());
        let _ = fs::hard_link(&self.backup_link, &self.path);
    }

    /// Removes the file and its backup link, except where another file has taken the name.
    pub(super) fn remove(&self) {
        if !mounts::is_responsive(&self.path) {
            return;
        }
        let _credentials = FsCredentialsGuard::switch_to(self.owner.as_ref());
        for path in [&self.path, &self.backup_link] {
            if fs::metadata(path).is_ok_and(|metadata| metadata.ino() == self.inode) {
                let _ = fs::remove_file(path);
            }
        }
    }
}
