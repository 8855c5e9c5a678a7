//! The control socket, on which the daemon serves the command line.
//!
//! This file accepts clients, and limits who may connect and how many at once. Each client sends
//! one [`request`], and gets a [`session`] that answers it.

mod request;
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

/// How long the sessions have to send their last answers when the daemon exits.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(500);

const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(250);

/// Accepts the clients of the control socket.
pub(crate) struct ControlServer {
    listener: Listener,
}

impl ControlServer {
    /// Listens on a copy of the keeper's socket.
    pub(crate) fn new(socket: &UnixListener) -> Result<Self> {
        let listener = socket
            .try_clone()
            .and_then(|copy| uds_local_socket::tokio::Listener::try_from(OwnedFd::from(copy)))
            .cannot("listen for clients")?;
        Ok(Self { listener: listener.into() })
    }

    /// Serves clients until `main_task` ends, and then lets the open sessions finish.
    pub(crate) async fn serve_during<T>(
        self,
        supervisor: SupervisorHandle,
        main_task: impl Future<Output = T>,
    ) -> T {
        let supervisor = Rc::new(supervisor);
        let mut sessions = JoinSet::new();
        let result = tokio::select! {
            result = main_task => result,
            never = self.accept_clients(&supervisor, &mut sessions) => match never {},
        };

        let _ = timeout(SHUTDOWN_TIMEOUT, sessions.join_all()).await;
        result
    }

    async fn accept_clients(
        &self,
        supervisor: &Rc<SupervisorHandle>,
        sessions: &mut JoinSet<()>,
    ) -> Infallible {
        loop {
            let accepted = self.listener.accept().await;
            // Remove the sessions that have ended, so that they do not count towards the limit.
            while sessions.try_join_next().is_some() {}

            let stream = match accepted {
                Ok(stream) => stream,
                Err(error) => {
                    // The daemon is probably out of descriptors. The client stays in the queue.
                    tracing::warn!("cannot accept a client: {error}");
                    sleep(ACCEPT_RETRY_DELAY).await;
                    continue;
                }
            };

            match check_client(&stream, sessions.len()) {
                Ok(()) => {
                    sessions.spawn_local(session::run(stream, supervisor.clone()));
                }
                Err(error) => session::refuse(stream, error).await,
            }
        }
    }
}

/// Fails if the client's user may not control this daemon, or if there are too many clients.
fn check_client(stream: &Stream, open_sessions: usize) -> Result<()> {
    let Stream::UdSocket(socket) = stream;
    check_peer_user(socket)?;

    if open_sessions >= MAX_CLIENTS {
        return Err(Error::new(format!("the daemon already has {MAX_CLIENTS} clients"))
            .next("End some of the `pmr logs` or `pmr events` commands that are running"));
    }
    Ok(())
}
