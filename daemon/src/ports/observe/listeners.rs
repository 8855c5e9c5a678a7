//! Finds the TCP addresses of a worker in fork mode, which binds its own sockets.

use std::rc::Rc;
use std::time::Duration;

use pmr_core::event::Address;
use pmr_engine::WorkerEvent;
use tokio::time::Instant;

use super::{debug_port, sock_diag};
use crate::process::{ProcScanner, ProcessService, ProcessTree};
use crate::reporter::WorkerReporter;
use crate::support::blocking::run_blocking;
use crate::support::clock::PollBackoff;

/// Reports where the worker listens, if it starts to within `timeout`.
///
/// Polling ends at the first listener. With an `expected_port`, it goes on until that port is among
/// the listeners.
pub(crate) async fn await_listening(
    reporter: Rc<WorkerReporter>,
    tree: ProcessTree,
    scanner: ProcScanner,
    processes: ProcessService,
    timeout: Duration,
    expected_port: Option<u32>,
) {
    let started = Instant::now();
    let mut backoff = PollBackoff::default();
    while started.elapsed() < timeout {
        backoff.wait().await;

        // Polls are skipped while launches are queued, but the last poll always happens.
        let is_last_poll = started.elapsed() >= timeout;
        if processes.is_busy() && !is_last_poll {
            continue;
        }

        let addresses = find_client_addresses(tree.clone(), scanner.clone()).await;
        let is_complete = addresses.iter().any(|address| address.is_tcp_on(expected_port));
        if !addresses.is_empty() {
            reporter.send(WorkerEvent::Listening(addresses)).await;
        }
        if is_complete {
            return;
        }
    }
}

/// Returns the TCP addresses on which the tree's processes listen for clients. The list is empty if
/// they cannot be determined.
pub(crate) async fn find_client_addresses(tree: ProcessTree, scanner: ProcScanner) -> Vec<Address> {
    run_blocking(move || find_listeners(&tree, &scanner)).await.flatten().unwrap_or_default()
}

fn find_listeners(tree: &ProcessTree, scanner: &ProcScanner) -> Option<Vec<Address>> {
    let open_sockets = scanner.sockets(tree, ProcScanner::RECENT)?;
    if open_sockets.is_empty() {
        return None;
    }

    let listeners = sock_diag::tcp_sockets(&[sock_diag::LISTEN], |listener| {
        debug_port::is_client_listener(listener, &open_sockets)
    })
    .ok()?;
    Some(listeners.into_iter().map(|listener| Address::Tcp(listener.local)).collect())
}
