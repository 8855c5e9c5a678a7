//! What the writer and the readers of logs share.
//!
//! A log file holds the app's own bytes. What it cannot tell, who wrote which lines and when, is in
//! its [`Ledger`], in the home folder. [`History`] merges the ledgers into one timeline.

mod batch;
mod date;
#[cfg(test)]
mod format_tests;
mod history;
mod index;
mod ledger;
mod level;
mod segment;

pub use batch::{Batch, Form, JsonLine, Kind, Origin, count_lines, lines, without_newline};
pub use date::DateFormat;
pub use history::{History, Query};
pub use index::{AppKey, FileIdentity, Index, Record};
pub use ledger::{Archive, Ledger, Writer};
pub use level::Level;
