//! An address to listen on, and the sockets made for it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Endpoint {
    pub(super) address: SocketAddr,
    /// Whether `::` leaves out IPv4. False for every other address, where it makes no difference.
    v6_only: bool,
}

impl Endpoint {
    pub(super) fn new(address: SocketAddr, v6_only: bool) -> Self {
        Self { address, v6_only: v6_only && address.ip() == Ipv6Addr::UNSPECIFIED }
    }

    /// Every interface, with IPv6 where the machine has it.
    pub(super) fn everywhere(port: u16, v6_only: bool) -> Self {
        match Socket::new(Domain::IPV6, Type::STREAM, None) {
            Ok(_) => Self::new((Ipv6Addr::UNSPECIFIED, port).into(), v6_only),
            Err(_) => Self::new((Ipv4Addr::UNSPECIFIED, port).into(), false),
        }
    }

    /// Whether some connection could be meant for either.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.address.port() == other.address.port() && (self.covers(other) || other.covers(self))
    }

    fn covers(&self, other: &Self) -> bool {
        let theirs = other.address.ip().to_canonical();
        match self.address.ip().to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => theirs.is_ipv4(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => theirs.is_ipv6() || !self.v6_only,
            ours => ours == theirs,
        }
    }

    pub(super) fn needs_privilege(&self) -> bool {
        let lowest =
            crate::sys::procfs::net_setting("ipv4/ip_unprivileged_port_start").unwrap_or(1024);
        (1..lowest).contains(&self.address.port().into())
    }

    /// An address by which this machine reaches it.
    pub(super) fn local_route(&self) -> SocketAddr {
        let port = self.address.port();
        match self.address.ip().is_unspecified() {
            true if self.v6_only => (Ipv6Addr::LOCALHOST, port).into(),
            true => (Ipv4Addr::LOCALHOST, port).into(),
            false => self.address,
        }
    }

    pub(super) fn socket(&self, kind: Type) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(self.address), kind, None)?;
        if self.address.is_ipv6() {
            socket.set_only_v6(self.v6_only)?;
        }
        Ok(socket)
    }

    /// Without `reuse_port` this fails if anyone at all listens there.
    pub(super) fn bind_tcp(&self, reuse_port: bool) -> io::Result<Socket> {
        let socket = self.socket(Type::STREAM)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(reuse_port)?;
        socket.bind(&self.address.into())?;
        Ok(socket)
    }

    /// The same, with the port that the kernel chose for `socket` if this left it open.
    pub(super) fn as_bound(mut self, socket: &Socket) -> io::Result<Self> {
        self.address.set_port(socket.local_addr()?.as_socket().map_or(0, |bound| bound.port()));
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_overlap_where_the_kernel_would_refuse_the_second() {
        let endpoint = |text: &str| {
            Endpoint::new(text.trim_end_matches('!').parse().unwrap(), text.ends_with('!'))
        };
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
