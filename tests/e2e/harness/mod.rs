//! The test harness: everything that the end-to-end tests use to drive pmr and to observe it.
//!
//! A test creates a [`Sandbox`], runs commands in it, and waits for conditions:
//!
//! ```ignore
//! let pmr = Sandbox::new();
//! pmr.start_server("server.js -i 2");
//!
//! let load = LoadGenerator::start(pmr.address);
//! pmr.ok("reload");
//! load.assert_none_failed();
//! assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
//! ```
//!
//! Tests run in parallel, often on a busy machine, so they follow three rules:
//!
//! - A test waits for a condition with [`wait_until`] or [`wait_for_value`]. It does not sleep for
//!   a guessed time.
//! - A test that needs a port uses [`Sandbox::address`] or [`free_port`].
//! - A test that cannot run on this machine goes through [`skip::skip`], usually by way of
//!   [`is_root_or_skip`], so that it never passes silently.
//!
//! `tests/apps/README.md` describes the sample apps that the tests start.

mod assertions;
mod command;
mod container;
mod daemon;
mod events;
mod files;
mod http;
mod load;
mod logs;
mod network;
mod process;
mod receiver;
mod sandbox;
mod scripted_app;
mod server;
mod skip;
mod slots;
mod stuck_mount;
mod wait;

pub(crate) use assertions::{
    assert_contains, assert_has_line, assert_json_includes, assert_not_contains, assert_same_bytes,
};
pub(crate) use command::RunningCommand;
pub(crate) use container::{children_of, container_init, spawn_in_container};
pub(crate) use events::EventStream;
pub(crate) use http::{HttpConnection, http_get, is_refused, responding_workers};
pub(crate) use load::LoadGenerator;
pub(crate) use logs::{field_values, json_lines, numbered_lines};
pub(crate) use network::{free_port, in_private_network, ipv4, ipv6};
pub(crate) use process::Process;
pub(crate) use receiver::LogReceiver;
pub(crate) use sandbox::{NOBODY, Sandbox};
pub(crate) use scripted_app::ScriptedApp;
pub(crate) use server::{SampleServer, for_each_server};
pub(crate) use skip::is_root_or_skip;
pub(crate) use slots::Slot;
pub(crate) use wait::{WAIT_TIMEOUT, wait_for_value, wait_until};
