//! The control socket: who may connect, and how many at once.

mod session;

use std::rc::Rc;
use std::time::Duration;

use interprocess::local_socket::tokio::{Listener, Stream, prelude::*};
use interprocess::local_socket::{GenericFilePath, ListenerOptions};
use nix::unistd::geteuid;
use pmr_core::home::Home;
use pmr_core::{Context, Error, Result};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::supervisor::Handle;

const MAX_CLIENTS: usize = 512;

pub(crate) struct Server {
    listener: Listener,
    home: Home,
}

impl Server {
    /// The caller holds the home's lock, so a socket that is there already is a dead daemon's.
    pub(crate) fn bind(home: &Home) -> Result<Self> {
        let _ = std::fs::remove_file(home.socket());
        let listener = home.with_socket_path(|path| {
            let name = path.to_fs_name::<GenericFilePath>()?;
            ListenerOptions::new().name(name).reclaim_name(false).create_tokio()
        });
        let listener = listener.cannot(format_args!("listen on {}", home.socket().display()))?;
        Ok(Self { listener, home: home.clone() })
    }

    /// Serves clients until `life` ends, and lets them have their last answers.
    pub(crate) async fn serve_during(self, handle: Handle, life: impl Future<Output = ()>) {
        let handle = Rc::new(handle);
        let mut sessions = JoinSet::new();
        tokio::select! {
            () = life => {}
            () = self.accept(&handle, &mut sessions) => {}
        }
        let _ = std::fs::remove_file(self.home.socket());
        drop(self.listener);
        let _ = timeout(Duration::from_millis(500), sessions.join_all()).await;
    }

    async fn accept(&self, handle: &Rc<Handle>, sessions: &mut JoinSet<()>) {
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

/// A client can run any program as the daemon's user, so it must be that user already, or root.
fn admit(stream: &Stream, clients: usize) -> Result<()> {
    let peer = stream.peer_creds().cannot("identify you")?.euid();
    if peer != Some(geteuid().as_raw()) && peer != Some(0) {
        return Err(Error::new(format!("this daemon belongs to uid {}", geteuid()))
            .next("Run pmr as that user, or set PMR_HOME to a folder of your own"));
    }
    if clients >= MAX_CLIENTS {
        return Err(Error::new(format!("the daemon already has {MAX_CLIENTS} clients"))
            .next("End some of the `pmr logs` or `pmr events` commands that are running"));
    }
    Ok(())
}
