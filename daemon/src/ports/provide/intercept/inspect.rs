//! Reads the arguments of an intercepted call from the worker's memory and from `/proc`. The
//! functions here can block.

use std::fs::File;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::{fs, io};

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};
use nix::unistd::{Pid, getpid};
use socket2::{Domain, Socket};

use super::epoll::{self, EpollRegistration};
use crate::keeper_link::{KeeperLink, ProcResource};
use crate::ports::observe::debug_port;
use crate::ports::pool::Endpoint;
use crate::sys::procfs;
use crate::sys::seccomp::Syscall;
use crate::sys::socket::{OptionName, get_option, set_option};

/// The options that servers set before `bind`, and that accepted connections inherit.
const COPIED_OPTIONS: [OptionName; 16] = [
    (SOL_SOCKET, libc::SO_KEEPALIVE),
    (SOL_SOCKET, libc::SO_LINGER),
    (SOL_SOCKET, libc::SO_PASSCRED),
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

/// A TCP `bind` that the daemon can answer with a socket from the pool.
pub(super) struct BindCall {
    pub(super) address: SocketAddr,
    pub(super) socket: WorkerSocket,
    pub(super) v6_only: bool,
    /// Whether the worker has set `SO_REUSEPORT`. This is true if the option cannot be read.
    pub(super) reuse_port: bool,
}

impl BindCall {
    /// Reads a `bind` call. Returns `None` for anything but TCP on a fixed port, and for a port that
    /// the worker may not bind.
    pub(super) fn read(call: &Syscall, keeper: &KeeperLink) -> Option<Self> {
        let thread = Pid::from_raw(call.thread as i32);

        let domain = tcp_domain(call)?;
        let address = read_address(call, keeper)?;
        if address.port() == 0 || Domain::for_address(address) != domain {
            return None;
        }
        if !shares_namespace(thread, "net") || !may_bind(thread, address) {
            return None;
        }

        // Node's debugger binds from a thread of its own. Its clients must not be balanced across
        // the workers.
        let socket = WorkerSocket::read(call, keeper)?;
        if thread != socket.process && debug_port::is_debugger_port(socket.process, address.port())
        {
            return None;
        }

        let original = socket.original.as_ref();
        if original.is_some_and(|original| !is_replaceable(original)) {
            return None;
        }
        let v6_only = original.and_then(|original| original.only_v6().ok());
        let reuse_port = original.and_then(|original| original.reuse_port().ok());
        Some(Self {
            address,
            socket,
            v6_only: v6_only.unwrap_or_else(is_v6_only_by_default),
            reuse_port: reuse_port.unwrap_or(true),
        })
    }
}

/// The socket that a worker wants to bind.
pub(super) struct WorkerSocket {
    pub(super) process: Pid,
    /// The descriptor's number in the worker.
    pub(super) fd: RawFd,
    /// `/proc/PID/fd/N`. It names the process and not the calling thread, which may exit sooner.
    pub(super) fd_link: PathBuf,
    pub(super) inode: u64,
    pub(super) close_on_exec: bool,
    pub(super) nonblocking: bool,
    /// A copy of the socket, if the daemon is allowed to take one.
    pub(super) original: Option<Socket>,
    /// Where the worker has added the socket to epoll, or `None` if the daemon cannot repeat that.
    pub(super) registrations: Option<Vec<EpollRegistration>>,
}

impl WorkerSocket {
    pub(super) fn read(call: &Syscall, keeper: &KeeperLink) -> Option<Self> {
        let thread = Pid::from_raw(call.thread as i32);
        let process = procfs::process_of(thread)?;
        let fd = fd_argument(call);
        let inode = socket_inode(call)?;
        let flags = file_flags(thread, fd)?;

        let resource = ProcResource::Descriptor { process: process.as_raw(), fd };
        Some(Self {
            process,
            fd,
            fd_link: format!("/proc/{process}/fd/{fd}").into(),
            inode,
            close_on_exec: flags & libc::O_CLOEXEC != 0,
            nonblocking: flags & libc::O_NONBLOCK != 0,
            original: keeper.open(resource).map(Socket::from),
            registrations: epoll::find_registrations(process, inode, keeper),
        })
    }

    /// Gives `replacement` the options that the worker has set on its own socket.
    pub(super) fn copy_options_to(&self, replacement: &Socket) -> io::Result<()> {
        let Some(original) = &self.original else { return Ok(()) };
        for option in COPIED_OPTIONS {
            let Ok(mut value) = get_option(original, option) else { continue };
            // Setting a buffer size, even to the default, would turn off its automatic tuning.
            if get_option(replacement, option)? == value {
                continue;
            }

            // The kernel doubles a buffer size when it is set, and reports the doubled value.
            if matches!(option, (SOL_SOCKET, libc::SO_RCVBUF | libc::SO_SNDBUF))
                && let Some(size) = value.first_chunk_mut()
            {
                *size = (i32::from_ne_bytes(*size) / 2).to_ne_bytes();
            }
            let _ = set_option(replacement, option, &value);
        }
        Ok(())
    }
}

/// Reads a `setsockopt` call for `IPV6_V6ONLY`. Returns the socket's inode and the option's value.
pub(super) fn read_v6_only_call(call: &Syscall, keeper: &KeeperLink) -> Option<(u64, bool)> {
    let [_fd, _level, _option, value_pointer, ..] = call.args;
    let value = read_memory(call, keeper, value_pointer, size_of::<libc::c_int>())?;
    let is_enabled = value.iter().any(|&byte| byte != 0);
    Some((socket_inode(call)?, is_enabled))
}

/// Returns the inode of the socket that the call is about.
pub(super) fn socket_inode(call: &Syscall) -> Option<u64> {
    procfs::socket_inode(&thread_fd_link(call))
}

/// Whether the daemon may copy descriptors with `pidfd_getfd`. Container runtimes refuse that by
/// default.
pub(super) fn can_copy_descriptors() -> bool {
    ProcResource::Descriptor { process: getpid().as_raw(), fd: libc::STDIN_FILENO }.open().is_ok()
}

/// Returns the first argument, which is a descriptor in every call that is intercepted.
fn fd_argument(call: &Syscall) -> RawFd {
    call.args[0] as RawFd
}

pub(super) fn thread_fd_link(call: &Syscall) -> PathBuf {
    format!("/proc/{}/fd/{}", call.thread, fd_argument(call)).into()
}

/// Returns the kernel's name for the protocol of the call's socket.
pub(super) fn protocol_name(call: &Syscall) -> Option<String> {
    procfs::net::protocol_name(&thread_fd_link(call))
}

/// Returns the address that the call binds a UDP socket to.
pub(super) fn udp_address(call: &Syscall, keeper: &KeeperLink) -> Option<SocketAddr> {
    let is_udp = matches!(protocol_name(call)?.as_str(), "UDP" | "UDPv6");
    if is_udp { read_address(call, keeper) } else { None }
}

/// Returns the address family of a TCP socket, and `None` for any other file.
fn tcp_domain(call: &Syscall) -> Option<Domain> {
    // Go asks for multipath TCP by default, and works with plain TCP too.
    match protocol_name(call)?.as_str() {
        "TCP" | "MPTCP" => Some(Domain::IPV4),
        "TCPv6" | "MPTCPv6" => Some(Domain::IPV6),
        _ => None,
    }
}

/// Whether a socket from the pool can take the place of the worker's socket.
fn is_replaceable(socket: &Socket) -> bool {
    // The pool's sockets listen on every device.
    if socket.device().is_ok_and(|device| device.is_some()) {
        return false;
    }

    // The kernel should refuse a second `bind`. A bound socket with `SO_REUSEPORT` may be the
    // pool's own, in a call that is being repeated.
    let local_address = socket.local_addr().ok().and_then(|address| address.as_socket());
    let is_bound = local_address.is_some_and(|address| address.port() != 0);
    !is_bound || socket.reuse_port().unwrap_or(false)
}

fn is_v6_only_by_default() -> bool {
    procfs::net_setting("ipv6/bindv6only") == Some(1)
}

/// Returns the `O_*` flags of one of the thread's descriptors.
fn file_flags(thread: Pid, fd: RawFd) -> Option<i32> {
    let octal = procfs::field(thread, &format!("fdinfo/{fd}"), "flags:")?;
    i32::from_str_radix(&octal, 8).ok()
}

/// Reads the address argument of a `bind` call.
fn read_address(call: &Syscall, keeper: &KeeperLink) -> Option<SocketAddr> {
    let [_fd, address_pointer, length, ..] = call.args;
    // The length is a `socklen_t`, so the register's high half is not part of it.
    let length = (length as u32 as usize).min(size_of::<libc::sockaddr_in6>());
    parse_sockaddr(&read_memory(call, keeper, address_pointer, length)?)
}

pub(super) fn read_memory(
    call: &Syscall,
    keeper: &KeeperLink,
    pointer: u64,
    length: usize,
) -> Option<Vec<u8>> {
    let memory = File::from(keeper.open(ProcResource::Memory { thread: call.thread })?);
    let mut bytes = vec![0; length];
    memory.read_exact_at(&mut bytes, pointer).ok()?;
    Some(bytes)
}

/// Parses a `sockaddr_in` or a `sockaddr_in6`.
fn parse_sockaddr(bytes: &[u8]) -> Option<SocketAddr> {
    let (family, rest) = bytes.split_first_chunk()?;
    let (port, rest) = rest.split_first_chunk()?;
    let port = u16::from_be_bytes(*port);

    match i32::from(u16::from_ne_bytes(*family)) {
        libc::AF_INET if bytes.len() >= size_of::<libc::sockaddr_in>() => {
            let ip = Ipv4Addr::from(*rest.first_chunk::<4>()?);
            Some((ip, port).into())
        }
        libc::AF_INET6 => {
            let (_flow_info, rest) = rest.split_first_chunk::<4>()?;
            let (ip, rest) = rest.split_first_chunk::<16>()?;
            let ip = Ipv6Addr::from(*ip);

            // The scope id is optional, and matters only for a link-local address.
            let scope_id = match rest.first_chunk() {
                Some(&scope_id) if ip.is_unicast_link_local() => u32::from_ne_bytes(scope_id),
                _ => 0,
            };
            Some(SocketAddrV6::new(ip, port, 0, scope_id).into())
        }
        _ => None,
    }
}

/// Whether the thread is in the daemon's namespace of this kind, such as `net`.
pub(super) fn shares_namespace(thread: Pid, kind: &str) -> bool {
    let threads_namespace = fs::read_link(format!("/proc/{thread}/ns/{kind}")).ok();
    let own_namespace = fs::read_link(format!("/proc/self/ns/{kind}")).ok();
    threads_namespace == own_namespace
}

/// Whether the thread could bind the port itself. The worker of a root daemon may have dropped its
/// privileges.
fn may_bind(thread: Pid, address: SocketAddr) -> bool {
    const CAP_NET_BIND_SERVICE: u64 = 1 << 10;

    if !Endpoint::new(address, false).needs_privilege() {
        return true;
    }
    // A capability in another user namespace does not apply to the daemon's network.
    shares_namespace(thread, "user")
        && procfs::status_mask(thread, "CapEff:")
            .is_some_and(|capabilities| capabilities & CAP_NET_BIND_SERVICE != 0)
}
