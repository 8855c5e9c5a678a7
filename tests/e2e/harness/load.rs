//! A load generator, which keeps a server busy while a test reloads, kills or updates something.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle, sleep};
use std::time::{Duration, Instant};

use super::{HttpConnection, http_get, wait_until};

// Each client stops by itself at these limits, even if its test hangs.
const MAX_REQUESTS: usize = 200_000;
const MAX_DURATION: Duration = Duration::from_secs(300);

/// How one client sends its requests.
#[derive(Clone, Copy, Debug)]
enum RequestPattern {
    /// Opens a new connection for each request, which the server answers at once.
    Quick,
    /// Opens a new connection for each request, which the server answers after 200 ms.
    SlowPage,
    /// Opens a new connection for each request, and pauses in the middle of the headers.
    SlowSender,
    /// Requests this path on one connection, for as long as the server keeps the connection open.
    KeepAlive(&'static str),
}

/// Client threads that send requests and record the errors.
///
/// The mix of clients ensures that at any moment slow requests are in flight and new connections
/// are arriving.
pub(crate) struct LoadGenerator {
    server: SocketAddr,
    stop: Arc<AtomicBool>,
    clients: Vec<LoadClient>,
}

struct LoadClient {
    pattern: RequestPattern,
    /// How many requests have finished, with or without an error.
    request_count: Arc<AtomicUsize>,
    thread: JoinHandle<Vec<io::Error>>,
}

impl LoadGenerator {
    /// Starts the clients, and returns once each of them has finished a request.
    #[track_caller]
    pub(crate) fn start(server: SocketAddr) -> Self {
        use RequestPattern::{Quick, SlowPage, SlowSender};

        let load = Self { server, stop: Arc::default(), clients: Vec::new() };
        load.with_clients(&[Quick, Quick, SlowPage, SlowPage, SlowPage, SlowSender, SlowSender])
    }

    /// Adds keep-alive clients, whose connections drain only if the server closes them.
    #[track_caller]
    pub(crate) fn with_keep_alive(self) -> Self {
        self.with_clients(&["/", "/", "/slow", "/slow"].map(RequestPattern::KeepAlive))
    }

    /// Stops the clients, and asserts that no request failed.
    #[track_caller]
    pub(crate) fn assert_none_failed(self) {
        self.stop_and_assert_none("failed", |_| true);
    }

    /// Stops the clients, and asserts that no connection was refused. Other errors are allowed.
    #[track_caller]
    pub(crate) fn assert_none_refused(self) {
        self.stop_and_assert_none("were refused", |error| {
            error.kind() == ErrorKind::ConnectionRefused
        });
    }

    /// Stops the clients, and asserts that each has lost at most the requests that it can have had in
    /// flight on `crashes` workers, which is one on each.
    #[track_caller]
    pub(crate) fn assert_only_in_flight_failed(mut self, crashes: usize) {
        self.wait_for_progress();
        self.stop.store(true, Relaxed);
        for LoadClient { pattern, thread, .. } in self.clients.drain(..) {
            let errors = thread.join().unwrap();
            let was_refused =
                errors.iter().any(|error| error.kind() == ErrorKind::ConnectionRefused);
            assert!(errors.len() <= crashes && !was_refused, "{pattern:?}: {errors:#?}");
        }
    }

    #[track_caller]
    fn with_clients(mut self, patterns: &[RequestPattern]) -> Self {
        for &pattern in patterns {
            let request_count = Arc::<AtomicUsize>::default();
            let thread = thread::spawn({
                let server = self.server;
                let stop = self.stop.clone();
                let request_count = request_count.clone();
                move || pattern.run(server, &stop, &request_count)
            });
            self.clients.push(LoadClient { pattern, request_count, thread });
        }
        self.wait_for_progress();
        self
    }

    /// Waits until every client has finished another request. This also proves that no client has
    /// stopped at its limits, which would leave the server without load.
    #[track_caller]
    fn wait_for_progress(&self) {
        let before: Vec<usize> = self.clients.iter().map(LoadClient::request_count).collect();
        wait_until("every client has finished another request", || {
            let mut clients = self.clients.iter().zip(&before);
            clients.all(|(client, &before)| client.request_count() > before)
        });
    }

    #[track_caller]
    fn stop_and_assert_none(mut self, description: &str, is_failure: fn(&io::Error) -> bool) {
        self.wait_for_progress();
        self.stop.store(true, Relaxed);

        let mut total = 0;
        let mut failures = Vec::new();
        for LoadClient { pattern, request_count, thread } in self.clients.drain(..) {
            let errors = thread.join().unwrap().into_iter().filter(is_failure);
            failures.extend(errors.map(|error| format!("{pattern:?}: {error}")));
            total += request_count.load(Relaxed);
        }

        let count = failures.len();
        failures.dedup();
        assert!(count == 0, "{count} of {total} requests {description}: {failures:#?}");
    }
}

impl Drop for LoadGenerator {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

impl LoadClient {
    fn request_count(&self) -> usize {
        self.request_count.load(Relaxed)
    }
}

impl RequestPattern {
    /// Sends requests until `stop` is set or a limit is reached, and returns the errors.
    fn run(self, server: SocketAddr, stop: &AtomicBool, count: &AtomicUsize) -> Vec<io::Error> {
        let deadline = Instant::now() + MAX_DURATION;
        let mut idle_connection = None;
        let mut errors = Vec::new();

        while !stop.load(Relaxed) && count.load(Relaxed) < MAX_REQUESTS && Instant::now() < deadline
        {
            if let Err(error) = self.request(server, &mut idle_connection) {
                errors.push(error);
            }
            count.fetch_add(1, Relaxed);
            // The pause leaves some CPU time for servers that are starting.
            sleep(Duration::from_millis(5));
        }
        errors
    }

    /// Makes one request. A keep-alive client stores its connection in `idle` between requests.
    fn request(self, server: SocketAddr, idle: &mut Option<HttpConnection>) -> io::Result<()> {
        match self {
            Self::Quick => {
                http_get(server, "/")?;
            }
            Self::SlowPage => {
                http_get(server, "/slow")?;
            }
            Self::SlowSender => {
                let mut connection = HttpConnection::open(server)?;
                connection.send("GET / HTTP/1.1\r\n")?;
                sleep(Duration::from_millis(130));
                connection.send("Host: test\r\n\r\n")?;
                connection.read_response()?;
            }
            Self::KeepAlive(path) => {
                let mut connection = match idle.take() {
                    Some(connection) => connection,
                    None => HttpConnection::open(server)?,
                };
                if !connection.get(path)?.is_closing {
                    *idle = Some(connection);
                }
            }
        }
        Ok(())
    }
}
