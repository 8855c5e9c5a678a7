//! The soak's HTTP clients, which keep up a constant load and record every request.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::harness::{HttpConnection, Process};

#[derive(Debug)]
pub(super) struct RecordedRequest {
    pub(super) span: Range<Instant>,
    /// The worker that accepted the connection, or `None` if no worker did.
    pub(super) worker: Option<Process>,
    /// The number of the log line that the worker printed for this request.
    pub(super) result: io::Result<u32>,
}

impl RecordedRequest {
    /// Returns whether the connection was reset or closed. These are the only errors that a
    /// worker's death may cause: no connection may be refused or time out.
    pub(super) fn was_cut_off(&self) -> bool {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let kind = self.result.as_ref().err().map(io::Error::kind);
        matches!(kind, Some(ConnectionReset | UnexpectedEof | BrokenPipe))
    }
}

/// A client that requests one path over and over.
pub(super) struct SoakClient {
    server: SocketAddr,
    path: &'static str,
    keep_alive: bool,
    /// The connection that a keep-alive client reuses, and the worker at its other end.
    idle_connection: Option<(HttpConnection, Process)>,
}

impl SoakClient {
    pub(super) fn new(server: SocketAddr, path: &'static str, keep_alive: bool) -> Self {
        Self { server, path, keep_alive, idle_connection: None }
    }

    /// Sends requests until `stop` is set, and returns the record of them.
    pub(super) fn run_until(mut self, stop: &AtomicBool) -> Vec<RecordedRequest> {
        let mut requests = Vec::new();
        while !stop.load(Relaxed) {
            requests.push(self.request());
            std::thread::sleep(Duration::from_millis(8));
        }
        requests
    }

    fn request(&mut self) -> RecordedRequest {
        let start = Instant::now();
        let connected = match self.idle_connection.take() {
            Some(idle) => Ok(idle),
            None => connect(self.server),
        };
        let (worker, result) = match connected {
            Ok((connection, worker)) => (Some(worker), self.get_line_number(connection, worker)),
            Err(error) => (None, Err(error)),
        };
        RecordedRequest { span: start..Instant::now(), worker, result }
    }

    /// Makes one request on `connection`, and keeps the connection if it is to be reused.
    fn get_line_number(
        &mut self,
        mut connection: HttpConnection,
        worker: Process,
    ) -> io::Result<u32> {
        let response = connection.get(self.path)?;
        if self.keep_alive && !response.is_closing {
            self.idle_connection = Some((connection, worker));
        }
        // The soak's servers respond with a line number where other sample servers send their pid.
        Ok(response.process.0)
    }
}

/// Opens a connection, and reads the pid that a soak server sends first.
fn connect(server: SocketAddr) -> io::Result<(HttpConnection, Process)> {
    let mut connection = HttpConnection::open(server)?;
    let pid = connection.next_line()?.parse().map_err(io::Error::other)?;
    Ok((connection, Process(pid)))
}
