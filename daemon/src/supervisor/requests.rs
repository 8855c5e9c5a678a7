//! What other tasks can ask of the supervisor, and how it answers.

use std::path::PathBuf;
use std::sync::Arc;

use nix::unistd::Pid;
use pmr_core::event::Event;
use pmr_core::protocol::{Control, Message, Response};
use pmr_core::{Error, Result};
use pmr_engine::{Answer, AppId, Ticket};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::reports::{Rows, Snapshot};
use super::{Leave, Supervisor};
use crate::keeper::Heir;
use crate::logs::Logs;
use crate::process::{Census, Gauge};
use crate::support::clock;
use crate::worker::Responder;

/// What the control socket needs of the supervisor.
#[derive(Clone)]
pub(crate) struct Handle {
    pub(crate) calls: mpsc::Sender<Call>,
    pub(crate) events: broadcast::WeakSender<Arc<Event>>,
    pub(crate) logs: Logs,
    pub(crate) census: Census,
    pub(crate) keeper: Pid,
}

pub(crate) enum Call {
    /// The channel holds at most one answer for each app, and one more.
    Control {
        ticket: Ticket,
        command: Control,
        answers: mpsc::UnboundedSender<Answer>,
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
        message: Message,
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
        heir: Heir,
        reply: oneshot::Sender<Result<()>>,
    },
    /// Of the app's workers in service.
    Gauges(AppId, oneshot::Sender<Vec<Gauge>>),
    KeeperGone,
    /// The history is due for its next samples.
    Sample,
    Kill,
}

pub(crate) type Awaited = (Response, oneshot::Receiver<Result<serde_json::Value, String>>);

impl Supervisor {
    pub(super) fn take_call(&mut self, call: Call) -> Option<Leave> {
        match call {
            Call::Control { ticket, command, answers } => {
                self.submit(ticket, command, Some(answers))
            }
            Call::Report { targets, with_env, with_history, reply } => {
                drop(reply.send(self.snapshot(&targets, with_env, with_history)))
            }
            Call::Rows(targets, reply) => drop(reply.send(self.rows(&targets))),
            Call::Tell { targets, message, reply } => {
                drop(reply.send(self.tell(&targets, &message)))
            }
            Call::Saved(reply) => self.live_list.when_saved(reply),
            Call::Update { reply, .. } | Call::HandOver { reply, .. }
                if self.engine.is_shutting_down() =>
            {
                let _ = reply.send(Err(Error::shutting_down()));
            }
            // The apps that are yet to start are known to this binary's keeper alone.
            Call::Update { reply, .. } if !self.memo.is_open && !self.role().keeps_list() => {
                let _ = reply
                    .send(Err(Error::new("its apps are still starting")
                        .next("Try again once they are up")));
            }
            Call::Update { ticket, binary, reply } => self.rehearse(ticket, binary, reply),
            Call::HandOver { ticket, heir, reply } => {
                // The client must hear nothing until its connection ends.
                std::mem::forget(reply);
                self.memo.update = Some((ticket, None));
                return Some(Leave::ForBinary(heir));
            }
            // Apps that run in the foreground end with the command that runs them.
            Call::KeeperGone if !self.role().keeps_list() => self.shut_down(false),
            Call::KeeperGone if self.services.journal.is_spoiled() => {
                tracing::error!("the keeper has ended")
            }
            Call::KeeperGone => return Some(Leave::ToBecomeKeeper),
            Call::Gauges(app, reply) => {
                let _ = reply.send(
                    self.engine
                        .workers_in_service(app)
                        .filter_map(|it| self.workers.gauge(it))
                        .collect(),
                );
            }
            Call::Sample => self.sample(),
            Call::Kill => self.shut_down(false),
        }
        None
    }

    fn tell(&self, targets: &[String], message: &Message) -> Result<Vec<Awaited>> {
        let mut awaited = Vec::new();
        for (app, workers) in self.engine.report(targets, false, clock::now())? {
            for (slot, worker) in app.slots.iter().zip(workers) {
                let (responder, result): (Responder, _) = oneshot::channel();
                if let Some(worker) = worker.filter(|_| slot.pid.is_some()) {
                    self.workers.tell(worker, message, responder);
                }
                let (name, namespace) = (app.name.clone(), app.settings.namespace().to_owned());
                awaited.push((
                    Response {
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
