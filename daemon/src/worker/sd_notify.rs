//! Receives a worker's `READY=1` on `NOTIFY_SOCKET`, as systemd does. See `sd_notify(3)`.

use std::ffi::OsString;
use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::rc::Rc;
use std::{fs, io};

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt,
};
use nix::unistd::{close, geteuid};
use pmr_core::plan::UserIdentity;
use pmr_core::store::home::Home;
use tokio::io::Interest;

use crate::process::Mark;
use crate::reporter::WorkerReporter;

/// The kernel's limit on descriptors in one message. The control buffer needs room for that many,
/// because the sender's credentials cannot be read from a truncated buffer.
const MAX_DESCRIPTORS: usize = 253;
const MAX_MESSAGE_BYTES: usize = 4096;
const ROOT_UID: u32 = 0;

/// One worker's notification socket. Dropping it removes its file, if it has one.
pub(super) struct NotifySocket(UnixDatagram);

/// The parts of a message that pmr uses.
struct NotifyMessage {
    sender_uid: Option<u32>,
    is_ready: bool,
}

impl NotifySocket {
    /// Creates the socket, and returns it with the value for `NOTIFY_SOCKET`.
    ///
    /// The socket is a file in the home if possible, because every library understands a path. It has
    /// an abstract address if binding there fails, or if the worker changes to the user `identity`
    /// and so cannot enter the home.
    pub(super) fn open(
        home: &Home,
        mark: Mark,
        identity: Option<&UserIdentity>,
    ) -> io::Result<(Self, OsString)> {
        let (socket, address) = match identity {
            Some(_) => bind_abstract(mark)?,
            None => bind_in_home(home, mark).or_else(|_| bind_abstract(mark))?,
        };
        setsockopt(&socket, sockopt::PassCred, &true)?;
        socket.set_nonblocking(true)?;
        Ok((Self(socket), address))
    }

    /// Reports when the worker is ready. It keeps reading after that, because a worker that sends
    /// `STATUS=` would block once the socket was full.
    pub(super) async fn serve(
        self,
        reporter: Rc<WorkerReporter>,
        identity: Option<UserIdentity>,
    ) -> io::Result<()> {
        let readiness = crate::sys::watch_readable(&self.0)?;
        // Any user can write to an abstract address, so the sender has to be checked.
        let mut trusted_uids = vec![ROOT_UID, geteuid().as_raw()];
        if let Some(identity) = identity {
            trusted_uids.push(identity.uid);
        }

        loop {
            let message = readiness.async_io(Interest::READABLE, |_| self.peek()).await?;
            let is_trusted = message.sender_uid.is_some_and(|uid| trusted_uids.contains(&uid));
            if message.is_ready && is_trusted {
                reporter.report_ready().await;
            }

            // The message is removed only after it is recorded, so a crash cannot lose it. Removing
            // it also closes any attached descriptor, which is the answer that `BARRIER=1` expects.
            let _ = self.0.recv(&mut []);
            // A flood of messages must not starve the other tasks.
            tokio::task::consume_budget().await;
        }
    }

    /// Reads the next message, and leaves it in the socket.
    fn peek(&self) -> io::Result<NotifyMessage> {
        let mut text = [0; MAX_MESSAGE_BYTES];
        let mut buffers = [IoSliceMut::new(&mut text)];
        let mut control_buffer = nix::cmsg_space!(UnixCredentials, [RawFd; MAX_DESCRIPTORS]);
        let received = recvmsg::<()>(
            self.0.as_raw_fd(),
            &mut buffers,
            Some(&mut control_buffer),
            MsgFlags::MSG_PEEK | MsgFlags::MSG_CMSG_CLOEXEC,
        )?;

        let mut sender_uid = None;
        for control in received.cmsgs().into_iter().flatten() {
            match control {
                ControlMessageOwned::ScmCredentials(credentials) => {
                    sender_uid = Some(credentials.uid());
                }
                // Even a peek gives the daemon copies of the attached descriptors.
                ControlMessageOwned::ScmRights(copies) => {
                    for copy in copies {
                        let _ = close(copy);
                    }
                }
                _ => {}
            }
        }

        let length = received.bytes;
        let is_ready = text[..length].split(|&byte| byte == b'\n').any(|line| line == b"READY=1");
        Ok(NotifyMessage { sender_uid, is_ready })
    }
}

fn bind_in_home(home: &Home, mark: Mark) -> io::Result<(UnixDatagram, OsString)> {
    let folder = home.notify_sockets();
    let path = folder.join(mark.to_string());
    let _ = fs::create_dir(&folder);
    let _ = fs::remove_file(&path);
    let socket = UnixDatagram::bind(&path)?;
    Ok((socket, path.into()))
}

fn bind_abstract(mark: Mark) -> io::Result<(UnixDatagram, OsString)> {
    let name = format!("pmr/{mark}");
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    Ok((socket, format!("@{name}").into()))
}

impl From<OwnedFd> for NotifySocket {
    fn from(socket: OwnedFd) -> Self {
        Self(socket.into())
    }
}

impl AsFd for NotifySocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for NotifySocket {
    fn drop(&mut self) {
        if let Ok(address) = self.0.local_addr()
            && let Some(path) = address.as_pathname()
        {
            let _ = fs::remove_file(path);
        }
    }
}
