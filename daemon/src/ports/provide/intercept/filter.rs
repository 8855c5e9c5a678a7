//! The seccomp filters that suspend a worker's calls until the daemon has answered them.

use libc::{BPF_W, SECCOMP_RET_ALLOW, SECCOMP_RET_USER_NOTIF, sock_filter};

use crate::ports::bpf::{load, return_if_equal, return_unless_equal, return_value};

#[cfg(target_arch = "x86_64")]
const AUDIT_ARCH: u32 = 0xc000_003e;
#[cfg(target_arch = "aarch64")]
const AUDIT_ARCH: u32 = 0xc000_00b7;

// Offsets in `struct seccomp_data`. An argument has 64 bits, and on a little-endian machine its low
// half comes first.
const NUMBER_OFFSET: i32 = 0;
const ARCH_OFFSET: i32 = 4;
const SECOND_ARGUMENT_OFFSET: i32 = 24;
const THIRD_ARGUMENT_OFFSET: i32 = 32;

/// Returns the filter that intercepts `bind` and `listen`.
pub(crate) fn bind_and_listen() -> Vec<sock_filter> {
    let mut code = notify_if_bind_or_listen();
    code.push(return_value(SECCOMP_RET_ALLOW));
    code
}

/// Returns the filter that intercepts `bind`, `listen`, and `setsockopt` for `IPV6_V6ONLY`.
pub(super) fn bind_listen_and_v6_only() -> Vec<sock_filter> {
    let mut code = notify_if_bind_or_listen();
    code.extend(allow_unless(libc::SYS_setsockopt as u32));
    code.push(load(BPF_W, SECOND_ARGUMENT_OFFSET));
    code.extend(allow_unless(libc::IPPROTO_IPV6 as u32));
    code.push(load(BPF_W, THIRD_ARGUMENT_OFFSET));
    code.extend(notify_if(libc::IPV6_V6ONLY as u32));
    code.push(return_value(SECCOMP_RET_ALLOW));
    code
}

/// Builds the start of both filters. Other calls fall through, with their number in the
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
