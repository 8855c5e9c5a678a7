//! Identifies the process at the other end of the control socket.

use std::os::fd::AsFd;

use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};
use nix::unistd::geteuid;

use crate::{Context, Error, Result};

/// Returns the peer's `SO_PEERCRED` credentials.
///
/// The pid is 0 if the peer is outside this process's pid namespace. The `interprocess` crate
/// treats that case as an error, so its own function for this is not used.
pub fn peer_credentials(socket: &impl AsFd) -> nix::Result<UnixCredentials> {
    getsockopt(socket, sockopt::PeerCredentials)
}

/// Fails unless the peer is this process's user or root.
///
/// A client can run any program as the daemon's user, so no other user may connect.
pub fn check_peer_user(socket: &impl AsFd) -> Result<()> {
    let peer_uid = peer_credentials(socket).cannot("identify you")?.uid();
    let own_uid = geteuid();
    if peer_uid != own_uid.as_raw() && peer_uid != 0 {
        return Err(Error::new(format!("this daemon belongs to uid {own_uid}"))
            .next("Run pmr as that user, or set PMR_HOME to a folder of your own"));
    }
    Ok(())
}
