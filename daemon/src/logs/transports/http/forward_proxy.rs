//! Posts to an `http://` URL by asking a proxy to forward the request.
//!
//! ureq knows only `CONNECT`, which proxies commonly allow for port 443 alone.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use ureq::Proxy;
use ureq::http::header::HOST;
use ureq::http::{HeaderMap, Response};
use url::{Position, Url};

use super::super::sink::DELIVERY_TIMEOUT;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 128;

/// Returns the status and the headers of the response. Each request has its own connection.
pub(super) fn post(
    proxy: &Proxy,
    url: &Url,
    headers: &HeaderMap,
    body: &str,
) -> io::Result<Response<()>> {
    let request = format_request(proxy, url, headers, body);
    let mut stream = connect(proxy)?;
    let deadline = Instant::now() + DELIVERY_TIMEOUT;

    let mut unsent = request.as_slice();
    while !unsent.is_empty() {
        stream.set_write_timeout(Some(time_left(deadline)?))?;
        unsent = &unsent[retry_on_timeout(stream.write(unsent))?.unwrap_or(0)..];
    }
    read_response(&mut stream, deadline)
}

fn format_request(proxy: &Proxy, url: &Url, headers: &HeaderMap, body: &str) -> Vec<u8> {
    let mut head = format!("POST {url} HTTP/1.1\r\n");
    if !headers.contains_key(HOST) {
        head += &format!("Host: {}\r\n", &url[Position::BeforeHost..Position::AfterPort]);
    }
    if let Some(user) = proxy.username() {
        let login = format!("{user}:{}", proxy.password().unwrap_or_default());
        head += &format!("Proxy-Authorization: Basic {}\r\n", BASE64_STANDARD.encode(login));
    }
    head += &format!("Content-Length: {}\r\nConnection: close\r\n", body.len());

    let mut request = head.into_bytes();
    for (name, value) in headers {
        request.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    request.extend_from_slice(b"\r\n");
    request.extend_from_slice(body.as_bytes());
    request
}

fn connect(proxy: &Proxy) -> io::Result<TcpStream> {
    let mut result = Err(ErrorKind::AddrNotAvailable.into());
    for address in (proxy.host().trim_matches(['[', ']']), proxy.port()).to_socket_addrs()? {
        result = TcpStream::connect_timeout(&address, DELIVERY_TIMEOUT);
        if result.is_ok() {
            break;
        }
    }
    result
}

fn read_response(stream: &mut TcpStream, deadline: Instant) -> io::Result<Response<()>> {
    let mut received = Vec::new();
    let mut chunk = [0; 4096];
    while received.len() < MAX_HEAD_BYTES {
        if let Some((response, length)) = parse_head(&received)? {
            if !response.status().is_informational() {
                return Ok(response);
            }
            received.drain(..length);
            continue;
        }

        stream.set_read_timeout(Some(time_left(deadline)?))?;
        match retry_on_timeout(stream.read(&mut chunk))? {
            Some(0) => return Err(io::Error::other("the connection closed with no answer")),
            Some(length) => received.extend_from_slice(&chunk[..length]),
            None => {}
        }
    }
    Err(io::Error::other("the answer's headers are too long"))
}

/// Returns the response at the start of `bytes` and the length of its head, once that is complete.
fn parse_head(bytes: &[u8]) -> io::Result<Option<(Response<()>, usize)>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(length) = head.parse(bytes).map_err(io::Error::other)? else {
        return Ok(None);
    };

    let mut response = Response::builder().status(head.code.unwrap_or_default());
    for header in head.headers.iter() {
        response = response.header(header.name, header.value);
    }
    Ok(Some((response.body(()).map_err(io::Error::other)?, length)))
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
}

/// Returns `None` for a call that timed out or was interrupted. The caller checks its deadline and
/// calls again.
fn retry_on_timeout(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}
