//! A socket that the pool holds.

use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;

use crate::sys::fd_table::FdRef;
use crate::sys::socket::get_option;

/// The backlog of every socket in the pool. A queue must hold all the connections that arrive while
/// a worker restarts. The kernel reduces this value to `net.core.somaxconn`.
pub(crate) const MAX_BACKLOG: i32 = i32::MAX;

/// The daemon's copy of a listening socket. Clones share one descriptor.
#[derive(Clone)]
pub(crate) struct PoolSocket {
    pub(crate) socket: Rc<Socket>,
    /// Identifies the socket in `/proc`, in whichever process has it open.
    pub(crate) inode: u64,
}

impl PoolSocket {
    pub(super) fn new(socket: Socket) -> io::Result<Self> {
        let inode = nix::sys::stat::fstat(&socket)?.st_ino;
        Ok(Self { socket: Rc::new(socket), inode })
    }

    pub(super) fn to_record(&self) -> FdRef {
        FdRef::with_inode(&*self.socket, self.inode)
    }

    /// Takes over a socket from the previous daemon. Returns `None` if that daemon closed the
    /// socket after recording it.
    pub(super) fn from_record(record: FdRef) -> Option<Self> {
        Self::new(record.claim()?).ok()
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.socket.is_listener().unwrap_or(false)
    }

    /// Whether a connection waits to be accepted. This works for a Unix socket too.
    pub(crate) fn has_queue(&self) -> bool {
        self.has_event(PollFlags::POLLIN)
    }

    /// Whether a worker has called `shutdown` on a listening Unix socket.
    pub(crate) fn is_shut_down(&self) -> bool {
        self.is_listening() && self.has_event(PollFlags::from_bits_retain(libc::POLLRDHUP))
    }

    fn has_event(&self, event: PollFlags) -> bool {
        let mut fds = [PollFd::new(self.socket.as_fd(), event)];
        poll(&mut fds, PollTimeout::ZERO) == Ok(1)
    }

    /// Counts the connections that wait to be accepted on a TCP socket.
    pub(crate) fn queue_length(&self) -> u32 {
        // For a listener, the kernel reports the queue's length in `tcpi_unacked`.
        const OFFSET: usize = std::mem::offset_of!(libc::tcp_info, tcpi_unacked);

        let info =
            get_option(&*self.socket, (libc::IPPROTO_TCP, libc::TCP_INFO)).unwrap_or_default();
        let field = info.get(OFFSET..).and_then(<[u8]>::first_chunk);
        field.map_or(0, |&bytes| u32::from_ne_bytes(bytes))
    }

    /// Resets the queued connections, so that their clients do not hang when no worker will accept
    /// them.
    pub(super) fn reset_queued_connections(&self) {
        let queued = self.queue_length();
        if queued == 0 || self.socket.set_nonblocking(true).is_err() {
            return;
        }
        for _ in 0..queued {
            let Ok((connection, _)) = self.socket.accept() else { break };
            // With a linger time of zero, closing the connection sends a reset.
            let _ = connection.set_linger(Some(Duration::ZERO));
        }
    }
}
