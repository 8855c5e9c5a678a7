//! The control socket: who may connect, and how many at once.

mod session;

use std::convert::Infallible;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::rc::Rc;
use std::time::Duration;

use interprocess::local_socket::tokio::prelude::*;
use interprocess::local_socket::tokio::{Listener, Stream};
use interprocess::os::unix::uds_local_socket;
use pmr_core::protocol::check_peer_user;
use pmr_core::{Context, Error, Result};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::supervisor::SupervisorHandle;

const MAX_CLIENTS: usize = 512;

pub(crate) struct Server {
    listener: Listener,
}

impl Server {
    /// Takes the clients of the keeper's socket.
    pub(crate) fn new(socket: &UnixListener) -> Result<Self> {
        let listener = socket
            .try_clone()
            .and_then(|own| uds_local_socket::tokio::Listener::try_from(OwnedFd::from(own)));
        Ok(Self { listener: listener.cannot("listen for clients")?.into() })
    }

    /// Serves clients until `life` ends, and lets them have their last answers.
    pub(crate) async fn serve_during<T>(
        self,
        handle: SupervisorHandle,
        life: impl Future<Output = T>,
    ) -> T {
        let handle = Rc::new(handle);
        let mut sessions = JoinSet::new();
        let result = tokio::select! {
            result = life => result,
            never = self.accept(&handle, &mut sessions) => match never {},
        };
        let _ = timeout(Duration::from_millis(500), sessions.join_all()).await;
        result
    }

    async fn accept(
        &self,
        handle: &Rc<SupervisorHandle>,
        sessions: &mut JoinSet<()>,
    ) -> Infallible {
        loop {
            let accepted = self.listener.accept().await;
            while sessions.try_join_next().is_some() {}
            match accepted {
                Ok(stream) => match admit(&stream, sessions.len()) {
                    Ok(()) => drop(sessions.spawn_local(session::run(stream, handle.clone()))),
                    Err(refusal) => session::refuse(stream, refusal).await,
                },
                Err(error) => {
                    // Out of descriptors, most likely. The client waits in the queue.
                    tracing::warn!("cannot accept a client: {error}");
                    sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }
}

fn admit(stream: &Stream, clients: usize) -> Result<()> {
    let Stream::UdSocket(socket) = stream;
    check_peer_user(socket)?;
    if clients >= MAX_CLIENTS {
        return Err(Error::new(format!("the daemon already has {MAX_CLIENTS} clients"))
            .next("End some of the `pmr logs` or `pmr events` commands that are running"));
    }
    Ok(())
}
