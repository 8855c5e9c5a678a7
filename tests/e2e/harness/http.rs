//! An HTTP client that never retries, so that every lost request shows.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use super::{PATIENCE, Process, until};

pub(crate) struct Connection(BufReader<TcpStream>);

#[derive(Debug)]
pub(crate) struct Answer {
    /// Who answered: the body of every sample server's response is its pid.
    pub(crate) process: Process,
    /// Whether the server said `Connection: close`.
    pub(crate) closing: bool,
}

impl Connection {
    pub(crate) fn open(server: SocketAddr) -> io::Result<Self> {
        Self::open_from(server.ip(), server)
    }

    pub(crate) fn open_from(client: IpAddr, server: SocketAddr) -> io::Result<Self> {
        assert!(server.ip().is_loopback(), "tests talk to loopback only, not to {server}");
        let socket = Socket::new(Domain::for_address(server), Type::STREAM, None)?;
        if client != server.ip() {
            socket.bind(&SocketAddr::new(client, 0).into())?;
        }
        socket.connect_timeout(&server.into(), PATIENCE)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_tcp_nodelay(true)?;
        Ok(Self(BufReader::new(socket.into())))
    }

    /// One request, after which the connection may be used again.
    pub(crate) fn get(&mut self, path: &str) -> io::Result<Answer> {
        self.request(path)?;
        self.answer()
    }

    pub(crate) fn request(&mut self, path: &str) -> io::Result<()> {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n"))
    }

    pub(crate) fn send(&mut self, text: &str) -> io::Result<()> {
        self.0.get_mut().write_all(text.as_bytes())
    }

    pub(crate) fn answer(&mut self) -> io::Result<Answer> {
        let status = self.line()?;
        if status.split(' ').nth(1) != Some("200") {
            return Err(io::Error::other(status));
        }
        let (mut length, mut closing) = (0, false);
        while let Some((name, value)) = self.line()?.to_ascii_lowercase().split_once(": ") {
            match name {
                "content-length" => length = value.parse().map_err(io::Error::other)?,
                "connection" => closing = value == "close",
                _ => {}
            }
        }
        let mut body = vec![0; length];
        self.0.read_exact(&mut body)?;
        let pid = String::from_utf8_lossy(&body).trim().parse().map_err(io::Error::other)?;
        Ok(Answer { process: Process(pid), closing })
    }

    pub(crate) fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim_end().to_owned()),
        }
    }
}

/// One request on a connection of its own. Returns the process that answered.
pub(crate) fn get(server: SocketAddr, path: &str) -> io::Result<Process> {
    Ok(Connection::open(server)?.get(path)?.process)
}

pub(crate) fn is_refused(server: SocketAddr) -> bool {
    Connection::open(server).is_err_and(|e| e.kind() == ErrorKind::ConnectionRefused)
}

/// Asks until `count` processes have answered, and no others in a further round. No request may
/// fail meanwhile.
#[track_caller]
pub(crate) fn who_answers(server: SocketAddr, count: usize) -> BTreeSet<Process> {
    let round = || (0..8 * count).map(|_| get(server, "/").expect("an answer"));
    let mut seen = BTreeSet::new();
    until(&format!("{count} workers have answered on {server}"), || {
        seen.extend(round());
        seen.len() >= count
    });
    seen.extend(round());
    assert_eq!(seen.len(), count, "too many workers answer on {server}: {seen:?}");
    seen
}
