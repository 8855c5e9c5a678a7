//! Sends one GET request on an existing connection.
//!
//! An HTTP client library would open its own connection, which could not be steered to one worker.

use std::io;
use std::io::{Read, Write};
use std::time::Duration;

use pmr_core::spec::ProbeHeaders;
use rustls::ClientConnection;
use rustls::pki_types::DnsName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::tls;

/// Reading stops once this much of a response has arrived.
const MAX_RESPONSE_BYTES: usize = 64 << 10;
/// How long to wait for the rest of a response after its status line.
const BODY_TIMEOUT: Duration = Duration::from_millis(20);
const TLS_BUFFER_BYTES: usize = 4096;

/// Requests `path`, and succeeds if the status is from 200 to 399. `host` and `port` go into the
/// `Host` header, unless `headers` has one.
pub(super) async fn get(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    host: String,
    port: u16,
    path: &str,
    headers: &ProbeHeaders,
    is_tls: bool,
) -> io::Result<()> {
    let request = build_request(&host, port, path, headers);
    let tls = if is_tls { Some(tls::new_client(tls_server_name(host, headers))?) } else { None };
    let mut connection = ProbeConnection { stream, tls, response: Vec::new() };

    connection.write(request.as_bytes()).await?;
    let result = match connection.read_status().await? {
        Some(200..400) => Ok(()),
        Some(400) if headers.get("Host").is_none() => Err(io::Error::other(
            "it answered 400; if it accepts only its own name, give the check a Host header",
        )),
        Some(status) => Err(io::Error::other(format!("it answered {status}"))),
        None if connection.response.is_empty() => {
            Err(io::Error::other("it closed the connection without an answer"))
        }
        None => Err(io::Error::other("its answer is not HTTP")),
    };

    // Closing with unread data would send the server a reset. A timeout or an error here does not
    // change the result: a server that keeps the connection open has still answered.
    let _ = tokio::time::timeout(BODY_TIMEOUT, connection.read_to_end()).await;
    result
}

fn build_request(host: &str, port: u16, path: &str, headers: &ProbeHeaders) -> String {
    let is_ipv6 = host.contains(':');
    let authority = if is_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") };

    let mut request = format!("GET {path} HTTP/1.1\r\n");
    for (name, default) in [("Host", authority.as_str()), ("User-Agent", "pmr-health-check")] {
        if headers.get(name).is_none() {
            request += &format!("{name}: {default}\r\n");
        }
    }
    for (name, value) in &headers.0 {
        request += &format!("{name}: {value}\r\n");
    }
    request + "Connection: close\r\n\r\n"
}

/// Returns the name to ask for in the TLS handshake. The `Host` header is preferred, because a server
/// with several names chooses its certificate by this one, and may require that the two agree.
fn tls_server_name(host: String, headers: &ProbeHeaders) -> String {
    let name = headers.get("Host").and_then(|authority| authority.split(':').next());
    name.filter(|&name| DnsName::try_from(name).is_ok()).map_or(host, str::to_owned)
}

/// A connection with or without TLS, and the plain text that has been received on it.
struct ProbeConnection<S> {
    stream: S,
    tls: Option<ClientConnection>,
    response: Vec<u8>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> ProbeConnection<S> {
    /// With TLS this only buffers the data. [`Self::read_more`] sends it after the handshake.
    async fn write(&mut self, data: &[u8]) -> io::Result<()> {
        match &mut self.tls {
            Some(tls) => tls.writer().write_all(data),
            None => self.stream.write_all(data).await,
        }
    }

    /// Reads until the status is known. Returns `None` if the response ends or reaches the size limit
    /// without one.
    async fn read_status(&mut self) -> io::Result<Option<u16>> {
        while final_status(&self.response).is_none() && self.response.len() < MAX_RESPONSE_BYTES {
            if self.read_more().await? == 0 {
                break;
            }
        }
        Ok(final_status(&self.response))
    }

    async fn read_to_end(&mut self) -> io::Result<()> {
        while self.response.len() < MAX_RESPONSE_BYTES {
            if self.read_more().await? == 0 {
                break;
            }
        }
        Ok(())
    }

    /// Reads from the socket once, and adds any plain text to the response. Returns the number of
    /// bytes from the socket, which is 0 when the server has closed it.
    async fn read_more(&mut self) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else {
            return self.stream.read_buf(&mut self.response).await;
        };

        // The server may be waiting for the next part of the handshake, or for the request.
        let mut outgoing = Vec::new();
        while tls.wants_write() {
            tls.write_tls(&mut outgoing)?;
        }
        self.stream.write_all(&outgoing).await?;

        let mut incoming = Vec::with_capacity(TLS_BUFFER_BYTES);
        let count = self.stream.read_buf(&mut incoming).await?;
        let mut unprocessed = incoming.as_slice();
        while !unprocessed.is_empty() && tls.read_tls(&mut unprocessed)? > 0 {
            tls.process_new_packets().map_err(io::Error::other)?;
            // This returns `WouldBlock` after it has appended all the plain text so far.
            let _ = tls.reader().read_to_end(&mut self.response);
        }
        Ok(count)
    }
}

/// Returns the first status that is not an interim one, such as 103.
fn final_status(response: &[u8]) -> Option<u16> {
    let lines = response.split(|&byte| byte == b'\n');
    lines.filter_map(parse_status_line).find(|&status| status >= 200)
}

/// Returns the code from a line such as `HTTP/1.1 200 OK`.
fn parse_status_line(line: &[u8]) -> Option<u16> {
    let rest = line.strip_prefix(b"HTTP/1.")?;
    // The three digits follow the minor version and a space.
    let digits = rest.get(2..5)?;
    str::from_utf8(digits).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host_header(value: &str) -> ProbeHeaders {
        ProbeHeaders([("host".to_owned(), value.to_owned())].into())
    }

    #[test]
    fn a_header_replaces_the_default_of_the_same_name() {
        assert_eq!(
            build_request("::1", 80, "/up", &host_header("example.org")),
            "GET /up HTTP/1.1\r\nUser-Agent: pmr-health-check\r\nhost: example.org\r\n\
             Connection: close\r\n\r\n"
        );
    }

    #[test]
    fn tls_asks_for_the_name_in_the_host_header() {
        for (header, expected) in [("example.org:8443", "example.org"), ("[::1]:1", "localhost")] {
            assert_eq!(tls_server_name("localhost".into(), &host_header(header)), expected);
        }
    }
}
