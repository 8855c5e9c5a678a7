//! Lists the machine's sockets. The functions here block.
//!
//! TCP sockets come from `sock_diag(7)`, which can filter by state. `/proc/net/tcp` would also
//! print every socket in `TIME_WAIT`, and a busy server has tens of thousands of those. That table
//! is read only where the kernel lacks `tcp_diag`.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};

use nix::unistd::Pid;
use socket2::{Domain, Protocol, Socket, Type};

use crate::ports::pool::is_name_of_socket_at;
use crate::sys::procfs::net::{self, UnixSocketInfo};
pub(crate) use crate::sys::procfs::net::{
    CLOSE_WAIT, ESTABLISHED, LISTEN, SYN_RECEIVED, TcpSocketInfo,
};

const NETLINK_HEADER_BYTES: usize = size_of::<libc::nlmsghdr>();
const RECEIVE_BUFFER_BYTES: usize = 32 * 1024;

/// Lists the IPv4 and IPv6 TCP sockets that are in one of `states` and pass `filter`.
pub(crate) fn tcp_sockets(
    states: &[u8],
    filter: impl Fn(&TcpSocketInfo) -> bool,
) -> io::Result<Vec<TcpSocketInfo>> {
    let mut sockets = Vec::new();
    match dump_tcp_sockets(states, 0, |body| sockets.extend(parse_socket(body).filter(&filter))) {
        Ok(()) => Ok(sockets),
        Err(_) => {
            net::inet_sockets("tcp", |socket| states.contains(&socket.state) && filter(socket))
        }
    }
}

/// Lists the UDP sockets that are bound and not connected, and that pass `filter`.
pub(super) fn udp_sockets(
    filter: impl Fn(&TcpSocketInfo) -> bool,
) -> io::Result<Vec<TcpSocketInfo>> {
    net::inet_sockets("udp", |socket| socket.state != ESTABLISHED && filter(socket))
}

/// Calls `visit` with the `struct inet_diag_msg` of each TCP socket that is in one of `states`.
/// `extensions` is the mask of the attributes that are to follow it.
pub(super) fn dump_tcp_sockets(
    states: &[u8],
    extensions: u8,
    mut visit: impl FnMut(&[u8]),
) -> io::Result<()> {
    let mut netlink = open_netlink()?;
    let mut buffer = vec![0; RECEIVE_BUFFER_BYTES];

    for family in [libc::AF_INET, libc::AF_INET6] {
        netlink.send(&dump_request(family as u8, states, extensions))?;

        // The answer is a series of datagrams, and each holds several messages.
        'dump: loop {
            let length = netlink.read(&mut buffer)?;
            let mut unread = &buffer[..length];
            while let Some((message, rest)) = split_first_message(unread) {
                match i32::from(message.kind) {
                    libc::NLMSG_DONE if !is_failed_dump(message.body) => break 'dump,
                    libc::NLMSG_DONE | libc::NLMSG_ERROR => {
                        return Err(io::Error::other("the kernel has no tcp_diag"));
                    }
                    _ => visit(message.body),
                }
                unread = rest;
            }
        }
    }
    Ok(())
}

/// Whether the body of `NLMSG_DONE` holds an error, as it does with `inet_diag` but no `tcp_diag`.
fn is_failed_dump(body: &[u8]) -> bool {
    bytes_at(body, 0).is_some_and(|errno| i32::from_ne_bytes(errno) < 0)
}

/// Builds the request for all TCP sockets of one address family that are in one of `states`.
fn dump_request(family: u8, states: &[u8], extensions: u8) -> Vec<u8> {
    const INET_DIAG_REQ_V2_BYTES: usize = 56;
    const REQUEST_BYTES: usize = NETLINK_HEADER_BYTES + INET_DIAG_REQ_V2_BYTES;

    let mut request = request_header(REQUEST_BYTES, libc::NLM_F_REQUEST | libc::NLM_F_DUMP);

    // `struct inet_diag_req_v2`. The padding and the socket id stay zero.
    let state_mask = states.iter().fold(0u32, |mask, state| mask | (1 << state));
    request.extend([family, libc::IPPROTO_TCP as u8, extensions, 0]);
    request.extend(state_mask.to_ne_bytes());
    request.resize(REQUEST_BYTES, 0);
    request
}

fn open_netlink() -> io::Result<Socket> {
    let protocol = Protocol::from(libc::NETLINK_SOCK_DIAG);
    Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(protocol))
}

/// Builds the `struct nlmsghdr` of a request. The sequence number and the port id stay zero.
fn request_header(request_bytes: usize, flags: i32) -> Vec<u8> {
    const SOCK_DIAG_BY_FAMILY: u16 = 20;

    let mut header = Vec::with_capacity(request_bytes);
    header.extend((request_bytes as u32).to_ne_bytes());
    header.extend(SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    header.extend((flags as u16).to_ne_bytes());
    header.resize(NETLINK_HEADER_BYTES, 0);
    header
}

/// Returns the inode of the other end of a Unix connection. It is zero while no process has that
/// end: before the connection is accepted, and after it is closed.
pub(super) fn unix_peer(inode: u64) -> io::Result<u64> {
    const UNIX_DIAG_REQ_BYTES: usize = 24;
    const UNIX_DIAG_MSG_BYTES: usize = 16;
    const UDIAG_SHOW_PEER: u32 = 4;
    const UNIX_DIAG_PEER: u16 = 2;
    const ALL_STATES: u32 = u32::MAX;
    const NO_COOKIE: u32 = u32::MAX;

    // `struct unix_diag_req`.
    let mut request =
        request_header(NETLINK_HEADER_BYTES + UNIX_DIAG_REQ_BYTES, libc::NLM_F_REQUEST);
    request.extend([libc::AF_UNIX as u8, 0, 0, 0]);
    for word in [ALL_STATES, inode as u32, UDIAG_SHOW_PEER, NO_COOKIE, NO_COOKIE] {
        request.extend(word.to_ne_bytes());
    }

    let mut netlink = open_netlink()?;
    netlink.send(&request)?;
    let mut buffer = [0; 256];
    let length = netlink.read(&mut buffer)?;
    let (answer, _) = split_first_message(&buffer[..length])
        .filter(|(message, _)| i32::from(message.kind) != libc::NLMSG_ERROR)
        .ok_or_else(|| io::Error::other("the kernel has no unix_diag"))?;
    let attributes = answer.body.get(UNIX_DIAG_MSG_BYTES..).unwrap_or_default();
    let peer = find_attribute(attributes, UNIX_DIAG_PEER).and_then(|value| bytes_at(value, 0));
    Ok(peer.map_or(0, u32::from_ne_bytes).into())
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
pub(super) fn parse_socket(body: &[u8]) -> Option<TcpSocketInfo> {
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

pub(super) fn find_attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    const HEADER_BYTES: usize = 4;
    loop {
        let length = usize::from(u16::from_ne_bytes(bytes_at(attributes, 0)?));
        let value = attributes.get(HEADER_BYTES..length)?;
        if u16::from_ne_bytes(bytes_at(attributes, 2)?) == wanted {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(HEADER_BYTES)..)?;
    }
}

pub(super) fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Returns the inodes of the connections that were accepted on the Unix socket at `path`, under
/// any of its names. The list may include those of a socket with the same name in another folder.
pub(super) fn unix_connections(path: &str) -> io::Result<Vec<u64>> {
    let is_at_path = |socket: &UnixSocketInfo| {
        // The table shows each NUL of an abstract name as `@`.
        socket.name == path.replace('\0', "@") || is_name_of_socket_at(&socket.name, path)
    };
    let sockets =
        net::unix_sockets(Pid::this(), |socket| socket.is_connected && is_at_path(socket))?;
    Ok(sockets.into_iter().map(|socket| socket.inode).collect())
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn the_table_in_proc_has_the_same_sockets_as_the_dump() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let is_listener =
            |socket: &TcpSocketInfo| socket.local == address && socket.state == LISTEN;

        let mut dumped = Vec::new();
        dump_tcp_sockets(&[LISTEN], 0, |body| {
            dumped.extend(parse_socket(body).filter(is_listener))
        })
        .unwrap();
        assert_eq!(dumped.len(), 1);
        assert_eq!(net::inet_sockets("tcp", is_listener).unwrap(), dumped);
    }

    #[test]
    fn an_errno_at_the_end_of_a_dump_is_a_failure() {
        assert!(is_failed_dump(&(-libc::ENOENT).to_ne_bytes()));
        assert!(!is_failed_dump(&0i32.to_ne_bytes()));
    }
}
