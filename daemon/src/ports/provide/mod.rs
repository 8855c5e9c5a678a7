//! The three ways in which a worker gets sockets from the pool.
//!
//! | Module | For | The worker gets a socket |
//! |---|---|---|
//! | [`node`] | Node scripts | in a message, when it calls `listen` |
//! | [`activation`] | Apps that declare their ports | as an inherited descriptor, at launch |
//! | [`intercept`] | Any other program | in place of its own socket, when it calls `bind` |
//!
//! Each of them claims sockets through [`WorkerSockets`](super::WorkerSockets), and reports when
//! the worker listens on them. The worker's plan says which is used, in a
//! [`SocketPassing`](pmr_core::plan::SocketPassing).

pub(crate) mod activation;
pub(crate) mod intercept;
pub(crate) mod node;
