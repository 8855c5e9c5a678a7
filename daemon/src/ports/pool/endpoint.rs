//! An IP address to listen on, and how to make sockets for it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use crate::sys::procfs;

/// The kernel's default for `net.ipv4.ip_unprivileged_port_start`.
const DEFAULT_FIRST_UNPRIVILEGED_PORT: u32 = 1024;

/// A socket address, together with the one option that changes which connections it receives.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Endpoint {
    pub(crate) address: SocketAddr,
    /// Whether `::` excludes IPv4. This is false for every other address, where the option has no
    /// effect.
    v6_only: bool,
}

impl Endpoint {
    pub(crate) fn new(address: SocketAddr, v6_only: bool) -> Self {
        Self { address, v6_only: v6_only && address.ip() == Ipv6Addr::UNSPECIFIED }
    }

    /// Returns `::`, or `0.0.0.0` on a machine without IPv6.
    pub(crate) fn wildcard(port: u16, v6_only: bool) -> Self {
        let has_ipv6 = Socket::new(Domain::IPV6, Type::STREAM, None).is_ok();
        if has_ipv6 {
            Self::new((Ipv6Addr::UNSPECIFIED, port).into(), v6_only)
        } else {
            Self::new((Ipv4Addr::UNSPECIFIED, port).into(), false)
        }
    }

    /// Whether one connection could match both endpoints.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.address.port() == other.address.port()
            && (self.includes_ip_of(other) || other.includes_ip_of(self))
    }

    fn includes_ip_of(&self, other: &Self) -> bool {
        let other_ip = other.address.ip().to_canonical();
        match self.address.ip().to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => other_ip.is_ipv4(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => other_ip.is_ipv6() || !self.v6_only,
            own_ip => own_ip == other_ip,
        }
    }

    /// Whether binding this port takes `CAP_NET_BIND_SERVICE`.
    pub(crate) fn needs_privilege(&self) -> bool {
        let first_unprivileged = procfs::net_setting("ipv4/ip_unprivileged_port_start")
            .unwrap_or(DEFAULT_FIRST_UNPRIVILEGED_PORT);
        (1..first_unprivileged).contains(&self.address.port().into())
    }

    /// Returns an address by which a client on this machine reaches the endpoint.
    pub(crate) fn connect_address(&self) -> SocketAddr {
        let port = self.address.port();
        if !self.address.ip().is_unspecified() {
            self.address
        } else if self.v6_only {
            (Ipv6Addr::LOCALHOST, port).into()
        } else {
            (Ipv4Addr::LOCALHOST, port).into()
        }
    }

    /// Creates an unbound socket of the endpoint's address family.
    pub(super) fn new_socket(&self, kind: Type) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(self.address), kind, None)?;
        if self.address.is_ipv6() {
            socket.set_only_v6(self.v6_only)?;
        }
        Ok(socket)
    }

    /// Binds a TCP socket that joins the address's `SO_REUSEPORT` group once it listens.
    pub(crate) fn bind_tcp_reuseport(&self) -> io::Result<Socket> {
        let socket = self.new_tcp_socket()?;
        socket.set_reuse_port(true)?;
        socket.bind(&self.address.into())?;
        Ok(socket)
    }

    /// Binds a TCP socket, and fails if any other socket listens on the address.
    pub(super) fn bind_tcp_exclusive(&self) -> io::Result<Socket> {
        let socket = self.new_tcp_socket()?;
        socket.bind(&self.address.into())?;
        Ok(socket)
    }

    fn new_tcp_socket(&self) -> io::Result<Socket> {
        let socket = self.new_socket(Type::STREAM)?;
        socket.set_reuse_address(true)?;
        Ok(socket)
    }

    /// Returns the endpoint with the port that `socket` is bound to. This resolves port 0.
    pub(super) fn with_port_of(mut self, socket: &Socket) -> io::Result<Self> {
        let bound = socket.local_addr()?.as_socket();
        self.address.set_port(bound.map_or(0, |address| address.port()));
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Parses an address. A trailing `!` sets `v6_only`.
    fn endpoint(text: &str) -> Endpoint {
        Endpoint::new(text.trim_end_matches('!').parse().unwrap(), text.ends_with('!'))
    }

    #[test]
    fn endpoints_overlap_where_the_kernel_would_refuse_the_second() {
        for (a, b, overlap) in [
            ("[::]:1", "0.0.0.0:1", true),
            ("[::]:1", "127.0.0.1:1", true),
            ("[::]:1", "[::]:1!", true),
            ("[::]:1!", "[::1]:1", true),
            ("0.0.0.0:1", "[::ffff:127.0.0.1]:1", true),
            ("[::]:1!", "0.0.0.0:1", false),
            ("0.0.0.0:1", "[::1]:1", false),
            ("127.0.0.1:1", "127.0.0.2:1", false),
            ("[::]:1", "[::]:2", false),
        ] {
            assert_eq!(endpoint(a).overlaps(&endpoint(b)), overlap, "{a} {b}");
            assert_eq!(endpoint(b).overlaps(&endpoint(a)), overlap, "{b} {a}");
        }
    }
}
