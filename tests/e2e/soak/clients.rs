//! Constant load, with a record of every request.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::harness::{HttpConnection, Process};

#[derive(Debug)]
pub(super) struct Request {
    pub(super) span: Range<Instant>,
    /// Known once it has accepted the connection.
    pub(super) worker: Option<Process>,
    /// The number of the line that the worker has printed for it.
    pub(super) result: io::Result<u32>,
}

impl Request {
    /// A worker's death refuses nobody, and leaves nobody hanging.
    pub(super) fn was_cut_off(&self) -> bool {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let kind = self.result.as_ref().err().map(io::Error::kind);
        matches!(kind, Some(ConnectionReset | UnexpectedEof | BrokenPipe))
    }
}

pub(super) fn ask_until(
    stop: &AtomicBool,
    server: SocketAddr,
    path: &str,
    keeps_alive: bool,
) -> Vec<Request> {
    let (mut requests, mut kept) = (Vec::new(), None);
    while !stop.load(Relaxed) {
        let (began, mut worker) = (Instant::now(), None);
        let mut ask = || {
            let (mut connection, greeter) = kept.take().map_or_else(|| connect(server), Ok)?;
            worker = Some(greeter);
            let answer = connection.get(path)?;
            kept = (keeps_alive && !answer.is_closing).then_some((connection, greeter));
            Ok(answer.process.0)
        };
        let result = ask();
        requests.push(Request { span: began..Instant::now(), worker, result });
        std::thread::sleep(Duration::from_millis(8));
    }
    requests
}

fn connect(server: SocketAddr) -> io::Result<(HttpConnection, Process)> {
    let mut connection = HttpConnection::open(server)?;
    let pid = connection.next_line()?.parse().map_err(io::Error::other)?;
    Ok((connection, Process(pid)))
}
