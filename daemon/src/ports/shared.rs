//! UDP and Unix sockets. The kernel cannot steer these, so a Node cluster's workers share one.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use pmr_core::event::Address;
use pmr_core::plan::UserIdentity;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};

use super::endpoint::Endpoint;
use super::group::{LONGEST_QUEUE, PoolSocket};
use super::lease::Lease;
use crate::sys::fd_table::FdRef;
use crate::sys::fs_credentials::FsCredentialsGuard;

pub(super) enum Want {
    Udp { endpoint: Endpoint, reuse_address: bool },
    Unix { path: String, mode: u32, owner: Option<UserIdentity> },
}

pub(super) struct Shared {
    /// What workers ask for it by.
    pub(super) name: String,
    pub(super) address: Address,
    pub(super) socket: PoolSocket,
    pub(super) leases: Vec<Lease>,
    file: Option<SocketFile>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SharedRecord {
    name: String,
    address: Address,
    socket: FdRef,
    leases: Vec<Lease>,
    file: Option<SocketFile>,
}

impl Shared {
    pub(super) fn record(&self) -> SharedRecord {
        let Self { name, address, socket, leases, file } = self;
        let (name, address, leases, file) =
            (name.clone(), address.clone(), leases.clone(), file.clone());
        SharedRecord { name, address, socket: socket.descriptor(), leases, file }
    }

    pub(super) fn inherit(record: SharedRecord) -> Option<Self> {
        let SharedRecord { name, address, socket, leases, file } = record;
        Some(Self { socket: PoolSocket::inherit(socket)?, name, address, leases, file })
    }

    pub(super) fn open(name: String, want: Want) -> io::Result<Self> {
        let (socket, address, file) = match want {
            Want::Udp { endpoint, reuse_address } => {
                let socket = endpoint.socket(Type::DGRAM)?;
                socket.set_reuse_address(reuse_address)?;
                socket.bind(&endpoint.address.into())?;
                let address = Address::Udp(endpoint.as_bound(&socket)?.address);
                (socket, address, None)
            }
            Want::Unix { path, mode, owner } => {
                let _rights = FsCredentialsGuard::switch_to(owner.as_ref());
                // Another worker may remove the file before it has its second name.
                let is_gone = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
                let retry =
                    |error| if is_gone(&error) { listen_at(&path, mode) } else { Err(error) };
                let (socket, mut file) = listen_at(&path, mode).or_else(retry).or_else(retry)?;
                file.iter_mut().for_each(|file| file.owner.clone_from(&owner));
                (socket, Address::Unix(path), file)
            }
        };
        Ok(Self { name, address, socket: PoolSocket::new(socket)?, leases: Vec::new(), file })
    }

    /// Many apps remove their socket's file before they listen, which would cut off the workers
    /// that serve.
    pub(super) fn restore_file(&self) {
        if let Some(file) = &self.file {
            let _rights = FsCredentialsGuard::switch_to(file.owner.as_ref());
            let _ = fs::hard_link(&file.second_name, &file.path);
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.file.iter().for_each(SocketFile::remove);
    }
}

fn listen_at(path: &str, mode: u32) -> io::Result<(Socket, Option<SocketFile>)> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    let (address, is_abstract) = (SockAddr::unix(path)?, path.starts_with('\0'));
    if !is_abstract && is_left_behind(path.as_ref(), &address)? {
        fs::remove_file(path)?;
    }
    socket.bind(&address)?;
    let file = (!is_abstract).then(|| SocketFile::adopt(path.as_ref(), mode)).transpose()?;
    socket.listen(LONGEST_QUEUE)?;
    Ok((socket, file))
}

/// Whether the file is one that a daemon has made, and has died without removing.
fn is_left_behind(path: &Path, address: &SockAddr) -> io::Result<bool> {
    let inode = |path: &Path| fs::symlink_metadata(path).map(|file| file.ino()).ok();
    if inode(path).is_none() || inode(path) != inode(&second_name(path)) {
        return Ok(false);
    }
    let caller = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    Ok(caller.connect(address).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused))
}

fn second_name(path: &Path) -> PathBuf {
    path.with_file_name(format!(".{}.pmr", path.file_name().unwrap_or_default().display()))
}

/// The file that binding a Unix socket made, with a hidden second name to restore it from.
#[derive(Clone, Serialize, Deserialize)]
struct SocketFile {
    path: PathBuf,
    second_name: PathBuf,
    inode: u64,
    owner: Option<UserIdentity>,
}

impl SocketFile {
    fn adopt(path: &Path, mode: u32) -> io::Result<Self> {
        let file = Self {
            path: path.to_owned(),
            second_name: second_name(path),
            inode: fs::metadata(path)?.ino(),
            owner: None,
        };
        let _ = fs::remove_file(&file.second_name);
        fs::set_permissions(path, fs::Permissions::from_mode(mode))
            .and_then(|()| fs::hard_link(path, &file.second_name))
            .inspect_err(|_| file.remove())?;
        Ok(file)
    }

    fn remove(&self) {
        let _rights = FsCredentialsGuard::switch_to(self.owner.as_ref());
        for path in [&self.path, &self.second_name] {
            if fs::metadata(path).is_ok_and(|file| file.ino() == self.inode) {
                let _ = fs::remove_file(path);
            }
        }
    }
}
