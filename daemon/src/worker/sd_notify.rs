//! Hears a worker say `READY=1`, in the way that a service says it to systemd: `sd_notify(3)`.

use std::ffi::OsString;
use std::fs;
use std::io::{
    IoSliceMut, {self},
};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::rc::Rc;

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt,
};
use nix::unistd::{close, geteuid};
use pmr_core::plan::UserIdentity;
use pmr_core::store::home::Home;
use tokio::io::Interest;

use crate::process::Mark;
use crate::reporter::WorkerReporter;

/// That one message can carry. Without room for them, its sender could not be read either.
const MOST_DESCRIPTORS: usize = 253;

pub(crate) struct NotifySocket(UnixDatagram);

impl NotifySocket {
    /// Also returns the value for `NOTIFY_SOCKET`. That is a path, which every library understands,
    /// unless the worker could not reach one in the home.
    pub(crate) fn open(
        home: &Home,
        mark: Mark,
        identity: Option<&UserIdentity>,
    ) -> io::Result<(Self, OsString)> {
        let path = home.notify_sockets().join(mark.to_string());
        let in_home = || {
            let _ = (fs::create_dir(home.notify_sockets()), fs::remove_file(&path));
            UnixDatagram::bind(&path).ok()
        };
        let (socket, name) = match identity.is_none().then(in_home).flatten() {
            Some(socket) => (socket, path.into()),
            None => {
                let name = format!("pmr/{mark}");
                let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
                (socket, format!("@{name}").into())
            }
        };
        setsockopt(&socket, sockopt::PassCred, &true)?;
        socket.set_nonblocking(true)?;
        Ok((Self(socket), name))
    }

    /// Goes on reading after the worker is ready, or one that sends `STATUS=` would block.
    pub(crate) async fn serve(
        self,
        reporter: Rc<WorkerReporter>,
        identity: Option<UserIdentity>,
    ) -> io::Result<()> {
        let messages = crate::sys::watch_readable(&self.0)?;
        // Anyone can write to an abstract address.
        let trusted = [0, geteuid().as_raw(), identity.map_or(0, |identity| identity.uid)];
        loop {
            let (sender, says_ready) =
                messages.async_io(Interest::READABLE, |_| self.peek()).await?;
            if says_ready && sender.is_some_and(|uid| trusted.contains(&uid)) {
                reporter.report_ready().await;
            }
            // This also closes any descriptor that came with it, which is the answer to `BARRIER=1`.
            let _ = self.0.recv(&mut []);
            tokio::task::consume_budget().await;
        }
    }

    fn peek(&self) -> io::Result<(Option<u32>, bool)> {
        let (mut text, mut control) =
            ([0; 4096], nix::cmsg_space!(UnixCredentials, [RawFd; MOST_DESCRIPTORS]));
        let mut parts = [IoSliceMut::new(&mut text)];
        let message = recvmsg::<()>(
            self.0.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::MSG_PEEK | MsgFlags::MSG_CMSG_CLOEXEC,
        )?;
        let mut sender = None;
        for control in message.cmsgs().into_iter().flatten() {
            match control {
                ControlMessageOwned::ScmCredentials(credentials) => {
                    sender = Some(credentials.uid())
                }
                ControlMessageOwned::ScmRights(copies) => {
                    copies.into_iter().for_each(|copy| _ = close(copy))
                }
                _ => {}
            }
        }
        let length = message.bytes;
        Ok((sender, text[..length].split(|&byte| byte == b'\n').any(|line| line == b"READY=1")))
    }
}

impl From<std::os::fd::OwnedFd> for NotifySocket {
    fn from(socket: std::os::fd::OwnedFd) -> Self {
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
        self.0
            .local_addr()
            .iter()
            .flat_map(SocketAddr::as_pathname)
            .for_each(|path| _ = fs::remove_file(path));
    }
}
