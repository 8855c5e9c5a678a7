//! The requests that other tasks send to the supervisor.

use std::path::PathBuf;
use std::sync::Arc;

use nix::unistd::Pid;
use pmr_core::event::{Event, EventKind};
use pmr_core::protocol::{ControlCommand, WorkerMessage, WorkerResponse};
use pmr_core::{Error, Result};
use pmr_engine::{AppId, CommandAnswer, LiveGenerations, Ticket};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::reports::{UnmeasuredApps, UnmeasuredRows};
use super::{LoopExit, Supervisor};
use crate::keeper::CandidateBinary;
use crate::logs::LogService;
use crate::process::{ProcScanner, UsageSampler};
use crate::releases::HistoryStore;
use crate::support::clock;
use crate::worker::WorkerResponder;

/// The parts of the supervisor that the control socket's tasks can use.
#[derive(Clone)]
pub(crate) struct SupervisorHandle {
    pub(crate) requests: mpsc::Sender<SupervisorRequest>,
    pub(crate) events: broadcast::WeakSender<Arc<Event>>,
    pub(crate) logs: LogService,
    pub(crate) scanner: ProcScanner,
    pub(crate) histories: HistoryStore,
    pub(crate) keeper_pid: Pid,
}

pub(crate) enum SupervisorRequest {
    /// Runs a command that changes apps. `answers` is bounded by the command: it gets one answer
    /// for the command as a whole, and then one for each app.
    Control {
        ticket: Ticket,
        command: ControlCommand,
        answers: mpsc::UnboundedSender<CommandAnswer>,
    },
    /// Reports on the targets in full.
    Report {
        targets: Vec<String>,
        with_env: bool,
        with_history: bool,
        reply: oneshot::Sender<Result<UnmeasuredApps>>,
    },
    /// Reports only what `pmr list` shows of the targets.
    Rows(Vec<String>, oneshot::Sender<Result<UnmeasuredRows>>),
    /// Reports which generations the targets have now.
    Generations(Vec<String>, oneshot::Sender<Result<Vec<LiveGenerations>>>),
    /// Sends a message to each of the targets' workers.
    Tell {
        targets: Vec<String>,
        message: WorkerMessage,
        reply: oneshot::Sender<Result<Vec<PendingResponse>>>,
    },
    /// Replies once the live list is saved, with any warnings for the user.
    Saved(oneshot::Sender<Vec<String>>),
    /// Updates to another binary. This daemon replies only if that fails. Otherwise the client's
    /// connection closes, and it repeats the request to the new daemon.
    Update { ticket: Ticket, binary: PathBuf, reply: oneshot::Sender<Result<()>> },
    /// Continues an `Update` whose binary has passed its check.
    HandOver { ticket: Ticket, binary: CandidateBinary, reply: oneshot::Sender<Result<()>> },
    /// Asks for the samplers of an app's workers that are in service.
    Samplers(AppId, oneshot::Sender<Vec<UsageSampler>>),
    /// The app with this name may have frozen copies that it does not need.
    PruneCopies(String),
    /// Emits an event about the app with this name, if there still is one.
    Emit(String, EventKind),
    /// The keeper has died.
    KeeperGone,
    /// Adds a sample to the usage history.
    Sample,
    /// Stops every app without draining, and exits.
    Kill,
}

/// A worker's response, and the channel on which its result will arrive. If the channel closes
/// instead, the response already holds the right error.
pub(crate) type PendingResponse =
    (WorkerResponse, oneshot::Receiver<Result<serde_json::Value, String>>);

impl Supervisor {
    /// Returns `Some` if the request ends the main loop.
    pub(super) fn handle_request(&mut self, request: SupervisorRequest) -> Option<LoopExit> {
        // Sending a reply fails only if the client has left, so those errors are ignored.
        match request {
            SupervisorRequest::Control { ticket, command, answers } => {
                self.submit(ticket, command, Some(answers));
            }
            SupervisorRequest::Report { targets, with_env, with_history, reply } => {
                let _ = reply.send(self.report_apps(&targets, with_env, with_history));
            }
            SupervisorRequest::Rows(targets, reply) => {
                let _ = reply.send(self.report_rows(&targets));
            }
            SupervisorRequest::Generations(targets, reply) => {
                let _ = reply.send(self.engine.live_generations(&targets));
            }
            SupervisorRequest::Tell { targets, message, reply } => {
                let _ = reply.send(self.send_to_workers(&targets, &message));
            }
            SupervisorRequest::Saved(reply) => self.app_list.when_saved(reply),
            SupervisorRequest::Update { ticket, binary, reply } => match self.check_can_update() {
                Ok(()) => self.begin_update(ticket, binary, reply),
                Err(error) => {
                    let _ = reply.send(Err(error));
                }
            },
            SupervisorRequest::HandOver { reply, .. } if self.engine.is_shutting_down() => {
                let _ = reply.send(Err(Error::shutting_down()));
            }
            SupervisorRequest::HandOver { ticket, binary, reply } => {
                // Dropping the sender would give the client an error. It must wait for the exit.
                std::mem::forget(reply);
                self.record.update = Some((ticket, None));
                return Some(LoopExit::Update(binary));
            }
            SupervisorRequest::KeeperGone => return self.handle_keeper_loss(),
            SupervisorRequest::Samplers(app, reply) => {
                let workers = self.engine.workers_in_service(app);
                let _ = reply.send(workers.filter_map(|id| self.workers.sampler(id)).collect());
            }
            SupervisorRequest::PruneCopies(app) => {
                self.copy_pruner.request(&app);
                self.prune_copies();
            }
            SupervisorRequest::Emit(app, change) => {
                if self.engine.find_by_name(&app).is_some() {
                    self.emit_for_app(app, change);
                }
            }
            SupervisorRequest::Sample => self.sample_usage(),
            SupervisorRequest::Kill => self.shut_down(false),
        }
        None
    }

    fn check_can_update(&self) -> Result<()> {
        if self.engine.is_shutting_down() {
            return Err(Error::shutting_down());
        }
        // The start-up commands of `pmr runtime` are in the keeper's memory, which `exec` discards.
        if !self.record.is_started && !self.role().saves_app_list() {
            return Err(
                Error::new("its apps are still starting").next("Try again once they are up")
            );
        }
        Ok(())
    }

    fn handle_keeper_loss(&mut self) -> Option<LoopExit> {
        if !self.role().saves_app_list() {
            // The keeper was the user's foreground command, and its apps end with it.
            self.shut_down(false);
            return None;
        }
        if self.services.journal.has_failed() {
            // No other daemon could take over, so this one carries on without a keeper.
            tracing::error!("the keeper has ended");
            return None;
        }
        Some(LoopExit::KeeperLost)
    }

    fn send_to_workers(
        &self,
        targets: &[String],
        message: &WorkerMessage,
    ) -> Result<Vec<PendingResponse>> {
        let mut pending = Vec::new();
        for (app, workers) in self.engine.report(targets, false, clock::now())? {
            for (slot, worker) in app.slots.iter().zip(workers) {
                let (responder, result): (WorkerResponder, _) = oneshot::channel();
                if let Some(worker) = worker.filter(|_| slot.pid.is_some()) {
                    self.workers.send_message(worker, message, responder);
                }
                let response = WorkerResponse {
                    app: app.name.clone(),
                    namespace: app.settings.namespace().to_owned(),
                    id: slot.id,
                    result: Err("it is not running".into()),
                };
                pending.push((response, result));
            }
        }
        Ok(pending)
    }
}
