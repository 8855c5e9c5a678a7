//! Writes, indexes, rotates and archives log files.
//!
//! A log file may also be a *stream*: a FIFO, a device, or a path such as `/dev/stdout` that names
//! a descriptor. A stream is not indexed or rotated. Writes to it never block, and whatever its
//! reader has not taken yet waits in a backlog.
//!
//! | Module | Job |
//! |---|---|
//! | [`file_set`] | Gives each file one [`log_file::LogFile`], however many apps write to it |
//! | [`job`], [`job_queues`] | The work that can block on a disk, and a queue of it for each disk |
//! | [`pending`] | Lines on their way to files, and their journal record |
//! | [`log_file`] | Appends to one file, and decides when to reopen or rotate it |
//! | [`open_file`] | The descriptor of an open file or stream, and the writes to it |
//! | [`rotation`] | The settings for rotation, and the names of archives |
//! | [`drop_marker`] | The line that tells where and why output was dropped |
//! | [`archiver`] | Compresses and deletes archives, on its own thread |
//! | [`paths`] | Resolves symlinks, and recognises paths that name descriptors |
//! | [`daemon_log`] | `pmr.log`, the daemon's own log |

mod archiver;
mod daemon_log;
mod drop_marker;
mod file_set;
mod job;
mod job_queues;
mod log_file;
mod open_file;
mod paths;
mod pending;
mod rotation;

pub(crate) use archiver::Archiver;
pub(crate) use daemon_log::DaemonLog;
pub(super) use drop_marker::PendingDropMarker;
pub(super) use file_set::{LogFileSet, WriterId};
pub(super) use job::FileJobResult;
pub(super) use paths::resolve_log_path;
pub(crate) use pending::UnwrittenRecord;
pub(super) use pending::{FileSelection, LogLines, WriterTarget};
