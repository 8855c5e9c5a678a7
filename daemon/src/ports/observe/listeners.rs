//! Finds the addresses of a worker in fork mode, which binds its own sockets.

use std::rc::Rc;
use std::time::Duration;

use pmr_core::event::Address;
use pmr_engine::WorkerEvent;
use tokio::time::Instant;

use super::{debug_port, sock_diag, unix_listeners};
use crate::process::{ProcScanner, ProcessService, ProcessTree};
use crate::reporter::WorkerReporter;
use crate::support::blocking::run_blocking;
use crate::support::clock::PollBackoff;

/// Reports where the worker listens, if it starts to while it is loading or within `timeout` after
/// that.
///
/// Polling ends at the first listener. With an `expected_port`, it goes on until that port is among
/// the listeners. With `named_paths`, a worker that has no TCP port is reported with its Unix
/// sockets, and polling goes on.
pub(crate) async fn await_listening(
    reporter: Rc<WorkerReporter>,
    tree: ProcessTree,
    scanner: ProcScanner,
    processes: ProcessService,
    timeout: Duration,
    expected_port: Option<u32>,
    named_paths: Option<Vec<String>>,
) {
    let mut loading_seen = Instant::now();
    let mut backoff = PollBackoff::default();
    while reporter.is_loading.get() || loading_seen.elapsed() < timeout {
        backoff.wait().await;
        if reporter.is_loading.get() {
            loading_seen = Instant::now();
        }

        // Polls are skipped while launches are queued, but the last poll always happens.
        let is_last_poll = loading_seen.elapsed() >= timeout;
        if processes.is_busy() && !is_last_poll {
            continue;
        }

        let mut addresses = find_client_addresses(tree.clone(), scanner.clone()).await;
        if let Some(named) = named_paths.clone().filter(|_| addresses.is_empty()) {
            let (tree, scanner) = (tree.clone(), scanner.clone());
            let find = move || find_unix_addresses(&tree, &scanner, &named);
            addresses = run_blocking(find).await.flatten().unwrap_or_default();
        }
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

fn find_unix_addresses(
    tree: &ProcessTree,
    scanner: &ProcScanner,
    named: &[String],
) -> Option<Vec<Address>> {
    let open_sockets = scanner.sockets(tree, ProcScanner::RECENT)?;
    let listeners = unix_listeners::find(&open_sockets, tree.leader(), named);
    Some(listeners.into_iter().filter_map(|listener| listener.path).map(Address::Unix).collect())
}
