//! Lists the machine's sockets. This blocks.
//!
//! TCP goes by `sock_diag(7)`: `/proc/net/tcp` would also print every socket in `TIME_WAIT`, and
//! a busy server has tens of thousands.

use std::io::{
    Read, {self},
};
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Protocol, Socket, Type};

pub(super) const ESTABLISHED: u8 = 1;
pub(super) const SYN_RECEIVED: u8 = 3;
pub(super) const CLOSE_WAIT: u8 = 8;
pub(super) const LISTEN: u8 = 10;

const HEADER: usize = size_of::<libc::nlmsghdr>();

#[derive(Debug, PartialEq)]
pub(super) struct TcpSocket {
    pub(super) state: u8,
    pub(super) local: SocketAddr,
    pub(super) peer: SocketAddr,
    /// Zero until a process has accepted it.
    pub(super) inode: u64,
}

/// The TCP sockets that are in one of `states` and `wanted`.
pub(super) fn tcp_sockets(
    states: &[u8],
    wanted: impl Fn(&TcpSocket) -> bool,
) -> io::Result<Vec<TcpSocket>> {
    let protocol = Protocol::from(libc::NETLINK_SOCK_DIAG);
    let mut netlink = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(protocol))?;
    let mut buffer = vec![0; 32 << 10];
    let mut found = Vec::new();
    for family in [libc::AF_INET, libc::AF_INET6] {
        netlink.send(&dump_request(family as u8, states))?;
        'dump: loop {
            let received = netlink.read(&mut buffer)?;
            let mut rest = &buffer[..received];
            while let Some((kind, body, next)) = split_message(rest) {
                match i32::from(kind) {
                    libc::NLMSG_DONE => break 'dump,
                    libc::NLMSG_ERROR => {
                        return Err(io::Error::other("the kernel has no tcp_diag"));
                    }
                    _ => found.extend(parse_socket(body).filter(&wanted)),
                }
                rest = next;
            }
        }
    }
    Ok(found)
}

/// A `nlmsghdr` and an `inet_diag_req_v2`.
fn dump_request(family: u8, states: &[u8]) -> Vec<u8> {
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const LENGTH: usize = HEADER + 56;
    let mut request = Vec::with_capacity(LENGTH);
    request.extend((LENGTH as u32).to_ne_bytes());
    request.extend(SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    request.extend(((libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16).to_ne_bytes());
    request.resize(HEADER, 0);
    request.extend([family, libc::IPPROTO_TCP as u8, 0, 0]);
    request.extend(states.iter().fold(0u32, |mask, state| mask | 1 << state).to_ne_bytes());
    request.resize(LENGTH, 0);
    request
}

fn split_message(bytes: &[u8]) -> Option<(u16, &[u8], &[u8])> {
    let length = u32::from_ne_bytes(at(bytes, 0)?) as usize;
    let next = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some((u16::from_ne_bytes(at(bytes, 4)?), bytes.get(HEADER..length)?, next))
}

/// Reads an `inet_diag_msg`.
fn parse_socket(body: &[u8]) -> Option<TcpSocket> {
    let [family, state] = at(body, 0)?;
    let address = |ip, port| {
        let ip = match i32::from(family) {
            libc::AF_INET => IpAddr::from(at::<4>(body, ip)?),
            _ => IpAddr::from(at::<16>(body, ip)?),
        };
        Some(SocketAddr::new(ip, u16::from_be_bytes(at(body, port)?)))
    };
    let inode = u32::from_ne_bytes(at(body, 68)?).into();
    Some(TcpSocket { state, local: address(8, 4)?, peer: address(24, 6)?, inode })
}

fn at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// The inodes of the connections that were accepted on the Unix socket at `path`.
pub(super) fn unix_connections(path: &str) -> io::Result<Vec<u64>> {
    const CONNECTED: &str = "03";
    let suffix = format!(" {}", path.replace('\0', "@"));
    let table = std::fs::read("/proc/net/unix")?;
    let connection = |line: &str| {
        let mut columns = line.strip_suffix(&suffix)?.split_whitespace().skip(5);
        (columns.next()? == CONNECTED).then(|| columns.next()?.parse().ok())?
    };
    Ok(String::from_utf8_lossy(&table).lines().filter_map(connection).collect())
}
