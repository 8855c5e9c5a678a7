//! What pmr's daemon and its command line share.
//!
//! A [`spec::Spec`] is what the user asked for. Resolving it against the file system gives a
//! [`plan::Plan`], from which workers are launched. The [`client`] finds the daemon through its
//! [`home`] folder and speaks the [`protocol`] to it.
//!
//! This crate is pmr's own plumbing and is not published. Programs should use the command line
//! and its JSON output.

#![forbid(unsafe_code)]

pub mod client;
pub mod config;
pub mod draft;
mod error;
pub mod event;
pub mod file;
#[cfg(test)]
#[path = "../tests/format_check/mod.rs"]
mod format_check;
#[cfg(test)]
mod format_tests;
pub mod home;
pub mod logs;
pub mod plan;
pub mod protocol;
pub mod report;
pub mod saved;
pub mod spec;
mod text;

pub use error::{Context, Error, Result};
pub use text::counted;
