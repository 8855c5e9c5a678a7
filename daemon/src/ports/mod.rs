//! Shares an app's ports between its workers, and moves traffic from old workers to new ones.
//!
//! In cluster mode the daemon opens the listening sockets, and keeps a copy of each socket that it
//! gives to a worker. The socket therefore stays open when the worker exits. The kernel balances
//! the connections and the workers accept them, so no traffic passes through the daemon.
//!
//! # Terms
//!
//! - A **seat** is one worker's set of listening sockets, with one socket for each address. The
//!   engine assigns seats. A worker that replaces an exited worker gets the same seat, and so
//!   accepts the connections that queued in between. A worker that runs beside the one that it will
//!   replace gets a new seat.
//! - A **group** is all the sockets on one TCP address, joined by `SO_REUSEPORT`. The kernel keeps
//!   them in an array, and each has its own accept queue.
//! - A **lease** ties a socket to a seat. It lasts while the worker has the socket open, and for a
//!   limited time afterwards in case a replacement asks for the socket. When the last lease in a
//!   group ends, the daemon closes the group and the port refuses connections.
//! - A **spare** is a socket in a group that has no lease. Closing it would reorder the kernel's
//!   array, so it stays open until another seat needs a socket.
//! - **Steering** decides which sockets of a group get new connections. The engine says which seats
//!   are in service, in a [`pmr_engine::Routing`]. The pool turns that into a classic BPF program,
//!   which the kernel runs for each new connection to get an index into the array. The program
//!   chooses at random, in proportion to each seat's [`Weight`].
//!
//! # A reload of one worker
//!
//! The table shows the group's array after each step. `*` marks where new connections go.
//!
//! | Step | Index 0 | Index 1 | Index 2 |
//! |---|---|---|---|
//! | The old worker serves in seat A | A `*` | | |
//! | The new worker listens in seat B | A `*` | B | |
//! | The new worker is ready, and the old one drains | A | B `*` | spare |
//! | The old worker has exited, and its seat is gone | spare | B `*` | spare |
//!
//! The spare at index 2 is there in case the old worker calls `shutdown` on its socket. The kernel
//! would then move the last socket to index 0, and that must not be B's.
//!
//! # Layout
//!
//! Each part uses only the parts above it.
//!
//! | Part | Job |
//! |---|---|
//! | [`pool`] | Owns the sockets, their leases and their steering |
//! | [`WorkerSockets`] | One worker's access to the pool |
//! | [`observe`] | Finds out whether a worker listens, accepts and still holds connections |
//! | [`provide`] | The three ways in which a worker gets its sockets |
//! | [`self_test`] | Checks for `pmr doctor` that the kernel allows all this |

mod bpf;
mod frozen_paths;
mod observe;
mod pool;
mod provide;
pub mod self_test;
mod worker_sockets;

pub(crate) use observe::debug_port::{is_debugger_port, is_node, listening_addresses};
pub(crate) use observe::{census, probe, stall, unix_probe, unshared};
pub(crate) use pool::{PoolHandle, PortsRecord, Weight};
pub(crate) use provide::{activation, intercept, node};
pub(crate) use worker_sockets::WorkerSockets;

/// Polls for the listeners and connections that a worker holds.
pub(crate) mod watch {
    pub(crate) use crate::ports::observe::connections::{
        InboundConnections, count_connections, inbound_connections,
    };
    pub(crate) use crate::ports::observe::listeners::{await_listening, find_client_addresses};
    pub(crate) use crate::ports::observe::requests::{TcpActivity, tcp_activity};
}
