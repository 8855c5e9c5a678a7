//! End-to-end tests, which run the real binary with real processes and sockets. Each module below
//! is one area, and [`harness`] explains how to write a test. To run one area: `cargo test
//! --workspace --test e2e -- cluster::`.
//!
//! The tests need `node`, `npm`, `python3`, `cc` and `tmux`. Those that need more installed
//! software are marked `#[ignore = "second tier"]`, and `tests/second-tier` runs them.
//!
//! A few tests need root, and print `SKIPPED` without it. With `PMR_TEST_NO_SKIP=1` in the
//! environment, a test fails instead of being skipped.

mod harness;

mod architecture;
mod boot;
mod cli;
mod cluster;
mod environment;
mod health;
mod install;
mod isolation;
mod kubernetes;
mod lifecycle;
mod logs;
mod observability;
mod process_files;
mod recovery;
mod released;
mod releases;
mod remote;
mod robustness;
mod servers;
mod soak;
mod watch;
