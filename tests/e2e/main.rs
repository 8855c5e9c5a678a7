//! End-to-end tests: the real binary, real processes and real sockets.
//!
//! They need `node`, `npm`, `python3`, `cc` and `tmux`. A few need root, and say so when they are skipped.
//! Those that need installed servers are ignored here, and run by `tests/second-tier`.

mod harness;

mod boot;
mod cli;
mod cluster;
mod environment;
mod health;
mod install;
mod kubernetes;
mod lifecycle;
mod logs;
mod observability;
mod process_files;
mod recovery;
mod released;
mod remote;
mod robustness;
mod soak;
mod watch;
