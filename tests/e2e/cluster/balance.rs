//! Balance: how connections are spread over the workers that serve.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::harness::{HttpConnection, Process, Sandbox, http_get, wait_until};

const REQUEST_INTERVAL: Duration = Duration::from_millis(40);

/// The requests that a client makes in the time that pmr takes to begin moving clients, and more.
const REQUESTS_TO_STAY_PUT: usize = 100;

/// Keep-alive clients that never retry, and reconnect only when they are told to.
struct BusyClients {
    stop: Arc<AtomicBool>,
    clients: Vec<(SharedState, JoinHandle<io::Result<()>>)>,
}

type SharedState = Arc<Mutex<ClientState>>;

#[derive(Clone, Copy, Default)]
struct ClientState {
    /// The worker that the client is connected to.
    worker: Option<Process>,
    requests: usize,
    reconnects: usize,
}

impl BusyClients {
    fn start(server: SocketAddr, count: usize) -> Self {
        let stop = Arc::<AtomicBool>::default();
        let start_client = |_| {
            let state = SharedState::default();
            let (stop, thread_state) = (stop.clone(), state.clone());
            (state, thread::spawn(move || run_client(server, &stop, &thread_state)))
        };
        let clients = Self { clients: (0..count).map(start_client).collect(), stop };
        clients.wait_for_requests(1);
        clients
    }

    #[track_caller]
    fn states(&self) -> Vec<ClientState> {
        assert!(!self.clients.iter().any(|(_, thread)| thread.is_finished()), "a request failed");
        self.clients.iter().map(|(state, _)| *state.lock().unwrap()).collect()
    }

    fn reconnects(&self) -> usize {
        self.states().iter().map(|state| state.reconnects).sum()
    }

    #[track_caller]
    fn wait_for_requests(&self, count: usize) {
        let before = self.states();
        wait_until("every client has made more requests", || {
            self.states()
                .iter()
                .zip(&before)
                .all(|(now, then)| now.requests >= then.requests + count)
        });
    }

    /// Waits until every worker of the app has `each` clients.
    #[track_caller]
    fn wait_until_spread(&self, pmr: &Sandbox, each: usize) {
        let even = BTreeMap::from_iter(pmr.workers().into_iter().map(|pid| (Some(pid), each)));
        wait_until(&format!("every worker has {each} clients"), || {
            let mut counts = BTreeMap::new();
            for state in self.states() {
                *counts.entry(state.worker).or_default() += 1;
            }
            counts == even
        });
    }
}

impl Drop for BusyClients {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        for (_, client) in self.clients.drain(..) {
            let result = client.join().unwrap();
            assert!(thread::panicking() || result.is_ok(), "a request failed: {result:?}");
        }
    }
}

fn run_client(server: SocketAddr, stop: &AtomicBool, state: &Mutex<ClientState>) -> io::Result<()> {
    let mut connection = HttpConnection::open(server)?;
    while !stop.load(Relaxed) {
        let response = connection.get("/")?;
        if response.is_closing {
            connection = HttpConnection::open(server)?;
        }
        {
            let mut state = state.lock().unwrap();
            state.worker = (!response.is_closing).then_some(response.process);
            state.requests += 1;
            state.reconnects += usize::from(response.is_closing);
        }
        thread::sleep(REQUEST_INTERVAL);
    }
    Ok(())
}

fn is_traced(worker: Process) -> bool {
    worker.status("TracerPid").unwrap() != "0"
}

#[test]
fn busy_clients_of_a_node_cluster_spread_after_a_scale_and_then_stay_put() {
    let pmr = Sandbox::new();
    pmr.start_server("prints-messages.js --name server -i 1");
    let clients = BusyClients::start(pmr.address, 16);

    pmr.ok("scale server 4");
    clients.wait_until_spread(&pmr, 4);
    assert_eq!(pmr.log("server-out.log").matches("message").count(), 0);

    // A round that is under way may still move a client, and then needs another to make up for it.
    wait_until("the clients stay put", || {
        let before = clients.reconnects();
        clients.wait_for_requests(REQUESTS_TO_STAY_PUT);
        clients.reconnects() == before
    });
    clients.wait_until_spread(&pmr, 4);
}

#[test]
fn busy_clients_reach_a_worker_that_autoscaling_has_added() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "busy.py",
        "import os, runpy, threading, web
def use_cpu():
    web.until(lambda: os.path.exists('busy'))
    while os.path.exists('busy'):
        pass
threading.Thread(target=use_cpu, daemon=True).start()
runpy.run_module('keep-alive')",
    );
    pmr.start_server(
        "busy.py --autoscale '{min: 1, max: 2, cpu: 10, up_after: 0, down_after: 3600000}'",
    );
    let clients = BusyClients::start(pmr.address, 6);

    pmr.sh("touch busy");
    wait_until("a worker is added", || pmr.statuses() == ["online"; 2]);
    pmr.sh("rm busy");
    clients.wait_until_spread(&pmr, 3);
}

#[test]
fn a_node_cluster_evens_out_its_clients_at_any_time_even_if_it_insists_on_keep_alive() {
    let pmr = Sandbox::new();
    pmr.start_server("forces-keep-alive.js -i 2");

    // Connections that went to the other worker are closed again.
    let favourite = http_get(pmr.address, "/").unwrap();
    let mut clients = Vec::new();
    while clients.len() < 4 {
        let client = BusyClients::start(pmr.address, 1);
        if client.states()[0].worker == Some(favourite) {
            clients.push(client);
        }
    }
    wait_until("half of the clients have moved", || {
        let has_moved =
            |client: &&BusyClients| client.states()[0].worker.is_some_and(|pid| pid != favourite);
        clients.iter().filter(has_moved).count() == 2
    });
}

#[test]
fn busy_clients_of_any_server_reach_an_added_worker_even_if_the_daemon_is_killed() {
    let pmr = Sandbox::unprivileged();
    pmr.start_server("keep-alive.py --name server --cluster");
    let clients = BusyClients::start(pmr.address, 8);

    pmr.ok("scale server 2");
    pmr.kill_daemon();
    clients.wait_until_spread(&pmr, 4);
    wait_until("no worker is traced", || !pmr.workers().into_iter().any(is_traced));
}

#[test]
fn busy_clients_reach_the_replacement_of_a_crashed_worker() {
    let pmr = Sandbox::new();
    pmr.start_server("keep-alive.py --name server -i 2 --restart-delay 1s");
    let events = pmr.events();
    pmr.slots()[1].process.signal(Signal::SIGKILL);
    events.wait_for("exited");
    let clients = BusyClients::start(pmr.address, 6);

    wait_until("the worker is replaced", || pmr.statuses() == ["online"; 2]);
    clients.wait_until_spread(&pmr, 3);
}

#[test]
fn a_node_worker_that_ignores_the_message_is_traced_instead() {
    let pmr = Sandbox::new();
    // The preload of release 0.2 has no listener for the message.
    pmr.sh("sed -i \"1a process.removeListener('internalMessage', \
            process.listeners('internalMessage').at(-1));\" server.js");
    pmr.start_server("server.js -i 1");
    let clients = BusyClients::start(pmr.address, 2);

    pmr.ok("scale server 2");
    clients.wait_until_spread(&pmr, 1);
}

fn check_no_client_is_moved(args: &str) {
    let pmr = Sandbox::new();
    pmr.start_server(&format!("{args} --name server --cluster -i 1"));
    let clients = BusyClients::start(pmr.address, 4);

    pmr.ok("scale server 2");
    clients.wait_for_requests(REQUESTS_TO_STAY_PUT);
    assert_eq!(clients.reconnects(), 0);
}

#[test]
fn no_client_is_moved_without_close_keep_alive() {
    check_no_client_is_moved("server.js --no-close-keep-alive");
    check_no_client_is_moved("keep-alive.py --no-close-keep-alive");
}

#[test]
fn no_client_of_a_sticky_app_is_moved() {
    check_no_client_is_moved("server.js --sticky");
}

#[test]
fn new_connections_favour_the_worker_that_holds_fewer_but_reach_both() {
    let pmr = Sandbox::new();
    pmr.start_server("keep-alive.py --name server --cluster");
    let full = pmr.slot().process;
    let _idle: Vec<_> = (0..60).map(|_| HttpConnection::open(pmr.address).unwrap()).collect();
    pmr.ok("scale server 2");

    // A quarter is expected. With equal weights, so few would be seven standard deviations off.
    wait_until("the full worker gets about a quarter of the new connections", || {
        let responders = (0..400).map(|_| http_get(pmr.address, "/").unwrap());
        (60..130).contains(&responders.filter(|&worker| worker == full).count())
    });
}
