//! Finds out what a worker does with its sockets. The kernel raises no event for any of this, so
//! these modules poll.
//!
//! | File | Question |
//! |---|---|
//! | [`listeners`] | Where does a worker that binds its own sockets listen? |
//! | [`probe`] | Does this one worker accept a connection? |
//! | [`unix_probe`] | Which worker has accepted a probe on a Unix socket? |
//! | [`stall`] | Has a worker stopped accepting? |
//! | [`connections`] | Which connections does a worker hold? |
//! | [`requests`] | Which of them have a request in flight? |
//! | [`census`] | How are the connections spread over the workers of a cluster? |
//! | [`debug_port`] | Is a listener Node's debugger, and so not for clients? |
//! | [`unshared`] | Has a worker of a cluster bound a socket by itself? |
//! | [`unix_listeners`] | On which Unix sockets does a worker listen for clients? |
//! | [`private_socket`] | Is a Unix socket for one process alone, and so not for clients? |
//! | [`sock_diag`] | Which sockets exist on the machine? |

pub(crate) mod census;
pub(super) mod connections;
pub(super) mod debug_port;
pub(super) mod listeners;
pub(super) mod private_socket;
pub(crate) mod probe;
pub(super) mod requests;
pub(super) mod sock_diag;
pub(crate) mod stall;
mod unix_listeners;
pub(crate) mod unix_probe;
pub(crate) mod unshared;
