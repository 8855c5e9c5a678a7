//! Addresses for the tests' servers, none of which can be reached from another machine.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::process::Command;
use std::sync::Mutex;
use std::{fs, panic, thread};

use nix::sched::{CloneFlags, unshare};
use socket2::{Domain, Socket, Type};

use super::report_skip;

pub(crate) fn ipv4(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub(crate) fn ipv6(port: u16) -> SocketAddr {
    (Ipv6Addr::LOCALHOST, port).into()
}

/// A port that stays ours even while nothing is bound to it: the kernel never gives it to a
/// client, and other tests, in this run or another, see our claim.
pub(crate) fn free_port() -> u16 {
    /// An abstract socket name is a lock that cannot go stale.
    static CLAIMS: Mutex<Vec<(u16, UnixDatagram)>> = Mutex::new(Vec::new());

    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap();
    let ends: Vec<u16> = range.split_whitespace().map(|end| end.parse().unwrap()).collect();
    let mut claims = CLAIMS.lock().unwrap();
    let next = claims.last().map_or(20_000, |(port, _)| port + 1);
    let (port, claim) = (next..u16::MAX)
        .filter(|port| !(ends[0]..=ends[1]).contains(port))
        .find_map(|port| {
            let name = net::SocketAddr::from_abstract_name(format!("pmr-e2e-{port}")).unwrap();
            let claim = UnixDatagram::bind_addr(&name).ok()?;
            is_unused(port).then_some((port, claim))
        })
        .expect("a free port outside the ephemeral range");
    claims.push((port, claim));
    port
}

fn is_unused(port: u16) -> bool {
    [ipv4(port), ipv6(port)].into_iter().all(|address| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None);
        let bound = socket.and_then(|socket| {
            // Another test's fork may keep this socket open for a moment.
            socket.set_reuse_address(true)?;
            socket.bind(&address.into())
        });
        !bound.is_err_and(|e| e.kind() == std::io::ErrorKind::AddrInUse)
    })
}

/// Runs a test in a network namespace that has nothing but loopback, where it can use wildcard
/// addresses and low ports. Without the privilege for that, says that the test is skipped.
pub(crate) fn in_private_network(test: fn()) {
    const LOOPBACK_UP: &str = "import fcntl, socket, struct
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack('16sH22x', b'lo', IFF_UP))";

    // A namespace belongs to one thread and whatever it starts.
    let isolated = thread::spawn(move || {
        unshare(CloneFlags::CLONE_NEWNET)?;
        assert!(Command::new("python3").args(["-c", LOOPBACK_UP]).status().unwrap().success());
        test();
        nix::Result::Ok(())
    });
    if let Err(reason) = isolated.join().unwrap_or_else(|failure| panic::resume_unwind(failure)) {
        report_skip(&format!("it needs root, to create a network namespace ({reason})"));
    }
}
