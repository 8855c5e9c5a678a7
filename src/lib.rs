//! The library that pmr's daemon and its command line share.
//!
//! A [`spec::Spec`] is what the user asked for, on the command line or in a [`process_file`].
//! Resolving a spec against the file system gives a [`plan::Plan`], from which workers are
//! launched. The command line finds the daemon through its [`store::home`] folder and sends it
//! requests in the [`protocol`].
//!
//! Each module imports only from those above it in this table:
//!
//! | Module | Contents |
//! |---|---|
//! | `error`, `text` (private) | The [`Error`] type, and reading text files |
//! | [`spec`] | An app's settings, and how their values are parsed |
//! | [`event`] | The lifecycle events of apps and workers |
//! | [`store`] | The home folder, `config.toml` and the saved lists of apps |
//! | [`logs`] | The index of a log file, and the reader that merges logs into one timeline |
//! | [`plan`] | Resolves a spec into a command line, an environment and file paths |
//! | [`process_file`] | Reads process files of every format into specs |
//! | [`protocol`] | The messages on the control socket, and its client |
//!
//! The private module `compat` is outside these layers. It only provides the names of version 0.2.
//!
//! This crate is internal to pmr and is not published. Other programs should use the command line
//! and its JSON output.

#![forbid(unsafe_code)]

mod compat;
mod error;
pub mod event;
#[cfg(test)]
#[path = "../tests/format_check/mod.rs"]
mod format_check;
#[cfg(test)]
mod format_tests;
pub mod logs;
pub mod plan;
pub mod process_file;
pub mod protocol;
pub mod spec;
pub mod store;
mod text;

#[doc(hidden)]
pub use compat::paths::client;
#[doc(hidden)]
pub use compat::paths::config;
#[doc(hidden)]
pub use compat::paths::draft;
#[doc(hidden)]
pub use compat::paths::file;
#[doc(hidden)]
pub use compat::paths::home;
#[doc(hidden)]
pub use compat::paths::report;
#[doc(hidden)]
pub use compat::paths::saved;
pub use error::{Context, Error, Result};
pub use text::counted;
