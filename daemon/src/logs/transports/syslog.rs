//! The sink for `syslog://`: RFC 5424 messages, in datagrams or with the octet counting of RFC
//! 6587. journald does not parse RFC 5424, so its socket gets the older form of RFC 3164.

use std::io::{self, ErrorKind, Write};
use std::mem::MaybeUninit;
use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use socket2::{SockAddr, Socket, Type};

use super::batch::{DeliveryReceipt, send_each};
use super::record::{HOSTNAME, TransportRecord};
use super::sink::{DELIVERY_TIMEOUT, Sink, SinkContext};
use super::target::TransportTarget;

const DEFAULT_PORT: u16 = 514;
const DEFAULT_SOCKET_PATH: &str = "/dev/log";
const USER_FACILITY: u8 = 1;

#[rustfmt::skip]
const FACILITIES: [(&str, u8); 13] = [
    ("user", USER_FACILITY), ("mail", 2), ("daemon", 3), ("auth", 4), ("cron", 9),
    ("local0", 16), ("local1", 17), ("local2", 18), ("local3", 19),
    ("local4", 20), ("local5", 21), ("local6", 22), ("local7", 23),
];

// The limits of RFC 5424 on the fields of a header.
const MAX_HOSTNAME_CHARS: usize = 255;
const MAX_APP_NAME_CHARS: usize = 48;
const MAX_MSGID_CHARS: usize = 32;

struct SyslogSink {
    address: SyslogAddress,
    facility: u8,
    connection: Option<SyslogConnection>,
}

enum SyslogAddress {
    Network { socket_type: Type, host: String, port: u16 },
    Unix(PathBuf),
}

struct SyslogConnection {
    socket: Socket,
    socket_type: Type,
    is_journald: bool,
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    let address = SyslogAddress::of(target)?;
    let facility = target.take_choice("facility", &FACILITIES)?.unwrap_or(USER_FACILITY);
    Ok(Box::new(SyslogSink { address, facility, connection: None }))
}

impl Sink for SyslogSink {
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        _: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        send_each(batch, |record| self.send(record))
    }
}

impl SyslogSink {
    /// Sends one record. The connection is kept for the next record unless there is an error.
    fn send(&mut self, record: &TransportRecord) -> io::Result<()> {
        let mut connection = match self.connection.take() {
            Some(connection) if connection.is_open() => connection,
            _ => self.address.connect()?,
        };
        let message = if connection.is_journald {
            self.format_for_journald(record)
        } else {
            self.format_message(record)
        };
        connection.send(message)?;
        self.connection = Some(connection);
        Ok(())
    }

    fn priority(&self, record: &TransportRecord) -> u8 {
        self.facility * 8 + record.level.severity()
    }

    /// Formats a record as the C library's `syslog` would.
    fn format_for_journald(&self, record: &TransportRecord) -> String {
        let time = Timestamp::from_microsecond(record.stamp.cast_signed()).unwrap_or_default();
        format!(
            "<{}>{} {}{}: {}",
            self.priority(record),
            TimeZone::system().to_datetime(time).strftime("%b %e %H:%M:%S"),
            // journald would take the text in brackets for the pid.
            header_field(&record.app, MAX_APP_NAME_CHARS).replace(['[', ']'], "_"),
            record.pid.map(|pid| format!("[{pid}]")).unwrap_or_default(),
            // journald ends a message at the first NUL. This is rsyslog's way to show one.
            record.full_message().replace('\0', "#000"),
        )
    }

    fn format_message(&self, record: &TransportRecord) -> String {
        let priority = self.priority(record);
        format!(
            "<{priority}>1 {} {} {} {} {} - {}",
            record.iso_time(),
            header_field(&HOSTNAME, MAX_HOSTNAME_CHARS),
            header_field(&record.app, MAX_APP_NAME_CHARS),
            record.pid.map_or_else(|| "-".to_owned(), |pid| pid.to_string()),
            header_field(&record.source, MAX_MSGID_CHARS),
            record.full_message(),
        )
    }
}

impl SyslogAddress {
    fn of(target: &TransportTarget) -> Result<Self, String> {
        let socket_type = match target.scheme() {
            "syslog+tcp" => Type::STREAM,
            "syslog+udp" => Type::DGRAM,
            // Plain `syslog` means UDP if the URL has a host, and otherwise a Unix socket.
            "syslog" if target.url()?.host_str().is_some_and(|host| !host.is_empty()) => {
                Type::DGRAM
            }
            _ => {
                return Ok(Self::Unix(target.path().unwrap_or_else(|| DEFAULT_SOCKET_PATH.into())));
            }
        };
        let (host, port) = target.host_and_port(DEFAULT_PORT)?;
        Ok(Self::Network { socket_type, host, port })
    }

    /// Tries each socket address in turn. If all of them fail, it returns the first error.
    fn connect(&self) -> io::Result<SyslogConnection> {
        let candidates: Vec<(SockAddr, Type)> = match self {
            Self::Network { socket_type, host, port } => {
                let addresses = (host.as_str(), *port).to_socket_addrs()?;
                addresses.map(|address| (address.into(), *socket_type)).collect()
            }
            // A Unix socket's path does not tell its type.
            Self::Unix(path) => {
                vec![(SockAddr::unix(path)?, Type::DGRAM), (SockAddr::unix(path)?, Type::STREAM)]
            }
        };

        let mut first_error = None;
        for (address, socket_type) in candidates {
            match SyslogConnection::open(&address, socket_type) {
                Ok(connection) => return Ok(connection),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(|| ErrorKind::AddrNotAvailable.into()))
    }
}

impl SyslogConnection {
    fn open(address: &SockAddr, socket_type: Type) -> io::Result<Self> {
        let socket = Socket::new(address.domain(), socket_type, None)?;
        // The write timeout also limits `connect`.
        socket.set_write_timeout(Some(DELIVERY_TIMEOUT))?;
        socket.connect(address)?;
        // The peer's address is the path that it bound, whichever link or mount leads there.
        let is_journald = socket.peer_addr()?.as_pathname().is_some_and(is_journald_socket);
        Ok(Self { socket, socket_type, is_journald })
    }

    /// Checks that the receiver has not closed a stream. The first write to a closed stream would
    /// succeed, and its message would be lost.
    fn is_open(&self) -> bool {
        if self.socket_type == Type::DGRAM {
            return true;
        }
        match self.socket.recv_with_flags(&mut [MaybeUninit::uninit(); 64], libc::MSG_DONTWAIT) {
            Ok(received) => received > 0,
            Err(error) => error.kind() == ErrorKind::WouldBlock,
        }
    }

    fn send(&mut self, message: String) -> io::Result<()> {
        let frame = if self.socket_type == Type::STREAM {
            format!("{} {message}", message.len())
        } else {
            message
        };
        self.socket.write_all(frame.as_bytes())?;

        // If nothing listens on a UDP port of this machine, the socket has an error at once.
        match self.socket.take_error()? {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }
}

/// Whether `path` is `/run/systemd/journal/dev-log`, or its like in a journal namespace.
fn is_journald_socket(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().starts_with(b"/run/systemd/journal")
        && path.ends_with("dev-log")
}

/// Replaces spaces and everything but printable ASCII, so that a name cannot spill into the next
/// field.
fn header_field(text: &str, max_chars: usize) -> String {
    if text.is_empty() {
        return "-".to_owned();
    }
    text.chars().take(max_chars).map(|c| if c.is_ascii_graphic() { c } else { '_' }).collect()
}
