//! Other machines, reached through the user's own `ssh`.
//!
//! The command that `ssh` runs there is always the same: it starts the [`agent`]. Every name, path
//! and value then travels as data on the [`wire`], so no shell ever sees one.

pub(crate) mod agent;
mod fan_out;
mod link;
mod session;
mod ssh;
mod wire;

pub(crate) use fan_out::{host_flags, run};
pub(crate) use link::Link;
pub(crate) use session::{Host, Session};
pub(crate) use ssh::ssh;
pub(crate) use wire::{Order, Tag};
