//! The log formats that the daemon writes and the command line reads.
//!
//! A log file holds the app's output and nothing else. Which worker wrote each batch of lines, and
//! when, is recorded in a [`LogIndex`] in the home folder. A [`LogManifest`] ties a log file to its
//! indexes and archives, and a [`TimelineReader`] merges all logs in time order.

mod batch;
mod cursor;
mod date;
mod filter;
#[cfg(test)]
mod format_tests;
mod index;
mod level;
mod manifest;
mod segment;
mod timeline;

pub use batch::{
    BatchHeader, JsonLine, LineFormat, LogBatch, LogStream, count_lines, lines, without_newline,
};
pub use date::DateFormat;
pub use filter::AppFilter;
pub use index::{AppKey, FileIdentity, IndexRecord, LogIndex};
pub use level::LogLevel;
pub use manifest::{LogArchive, LogManifest, WriterInfo};
pub use timeline::{TimelineQuery, TimelineReader};

#[doc(hidden)]
pub use crate::compat::logs::*;
