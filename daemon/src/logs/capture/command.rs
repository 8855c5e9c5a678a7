//! The commands that the log thread takes, and the channel that carries them.

use std::io::{self, PipeReader};
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};

use nix::sys::eventfd::{EfdFlags, EventFd};
use pmr_core::event::Event;
use pmr_core::spec::Settings;
use pmr_engine::{Generation, WorkerId, WorkerLaunch};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::follow::LogFollower;
use super::pipe::PipeKey;
use crate::logs::records::UnfinishedLine;
use crate::logs::transports::{FileAppendRequest, TransportQueue, UnsentQueue};

pub(in crate::logs) enum LogCommand {
    /// Takes a worker's pipe and opens its log files. Reading begins with the worker's `Launched`
    /// event, so that the timeline shows the launch before the output.
    Attach { key: PipeKey, launch: WorkerLaunch, reader: PipeReader, unfinished: UnfinishedLine },
    /// Starts to read the pipes of a worker that the previous daemon launched. Such a worker has no
    /// `Launched` event.
    Resume { worker: WorkerId, pid: u32 },
    /// Publishes an event, after everything that `worker` has written so far.
    Event {
        event: Arc<Event>,
        worker: Option<WorkerId>,
        /// Counts this event against the limit on queued events.
        permit: OwnedSemaphorePermit,
    },
    /// Reads what is left in the pipes of a worker that has ended.
    Detach(WorkerId),
    /// Sets the generation whose transports get the app's events. `None` removes the app.
    SetGeneration { app: String, generation: Option<Generation> },
    /// Replies with the last lines that a worker wrote.
    LastLines { worker: WorkerId, reply: oneshot::Sender<Vec<String>> },
    /// Adds a follower, and replies with the last stamp that the follower will not get.
    Follow { follower: LogFollower, reply: oneshot::Sender<u64> },
    /// Writes lines on behalf of a `file:` transport.
    AppendToFile(FileAppendRequest),
    /// Applies a new `config.toml`, and reopens every log file.
    Reload { config: Box<Settings>, reply: oneshot::Sender<()> },
    /// Takes the streams that the previous daemon had open, and closes each one once it is empty.
    /// This follows the recovered pipes' `Attach`, which reopens the streams that are still in use.
    AdoptStreams(Vec<OwnedFd>),
    /// The first step of a hand-over: stops reading, halts the transports, and replies with their
    /// queues.
    Suspend(oneshot::Sender<Vec<Arc<TransportQueue>>>),
    /// The second step of a hand-over, once the transports' threads have ended: records the
    /// undelivered output. The log thread does nothing after it.
    HandOver { unsent: Vec<UnsentQueue>, reply: oneshot::Sender<()> },
    /// Closes every pipe and transport, because the daemon is exiting.
    Close(oneshot::Sender<()>),
}

/// The sending end of the log thread's channel.
///
/// The channel itself is unbounded. Events are bounded by their permits, and every other command
/// stands for a descriptor or a waiting caller, whose number is limited.
#[derive(Clone)]
pub(in crate::logs) struct LogCommandSender {
    sender: mpsc::Sender<LogCommand>,
    waker: Arc<EventFd>,
}

impl LogCommandSender {
    pub(in crate::logs) fn send(&self, command: LogCommand) {
        let _ = self.sender.send(command);
        let _ = self.waker.write(1);
    }
}

/// The log thread's end of its channel.
pub(super) struct LogCommandReceiver {
    receiver: mpsc::Receiver<LogCommand>,
    waker: Arc<EventFd>,
}

impl LogCommandReceiver {
    /// Returns the descriptor that becomes readable when a command is sent.
    pub(super) fn waker(&self) -> &EventFd {
        &self.waker
    }

    /// Resets the waker, and returns the waiting commands.
    pub(super) fn drain(&self) -> impl Iterator<Item = LogCommand> {
        let _ = self.waker.read();
        self.receiver.try_iter()
    }
}

pub(super) fn command_channel() -> io::Result<(LogCommandSender, LogCommandReceiver)> {
    let (sender, receiver) = mpsc::channel();
    let waker = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
    Ok((LogCommandSender { sender, waker: waker.clone() }, LogCommandReceiver { receiver, waker }))
}
