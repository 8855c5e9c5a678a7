//! UDP and Unix sockets. The pool does not steer these, so all workers of a Node cluster share one
//! socket for each address. A Unix socket here has an abstract name, or was opened by release 0.2.

use std::io;
use std::path::Path;

use pmr_core::event::Address;
use pmr_core::plan::UserIdentity;
use pmr_engine::SeatId;
use serde::{Deserialize, Serialize};
use socket2::Type;

use super::endpoint::Endpoint;
use super::lease::Lease;
use super::socket::PoolSocket;
use super::socket_file::{SocketFile, listen_unix};
use crate::sys::fd_table::FdRef;

/// Describes the shared socket that a worker asks for.
pub(crate) enum SharedSocketSpec {
    Udp {
        endpoint: Endpoint,
        reuse_address: bool,
    },
    Unix {
        /// A path, or an abstract name that starts with a NUL.
        path: String,
        mode: u32,
        /// The user who creates the file, if that is not the daemon's user.
        owner: Option<UserIdentity>,
    },
}

/// A socket that several seats lease at once. Dropping it removes its file.
pub(super) struct SharedSocket {
    /// Identifies the socket to the workers that ask for it.
    pub(super) name: String,
    pub(super) address: Address,
    pub(super) socket: PoolSocket,
    /// At most one lease for each seat.
    pub(super) leases: Vec<Lease>,
    file: Option<SocketFile>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SharedSocketRecord {
    name: String,
    address: Address,
    socket: FdRef,
    leases: Vec<Lease>,
    file: Option<SocketFile>,
}

impl SharedSocket {
    /// Opens the socket, which has no leases yet.
    pub(super) fn open(name: String, spec: SharedSocketSpec) -> io::Result<Self> {
        let (socket, address, file) = match spec {
            SharedSocketSpec::Udp { endpoint, reuse_address } => {
                let socket = endpoint.new_socket(Type::DGRAM)?;
                socket.set_reuse_address(reuse_address)?;
                socket.bind(&endpoint.address.into())?;
                let address = Address::Udp(endpoint.with_port_of(&socket)?.address);
                (socket, address, None)
            }
            SharedSocketSpec::Unix { path, mode, owner } => {
                let (socket, file) = listen_unix(&path, mode, owner.as_ref())?;
                (socket, Address::Unix(path), file)
            }
        };
        Ok(Self { name, address, socket: PoolSocket::new(socket)?, leases: Vec::new(), file })
    }

    pub(super) fn to_record(&self) -> SharedSocketRecord {
        SharedSocketRecord {
            name: self.name.clone(),
            address: self.address.clone(),
            socket: self.socket.to_record(),
            leases: self.leases.clone(),
            file: self.file.clone(),
        }
    }

    /// Takes over a socket from the previous daemon. Returns `None` if that daemon closed the
    /// socket after recording it.
    pub(super) fn from_record(record: SharedSocketRecord) -> Option<Self> {
        Some(Self {
            name: record.name,
            address: record.address,
            socket: PoolSocket::from_record(record.socket)?,
            leases: record.leases,
            file: record.file,
        })
    }

    pub(super) fn lease_mut(&mut self, seat: SeatId) -> Option<&mut Lease> {
        self.leases.iter_mut().find(|lease| lease.seat == seat)
    }

    pub(super) fn backup_link(&self) -> Option<&Path> {
        self.file.as_ref().map(|file| file.backup_link.as_path())
    }

    /// Puts a Unix socket's file back if a worker has removed it.
    pub(super) fn restore_file(&self) {
        if let Some(file) = &self.file {
            file.restore();
        }
    }
}

impl Drop for SharedSocket {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            file.remove();
        }
    }
}
