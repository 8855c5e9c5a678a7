//! Lists the machine's sockets. The functions here block.
//!
//! TCP sockets come from `sock_diag(7)`, which can filter by state. `/proc/net/tcp` would also
//! print every socket in `TIME_WAIT`, and a busy server has tens of thousands of those.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::{fs, io};

use socket2::{Domain, Protocol, Socket, Type};

// TCP states, as the kernel numbers them.
pub(crate) const ESTABLISHED: u8 = 1;
pub(crate) const SYN_RECEIVED: u8 = 3;
pub(crate) const CLOSE_WAIT: u8 = 8;
pub(crate) const LISTEN: u8 = 10;

const NETLINK_HEADER_BYTES: usize = size_of::<libc::nlmsghdr>();
const RECEIVE_BUFFER_BYTES: usize = 32 * 1024;

#[derive(Debug, PartialEq)]
pub(crate) struct TcpSocketInfo {
    pub(crate) state: u8,
    pub(crate) local: SocketAddr,
    pub(crate) peer: SocketAddr,
    /// This is zero for a connection that no process has accepted yet.
    pub(crate) inode: u64,
}

/// Lists the IPv4 and IPv6 TCP sockets that are in one of `states` and pass `filter`.
pub(crate) fn tcp_sockets(
    states: &[u8],
    filter: impl Fn(&TcpSocketInfo) -> bool,
) -> io::Result<Vec<TcpSocketInfo>> {
    let protocol = Protocol::from(libc::NETLINK_SOCK_DIAG);
    let mut netlink = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(protocol))?;
    let mut buffer = vec![0; RECEIVE_BUFFER_BYTES];
    let mut sockets = Vec::new();

    for family in [libc::AF_INET, libc::AF_INET6] {
        netlink.send(&dump_request(family as u8, states))?;

        // The answer is a series of datagrams, and each holds several messages.
        'dump: loop {
            let length = netlink.read(&mut buffer)?;
            let mut unread = &buffer[..length];
            while let Some((message, rest)) = split_first_message(unread) {
                match i32::from(message.kind) {
                    libc::NLMSG_DONE => break 'dump,
                    libc::NLMSG_ERROR => {
                        return Err(io::Error::other("the kernel has no tcp_diag"));
                    }
                    _ => sockets.extend(parse_socket(message.body).filter(&filter)),
                }
                unread = rest;
            }
        }
    }
    Ok(sockets)
}

/// Builds the request for all TCP sockets of one address family that are in one of `states`.
fn dump_request(family: u8, states: &[u8]) -> Vec<u8> {
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const INET_DIAG_REQ_V2_BYTES: usize = 56;
    const REQUEST_BYTES: usize = NETLINK_HEADER_BYTES + INET_DIAG_REQ_V2_BYTES;
    const FLAGS: u16 = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;

    // `struct nlmsghdr`. The sequence number and the port id stay zero.
    let mut request = Vec::with_capacity(REQUEST_BYTES);
    request.extend((REQUEST_BYTES as u32).to_ne_bytes());
    request.extend(SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    request.extend(FLAGS.to_ne_bytes());
    request.resize(NETLINK_HEADER_BYTES, 0);

    // `struct inet_diag_req_v2`. The extensions, the padding and the socket id stay zero.
    let state_mask = states.iter().fold(0u32, |mask, state| mask | (1 << state));
    request.extend([family, libc::IPPROTO_TCP as u8, 0, 0]);
    request.extend(state_mask.to_ne_bytes());
    request.resize(REQUEST_BYTES, 0);
    request
}

struct NetlinkMessage<'a> {
    kind: u16,
    body: &'a [u8],
}

/// Returns the first message in `bytes`, and the bytes that follow it.
fn split_first_message(bytes: &[u8]) -> Option<(NetlinkMessage<'_>, &[u8])> {
    const LENGTH_OFFSET: usize = std::mem::offset_of!(libc::nlmsghdr, nlmsg_len);
    const KIND_OFFSET: usize = std::mem::offset_of!(libc::nlmsghdr, nlmsg_type);
    const ALIGNMENT_BYTES: usize = 4;

    let length = u32::from_ne_bytes(bytes_at(bytes, LENGTH_OFFSET)?) as usize;
    let kind = u16::from_ne_bytes(bytes_at(bytes, KIND_OFFSET)?);
    let body = bytes.get(NETLINK_HEADER_BYTES..length)?;
    let rest = bytes.get(length.next_multiple_of(ALIGNMENT_BYTES)..).unwrap_or_default();
    Some((NetlinkMessage { kind, body }, rest))
}

/// Parses a `struct inet_diag_msg`.
fn parse_socket(body: &[u8]) -> Option<TcpSocketInfo> {
    const LOCAL_PORT_OFFSET: usize = 4;
    const PEER_PORT_OFFSET: usize = 6;
    const LOCAL_IP_OFFSET: usize = 8;
    const PEER_IP_OFFSET: usize = 24;
    const INODE_OFFSET: usize = 68;

    let [family, state] = bytes_at(body, 0)?;
    let address_at = |ip_offset, port_offset| {
        let ip = if i32::from(family) == libc::AF_INET {
            IpAddr::from(bytes_at::<4>(body, ip_offset)?)
        } else {
            IpAddr::from(bytes_at::<16>(body, ip_offset)?)
        };
        Some(SocketAddr::new(ip, u16::from_be_bytes(bytes_at(body, port_offset)?)))
    };

    Some(TcpSocketInfo {
        state,
        local: address_at(LOCAL_IP_OFFSET, LOCAL_PORT_OFFSET)?,
        peer: address_at(PEER_IP_OFFSET, PEER_PORT_OFFSET)?,
        inode: u32::from_ne_bytes(bytes_at(body, INODE_OFFSET)?).into(),
    })
}

fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Returns the inodes of the connections that were accepted on the Unix socket at `path`.
pub(super) fn unix_connections(path: &str) -> io::Result<Vec<u64>> {
    // The table shows each NUL of an abstract name as `@`.
    let path_suffix = format!(" {}", path.replace('\0', "@"));
    let table = fs::read("/proc/net/unix")?;
    let inodes = String::from_utf8_lossy(&table)
        .lines()
        .filter_map(|line| line.strip_suffix(&path_suffix))
        .filter_map(inode_if_connected)
        .collect();
    Ok(inodes)
}

/// Parses a line of `/proc/net/unix`, whose columns are `Num RefCount Protocol Flags Type St
/// Inode`.
fn inode_if_connected(line: &str) -> Option<u64> {
    const STATE_COLUMN: usize = 5;
    const CONNECTED: &str = "03";

    let mut columns = line.split_whitespace().skip(STATE_COLUMN);
    let state = columns.next()?;
    let inode = columns.next()?;
    if state == CONNECTED { inode.parse().ok() } else { None }
}
