//! Builds classic BPF instructions, for the steering program and the seccomp filter.
//!
//! Classic BPF has one accumulator. Loads write to it, and comparisons read it.

use libc::{BPF_ABS, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_RET, sock_filter};

/// Builds an instruction that has no branch.
pub(super) fn instruction(opcode: u32, operand: u32) -> sock_filter {
    sock_filter { code: opcode as u16, jt: 0, jf: 0, k: operand }
}

/// Loads from an offset in the program's input. `size` is `BPF_B`, `BPF_H` or `BPF_W`.
pub(super) fn load(size: u32, offset: i32) -> sock_filter {
    instruction(BPF_LD | size | BPF_ABS, offset as u32)
}

/// Skips the next `count` instructions.
pub(super) fn skip(count: usize) -> sock_filter {
    instruction(BPF_JMP | BPF_JA, count as u32)
}

/// Skips the next `count` instructions if the accumulator equals `value`.
pub(super) fn skip_if_equal(value: u32, count: u8) -> sock_filter {
    sock_filter { jt: count, ..instruction(BPF_JMP | BPF_JEQ | BPF_K, value) }
}

/// Skips the next `count` instructions unless the accumulator equals `value`.
pub(super) fn skip_unless_equal(value: u32, count: u8) -> sock_filter {
    sock_filter { jf: count, ..instruction(BPF_JMP | BPF_JEQ | BPF_K, value) }
}

/// Skips the next `count` instructions if the accumulator is less than `limit`.
pub(super) fn skip_if_below(limit: u32, count: u8) -> sock_filter {
    sock_filter { jf: count, ..instruction(BPF_JMP | BPF_JGE | BPF_K, limit) }
}

/// Ends the program with `result`.
pub(super) fn return_value(result: u32) -> sock_filter {
    instruction(BPF_RET | BPF_K, result)
}

/// Ends the program with `result` if the accumulator equals `value`.
pub(super) fn return_if_equal(value: u32, result: u32) -> [sock_filter; 2] {
    [skip_unless_equal(value, 1), return_value(result)]
}

/// Ends the program with `result` if the accumulator is less than `limit`.
pub(super) fn return_if_below(limit: u32, result: u32) -> [sock_filter; 2] {
    let skip_unless_below = sock_filter { jt: 1, ..instruction(BPF_JMP | BPF_JGE | BPF_K, limit) };
    [skip_unless_below, return_value(result)]
}

/// Ends the program with `result` unless the accumulator equals `value`.
pub(super) fn return_unless_equal(value: u32, result: u32) -> [sock_filter; 2] {
    [skip_if_equal(value, 1), return_value(result)]
}
