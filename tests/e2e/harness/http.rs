//! A minimal HTTP client for the sample servers. It never retries, so every lost request shows.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::path::Path;

use socket2::{Domain, Socket, Type};

use super::{Process, WAIT_TIMEOUT, wait_until};

/// One connection to a sample server. A test can send a request and read its response later.
pub(crate) struct HttpConnection {
    stream: BufReader<Socket>,
}

/// A response with the status 200. Any other status is an error.
#[derive(Debug)]
pub(crate) struct HttpResponse {
    /// The process that responded. Every sample server sends its pid as the body.
    pub(crate) process: Process,
    /// Whether the server sent `Connection: close`.
    pub(crate) is_closing: bool,
    /// Whether the server sent `Connection: keep-alive`, which it may do beside `close`.
    pub(crate) says_keep_alive: bool,
}

impl HttpConnection {
    pub(crate) fn open(server: SocketAddr) -> io::Result<Self> {
        Self::open_from(server.ip(), server)
    }

    /// Connects from the source address `client`.
    pub(crate) fn open_from(client: IpAddr, server: SocketAddr) -> io::Result<Self> {
        assert!(server.ip().is_loopback(), "tests talk to loopback only, not to {server}");

        let socket = Socket::new(Domain::for_address(server), Type::STREAM, None)?;
        if client != server.ip() {
            socket.bind(&SocketAddr::new(client, 0).into())?;
        }
        socket.connect_timeout(&server.into(), WAIT_TIMEOUT)?;
        socket.set_read_timeout(Some(WAIT_TIMEOUT))?;
        socket.set_tcp_nodelay(true)?;
        Ok(Self { stream: BufReader::new(socket) })
    }

    pub(crate) fn open_unix(path: &Path) -> io::Result<Self> {
        let socket = Socket::from(UnixStream::connect(path)?);
        socket.set_read_timeout(Some(WAIT_TIMEOUT))?;
        Ok(Self { stream: BufReader::new(socket) })
    }

    /// Sends a request and reads its response. The connection can then be used again.
    pub(crate) fn get(&mut self, path: &str) -> io::Result<HttpResponse> {
        self.send_request(path)?;
        self.read_response()
    }

    /// Sends a GET request without waiting for the response.
    pub(crate) fn send_request(&mut self, path: &str) -> io::Result<()> {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n"))
    }

    /// Sends raw text.
    pub(crate) fn send(&mut self, text: &str) -> io::Result<()> {
        self.stream.get_mut().write_all(text.as_bytes())
    }

    pub(crate) fn read_response(&mut self) -> io::Result<HttpResponse> {
        let status_line = self.next_line()?;
        if status_line.split(' ').nth(1) != Some("200") {
            return Err(io::Error::other(status_line));
        }

        let mut content_length = 0;
        let mut is_chunked = false;
        let mut is_closing = false;
        let mut says_keep_alive = false;
        while let Some((name, value)) = self.next_line()?.to_ascii_lowercase().split_once(": ") {
            match name {
                "content-length" => content_length = value.parse().map_err(io::Error::other)?,
                "transfer-encoding" => is_chunked = value == "chunked",
                "connection" => {
                    is_closing |= value == "close";
                    says_keep_alive |= value == "keep-alive";
                }
                _ => {}
            }
        }

        let body = if is_chunked { self.read_chunks()? } else { self.read_bytes(content_length)? };
        let pid = String::from_utf8_lossy(&body).trim().parse().map_err(io::Error::other)?;
        Ok(HttpResponse { process: Process(pid), is_closing, says_keep_alive })
    }

    fn read_bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn read_chunks(&mut self) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        loop {
            let length = usize::from_str_radix(&self.next_line()?, 16).map_err(io::Error::other)?;
            body.extend(self.read_bytes(length)?);
            self.next_line()?;
            if length == 0 {
                return Ok(body);
            }
        }
    }

    /// Reads a line without its ending. Fails with `UnexpectedEof` once the server has closed.
    pub(crate) fn next_line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        if self.stream.read_line(&mut line)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(line.trim_end().to_owned())
    }
}

/// Makes one request on a new connection, and returns the process that responded.
pub(crate) fn http_get(server: SocketAddr, path: &str) -> io::Result<Process> {
    Ok(HttpConnection::open(server)?.get(path)?.process)
}

/// Returns whether a connection fails with `ECONNREFUSED`, which means that nothing listens there.
pub(crate) fn is_refused(server: SocketAddr) -> bool {
    HttpConnection::open(server).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

/// Asserts that exactly `count` processes respond on an address, and returns those processes.
///
/// It sends rounds of requests until it has seen `count` pids, and then one more round that must
/// show no other pid. No request may fail.
#[track_caller]
pub(crate) fn responding_workers(server: SocketAddr, count: usize) -> BTreeSet<Process> {
    let round = || (0..8 * count).map(|_| http_get(server, "/").expect("a response"));

    let mut seen = BTreeSet::new();
    wait_until(&format!("{count} workers have responded on {server}"), || {
        seen.extend(round());
        seen.len() >= count
    });

    seen.extend(round());
    assert_eq!(seen.len(), count, "too many workers respond on {server}: {seen:?}");
    seen
}
