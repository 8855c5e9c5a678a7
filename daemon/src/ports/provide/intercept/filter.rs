//! The seccomp filters that suspend a worker's calls until the daemon has answered them.

use libc::{BPF_W, SECCOMP_RET_ALLOW, SECCOMP_RET_USER_NOTIF, sock_filter};

use crate::ports::bpf::{
    load, return_if_equal, return_unless_equal, return_value, skip_unless_equal,
};
use crate::sys::AUDIT_ARCH;

/// `fchmodat2` has the same number on every architecture.
pub(super) const SYS_FCHMODAT2: libc::c_long = 452;

/// The calls that remove a file, or change its mode or owner, by its path.
const FILE_CALLS: &[libc::c_long] = &[
    libc::SYS_unlinkat,
    libc::SYS_fchmodat,
    SYS_FCHMODAT2,
    libc::SYS_fchownat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_unlink,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_chmod,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_chown,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_lchown,
];

// Offsets in `struct seccomp_data`. An argument has 64 bits, and on a little-endian machine its low
// half comes first.
const NUMBER_OFFSET: i32 = 0;
const ARCH_OFFSET: i32 = 4;
const SECOND_ARGUMENT_OFFSET: i32 = 24;
const THIRD_ARGUMENT_OFFSET: i32 = 32;

/// Returns the filter that intercepts `bind` and `listen`.
pub(crate) fn bind_and_listen() -> Vec<sock_filter> {
    for_worker(false, None)
}

/// Returns the filter that intercepts `bind` and `listen`, and on request more.
///
/// `with_v6_only` adds `setsockopt` for `IPV6_V6ONLY`. `socket_paths` adds the calls with which a
/// server tests, changes and removes the file of a Unix socket. It has the paths that are known.
pub(super) fn for_worker(with_v6_only: bool, socket_paths: Option<&[String]>) -> Vec<sock_filter> {
    let mut code = notify_if_bind_or_listen();
    if let Some(paths) = socket_paths {
        for &number in FILE_CALLS {
            code.extend(notify_if(number as u32));
        }
        let for_connect = notify_unless_ip_address(paths);
        code.push(skip_unless_equal(libc::SYS_connect as u32, for_connect.len() as u8));
        code.extend(for_connect);
    }
    if with_v6_only {
        code.extend(allow_unless(libc::SYS_setsockopt as u32));
        code.push(load(BPF_W, SECOND_ARGUMENT_OFFSET));
        code.extend(allow_unless(libc::IPPROTO_IPV6 as u32));
        code.push(load(BPF_W, THIRD_ARGUMENT_OFFSET));
        code.extend(notify_if(libc::IPV6_V6ONLY as u32));
    }
    code.push(return_value(SECCOMP_RET_ALLOW));
    code
}

/// Decides a `connect`. A filter cannot read the address, so it goes by the length. The length of
/// an IP address passes, unless the address of one of `paths` can have that length too.
fn notify_unless_ip_address(paths: &[String]) -> Vec<sock_filter> {
    let mut code = vec![load(BPF_W, THIRD_ARGUMENT_OFFSET)];
    for length in [size_of::<libc::sockaddr_in>(), size_of::<libc::sockaddr_in6>()] {
        // The family takes two bytes, and the final NUL is optional.
        if !paths.iter().any(|path| (path.len() + 2..=path.len() + 3).contains(&length)) {
            code.extend(return_if_equal(length as u32, SECCOMP_RET_ALLOW));
        }
    }
    code.push(return_value(SECCOMP_RET_USER_NOTIF));
    code
}

/// Builds the start of every filter. Other calls fall through, with their number in the
/// accumulator.
fn notify_if_bind_or_listen() -> Vec<sock_filter> {
    // A program for another architecture has other call numbers, so it is left alone.
    let mut code = vec![load(BPF_W, ARCH_OFFSET)];
    code.extend(allow_unless(AUDIT_ARCH));

    code.push(load(BPF_W, NUMBER_OFFSET));
    code.extend(notify_if(libc::SYS_bind as u32));
    code.extend(notify_if(libc::SYS_listen as u32));
    code
}

fn allow_unless(value: u32) -> [sock_filter; 2] {
    return_unless_equal(value, SECCOMP_RET_ALLOW)
}

fn notify_if(value: u32) -> [sock_filter; 2] {
    return_if_equal(value, SECCOMP_RET_USER_NOTIF)
}
