//! The commands that the log thread takes, and the channel that carries them.

use std::io::{self, PipeReader};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use nix::sys::eventfd::{EfdFlags, EventFd};
use pmr_core::event::{Event, EventKind};
use pmr_core::spec::Settings;
use pmr_engine::{Generation, WorkerId, WorkerLaunch};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::follow::LogFollower;
use super::pipe::PipeKey;
use crate::logs::files::FileJobResult;
use crate::logs::records::UnfinishedLine;
use crate::logs::transports::{FileAppendRequest, TransportQueue};

pub(in crate::logs) enum LogCommand {
    /// Takes a worker's pipe and opens its log files. Reading begins with the worker's `Launched`
    /// event, so that the timeline shows the launch before the output.
    Attach { key: PipeKey, launch: WorkerLaunch, reader: PipeReader, unfinished: UnfinishedLine },
    /// Starts to read the pipes of a worker that has no `Launched` event, because the previous
    /// daemon launched it or because the event was dropped.
    Resume { worker: WorkerId, pid: Option<u32> },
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
    /// Reports the inherited output that cannot be delivered. This follows the recovered apps'
    /// `SetGeneration`.
    FinishTakeover,
    /// Replies with what `FinishTakeover` has reported.
    HandOverLosses(oneshot::Sender<Vec<String>>),
    /// The result of a job that took so long that another thread has become the log thread.
    JobFinished(FileJobResult),
    /// The first step of a hand-over: stops reading, halts the transports, and replies with their
    /// queues.
    Suspend(oneshot::Sender<Vec<Arc<TransportQueue>>>),
    /// The second step of a hand-over, once the transports' threads have ended: records the lines
    /// that wait for a disk, and replies with each stream's backlog. The log thread does nothing
    /// after it.
    HandOver(oneshot::Sender<Vec<(PathBuf, Vec<u8>)>>),
    /// Closes every pipe and transport, because the daemon is exiting.
    Close(oneshot::Sender<()>),
}

impl LogCommand {
    /// Returns the command for an event. Without a `permit` the event is dropped, but the pipes of
    /// a worker that it announces must still be read.
    pub(in crate::logs) fn for_event(
        event: Arc<Event>,
        worker: Option<WorkerId>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Option<Self> {
        match permit {
            Some(permit) => Some(Self::Event { event, worker, permit }),
            None if is_launch(&event) => Some(Self::Resume { worker: worker?, pid: event.pid }),
            None => None,
        }
    }

    /// Returns the worker whose output so far must be read before the command is handled.
    pub(super) fn worker_to_catch_up(&self) -> Option<WorkerId> {
        match self {
            Self::Event { event, worker, .. } if !is_launch(event) => *worker,
            Self::Detach(worker) | Self::LastLines { worker, .. } => Some(*worker),
            _ => None,
        }
    }
}

/// Whether a worker's pipes are to be read from this event on.
pub(super) fn is_launch(event: &Event) -> bool {
    matches!(event.change, EventKind::Launched { .. } | EventKind::HookStarted { .. })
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

    /// Call this before receiving, so that a command that comes later wakes the thread again.
    pub(super) fn reset_waker(&self) {
        let _ = self.waker.read();
    }

    pub(super) fn try_receive(&self) -> Option<LogCommand> {
        self.receiver.try_recv().ok()
    }
}

pub(super) fn command_channel() -> io::Result<(LogCommandSender, LogCommandReceiver)> {
    let (sender, receiver) = mpsc::channel();
    let waker = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
    Ok((LogCommandSender { sender, waker: waker.clone() }, LogCommandReceiver { receiver, waker }))
}

#[cfg(test)]
mod tests {
    use pmr_engine::AppId;

    use super::*;

    #[test]
    fn a_dropped_launch_event_still_starts_the_reading_of_its_pipes() {
        let worker = WorkerId { app: AppId(1), serial: 2 };
        let without_permit = |change| {
            let event = Event { time: 0, app: "web".into(), id: Some(0), pid: Some(40), change };
            LogCommand::for_event(Arc::new(event), Some(worker), None)
        };

        let command = without_permit(EventKind::Launched { generation: 1 });
        assert!(matches!(command, Some(LogCommand::Resume { pid: Some(40), .. })));
        assert!(without_permit(EventKind::Online).is_none());
    }
}
