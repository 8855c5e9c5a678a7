//! Reads the tables of sockets in `/proc/net`, and a socket's protocol. The functions here block.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use nix::unistd::Pid;

// TCP states, as the kernel numbers them.
pub(crate) const ESTABLISHED: u8 = 1;
pub(crate) const SYN_RECEIVED: u8 = 3;
pub(crate) const CLOSE_WAIT: u8 = 8;
pub(crate) const LISTEN: u8 = 10;

#[derive(Debug, PartialEq)]
pub(crate) struct TcpSocketInfo {
    pub(crate) state: u8,
    pub(crate) local: SocketAddr,
    pub(crate) peer: SocketAddr,
    /// This is zero for a connection that no process has accepted yet.
    pub(crate) inode: u64,
}

pub(crate) struct UnixSocketInfo {
    pub(crate) is_listening: bool,
    pub(crate) is_connected: bool,
    pub(crate) inode: u64,
    /// The name that the socket, or the listener that accepted it, was bound to.
    pub(crate) name: String,
}

/// Reads `/proc/net/PROTOCOL`, and the table for IPv6 if the machine has one.
pub(crate) fn inet_sockets(
    protocol: &str,
    filter: impl Fn(&TcpSocketInfo) -> bool,
) -> io::Result<Vec<TcpSocketInfo>> {
    let ipv4 = read_inet_table(format!("/proc/net/{protocol}"))?;
    let ipv6 = read_inet_table(format!("/proc/net/{protocol}6")).into_iter().flatten();
    Ok(ipv4.chain(ipv6).filter(filter).collect())
}

/// Returns the listening TCP sockets in the process's network namespace.
pub(crate) fn tcp_listeners(pid: Pid) -> impl Iterator<Item = TcpSocketInfo> {
    ["tcp", "tcp6"].into_iter().flat_map(move |table| {
        let sockets = read_inet_table(format!("/proc/{pid}/net/{table}")).into_iter().flatten();
        // The kernel lists listeners first, so the connections need not be read.
        sockets.take_while(|socket| socket.state == LISTEN)
    })
}

fn read_inet_table(path: String) -> io::Result<impl Iterator<Item = TcpSocketInfo>> {
    let lines = BufReader::new(File::open(path)?).lines().map_while(Result::ok);
    Ok(lines.filter_map(|line| parse_inet_line(&line)))
}

/// Parses a line whose columns are `sl local_address rem_address st`, five others, and `inode`.
fn parse_inet_line(line: &str) -> Option<TcpSocketInfo> {
    let mut columns = line.split_whitespace().skip(1);
    Some(TcpSocketInfo {
        local: parse_hex_address(columns.next()?)?,
        peer: parse_hex_address(columns.next()?)?,
        state: u8::from_str_radix(columns.next()?, 16).ok()?,
        inode: columns.nth(5)?.parse().ok()?,
    })
}

/// Parses `IP:PORT`, where the IP address is printed as 32-bit words in the machine's byte order.
fn parse_hex_address(text: &str) -> Option<SocketAddr> {
    const WORD_DIGITS: usize = 8;

    let (ip, port) = text.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..ip.len()).step_by(WORD_DIGITS) {
        let word = u32::from_str_radix(ip.get(start..start + WORD_DIGITS)?, 16).ok()?;
        bytes.extend(word.to_ne_bytes());
    }
    let ip = match bytes.first_chunk::<16>() {
        Some(&ipv6) => IpAddr::from(ipv6),
        None => IpAddr::from(*bytes.first_chunk::<4>()?),
    };
    Some(SocketAddr::new(ip, u16::from_str_radix(port, 16).ok()?))
}

/// Lists the Unix sockets in the process's network namespace that have a name and pass `filter`.
pub(crate) fn unix_sockets(
    pid: Pid,
    filter: impl Fn(&UnixSocketInfo) -> bool,
) -> io::Result<Vec<UnixSocketInfo>> {
    let table = fs::read(format!("/proc/{pid}/net/unix"))?;
    Ok(String::from_utf8_lossy(&table).lines().filter_map(parse_unix_line).filter(filter).collect())
}

/// Parses a line of `/proc/net/unix`, whose columns are `Num RefCount Protocol Flags Type St Inode
/// Path`.
fn parse_unix_line(line: &str) -> Option<UnixSocketInfo> {
    const LISTENING_FLAGS: &str = "00010000";
    const CONNECTED_STATE: &str = "03";

    // The path may contain spaces, and a short inode is padded with them.
    let mut columns = line.splitn(7, ' ').skip(3);
    let (flags, _type, state) = (columns.next()?, columns.next()?, columns.next()?);
    let (inode, name) = columns.next()?.trim_start().split_once(' ')?;
    Some(UnixSocketInfo {
        is_listening: flags == LISTENING_FLAGS,
        is_connected: state == CONNECTED_STATE,
        inode: inode.parse().ok()?,
        name: name.to_owned(),
    })
}

/// Returns the kernel's name for the protocol of the socket behind a link in `/proc/PID/fd`, such as
/// `TCPv6` or `UNIX-STREAM`.
pub(crate) fn protocol_name(link: &Path) -> Option<String> {
    let mut name = [0; 32];
    let length = rustix::fs::getxattr(link, "system.sockprotoname", &mut name).ok()?;
    Some(str::from_utf8(name.get(..length)?).ok()?.trim_end_matches('\0').to_owned())
}
