//! Ports and addresses for the tests' servers. No other machine can reach these addresses.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::process::Command;
use std::sync::Mutex;
use std::{fs, panic, thread};

use nix::sched::{CloneFlags, unshare};
use socket2::{Domain, Socket, Type};

use super::skip::skip;

const FIRST_PORT: u16 = 20_000;

/// A port that this test process has reserved until it exits.
struct PortClaim {
    port: u16,
    /// An abstract Unix socket that is named after the port. It is a lock that cannot go stale.
    _lock: UnixDatagram,
}

/// Returns `127.0.0.1:port`.
pub(crate) fn ipv4(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Returns `[::1]:port`.
pub(crate) fn ipv6(port: u16) -> SocketAddr {
    (Ipv6Addr::LOCALHOST, port).into()
}

/// Reserves a port, which stays reserved even while nothing is bound to it.
///
/// The port is outside the ephemeral range, so the kernel never gives it to a client. Other tests,
/// in this run or in a concurrent run, see the claim and choose another port.
pub(crate) fn free_port() -> u16 {
    static CLAIMS: Mutex<Vec<PortClaim>> = Mutex::new(Vec::new());

    let ephemeral = ephemeral_ports();
    let mut claims = CLAIMS.lock().unwrap();
    let first_candidate = claims.last().map_or(FIRST_PORT, |claim| claim.port + 1);
    let claim = (first_candidate..u16::MAX)
        .filter(|port| !ephemeral.contains(port))
        .find_map(try_claim)
        .expect("a free port outside the ephemeral range");

    let port = claim.port;
    claims.push(claim);
    port
}

fn ephemeral_ports() -> RangeInclusive<u16> {
    let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap();
    let bounds: Vec<u16> = text.split_whitespace().map(|bound| bound.parse().unwrap()).collect();
    bounds[0]..=bounds[1]
}

/// Returns `None` if another test has claimed the port, or if any program has bound it.
fn try_claim(port: u16) -> Option<PortClaim> {
    let name = net::SocketAddr::from_abstract_name(format!("pmr-e2e-{port}")).unwrap();
    let lock = UnixDatagram::bind_addr(&name).ok()?;
    if is_in_use(ipv4(port)) || is_in_use(ipv6(port)) {
        return None;
    }
    Some(PortClaim { port, _lock: lock })
}

fn is_in_use(address: SocketAddr) -> bool {
    let try_bind = || -> io::Result<()> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        // Another test's fork may keep this socket open for a moment after it is closed here.
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())
    };
    try_bind().is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
}

/// Runs `test` in a new network namespace that has only a loopback interface. There the test can
/// use wildcard addresses and fixed or low ports.
///
/// Without the privilege to create the namespace, the test is skipped.
#[track_caller]
pub(crate) fn in_private_network(test: fn()) {
    const BRING_LOOPBACK_UP: &str = "import fcntl, socket, struct
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack('16sH22x', b'lo', IFF_UP))";

    // `unshare` affects only the calling thread, and the threads and processes that it starts.
    let thread = thread::spawn(move || {
        unshare(CloneFlags::CLONE_NEWNET)?;
        let status = Command::new("python3").args(["-c", BRING_LOOPBACK_UP]).status().unwrap();
        assert!(status.success());
        test();
        nix::Result::Ok(())
    });

    match thread.join() {
        Ok(Ok(())) => {}
        Ok(Err(errno)) => skip(&format!("it needs root, to create a network namespace ({errno})")),
        Err(test_panic) => panic::resume_unwind(test_panic),
    }
}
