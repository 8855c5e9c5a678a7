//! Asks the keep-alive clients of any HTTP/1.1 server to reconnect, from outside the server.
//!
//! A server that closes a busy connection loses the request that is on its way. Only the client can
//! close safely, and it does so after a response that says `Connection: close`. To add that header,
//! a tracer watches the worker's reads and writes with `ptrace`. When the worker is about to write
//! the start of a response, the tracer first sends this on a copy of the socket:
//!
//! ```text
//! HTTP/1.1 200 OK\r\nConnection: close\r\nX-Pmr-Drain:␣
//! ```
//!
//! The worker's own status line then becomes the value of the last header, and the rest of its
//! response follows unchanged. The worker's memory and registers are never changed.
//!
//! The tracer is a thread of the keeper, because Yama lets only an ancestor trace a process. The
//! keeper is the ancestor of every worker, and the daemon only of those that it has launched.
//!
//! | File | Runs in | Job |
//! |---|---|---|
//! | [`client`] | The daemon | Tells a tracer which connections to watch, and collects its reports |
//! | [`messages`] | Both | The messages between the two |
//! | [`attach`] | The keeper | Attaches to the threads of one process, or says why that is refused |
//! | [`tracer`] | The keeper | Follows the worker's system calls, and sends the header |
//! | [`syscalls`] | The keeper | Finds the data of a read or a write in the worker's memory |
//! | [`http`] | The keeper | Decides from that data whether a write starts a response |

mod attach;
mod client;
mod http;
mod messages;
mod syscalls;
mod tracer;

pub(crate) use attach::attach_process;
pub(crate) use client::TracerClient;
pub(crate) use messages::{ConnectionState, WatchedSocket};
pub(crate) use tracer::TracerThreads;
