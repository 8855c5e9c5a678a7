//! Real servers, run unchanged by an ordinary user with default settings. `docs/servers.md` lists
//! them, and `tests/servers` has their apps and installs them.
//!
//! These tests limit how long a drain takes, so `tests/second-tier` runs them one at a time.

mod clients;
mod frozen_copies;
mod installed;
mod nginx;
mod reloads;
mod reuse_port;
mod starts;
