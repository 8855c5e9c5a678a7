//! The files in which the daemon mirrors its state on disk. The main thread never waits for them.

mod app_list;
mod debounced_writer;
mod pid_files;

pub(crate) use app_list::{LiveList, recall, written_at};
pub(crate) use debounced_writer::Scribe;
pub(crate) use pid_files::PidFiles;
