//! What the tests drive pmr with. Start at [`Sandbox`].

mod container;
mod events;
mod http;
mod keeper;
mod load;
mod logs;
mod network;
mod parrot;
mod process;
mod project;
mod receiver;
mod running;
mod sandbox;
mod server;
mod slots;
mod wait;

pub(crate) use container::{children, contain, init_of};
pub(crate) use http::{Connection, get, is_refused, who_answers};
pub(crate) use load::Load;
pub(crate) use logs::{assert_same, json_lines, numbered, texts};
pub(crate) use network::{free_port, in_private_network, ipv4, ipv6};
pub(crate) use parrot::Parrot;
pub(crate) use process::Process;
pub(crate) use project::{assert_has, assert_lacks, assert_line};
pub(crate) use receiver::Receiver;
pub(crate) use running::Running;
pub(crate) use sandbox::{NOBODY, Sandbox};
pub(crate) use server::{Server, for_each_server};
pub(crate) use slots::Slot;
pub(crate) use wait::{PATIENCE, eventually, until};

use std::io::Write;

/// Whether the tests run as root. If not, says that the calling test is skipped.
pub(crate) fn running_as_root() -> bool {
    let is_root = nix::unistd::geteuid().is_root();
    if !is_root {
        report_skip("it needs root");
    }
    is_root
}

fn report_skip(reason: &str) {
    let test = std::thread::current();
    let line = format!("SKIPPED {}: {reason}\n", test.name().unwrap_or("a test"));
    // `eprintln!` would be captured, and shown only if the test failed.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

#[track_caller]
pub(crate) fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
