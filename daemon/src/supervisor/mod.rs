//! The task that owns the engine. It feeds the engine its inputs and carries out its effects.
//!
//! | File | Job |
//! |---|---|
//! | this one | The main loop |
//! | [`effects`] | Handles one input: records the changes, then carries out the effects |
//! | [`requests`], [`commands`], [`reports`] | What clients ask for, and the answers |
//! | [`lifecycle`] | Creates the supervisor, and closes it |
//! | [`startup`] | Starts without a previous daemon |
//! | [`recover`], [`takeover`] | Reads the previous daemon's journal, and takes over from it |
//! | [`hand_over`] | Hands over to the next daemon |

pub(crate) mod commands;
mod effects;
mod hand_over;
pub(crate) mod history;
mod lifecycle;
pub(crate) mod recover;
mod reports;
mod requests;
mod resolve;
mod signals;
mod startup;
mod takeover;

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use commands::PendingCommands;
use history::UsageHistory;
use pmr_core::Context;
use pmr_core::event::Event;
use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_engine::{AppId, CommandAnswer, Engine, Input, Ticket, Trigger, WorkerEvent, WorkerId};
pub(crate) use recover::RecoveredState;
use recover::SupervisorRecord;
pub use recover::verify_takeover;
pub(crate) use requests::{SupervisorHandle, SupervisorRequest};
use signals::{DaemonSignal, DaemonSignals};
use tokio::sync::{broadcast, mpsc};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::journal::Transaction;
use crate::keeper::{CandidateBinary, DaemonContext};
use crate::keeper_link::{DaemonMessage, HEARTBEAT_INTERVAL};
use crate::process::{ProcessEvent, TrackedTree};
use crate::releases::{CopyPruner, HistoryStore};
use crate::role::Role;
use crate::state_files::{AppListFile, DebouncedWriter, PidFiles};
use crate::support::clock::{self, sleep_until};
use crate::sys;
use crate::triggers::Triggers;
use crate::worker::{WorkerServices, Workers};

/// How long the file of running workers may lag behind. A worker that the file lacks can still be
/// found by its mark.
const RUNNING_WORKERS_DELAY: Duration = Duration::from_millis(250);
/// How long after the last answer to a command the daemon releases unused memory.
const TRIM_DELAY: Duration = Duration::from_secs(1);

/// Why the main loop has ended.
pub(crate) enum LoopExit {
    /// Every app has stopped.
    Shutdown,
    /// This binary has passed its check, and is to take over.
    Update(CandidateBinary),
    KeeperLost,
}

/// Owns the engine and the daemon's services, and runs the main loop.
pub(crate) struct Supervisor {
    home: Home,
    context: &'static DaemonContext,
    engine: Engine,
    record: SupervisorRecord,
    startup_commands: Vec<ControlCommand>,
    commands: PendingCommands,
    workers: Workers,
    services: Rc<WorkerServices>,
    triggers: Triggers,
    /// The task that measures each autoscaled app. Dropping a set cancels its task.
    cpu_watchers: HashMap<AppId, JoinSet<Option<()>>>,
    pid_files: PidFiles,
    app_list: AppListFile,
    running_workers: DebouncedWriter,
    history: UsageHistory,
    histories: HistoryStore,
    copy_pruner: CopyPruner,
    /// When to compact the journal and trim the heap.
    trim_at: Option<Instant>,
    events: broadcast::Sender<Arc<Event>>,
    request_sender: mpsc::Sender<SupervisorRequest>,
    requests: mpsc::Receiver<SupervisorRequest>,
    inputs: mpsc::Receiver<Input>,
    process_events: mpsc::Receiver<(WorkerId, ProcessEvent)>,
    signals: DaemonSignals,
}

enum InputOrRequest {
    Input(Input),
    Request(SupervisorRequest),
}

/// Picks at random when both are waiting, so that a flood of one kind cannot starve the other.
async fn next_input_or_request(
    inputs: &mut mpsc::Receiver<Input>,
    requests: &mut mpsc::Receiver<SupervisorRequest>,
) -> InputOrRequest {
    tokio::select! {
        Some(input) = inputs.recv() => InputOrRequest::Input(input),
        Some(request) = requests.recv() => InputOrRequest::Request(request),
    }
}

impl Supervisor {
    pub(crate) async fn run(&mut self) -> LoopExit {
        self.copy_pruner.remove_unfinished();
        let mut heartbeat_at = Instant::now();
        loop {
            // With thousands of tasks ready to run, the task that sends heartbeats waits too long.
            if heartbeat_at.elapsed() >= HEARTBEAT_INTERVAL {
                heartbeat_at = Instant::now();
                self.context.link.send_heartbeat();
            }
            self.advance_startup();
            self.stop_if_idle();
            if self.engine.is_finished() {
                return LoopExit::Shutdown;
            }

            let engine_deadline = self.engine.next_deadline().and_then(clock::instant);
            tokio::select! {
                // Signals and exits come first, so that the engine decides on up-to-date facts.
                biased;
                signal = self.signals.next() => self.handle_signal(signal),
                Some((worker, event)) = self.process_events.recv() => {
                    self.handle_process_event(worker, event);
                }
                () = sleep_until(engine_deadline) => self.handle_input(Input::DeadlineReached),
                finished = self.app_list.writer.next() => {
                    self.app_list.handle_writer_event(finished, &self.engine);
                }
                finished = self.running_workers.next() => {
                    if finished.is_none() {
                        self.write_running_workers();
                    }
                }
                () = sleep_until(self.trim_at) => self.trim_memory(),
                next = next_input_or_request(&mut self.inputs, &mut self.requests) => match next {
                    InputOrRequest::Input(input) => self.handle_input(input),
                    InputOrRequest::Request(request) => {
                        if let Some(exit) = self.handle_request(request) {
                            return exit;
                        }
                    }
                },
                // A watcher sends a file change as an input, and then its new state. This branch
                // is last so that the state is never recorded before the change.
                Some(watch_state) = self.triggers.next_watch_state() => {
                    self.record.watch_state = watch_state;
                    self.save_record();
                }
            }
        }
    }

    fn role(&self) -> Role {
        self.context.state.role
    }

    fn save_record(&self) {
        self.services.journal.put(0, &self.record);
    }

    fn trim_memory(&mut self) {
        self.trim_at = None;
        self.services.journal.compact_if_worthwhile();
        sys::trim_heap();
    }

    fn write_running_workers(&mut self) {
        let running = self
            .workers
            .running_workers(self.engine.last_serial(), self.record.unrestored_list_mtime);
        let home = self.home.clone();
        let keeper_fds = self.context.fds;
        self.running_workers.begin(move || {
            if keeper_fds.home_was_replaced(&home) {
                return Ok(());
            }
            running.store(&home).cannot("write the roster")
        });
    }

    fn handle_signal(&mut self, signal: DaemonSignal) {
        match signal {
            DaemonSignal::Child => self.services.processes.reap(),
            DaemonSignal::Interrupt | DaemonSignal::Terminate => {
                // A stop on request is a success, unless a failure had already begun the shutdown.
                if !self.engine.is_shutting_down() {
                    self.record.exit_code = 0;
                }
                let drain = signal == DaemonSignal::Terminate && self.role() != Role::Dev;
                self.shut_down(drain);
            }
            DaemonSignal::HangUp => {
                if matches!(self.role(), Role::Runtime { .. }) {
                    self.trigger_all(&Trigger::ReloadSignal);
                }
            }
            DaemonSignal::ReloadLogs => {
                let logs = self.services.logs.clone();
                tokio::task::spawn_local(async move {
                    if let Err(error) = logs.reload().await {
                        tracing::error!("{error}");
                    }
                });
            }
        }
    }

    fn handle_process_event(&mut self, worker: WorkerId, event: ProcessEvent) {
        if matches!(event, ProcessEvent::TreeExited) && self.workers.has_queue(worker) {
            self.handle_input(Input::Worker(worker, WorkerEvent::LeftQueue));
        }
        let Some(event) = self.workers.handle_process_event(worker, event) else { return };
        let is_gone = matches!(event, WorkerEvent::TreeExited);
        self.handle_input(Input::Worker(worker, event));
        if is_gone {
            self.services.journal.remove::<TrackedTree>(worker.serial);
        }
        self.running_workers.write_within(RUNNING_WORKERS_DELAY);
    }

    /// Gives `command` to the engine, unless it has had this ticket already. Either way, `client`
    /// gets every answer.
    fn submit(
        &mut self,
        ticket: Ticket,
        command: ControlCommand,
        client: Option<mpsc::UnboundedSender<CommandAnswer>>,
    ) {
        let mut transaction = Transaction::default();
        self.commands.remove_finished(&mut transaction);
        self.services.journal.commit(&transaction);

        let is_new = !self.commands.has_answers(ticket);
        self.commands.attach(ticket, client);
        if is_new {
            self.handle_input(Input::Command { ticket, command });
        }
    }

    fn trigger_all(&mut self, trigger: &Trigger) {
        for app in self.engine.app_ids(|_| true) {
            self.handle_input(Input::Trigger(app, trigger.clone()));
        }
    }

    /// Stops every app. With `drain`, workers first finish their connections.
    fn shut_down(&mut self, drain: bool) {
        self.context.link.send(&DaemonMessage::Stopping);
        self.save_record();
        self.app_list.freeze(&self.engine);
        self.handle_input(Input::Shutdown { drain });
    }

    /// Ends `pmr runtime` once none of its apps is going to run again.
    fn stop_if_idle(&mut self) {
        if matches!(self.role(), Role::Runtime { auto_exit: true, .. })
            && self.record.is_started
            && !self.engine.is_shutting_down()
            && let Some(exit_code) = self.engine.final_exit_code()
        {
            self.record.exit_code = self.record.exit_code.max(exit_code);
            self.shut_down(false);
        }
    }
}
