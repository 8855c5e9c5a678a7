//! Clients that keep a real server busy, and record who answered. They never retry.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle, sleep};
use std::time::Duration;

use crate::harness::{HttpConnection, Process, wait_until};

const GET: &str = "GET / HTTP/1.1\r\nHost: test\r\n\r\n";

/// Every app but nginx's answers a POST after 50 ms, so that some are in flight at any moment.
const POST: &str = "POST / HTTP/1.1\r\nHost: test\r\n\
    Content-Type: text/plain\r\nContent-Length: 7\r\n\r\norder=1";

/// The pause between requests leaves some CPU time for servers that are starting.
const PAUSE: Duration = Duration::from_millis(5);

/// Where a server listens.
#[derive(Clone, Debug)]
pub(super) enum Endpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Endpoint {
    fn connect(&self) -> io::Result<HttpConnection> {
        match self {
            Self::Tcp(address) => HttpConnection::open(*address),
            Self::Unix(path) => HttpConnection::open_unix(path),
        }
    }

    /// Makes one request on a new connection, and returns the process that responded.
    pub(super) fn get(&self) -> io::Result<Process> {
        Ok(self.connect()?.get("/")?.process)
    }
}

/// What one client sends, and where to.
struct Pattern {
    name: &'static str,
    endpoint: Endpoint,
    request: &'static str,
    keeps_alive: bool,
}

/// What has become of one client's requests.
#[derive(Default)]
struct Outcomes {
    requests: usize,
    failures: Vec<String>,
    responders: BTreeSet<Process>,
}

/// Client threads, which run until they are stopped or dropped.
pub(super) struct Clients {
    stop: Arc<AtomicBool>,
    outcomes: Vec<Arc<Mutex<Outcomes>>>,
    threads: Vec<JoinHandle<()>>,
}

impl Clients {
    pub(super) fn start(server: &Endpoint, proxy: SocketAddr) -> Self {
        let proxy = &Endpoint::Tcp(proxy);
        let mix = [
            (2, "GET on a new connection", server, GET, false),
            (1, "POST on a new connection", server, POST, false),
            (2, "GET with keep-alive", server, GET, true),
            (2, "POST with keep-alive", server, POST, true),
            (3, "POST through nginx", proxy, POST, true),
        ];

        let mut clients = Self { stop: Arc::default(), outcomes: Vec::new(), threads: Vec::new() };
        for (count, name, endpoint, request, keeps_alive) in mix {
            for _ in 0..count {
                clients.add(Pattern { name, endpoint: endpoint.clone(), request, keeps_alive });
            }
        }
        clients
    }

    fn add(&mut self, pattern: Pattern) {
        let stop = self.stop.clone();
        let outcomes = Arc::<Mutex<Outcomes>>::default();
        self.outcomes.push(outcomes.clone());
        self.threads.push(thread::spawn(move || pattern.run(&stop, &outcomes)));
    }

    /// Waits until every client has had a response from one of `workers`, and every worker has
    /// responded to some client.
    #[track_caller]
    pub(super) fn wait_for_responses_from(&self, workers: &BTreeSet<Process>) {
        let workers_seen_by = |outcomes: &Arc<Mutex<Outcomes>>| -> BTreeSet<Process> {
            let responders = outcomes.lock().unwrap().responders.clone();
            responders.into_iter().filter_map(|process| worker_of(process, workers)).collect()
        };
        wait_until(&format!("the workers {workers:?} have responded to every client"), || {
            let seen: Vec<_> = self.outcomes.iter().map(workers_seen_by).collect();
            seen.iter().all(|workers| !workers.is_empty())
                && workers.iter().all(|worker| seen.iter().any(|seen| seen.contains(worker)))
        });
    }

    /// Stops the clients. Returns the number of requests, and a description of each failure.
    pub(super) fn stop(mut self) -> (usize, Vec<String>) {
        self.stop.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            thread.join().unwrap();
        }

        let mut requests = 0;
        let mut failures = Vec::new();
        for outcomes in &self.outcomes {
            let mut outcomes = outcomes.lock().unwrap();
            requests += outcomes.requests;
            failures.append(&mut outcomes.failures);
        }
        (requests, failures)
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

impl Pattern {
    fn run(&self, stop: &AtomicBool, outcomes: &Mutex<Outcomes>) {
        let mut idle_connection = None;
        while !stop.load(Relaxed) {
            let result = self.send(&mut idle_connection);

            let mut outcomes = outcomes.lock().unwrap();
            outcomes.requests += 1;
            match result {
                Ok(process) => {
                    outcomes.responders.insert(process);
                }
                Err(error) => outcomes.failures.push(format!("{}: {error}", self.name)),
            }
            drop(outcomes);
            sleep(PAUSE);
        }
    }

    /// Makes one request. A keep-alive client stores its connection in `idle` between requests.
    fn send(&self, idle: &mut Option<HttpConnection>) -> io::Result<Process> {
        let mut connection = match idle.take() {
            Some(connection) => connection,
            None => self.endpoint.connect()?,
        };
        connection.send(self.request)?;
        let response = connection.read_response()?;
        if self.keeps_alive && !response.is_closing {
            *idle = Some(connection);
        }
        Ok(response.process)
    }
}

/// Returns the one of `workers` that is `process` or its ancestor. A server with a master process
/// responds from a child.
pub(super) fn worker_of(process: Process, workers: &BTreeSet<Process>) -> Option<Process> {
    std::iter::successors(Some(process), |process| process.parent())
        .find(|ancestor| workers.contains(ancestor))
}
