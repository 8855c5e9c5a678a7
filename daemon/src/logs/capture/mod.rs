//! The log thread, which reads workers' pipes and distributes their lines and the lifecycle events.
//!
//! | Module | Job |
//! |---|---|
//! | [`thread`] | The event loop, and what it does with each chunk of lines and each event |
//! | [`command`] | The commands that the thread takes, and the channel that carries them |
//! | [`pipe`], [`pipe_set`] | Reading one pipe, and polling all of them |
//! | [`line_buffer`] | Cuts the bytes from a pipe into lines, without any I/O |
//! | [`mod@format`] | Adds dates to lines, or wraps them in JSON |
//! | [`follow`] | The queues of live output for `pmr logs` |
//! | [`tail`] | The last output of each worker, for alerts and error messages |
//! | [`console`] | The standard output and error of `pmr runtime` |

mod command;
mod console;
mod follow;
mod format;
mod line_buffer;
mod pipe;
mod pipe_set;
mod tail;
mod thread;

pub(super) use command::{LogCommand, LogCommandSender};
pub(crate) use console::ConsoleOutput;
pub(super) use follow::follower_channel;
pub(crate) use follow::{FollowItem, FollowReceiver};
pub(super) use pipe::PipeKey;
pub(super) use thread::{LogThreadSetup, spawn_log_thread};
