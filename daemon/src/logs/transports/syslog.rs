//! RFC 5424, in datagrams or with the octet counting of RFC 6587.

use std::io::{
    ErrorKind, Write, {self},
};
use std::mem::MaybeUninit;
use std::net::ToSocketAddrs;
use std::path::PathBuf;

use socket2::{SockAddr, Socket, Type};

use super::record::HOST;
use super::{Context, Receipt, Record, Sink, TIMEOUT, Target};

#[rustfmt::skip]
const FACILITIES: [(&str, u8); 13] = [
    ("user", 1), ("mail", 2), ("daemon", 3), ("auth", 4), ("cron", 9),
    ("local0", 16), ("local1", 17), ("local2", 18), ("local3", 19),
    ("local4", 20), ("local5", 21), ("local6", 22), ("local7", 23),
];

struct Syslog {
    place: Place,
    facility: u8,
    connection: Option<(Socket, Type)>,
}

enum Place {
    Network(Type, (String, u16)),
    Local(PathBuf),
}

pub(super) fn build(target: &mut Target) -> Result<Box<dyn Sink>, String> {
    let place = match (target.scheme(), target.host_and_port(514)) {
        ("syslog+tcp", address) => Place::Network(Type::STREAM, address?),
        ("syslog+udp", address) | ("syslog", address @ Ok(_)) => {
            Place::Network(Type::DGRAM, address?)
        }
        ("syslog", Err(fault)) if target.url().is_err() => return Err(fault),
        _ => Place::Local(target.path().unwrap_or_else(|| "/dev/log".into())),
    };
    let facility = target.one_of("facility", &FACILITIES)?.unwrap_or(1);
    Ok(Box::new(Syslog { place, facility, connection: None }))
}

impl Sink for Syslog {
    fn deliver(&mut self, batch: &[Record], _: &Context) -> Result<Receipt, String> {
        Receipt::one_by_one(batch, |record| {
            let (mut socket, kind) = match self.connection.take() {
                Some((socket, kind)) if kind == Type::DGRAM || is_open(&socket) => (socket, kind),
                _ => self.connect()?,
            };
            let message = self.message(record);
            let frame =
                if kind == Type::STREAM { format!("{} {message}", message.len()) } else { message };
            socket.write_all(frame.as_bytes())?;
            // A port on this machine that nobody listens on says so at once.
            socket.take_error()?.map_or(Ok(()), Err)?;
            self.connection = Some((socket, kind));
            Ok(())
        })
    }
}

impl Syslog {
    fn connect(&self) -> io::Result<(Socket, Type)> {
        let choices: Vec<(SockAddr, Type)> = match &self.place {
            Place::Network(kind, address) => {
                address.to_socket_addrs()?.map(|at| (at.into(), *kind)).collect()
            }
            Place::Local(path) => {
                vec![(SockAddr::unix(path)?, Type::DGRAM), (SockAddr::unix(path)?, Type::STREAM)]
            }
        };
        let attempt = |(address, kind): &(SockAddr, Type)| {
            let socket = Socket::new(address.domain(), *kind, None)?;
            // This bounds `connect` too.
            socket.set_write_timeout(Some(TIMEOUT))?;
            socket.connect(address).map(|()| (socket, *kind))
        };
        let mut attempts = choices.iter().map(attempt);
        let first = attempts.next().ok_or(ErrorKind::AddrNotAvailable)?;
        first.or_else(|error| attempts.find(Result::is_ok).unwrap_or(Err(error)))
    }

    fn message(&self, record: &Record) -> String {
        format!(
            "<{}>1 {} {} {} {} {} - {}",
            self.facility * 8 + record.level.severity(),
            record.time(),
            header_field(&HOST, 255),
            header_field(&record.app, 48),
            record.pid.map_or_else(|| "-".to_owned(), |pid| pid.to_string()),
            header_field(&record.source, 32),
            record.whole_message(),
        )
    }
}

/// Printable ASCII with no space, so that a name cannot spill into the next field.
fn header_field(text: &str, longest: usize) -> String {
    let field: String =
        text.chars().take(longest).map(|c| if c.is_ascii_graphic() { c } else { '_' }).collect();
    if field.is_empty() { "-".to_owned() } else { field }
}

/// A write to a stream that the receiver has closed would succeed, and be lost.
fn is_open(stream: &Socket) -> bool {
    match stream.recv_with_flags(&mut [MaybeUninit::uninit(); 64], libc::MSG_DONTWAIT) {
        Ok(received) => received > 0,
        Err(error) => error.kind() == ErrorKind::WouldBlock,
    }
}
