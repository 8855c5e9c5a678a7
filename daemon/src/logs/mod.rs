//! Carries workers' output and lifecycle events to log files, followers and transports.
//!
//! One thread, the log thread, reads every pipe and writes every log file. That puts all lines and
//! events in one order. It also means that a slow disk slows the apps that write, loses nothing,
//! and never delays the engine. Other slow work stays off that thread: followers and transports are
//! behind bounded queues, and the [`Archiver`] compresses and deletes archives on its own thread.
//!
//! Every use of a log file is a *job* in the queue of that file's disk. If a job takes too long, its
//! thread is left with it and a standby thread becomes the log thread
//! (`capture/thread/event_loop.rs`). Only the pipes that write to that disk are then paused.
//!
//! # The path of one line
//!
//! 1. A worker writes `hello\n` to its standard output. That is a pipe, whose read end the
//!    supervisor passed to [`LogService::attach`] when it launched the worker.
//! 2. `epoll` wakes the log thread (`capture/thread/mod.rs`), which reads the pipe
//!    (`capture/pipe.rs`). The pipe's line buffer (`capture/line_buffer/`) returns all complete
//!    lines as one chunk, and keeps an unfinished line for later.
//! 3. The log thread gives the chunk a *stamp*, a time in microseconds that strictly increases
//!    (`capture/thread/publish.rs`). It adds a date or wraps each line in JSON if the app's
//!    settings ask for that (`capture/format.rs`).
//! 4. **File.** The formatted chunk is queued for each of the stream's log files (`files/file_set/`),
//!    and appended before anything else is read (`files/log_file.rs`). A file rotates first if it
//!    is full. Its index records the chunk's stamp, worker and position, so that `pmr logs` can
//!    merge files later.
//! 5. **Follower.** The formatted chunk is queued for each running `pmr logs` that asked for this
//!    app (`capture/follow.rs`). The client's task on the main thread sends it over the control
//!    socket.
//! 6. **Transport.** The unformatted chunk goes to the queue of each transport of the app and of
//!    the daemon (`transports/router.rs`, `transports/queue.rs`). The transport's own thread makes
//!    a record of each line and passes batches to its sink, such as `transports/syslog.rs`.
//!
//! A lifecycle event enters through [`LogService::log_event`] and joins this path at step 3. Its
//! file is `events.log`.
//!
//! # Modules
//!
//! A module imports only from the modules below it in this table.
//!
//! | Module | Job |
//! |---|---|
//! | [`service`] | The handle through which the rest of the daemon commands the log thread |
//! | [`capture`] | The log thread: reads pipes, cuts lines and distributes them |
//! | [`records`] | The journal records from which the next daemon continues |
//! | [`error_lines`] | Counts each generation's error-level lines during a probation |
//! | [`config`] | Loads and checks `config.toml` |
//! | [`files`] | Writes, indexes, rotates and archives log files |
//! | [`status`] | The counts and errors that `pmr list` and `pmr describe` show |
//! | [`transports`] | Sends lines and events to syslog, HTTP, mail and other receivers |
//! | [`write_failure`] | The error of a write to a log file |

mod capture;
mod config;
pub(crate) mod error_lines;
mod files;
pub(crate) mod records;
mod service;
mod status;
mod transports;
mod write_failure;

use std::path::PathBuf;

pub(crate) use capture::{ConsoleOutput, FollowItem};
pub(crate) use files::{Archiver, DaemonLog};
use pmr_core::plan::Plan;
use pmr_core::spec::Spec;
use pmr_core::{Error, Result};
pub(crate) use records::{RecoveredLogs, RecoveredPipes, take_records, worker_of_unreadable_pipe};
pub(crate) use service::LogService;
use transports::TransportEnv;

/// Reports every error in an app's transports, without starting any of them.
pub(crate) fn check_transports(spec: &Spec, plan: &Plan) -> Result<()> {
    transports::check(&spec.settings, TransportEnv::of(plan))
        .map_err(|errors| Error::new(errors.to_string()))
}

/// Returns the files that an app's own transports write.
pub(crate) fn transport_files(spec: &Spec, plan: &Plan) -> Vec<PathBuf> {
    transports::written_files(&spec.settings, TransportEnv::of(plan))
}
