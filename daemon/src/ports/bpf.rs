//! The two classic BPF programs: the one that steers connections, and the seccomp filter.

use libc::{
    BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_JA, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_MISC, BPF_MOD,
    BPF_MUL, BPF_RET, BPF_RSH, BPF_TAX, BPF_W, BPF_X, BPF_XOR, SKF_AD_IFINDEX, SKF_AD_OFF,
    SKF_AD_RANDOM, SKF_NET_OFF, sock_filter,
};

/// Where a group's new connections go. Sockets are named by their index in the group.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Steering {
    /// Each is equally likely. Never empty: an invalid index makes the kernel choose among all
    /// sockets, spares included.
    pub(super) targets: Vec<u32>,
    /// Choose by the client's address rather than at random.
    pub(super) sticky: bool,
    /// A connection from this machine with one of these source ports goes to the socket beside it.
    pub(super) probes: Vec<(u16, u32)>,
}

impl Steering {
    pub(super) fn program(&self) -> Vec<sock_filter> {
        const LOOPBACK: u32 = 1;
        let mut program = Vec::new();
        if !self.probes.is_empty() {
            // Our probes carry no IP options, so the TCP header is at a fixed place.
            let source_port = by_ip_version(&[header(BPF_H, 20)], &[header(BPF_H, 40)]);
            let rules = self.probes.iter().flat_map(|&(port, index)| return_if(port.into(), index));
            let probing: Vec<_> = source_port.into_iter().chain(rules).collect();
            program.push(ancillary(SKF_AD_IFINDEX));
            program.extend([skip_if_equal(LOOPBACK, 1, 0), skip(probing.len())]);
            program.extend(probing);
        }
        program.extend(if self.sticky { source_hash() } else { vec![ancillary(SKF_AD_RANDOM)] });
        program.push(op(BPF_ALU | BPF_MOD | BPF_K, self.targets.len().max(1) as u32));
        let (last, others) = self.targets.split_last().unwrap_or((&0, &[]));
        program.extend((0..).zip(others).flat_map(|(lot, &index)| return_if(lot, index)));
        program.push(op(BPF_RET | BPF_K, *last));
        program
    }
}

fn source_hash() -> Vec<sock_filter> {
    const GOLDEN_RATIO: u32 = 0x9e37_79b1;
    let mix = op(BPF_ALU | BPF_MUL | BPF_K, GOLDEN_RATIO);
    let fold_in =
        |at| [mix, op(BPF_MISC | BPF_TAX, 0), header(BPF_W, at), op(BPF_ALU | BPF_XOR | BPF_X, 0)];
    let v6 = [&[header(BPF_W, 8)][..], &fold_in(12), &fold_in(16), &fold_in(20)].concat();
    let mut hash = by_ip_version(&[header(BPF_W, 12)], &v6);
    hash.extend([mix, op(BPF_ALU | BPF_RSH | BPF_K, 16)]);
    hash
}

/// A dual-stack socket sees packets of both kinds.
fn by_ip_version(v4: &[sock_filter], v6: &[sock_filter]) -> Vec<sock_filter> {
    let version = [header(BPF_B, 0), op(BPF_ALU | BPF_RSH | BPF_K, 4)];
    [&version[..], &[skip_if_equal(4, 0, v4.len() as u8 + 1)], v4, &[skip(v6.len())], v6].concat()
}

/// Holds up `bind` and `listen` for the daemon to answer, and with `v6_only` also the setting of
/// `IPV6_V6ONLY`. A program for another architecture has other call numbers, and is left alone.
pub(super) fn interception(v6_only: bool) -> Vec<sock_filter> {
    #[cfg(target_arch = "x86_64")]
    const AUDIT_ARCH: u32 = 0xc000_003e;
    #[cfg(target_arch = "aarch64")]
    const AUDIT_ARCH: u32 = 0xc000_00b7;
    // Offsets in `struct seccomp_data`, on a little-endian machine.
    let [number, arch, second_arg, third_arg] =
        [0, 4, 24, 32].map(|at| op(BPF_LD | BPF_W | BPF_ABS, at));
    let allow = op(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW);
    let require = |value: u32| [skip_if_equal(value, 1, 0), allow];
    let notify_if = |value: u32| return_if(value, libc::SECCOMP_RET_USER_NOTIF);

    let mut program = vec![arch];
    program.extend(require(AUDIT_ARCH));
    program.push(number);
    program.extend(notify_if(libc::SYS_bind as u32));
    program.extend(notify_if(libc::SYS_listen as u32));
    if v6_only {
        program.extend(require(libc::SYS_setsockopt as u32));
        program.push(second_arg);
        program.extend(require(libc::IPPROTO_IPV6 as u32));
        program.push(third_arg);
        program.extend(notify_if(libc::IPV6_V6ONLY as u32));
    }
    program.push(allow);
    program
}

fn op(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Loads from the packet, counting from its IP header.
fn header(size: u32, offset: i32) -> sock_filter {
    op(BPF_LD | size | BPF_ABS, (SKF_NET_OFF + offset) as u32)
}

fn ancillary(what: i32) -> sock_filter {
    op(BPF_LD | BPF_W | BPF_ABS, (SKF_AD_OFF + what) as u32)
}

fn skip(count: usize) -> sock_filter {
    op(BPF_JMP | BPF_JA, count as u32)
}

fn skip_if_equal(value: u32, then: u8, otherwise: u8) -> sock_filter {
    sock_filter { jt: then, jf: otherwise, ..op(BPF_JMP | BPF_JEQ | BPF_K, value) }
}

fn return_if(value: u32, result: u32) -> [sock_filter; 2] {
    [skip_if_equal(value, 0, 1), op(BPF_RET | BPF_K, result)]
}
