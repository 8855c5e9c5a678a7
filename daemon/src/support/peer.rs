//! Checks who is at the other end of the control socket.

use std::os::fd::AsFd;

use nix::unistd::geteuid;
use pmr_core::{Context, Error, Result, client};

/// A client can run any program as the daemon's user, so it must be that user already, or root.
pub(crate) fn check_user(socket: &impl AsFd) -> Result<()> {
    if ![geteuid().as_raw(), 0].contains(&client::peer(socket).cannot("identify you")?.uid()) {
        return Err(Error::new(format!("this daemon belongs to uid {}", geteuid()))
            .next("Run pmr as that user, or set PMR_HOME to a folder of your own"));
    }
    Ok(())
}
