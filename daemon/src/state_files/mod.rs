//! The files in which the daemon mirrors its state on disk. The main thread never waits for them.

mod app_list;
mod debounced_writer;
mod pid_files;

pub(crate) use app_list::{AppListFile, app_list_mtime, load_apps_to_restore};
pub(crate) use debounced_writer::DebouncedWriter;
pub(crate) use pid_files::PidFiles;
