//! Enough HTTP for a scraper: one page, and one request a connection.

use std::io::{
    ErrorKind, Read, Write, {self},
};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use pmr_core::Result;

/// Further clients wait in the kernel's queue.
const MOST_CLIENTS: usize = 16;

const LONGEST_REQUEST: usize = 8 << 10;

/// For sending the whole request, and again for taking the whole answer.
const PATIENCE: Duration = Duration::from_secs(5);

/// Serves for ever.
pub(super) fn run(listener: &TcpListener, page: &(dyn Fn() -> Result<String> + Sync)) {
    // However many ask, the daemon has one of them to answer at a time.
    let turn = Mutex::new(());
    let page = || {
        let _turn = turn.lock().unwrap_or_else(PoisonError::into_inner);
        page()
    };
    thread::scope(|scope| {
        for _ in 0..MOST_CLIENTS {
            scope.spawn(|| {
                for client in listener.incoming() {
                    match client {
                        Ok(client) => _ = answer(&client, &page),
                        // Out of descriptors or memory, which trying again at once would not mend.
                        Err(_) => thread::sleep(Duration::from_millis(100)),
                    }
                }
            });
        }
    });
}

fn answer(client: &TcpStream, page: &dyn Fn() -> Result<String>) -> io::Result<()> {
    let request = receive(DeadlineStream::new(client))?;
    let refusal = |status| (status, format!("{status}\n"));
    let (status, body) = match &request {
        Err(status) => refusal(*status),
        Ok(HttpRequest { path, .. }) if path != "/metrics" => refusal("404 Not Found"),
        Ok(HttpRequest { method, .. }) if method != "GET" && method != "HEAD" => {
            refusal("405 Method Not Allowed")
        }
        Ok(_) => {
            page().map_or_else(|_| refusal("503 Service Unavailable"), |page| ("200 OK", page))
        }
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if !request.is_ok_and(|request| request.method == "HEAD") {
        response += &body;
    }
    let mut timed = DeadlineStream::new(client);
    timed.write_all(response.as_bytes())?;
    // To close with input unread would reset the connection, and the answer could be lost.
    client.shutdown(Shutdown::Write)?;
    io::copy(&mut timed.take(8 * LONGEST_REQUEST as u64), &mut io::sink()).map(drop)
}

struct HttpRequest {
    method: String,
    path: String,
}

/// The inner error is the status to refuse it with.
fn receive(mut client: impl Read) -> io::Result<Result<HttpRequest, &'static str>> {
    let (mut bytes, mut length) = ([0; LONGEST_REQUEST], 0);
    while length < bytes.len() {
        match client.read(&mut bytes[length..])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => length += count,
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..length]) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|target| target.split('?').next());
                let [method, path] =
                    [request.method, path].map(|it| it.unwrap_or_default().to_owned());
                return Ok(Ok(HttpRequest { method, path }));
            }
            Err(_) => return Ok(Err("400 Bad Request")),
        }
    }
    Ok(Err("431 Request Header Fields Too Large"))
}

/// A socket's own timeout begins anew with each byte, so a slow client could stay for ever.
struct DeadlineStream<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl<'a> DeadlineStream<'a> {
    fn new(stream: &'a TcpStream) -> Self {
        Self { stream, deadline: Instant::now() + PATIENCE }
    }

    fn time_left(&self) -> io::Result<Duration> {
        self.deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut.into())
    }
}

impl Read for DeadlineStream<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(Some(self.time_left()?))?;
        self.stream.read(bytes)
    }
}

impl Write for DeadlineStream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(Some(self.time_left()?))?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
