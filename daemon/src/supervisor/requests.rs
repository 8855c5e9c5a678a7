//! What other tasks can ask of the supervisor, and how it answers.

use std::path::PathBuf;
use std::sync::Arc;

use nix::unistd::Pid;
use pmr_core::event::Event;
use pmr_core::protocol::{ControlCommand, WorkerMessage, WorkerResponse};
use pmr_core::{Error, Result};
use pmr_engine::{AppId, CommandAnswer, Ticket};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::reports::{Rows, Snapshot};
use super::{LoopExit, Supervisor};
use crate::keeper::CandidateBinary;
use crate::logs::LogService;
use crate::process::{ProcScanner, UsageSampler};
use crate::support::clock;
use crate::worker::Responder;

/// What the control socket needs of the supervisor.
#[derive(Clone)]
pub(crate) struct SupervisorHandle {
    pub(crate) requests: mpsc::Sender<SupervisorRequest>,
    pub(crate) events: broadcast::WeakSender<Arc<Event>>,
    pub(crate) logs: LogService,
    pub(crate) scanner: ProcScanner,
    pub(crate) keeper_pid: Pid,
}

pub(crate) enum SupervisorRequest {
    /// The channel holds at most one answer for each app, and one more.
    Control {
        ticket: Ticket,
        command: ControlCommand,
        answers: mpsc::UnboundedSender<CommandAnswer>,
    },
    Report {
        targets: Vec<String>,
        with_env: bool,
        with_history: bool,
        reply: oneshot::Sender<Result<Snapshot>>,
    },
    Rows(Vec<String>, oneshot::Sender<Result<Rows>>),
    /// The reply has, for each worker, a response whose result is yet to come.
    Tell {
        targets: Vec<String>,
        message: WorkerMessage,
        reply: oneshot::Sender<Result<Vec<Awaited>>>,
    },
    /// The reply comes when the live list is saved, with anything that the user should know.
    Saved(oneshot::Sender<Vec<String>>),
    /// This daemon replies only if the update fails. Else the call is made again, to its successor.
    Update {
        ticket: Ticket,
        binary: PathBuf,
        reply: oneshot::Sender<Result<()>>,
    },
    /// The same, once the binary has passed its rehearsal.
    HandOver {
        ticket: Ticket,
        heir: CandidateBinary,
        reply: oneshot::Sender<Result<()>>,
    },
    /// Of the app's workers in service.
    Gauges(AppId, oneshot::Sender<Vec<UsageSampler>>),
    KeeperGone,
    /// The history is due for its next samples.
    Sample,
    Kill,
}

pub(crate) type Awaited = (WorkerResponse, oneshot::Receiver<Result<serde_json::Value, String>>);

impl Supervisor {
    pub(super) fn take_call(&mut self, call: SupervisorRequest) -> Option<LoopExit> {
        match call {
            SupervisorRequest::Control { ticket, command, answers } => {
                self.submit(ticket, command, Some(answers))
            }
            SupervisorRequest::Report { targets, with_env, with_history, reply } => {
                drop(reply.send(self.snapshot(&targets, with_env, with_history)))
            }
            SupervisorRequest::Rows(targets, reply) => drop(reply.send(self.rows(&targets))),
            SupervisorRequest::Tell { targets, message, reply } => {
                drop(reply.send(self.tell(&targets, &message)))
            }
            SupervisorRequest::Saved(reply) => self.app_list.when_saved(reply),
            SupervisorRequest::Update { reply, .. } | SupervisorRequest::HandOver { reply, .. }
                if self.engine.is_shutting_down() =>
            {
                let _ = reply.send(Err(Error::shutting_down()));
            }
            // The apps that are yet to start are known to this binary's keeper alone.
            SupervisorRequest::Update { reply, .. }
                if !self.record.is_started && !self.role().saves_app_list() =>
            {
                let _ = reply
                    .send(Err(Error::new("its apps are still starting")
                        .next("Try again once they are up")));
            }
            SupervisorRequest::Update { ticket, binary, reply } => {
                self.rehearse(ticket, binary, reply)
            }
            SupervisorRequest::HandOver { ticket, heir, reply } => {
                // The client must hear nothing until its connection ends.
                std::mem::forget(reply);
                self.record.update = Some((ticket, None));
                return Some(LoopExit::Update(heir));
            }
            // Apps that run in the foreground end with the command that runs them.
            SupervisorRequest::KeeperGone if !self.role().saves_app_list() => self.shut_down(false),
            SupervisorRequest::KeeperGone if self.services.journal.has_failed() => {
                tracing::error!("the keeper has ended")
            }
            SupervisorRequest::KeeperGone => return Some(LoopExit::KeeperLost),
            SupervisorRequest::Gauges(app, reply) => {
                let _ = reply.send(
                    self.engine
                        .workers_in_service(app)
                        .filter_map(|it| self.workers.sampler(it))
                        .collect(),
                );
            }
            SupervisorRequest::Sample => self.sample(),
            SupervisorRequest::Kill => self.shut_down(false),
        }
        None
    }

    fn tell(&self, targets: &[String], message: &WorkerMessage) -> Result<Vec<Awaited>> {
        let mut awaited = Vec::new();
        for (app, workers) in self.engine.report(targets, false, clock::now())? {
            for (slot, worker) in app.slots.iter().zip(workers) {
                let (responder, result): (Responder, _) = oneshot::channel();
                if let Some(worker) = worker.filter(|_| slot.pid.is_some()) {
                    self.workers.send_message(worker, message, responder);
                }
                let (name, namespace) = (app.name.clone(), app.settings.namespace().to_owned());
                awaited.push((
                    WorkerResponse {
                        app: name,
                        namespace,
                        id: slot.id,
                        result: Err("it is not running".into()),
                    },
                    result,
                ));
            }
        }
        Ok(awaited)
    }
}
