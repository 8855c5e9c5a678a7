//! End-to-end tests: the real binary, real processes and real sockets.
//!
//! They need `node`, `npm`, `python3`, `cc` and `tmux`. A few need root, and say so when they are skipped.
//! Those that need installed servers are ignored here, and run by `tests/second-tier`.

mod harness;

mod always_up;
mod boot;
mod command_line;
mod commands;
mod daemon;
mod draining;
mod environment;
mod fuzz;
mod health;
mod install;
mod intercept;
mod kubernetes;
mod launch;
mod limits;
mod logs;
mod node;
mod pm2_comparison;
mod ports;
mod process_files;
mod remote;
mod restart_policy;
mod rights;
mod rollout;
mod seeing;
mod soak;
mod stopping;
mod watch;
mod workers;
mod zero_downtime;
