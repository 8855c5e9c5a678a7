//! Clients that keep a server busy while a test does something to it.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle, sleep};
use std::time::{Duration, Instant};

use super::{Connection, get, until};

// Each client stops by itself at these, whatever becomes of the test.
const MOST_REQUESTS: usize = 200_000;
const LONGEST_RUN: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug)]
enum Habit {
    /// A new connection for each request.
    Quick,
    /// The same, for a page that takes the server a while.
    SlowPage,
    /// The same, pausing in the middle of the request.
    SlowSender,
    /// One connection, for as long as the server allows.
    KeepAlive(&'static str),
}

/// At any moment it has slow requests in flight and new connections arriving.
pub(crate) struct Load {
    server: SocketAddr,
    stop: Arc<AtomicBool>,
    clients: Vec<Client>,
}

struct Client {
    habit: Habit,
    requests: Arc<AtomicUsize>,
    thread: JoinHandle<Vec<io::Error>>,
}

impl Load {
    /// Returns once every client is under way.
    #[track_caller]
    pub(crate) fn on(server: SocketAddr) -> Self {
        use Habit::{Quick, SlowPage, SlowSender};
        let load = Self { server, stop: Arc::default(), clients: Vec::new() };
        load.with(&[Quick, Quick, SlowPage, SlowPage, SlowPage, SlowSender, SlowSender])
    }

    /// Adds clients whose connections never drain by themselves.
    #[track_caller]
    pub(crate) fn with_keep_alive(self) -> Self {
        self.with(&["/", "/", "/slow", "/slow"].map(Habit::KeepAlive))
    }

    #[track_caller]
    fn with(mut self, habits: &[Habit]) -> Self {
        for &habit in habits {
            let requests = Arc::<AtomicUsize>::default();
            let (server, stop, count) = (self.server, self.stop.clone(), requests.clone());
            let thread = thread::spawn(move || habit.run(server, &stop, &count));
            self.clients.push(Client { habit, requests, thread });
        }
        self.wait_for_progress();
        self
    }

    /// Also proves that no client has reached its bounds and left the server in peace.
    #[track_caller]
    fn wait_for_progress(&self) {
        let before: Vec<usize> = self.clients.iter().map(Client::requests).collect();
        until("every client has finished another request", || {
            self.clients.iter().zip(&before).all(|(client, &before)| client.requests() > before)
        });
    }

    #[track_caller]
    pub(crate) fn assert_none_failed(self) {
        self.assert_none("failed", |_| true);
    }

    #[track_caller]
    pub(crate) fn assert_none_refused(self) {
        self.assert_none("were refused", |e| e.kind() == ErrorKind::ConnectionRefused);
    }

    #[track_caller]
    fn assert_none(mut self, what: &str, counts: fn(&io::Error) -> bool) {
        self.wait_for_progress();
        self.stop.store(true, Relaxed);
        let (mut total, mut faults) = (0, Vec::new());
        for Client { habit, requests, thread } in self.clients.drain(..) {
            let errors = thread.join().unwrap().into_iter().filter(counts);
            faults.extend(errors.map(|e| format!("{habit:?}: {e}")));
            total += requests.load(Relaxed);
        }
        let count = faults.len();
        faults.dedup();
        assert!(count == 0, "{count} of {total} requests {what}: {faults:#?}");
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

impl Client {
    fn requests(&self) -> usize {
        self.requests.load(Relaxed)
    }
}

impl Habit {
    fn run(self, server: SocketAddr, stop: &AtomicBool, count: &AtomicUsize) -> Vec<io::Error> {
        let deadline = Instant::now() + LONGEST_RUN;
        let (mut kept, mut errors) = (None, Vec::new());
        while !stop.load(Relaxed)
            && count.load(Relaxed) < MOST_REQUESTS
            && Instant::now() < deadline
        {
            errors.extend(self.request(server, &mut kept).err());
            count.fetch_add(1, Relaxed);
            // Leaves the servers some CPU to start on.
            sleep(Duration::from_millis(5));
        }
        errors
    }

    fn request(self, server: SocketAddr, kept: &mut Option<Connection>) -> io::Result<()> {
        match self {
            Self::Quick => get(server, "/").map(drop),
            Self::SlowPage => get(server, "/slow").map(drop),
            Self::SlowSender => {
                let mut connection = Connection::open(server)?;
                connection.send("GET / HTTP/1.1\r\n")?;
                sleep(Duration::from_millis(130));
                connection.send("Host: test\r\n\r\n")?;
                connection.answer().map(drop)
            }
            Self::KeepAlive(path) => {
                let mut connection = kept.take().map_or_else(|| Connection::open(server), Ok)?;
                if !connection.get(path)?.closing {
                    *kept = Some(connection);
                }
                Ok(())
            }
        }
    }
}
