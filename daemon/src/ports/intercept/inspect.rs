//! Finds out what an intercepted call is about. Reading a process's memory can block.

use std::fs::{
    File, {self},
};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};
use nix::unistd::{Pid, getpid};
use socket2::Socket;

use crate::keeper_link::{KeeperLink, ProcResource};
use crate::ports::debug_port;
use crate::ports::endpoint::Endpoint;
use crate::sys::procfs;
use crate::sys::seccomp::Syscall;
use crate::sys::socket::{OptionName, get_option, set_option};

/// Options that servers set before `bind`, and that their connections inherit.
const COPIED: [OptionName; 15] = [
    (SOL_SOCKET, libc::SO_KEEPALIVE),
    (SOL_SOCKET, libc::SO_LINGER),
    (SOL_SOCKET, libc::SO_RCVBUF),
    (SOL_SOCKET, libc::SO_RCVTIMEO),
    (SOL_SOCKET, libc::SO_SNDBUF),
    (SOL_SOCKET, libc::SO_SNDTIMEO),
    (IPPROTO_IP, libc::IP_TOS),
    (IPPROTO_IPV6, libc::IPV6_TCLASS),
    (IPPROTO_TCP, libc::TCP_DEFER_ACCEPT),
    (IPPROTO_TCP, libc::TCP_FASTOPEN),
    (IPPROTO_TCP, libc::TCP_KEEPCNT),
    (IPPROTO_TCP, libc::TCP_KEEPIDLE),
    (IPPROTO_TCP, libc::TCP_KEEPINTVL),
    (IPPROTO_TCP, libc::TCP_NODELAY),
    (IPPROTO_TCP, libc::TCP_USER_TIMEOUT),
];

/// A `bind` that the daemon may carry out in the worker's stead.
pub(super) struct Bind {
    pub(super) address: SocketAddr,
    pub(super) fd: RawFd,
    /// Leads to the descriptor for as long as its process lives.
    pub(super) link: PathBuf,
    pub(super) inode: u64,
    pub(super) close_on_exec: bool,
    pub(super) v6_only: bool,
    /// Whether it means to bind this address more than once. If we cannot tell, it may.
    pub(super) reuse_port: bool,
    nonblocking: bool,
    original: Option<Socket>,
}

impl Bind {
    /// Makes `socket` behave as the one that the worker had prepared.
    pub(super) fn imitate(&self, socket: &Socket) -> io::Result<()> {
        socket.set_nonblocking(self.nonblocking)?;
        let Some(original) = &self.original else { return Ok(()) };
        for name in COPIED {
            let Ok(mut wanted) = get_option(original, name) else { continue };
            // Setting a buffer size, even to the default, would turn off its automatic tuning.
            if get_option(socket, name)? == wanted {
                continue;
            }
            let is_buffer = matches!(name, (SOL_SOCKET, libc::SO_RCVBUF | libc::SO_SNDBUF));
            if let (true, Some(size)) = (is_buffer, wanted.first_chunk_mut()) {
                // The kernel doubles what it is given.
                *size = (i32::from_ne_bytes(*size) / 2).to_ne_bytes();
            }
            let _ = set_option(socket, name, &wanted);
        }
        Ok(())
    }
}

fn thread(call: &Syscall) -> Pid {
    Pid::from_raw(call.thread as i32)
}

/// The first argument of each call that we intercept.
fn descriptor(call: &Syscall) -> RawFd {
    call.args[0] as RawFd
}

pub(super) fn descriptor_link(call: &Syscall) -> PathBuf {
    format!("/proc/{}/fd/{}", call.thread, descriptor(call)).into()
}

/// `None` for anything but TCP to a fixed port, and for what the worker could not bind itself.
pub(super) fn bind(call: &Syscall, link: &KeeperLink) -> Option<Bind> {
    let (thread, fd) = (thread(call), descriptor(call));
    let mut protocol = [0; 16];
    let length =
        rustix::fs::getxattr(descriptor_link(call), "system.sockprotoname", &mut protocol).ok()?;
    // Go asks for multipath TCP by default, and is content with the plain kind.
    let is_v6 = match protocol.get(..length)? {
        b"TCP\0" | b"MPTCP\0" => false,
        b"TCPv6\0" | b"MPTCPv6\0" => true,
        _ => return None,
    };
    let raw = read_memory(call, link, call.args[1], (call.args[2] as u32).min(28) as usize)?;
    let address = socket_address(&raw).filter(|at| at.port() != 0 && at.is_ipv6() == is_v6)?;
    if !in_our_namespace(thread, "net") || !may_bind(thread, address) {
        return None;
    }

    let process = Pid::from_raw(procfs::field(thread, "status", "Tgid:")?.parse().ok()?);
    // Node's debugger has a thread of its own, and clients are not to be balanced across debuggers.
    if thread != process && debug_port::is_debugger_port(process, address.port()) {
        return None;
    }
    let original =
        link.open(ProcResource::Descriptor { process: process.as_raw(), fd }).map(Socket::from);
    let is_special = |socket: &Socket| {
        let is_bound =
            socket.local_addr().ok().and_then(|at| at.as_socket()).is_some_and(|at| at.port() != 0);
        // Ours would listen on every device.
        socket.device().is_ok_and(|device| device.is_some())
            || (is_bound && !socket.reuse_port().unwrap_or(false))
    };
    if original.as_ref().is_some_and(is_special) {
        return None;
    }
    let flags = procfs::field(thread, &format!("fdinfo/{fd}"), "flags:")?;
    let flags = i32::from_str_radix(&flags, 8).ok()?;
    let v6_only = original.as_ref().and_then(|socket| socket.only_v6().ok());
    Some(Bind {
        address,
        fd,
        link: format!("/proc/{process}/fd/{fd}").into(),
        inode: procfs::socket_inode(&descriptor_link(call))?,
        close_on_exec: flags & libc::O_CLOEXEC != 0,
        v6_only: v6_only.unwrap_or_else(|| procfs::net_setting("ipv6/bindv6only") == Some(1)),
        reuse_port: original.as_ref().is_none_or(|socket| socket.reuse_port().unwrap_or(true)),
        nonblocking: flags & libc::O_NONBLOCK != 0,
        original,
    })
}

/// The socket's inode, and the value that `IPV6_V6ONLY` is being set to.
pub(super) fn v6_only_setting(call: &Syscall, link: &KeeperLink) -> Option<(u64, bool)> {
    let value = read_memory(call, link, call.args[3], size_of::<libc::c_int>())?;
    Some((procfs::socket_inode(&descriptor_link(call))?, value.iter().any(|&byte| byte != 0)))
}

/// Container runtimes refuse `pidfd_getfd` by default.
pub(super) fn can_borrow_sockets() -> bool {
    ProcResource::Descriptor { process: getpid().as_raw(), fd: libc::STDIN_FILENO }.open().is_ok()
}

fn read_memory(call: &Syscall, link: &KeeperLink, at: u64, length: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; length];
    File::from(link.open(ProcResource::Memory { thread: call.thread })?)
        .read_exact_at(&mut bytes, at)
        .ok()?;
    Some(bytes)
}

/// Reads a `sockaddr_in` or a `sockaddr_in6`.
fn socket_address(raw: &[u8]) -> Option<SocketAddr> {
    let (family, rest) = raw.split_first_chunk()?;
    let (port, rest) = rest.split_first_chunk()?;
    let port = u16::from_be_bytes(*port);
    match i32::from(u16::from_ne_bytes(*family)) {
        libc::AF_INET if raw.len() >= 16 => {
            Some((Ipv4Addr::from(*rest.first_chunk::<4>()?), port).into())
        }
        libc::AF_INET6 => {
            let (ip, scope) = rest.get(4..)?.split_first_chunk::<16>()?;
            let ip = Ipv6Addr::from(*ip);
            let scope = scope.first_chunk().filter(|_| ip.is_unicast_link_local());
            Some(
                SocketAddrV6::new(ip, port, 0, scope.map_or(0, |&id| u32::from_ne_bytes(id)))
                    .into(),
            )
        }
        _ => None,
    }
}

fn in_our_namespace(thread: Pid, kind: &str) -> bool {
    let namespace = |of: &str| fs::read_link(format!("/proc/{of}/ns/{kind}")).ok();
    namespace(&thread.to_string()) == namespace("self")
}

/// A root daemon's worker may have dropped its privileges.
fn may_bind(thread: Pid, address: SocketAddr) -> bool {
    const CAP_NET_BIND_SERVICE: u64 = 1 << 10;
    let is_capable = || {
        procfs::status_mask(thread, "CapEff:").is_some_and(|caps| caps & CAP_NET_BIND_SERVICE != 0)
    };
    !Endpoint::new(address, false).needs_privilege()
        || (in_our_namespace(thread, "user") && is_capable())
}
