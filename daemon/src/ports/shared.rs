//! UDP and Unix sockets. The kernel cannot steer these, so a Node cluster's workers share one.

use std::fs;
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use pmr_core::event::Address;
use socket2::{Domain, SockAddr, Socket, Type};

use super::endpoint::Endpoint;
use super::group::{LONGEST_QUEUE, PoolSocket};
use super::lease::Lease;

pub(super) enum Want {
    Udp { endpoint: Endpoint, reuse_address: bool },
    Unix { path: String, mode: u32 },
}

pub(super) struct Shared {
    /// What workers ask for it by.
    pub(super) name: String,
    pub(super) address: Address,
    pub(super) socket: PoolSocket,
    pub(super) leases: Vec<Lease>,
    /// The path and inode of the file that binding made.
    file: Option<(String, u64)>,
}

impl Shared {
    pub(super) fn open(name: String, want: Want) -> io::Result<Self> {
        let (socket, address, file) = match want {
            Want::Udp { endpoint, reuse_address } => {
                let socket = endpoint.socket(Type::DGRAM)?;
                socket.set_reuse_address(reuse_address)?;
                socket.bind(&endpoint.address.into())?;
                let address = Address::Udp(endpoint.as_bound(&socket)?.address);
                (socket, address, None)
            }
            Want::Unix { path, mode } => {
                let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
                socket.bind(&SockAddr::unix(&path)?)?;
                let mut file = None;
                if !path.starts_with('\0') {
                    fs::set_permissions(&path, fs::Permissions::from_mode(mode))?;
                    file = Some((path.clone(), fs::metadata(&path)?.ino()));
                }
                socket.listen(LONGEST_QUEUE)?;
                (socket, Address::Unix(path), file)
            }
        };
        Ok(Self { name, address, socket: PoolSocket::new(socket)?, leases: Vec::new(), file })
    }

    /// False once someone has removed its file, as many apps do before they listen.
    pub(super) fn is_reachable(&self) -> bool {
        let is_ours =
            |(path, inode): &(String, u64)| fs::metadata(path).is_ok_and(|f| f.ino() == *inode);
        self.file.as_ref().is_none_or(is_ours)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Some((path, _)) = self.file.as_ref().filter(|_| self.is_reachable()) {
            let _ = fs::remove_file(path);
        }
    }
}
