//! Skipping a test that cannot run on this machine.
//!
//! Rust's test runner cannot skip a test at run time, so a skipped test counts as passed. To keep
//! that visible, every skip goes through [`skip`].

use std::io::Write;
use std::{env, io, thread};

use nix::unistd::geteuid;

/// Prints that the calling test, or a part of it, is skipped. The caller then leaves that part out.
///
/// With `PMR_TEST_NO_SKIP=1` in the environment, this function fails the test instead.
#[track_caller]
pub(crate) fn skip(reason: &str) {
    if env::var_os("PMR_TEST_NO_SKIP").is_some_and(|value| value == "1") {
        panic!("PMR_TEST_NO_SKIP=1 forbids skipping this test: {reason}");
    }

    let test = thread::current();
    let line = format!("SKIPPED {}: {reason}\n", test.name().unwrap_or("a test"));
    // The test runner would capture `eprintln!`, and show it only if the test failed.
    io::stderr().write_all(line.as_bytes()).unwrap();
}

/// Returns whether the tests run as root. If they do not, reports the calling test as skipped.
#[must_use]
#[track_caller]
pub(crate) fn is_root_or_skip() -> bool {
    let is_root = geteuid().is_root();
    if !is_root {
        skip("it needs root");
    }
    is_root
}
