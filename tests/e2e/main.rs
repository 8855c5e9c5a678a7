//! End-to-end tests: the real binary, real processes and real sockets.
//!
//! They need `node`, `npm`, `python3` and `cc`. A few need root, and say so when they are skipped.
//! Those that need installed servers are ignored here, and run by `tests/second-tier`.

mod harness;

mod commands;
mod daemon;
mod draining;
mod intercept;
mod launch;
mod logs;
mod node;
mod ports;
mod restart_policy;
mod rollout;
mod stopping;
mod workers;
mod zero_downtime;
