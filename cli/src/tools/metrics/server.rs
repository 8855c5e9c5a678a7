//! A minimal HTTP server for a Prometheus scraper. It has one page, and answers one request on each
//! connection.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use pmr_core::Result;

/// The number of server threads. Any further clients wait in the kernel's accept queue.
const MAX_CLIENTS: usize = 16;

const MAX_REQUEST_BYTES: usize = 8 << 10;

const MAX_HEADERS: usize = 64;

/// How much input is read and discarded after the response has been sent.
const MAX_DISCARDED_BYTES: u64 = 8 * MAX_REQUEST_BYTES as u64;

/// The time that a client has to send its whole request, and again to read the whole response.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);

/// The pause after `accept` fails. The process has then run out of descriptors or memory, so an
/// immediate retry would fail too.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves the result of `render_page` at `/metrics`, and never returns.
pub(super) fn run(listener: &TcpListener, render_page: &(dyn Fn() -> Result<String> + Sync)) {
    // However many clients ask at once, the daemon gets only one request at a time.
    let render_lock = Mutex::new(());
    let render_page_locked = || {
        let _guard = render_lock.lock().unwrap_or_else(PoisonError::into_inner);
        render_page()
    };

    thread::scope(|scope| {
        for _ in 0..MAX_CLIENTS {
            scope.spawn(|| accept_clients(listener, &render_page_locked));
        }
    });
}

fn accept_clients(listener: &TcpListener, render_page: &dyn Fn() -> Result<String>) {
    for client in listener.incoming() {
        match client {
            Ok(client) => {
                let _ = handle_client(&client, render_page);
            }
            Err(_) => thread::sleep(ACCEPT_RETRY_DELAY),
        }
    }
}

fn handle_client(client: &TcpStream, render_page: &dyn Fn() -> Result<String>) -> io::Result<()> {
    let response = match read_request(DeadlineStream::new(client))? {
        ScrapeRequest::Valid { method, path } => {
            let response = route(&method, &path, render_page);
            if method == "HEAD" { response.headers() } else { response.into_text() }
        }
        ScrapeRequest::Malformed => ScrapeResponse::error("400 Bad Request").into_text(),
        ScrapeRequest::TooLarge => {
            ScrapeResponse::error("431 Request Header Fields Too Large").into_text()
        }
    };
    let mut stream = DeadlineStream::new(client);
    stream.write_all(response.as_bytes())?;

    // Closing a socket with unread input resets the connection, and the client could then lose the
    // response. So the rest of the input is discarded first.
    client.shutdown(Shutdown::Write)?;
    io::copy(&mut stream.take(MAX_DISCARDED_BYTES), &mut io::sink())?;
    Ok(())
}

fn route(method: &str, path: &str, render_page: &dyn Fn() -> Result<String>) -> ScrapeResponse {
    if path != "/metrics" {
        return ScrapeResponse::error("404 Not Found");
    }
    if method != "GET" && method != "HEAD" {
        return ScrapeResponse::error("405 Method Not Allowed");
    }
    match render_page() {
        Ok(body) => ScrapeResponse { status: "200 OK", body },
        Err(_) => ScrapeResponse::error("503 Service Unavailable"),
    }
}

/// What a client has sent.
enum ScrapeRequest {
    /// `path` has no query string.
    Valid {
        method: String,
        path: String,
    },
    Malformed,
    /// The headers do not end within [`MAX_REQUEST_BYTES`].
    TooLarge,
}

/// Reads until the end of the request's headers.
fn read_request(mut client: impl Read) -> io::Result<ScrapeRequest> {
    let mut buffer = [0; MAX_REQUEST_BYTES];
    let mut filled = 0;

    while filled < buffer.len() {
        match client.read(&mut buffer[filled..])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => filled += count,
        }

        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..filled]) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let method = request.method.unwrap_or_default().to_owned();
                let target = request.path.unwrap_or_default();
                let path = target.split('?').next().unwrap_or_default().to_owned();
                return Ok(ScrapeRequest::Valid { method, path });
            }
            Err(_) => return Ok(ScrapeRequest::Malformed),
        }
    }
    Ok(ScrapeRequest::TooLarge)
}

struct ScrapeResponse {
    /// The status code and its reason phrase.
    status: &'static str,
    body: String,
}

impl ScrapeResponse {
    fn error(status: &'static str) -> Self {
        Self { status, body: format!("{status}\n") }
    }

    /// Returns the status line and the headers, with the empty line that ends them.
    fn headers(&self) -> String {
        format!(
            "HTTP/1.1 {}\r\n\
             Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\n\
             Allow: GET, HEAD\r\n\
             Connection: close\r\n\
             \r\n",
            self.status,
            self.body.len()
        )
    }

    fn into_text(self) -> String {
        self.headers() + &self.body
    }
}

/// A stream whose reads and writes must all finish within [`CLIENT_TIMEOUT`] of its creation.
///
/// A socket's own timeout starts again with each byte, so a slow client could hold a thread
/// forever.
struct DeadlineStream<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl<'a> DeadlineStream<'a> {
    fn new(stream: &'a TcpStream) -> Self {
        Self { stream, deadline: Instant::now() + CLIENT_TIMEOUT }
    }

    fn time_left(&self) -> io::Result<Duration> {
        self.deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut.into())
    }
}

impl Read for DeadlineStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(Some(self.time_left()?))?;
        self.stream.read(buffer)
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
