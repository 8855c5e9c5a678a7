//! The classic BPF program that steers a group's connections.
//!
//! The kernel runs the program on the first packet of each connection. The program returns an index
//! into the group's array of sockets. See `SO_ATTACH_REUSEPORT_CBPF` in `socket(7)`.

use libc::{
    BPF_ALU, BPF_B, BPF_H, BPF_K, BPF_MISC, BPF_MOD, BPF_MUL, BPF_RSH, BPF_TAX, BPF_TXA, BPF_W,
    BPF_X, BPF_XOR, SKF_AD_IFINDEX, SKF_AD_OFF, SKF_AD_RANDOM, SKF_NET_OFF, sock_filter,
};

use super::weight::Weight;
use crate::ports::bpf::{
    instruction, load, return_if_below, return_if_equal, return_value, skip, skip_if_below,
    skip_if_equal, skip_unless_equal,
};

const LOOPBACK_IFINDEX: u32 = 1;

// Offsets in bytes from the start of the IP header.
const IPV4_SOURCE_ADDRESS: i32 = 12;
const IPV6_SOURCE_ADDRESS: i32 = 8;
// The TCP header follows at a fixed offset only without IP options. Probes have none.
const IPV4_SOURCE_PORT: i32 = 20;
const IPV6_SOURCE_PORT: i32 = 40;

/// Says where a group's new connections go. Sockets are named by their index in the group.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SteeringProgram {
    /// The sockets that share the connections. Every index must exist: for an invalid one, the
    /// kernel chooses among all sockets, spares included.
    pub(crate) targets: Vec<u32>,
    /// The weight of each target. If this is empty, the targets get equal shares.
    pub(crate) weights: Vec<Weight>,
    /// The sockets that get a fixed share of the connections first.
    pub(crate) canary: Option<CanaryTargets>,
    /// Whether to choose a target by the client's address, instead of at random.
    pub(crate) is_sticky: bool,
    /// Pairs of a source port and an index. A connection from this machine with that source port
    /// goes to that socket, whatever the targets are.
    pub(crate) probes: Vec<(u16, u32)>,
}

/// The sockets that share `percent` of the connections equally.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CanaryTargets {
    pub(crate) percent: u8,
    pub(crate) targets: Vec<u32>,
}

impl CanaryTargets {
    /// Returns one of the targets for their share of the accumulator's values. For any other value it
    /// falls through, with the accumulator as it was.
    fn return_if_chosen(&self) -> Vec<sock_filter> {
        let restore_accumulator = instruction(BPF_MISC | BPF_TXA, 0);
        let mut chosen = vec![restore_accumulator];
        chosen.extend(return_target(&self.targets, &[]));

        let mut code = vec![
            instruction(BPF_MISC | BPF_TAX, 0),
            instruction(BPF_ALU | BPF_MOD | BPF_K, 100),
            skip_if_below(self.percent.into(), 1),
            skip(chosen.len()),
        ];
        code.extend(chosen);
        code.push(restore_accumulator);
        code
    }
}

impl SteeringProgram {
    pub(crate) fn compile(&self) -> Vec<sock_filter> {
        let mut code = Vec::new();
        if !self.probes.is_empty() {
            code.extend(self.return_if_probe());
        }
        if self.is_sticky {
            code.extend(load_source_address_hash());
        } else {
            code.push(load_ancillary(SKF_AD_RANDOM));
        }
        if let Some(canary) = &self.canary {
            code.extend(canary.return_if_chosen());
        }
        code.extend(return_target(&self.targets, &self.weights));
        code
    }

    /// Returns a probe's socket, and falls through for any other connection.
    fn return_if_probe(&self) -> Vec<sock_filter> {
        let mut rules = branch_on_ip_version(
            &[load_header(BPF_H, IPV4_SOURCE_PORT)],
            &[load_header(BPF_H, IPV6_SOURCE_PORT)],
        );
        for &(source_port, index) in &self.probes {
            rules.extend(return_if_equal(source_port.into(), index));
        }

        // A conditional jump can skip at most 255 instructions, so a plain jump skips the rules.
        let mut code = vec![
            load_ancillary(SKF_AD_IFINDEX),
            skip_if_equal(LOOPBACK_IFINDEX, 1),
            skip(rules.len()),
        ];
        code.extend(rules);
        code
    }
}

/// Returns the target whose range holds `accumulator % total`. Each target's range is as long as its
/// weight. Without weights, that is `targets[accumulator % targets.len()]`.
fn return_target(targets: &[u32], weights: &[Weight]) -> Vec<sock_filter> {
    let length_of = |position| weights.get(position).copied().map_or(1, Weight::get);
    let total: u32 = (0..targets.len()).map(length_of).sum();
    let mut code = vec![instruction(BPF_ALU | BPF_MOD | BPF_K, total.max(1))];

    let (&last, others) = targets.split_last().unwrap_or((&0, &[]));
    let mut range_end = 0;
    for (position, &index) in others.iter().enumerate() {
        range_end += length_of(position);
        code.extend(return_if_below(range_end, index));
    }
    code.push(return_value(last));
    code
}

/// Loads a multiplicative hash of the client's IP address.
fn load_source_address_hash() -> Vec<sock_filter> {
    const GOLDEN_RATIO: u32 = 0x9e37_79b1;
    let multiply = instruction(BPF_ALU | BPF_MUL | BPF_K, GOLDEN_RATIO);

    let ipv4 = [load_header(BPF_W, IPV4_SOURCE_ADDRESS)];

    // An IPv6 address has four words. Each step computes `hash * GOLDEN_RATIO ^ word`.
    let mut ipv6 = vec![load_header(BPF_W, IPV6_SOURCE_ADDRESS)];
    for word_offset in [4, 8, 12] {
        ipv6.extend([
            multiply,
            instruction(BPF_MISC | BPF_TAX, 0),
            load_header(BPF_W, IPV6_SOURCE_ADDRESS + word_offset),
            instruction(BPF_ALU | BPF_XOR | BPF_X, 0),
        ]);
    }

    let mut code = branch_on_ip_version(&ipv4, &ipv6);
    // The high half of the product is the better mixed one.
    code.extend([multiply, instruction(BPF_ALU | BPF_RSH | BPF_K, 16)]);
    code
}

/// Runs `ipv4` or `ipv6`, depending on the packet. A dual-stack socket sees both kinds.
fn branch_on_ip_version(ipv4: &[sock_filter], ipv6: &[sock_filter]) -> Vec<sock_filter> {
    // The version is in the high four bits of the first byte.
    let mut code = vec![load_header(BPF_B, 0), instruction(BPF_ALU | BPF_RSH | BPF_K, 4)];

    code.push(skip_unless_equal(4, ipv4.len() as u8 + 1));
    code.extend(ipv4);
    code.push(skip(ipv6.len()));
    code.extend(ipv6);
    code
}

/// Loads from the packet, at an offset from the start of its IP header.
fn load_header(size: u32, offset: i32) -> sock_filter {
    load(size, SKF_NET_OFF + offset)
}

/// Loads one of the `SKF_AD_*` values, which the kernel provides beside the packet.
fn load_ancillary(field: i32) -> sock_filter {
    load(BPF_W, SKF_AD_OFF + field)
}
