//! The log thread's loop. It takes one small step at a time, and runs the file jobs that a step has
//! queued before it takes the next.
//!
//! So a chunk is in its files before the next is read, and all state is in [`LogThread`] whenever a
//! job runs. If a job hangs, the [`StandbyThread`] can therefore continue the loop. The old thread
//! stays with its job, sends the result as a command, and ends.

use std::time::Duration;

use nix::sys::epoll::EpollEvent;
use pmr_core::event::EventKind;

use super::standby::StandbyThread;
use super::{LogThread, THREAD_NAME, WAKER_KEY};
use crate::logs::capture::command::LogCommand;
use crate::logs::capture::pipe::{PipeKey, PipeReadStatus};
use crate::logs::files::FileJobResult;

const MAX_EPOLL_EVENTS: usize = 64;
/// Enough reads of 64 KiB to empty a pipe of 1 MiB, the largest by default, and to see its end.
const MAX_CATCH_UP_READS: usize = 17;

pub(super) enum LoopStep {
    /// Takes the next command from the channel, until there is none.
    ReceiveCommand,
    HandleCommand(Box<LogCommand>),
    /// Reads once from a pipe that `epoll` has reported.
    Read(PipeKey),
    /// Reads what is in a pipe. The number of reads is limited, because the worker may keep writing.
    CatchUp {
        key: PipeKey,
        reads_left: usize,
        /// An ended worker's pipe is read even if its lines must be dropped. Otherwise an app that
        /// keeps restarting would use up the daemon's descriptors while its disk is stuck.
        has_ended: bool,
    },
    Maintain,
}

impl LogThread {
    pub(super) fn run(mut self: Box<Self>) {
        let commands = self.own_sender.clone();
        let mut standby = None;
        loop {
            let Some(job) = self.files.next_job() else {
                self.take_step();
                continue;
            };

            // If no thread can be started, the logs go on without one, and the next job tries again.
            if standby.is_none() {
                standby = StandbyThread::spawn(THREAD_NAME, Self::resume).ok();
            }
            let (result, state) = match &standby {
                Some(standby) => standby.cover(self, job.timeout, || job.run()),
                None => (job.run(), Some(self)),
            };
            let Some(state) = state else {
                return commands.send(LogCommand::JobFinished(result));
            };
            self = state;
            self.finish_job(result);
        }
    }

    /// Continues the loop on the standby thread.
    fn resume(mut self: Box<Self>) {
        self.watch_disks();
        self.run();
    }

    pub(super) fn finish_job(&mut self, result: FileJobResult) {
        let follow_up = self.files.finish_job(result);
        if let Some((app, message)) = follow_up.new_error {
            tracing::error!(app, "{message}");
            self.announce(app, EventKind::LogFault { cause: message });
        }
        // Dropped lines must be counted and marked in the file even if this daemon is killed now.
        if follow_up.must_record_state {
            self.record_state();
        }
        if follow_up.may_resume_pipes {
            self.resume_pipes();
        }
        if let Some(delay) = follow_up.maintenance_delay {
            self.maintenance.run_within(delay);
        }
    }

    fn take_step(&mut self) {
        match self.steps.pop_front() {
            None => self.wait_for_steps(),
            Some(LoopStep::ReceiveCommand) => {
                if let Some(command) = self.commands.try_receive() {
                    self.steps.push_front(LoopStep::ReceiveCommand);
                    self.begin_command(command);
                }
            }
            Some(LoopStep::HandleCommand(command)) => self.handle_command(*command),
            Some(LoopStep::Read(key)) => self.read_unless_blocked(key),
            Some(LoopStep::CatchUp { key, reads_left, has_ended }) => {
                let has_room =
                    self.pipes.get(key).is_some_and(|pipe| self.files.has_room(pipe.writer));
                if (has_room || has_ended)
                    && self.read_pipe(key) == PipeReadStatus::MayHaveMore
                    && reads_left > 1
                {
                    let reads_left = reads_left - 1;
                    self.steps.push_front(LoopStep::CatchUp { key, reads_left, has_ended });
                }
            }
            Some(LoopStep::Maintain) => {
                if self.maintenance.take_if_due() {
                    self.run_maintenance();
                }
            }
        }
    }

    fn wait_for_steps(&mut self) {
        let mut events = [EpollEvent::empty(); MAX_EPOLL_EVENTS];
        for event in self.pipes.wait(&mut events, self.maintenance.poll_timeout()) {
            if event.data() == WAKER_KEY {
                self.commands.reset_waker();
                self.steps.push_back(LoopStep::ReceiveCommand);
            } else {
                self.steps.push_back(LoopStep::Read(PipeKey(event.data())));
            }
        }
        self.steps.push_back(LoopStep::Maintain);
    }

    /// Handles a command, after reading the output that has to come before it.
    fn begin_command(&mut self, command: LogCommand) {
        let Some(worker) = command.worker_to_catch_up() else {
            return self.handle_command(command);
        };
        let has_ended = matches!(command, LogCommand::Detach(_));
        self.steps.push_front(LoopStep::HandleCommand(Box::new(command)));
        for key in PipeKey::both(worker).into_iter().rev() {
            let reads_left = MAX_CATCH_UP_READS;
            self.steps.push_front(LoopStep::CatchUp { key, reads_left, has_ended });
        }
    }

    /// A slow disk, or a slow reader of a stream, blocks only the workers that write there.
    fn read_unless_blocked(&mut self, key: PipeKey) {
        if self.pipes.get(key).is_some_and(|pipe| self.files.is_blocked(pipe.writer)) {
            self.pipes.pause(key);
        } else {
            self.read_pipe(key);
        }
    }

    pub(super) fn resume_pipes(&mut self) {
        self.pipes.resume_unless(|pipe| self.files.is_blocked(pipe.writer));
    }

    /// Takes the result of a job whose thread was replaced meanwhile.
    pub(super) fn finish_overdue_job(&mut self, result: FileJobResult) {
        self.finish_job(result);
        // Maintenance resumes the pipes, once the jobs that were waiting have run.
        self.maintenance.run_within(Duration::ZERO);
    }
}
