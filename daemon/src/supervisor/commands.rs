//! The commands in progress, and the answers that each has had so far.
//!
//! An answer is recorded in the same transaction as the change that it reports. A client that
//! repeats its request to the next daemon therefore gets the same answers, and the command runs once.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use pmr_core::Error;
use pmr_core::protocol::AppOutcome;
use pmr_engine::{CommandAnswer, Engine, Ticket};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::UnboundedSender;

use crate::journal::{JournalRecord, Transaction};

/// How long the previous daemon's answers are kept for a client that has not reconnected.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(60);

/// One answer to a command. Its key is a counter, which keeps the answers in order.
#[derive(Serialize, Deserialize)]
pub(crate) struct AnswerRecord(Ticket, CommandAnswer);

impl JournalRecord for AnswerRecord {
    const KIND: &str = "answer";
}

pub(super) struct PendingCommands {
    by_ticket: HashMap<Ticket, PendingCommand>,
    /// The journal key of the latest answer.
    last_key: u64,
    daemon_started: Instant,
}

#[derive(Default)]
struct PendingCommand {
    /// The answers by journal key: a refusal, or an acceptance and then one result for each app.
    answers: Vec<(u64, CommandAnswer)>,
    client: Option<UnboundedSender<CommandAnswer>>,
    /// Whether the command comes from the previous daemon, and its client has not reconnected yet.
    awaits_reconnect: bool,
}

impl PendingCommand {
    fn is_finished(&self) -> bool {
        match self.answers.first() {
            Some((_, CommandAnswer::Accepted { apps })) => self.answers.len() > apps.len(),
            Some(_) => true,
            None => false,
        }
    }

    fn unanswered_apps(&self) -> Vec<&String> {
        let mut apps = Vec::new();
        for (_, answer) in &self.answers {
            match answer {
                CommandAnswer::Accepted { apps: accepted } => apps.extend(accepted),
                CommandAnswer::Finished { outcome, .. } => apps.retain(|app| **app != outcome.app),
                CommandAnswer::Refused(_) => {}
            }
        }
        if self.is_finished() { Vec::new() } else { apps }
    }

    fn has_client(&self) -> bool {
        self.client.as_ref().is_some_and(|client| !client.is_closed())
    }
}

impl PendingCommands {
    pub(super) fn new(recovered: BTreeMap<u64, AnswerRecord>) -> Self {
        let last_key = recovered.keys().last().copied().unwrap_or(0);
        let mut by_ticket: HashMap<Ticket, PendingCommand> = HashMap::new();
        for (key, AnswerRecord(ticket, answer)) in recovered {
            let command = by_ticket.entry(ticket).or_default();
            command.answers.push((key, answer));
            command.awaits_reconnect = true;
        }
        Self { by_ticket, last_key, daemon_started: Instant::now() }
    }

    pub(super) fn contains(&self, ticket: Ticket) -> bool {
        self.by_ticket.contains_key(&ticket)
    }

    pub(super) fn has_answers(&self, ticket: Ticket) -> bool {
        self.by_ticket.get(&ticket).is_some_and(|command| !command.answers.is_empty())
    }

    /// Sends `client` the answers that `ticket` has had so far, and makes it receive the later ones.
    pub(super) fn attach(
        &mut self,
        ticket: Ticket,
        client: Option<UnboundedSender<CommandAnswer>>,
    ) {
        let command = self.by_ticket.entry(ticket).or_default();
        if let Some(client) = &client {
            for (_, answer) in &command.answers {
                let _ = client.send(answer.clone());
            }
        }
        command.client = client;
        command.awaits_reconnect = false;
    }

    pub(super) fn record(
        &mut self,
        ticket: Ticket,
        answer: &CommandAnswer,
        transaction: &mut Transaction,
    ) {
        self.last_key += 1;
        transaction.put(self.last_key, &AnswerRecord(ticket, answer.clone()));
        self.by_ticket.entry(ticket).or_default().answers.push((self.last_key, answer.clone()));
    }

    /// Sends an answer to the command's client. A command continues even if its client has left.
    pub(super) fn deliver(&self, ticket: Ticket, answer: CommandAnswer) {
        if let Some(PendingCommand { client: Some(client), .. }) = self.by_ticket.get(&ticket) {
            let _ = client.send(answer);
        }
    }

    /// Returns all of a command's answers, or `None` while it is unfinished.
    pub(super) fn final_answers(&self, ticket: Ticket) -> Option<Vec<CommandAnswer>> {
        let command = self.by_ticket.get(&ticket).filter(|command| command.is_finished())?;
        Some(command.answers.iter().map(|(_, answer)| answer.clone()).collect())
    }

    /// Fails each command for the apps that will never answer it, because a record was unreadable.
    pub(super) fn fail_lost_operations(&mut self, engine: &Engine, transaction: &mut Transaction) {
        let mut lost = Vec::new();
        for (&ticket, command) in &self.by_ticket {
            let working_apps = engine.apps_working_on(ticket);
            let unanswered = command.unanswered_apps();
            // An app that the command has renamed is working on it under its new name.
            let lost_count = unanswered.len().saturating_sub(working_apps.len());
            let lost_apps =
                unanswered.into_iter().filter(|app| !working_apps.contains(&app.as_str()));
            lost.extend(lost_apps.take(lost_count).map(|app| (ticket, app.clone())));
        }
        for (ticket, app) in lost {
            let error = Error::new(
                "the command was interrupted, as a record in the journal was unreadable",
            )
            .next("See `pmr list`, and run it again");
            let outcome = AppOutcome { app, error: Some(error), ..AppOutcome::default() };
            let answer = CommandAnswer::Finished { outcome, failed_worker: None };
            self.record(ticket, &answer, transaction);
        }
    }

    /// Forgets the finished commands that no client is going to ask about.
    pub(super) fn remove_finished(&mut self, transaction: &mut Transaction) {
        let can_reconnect = self.daemon_started.elapsed() <= RECONNECT_TIMEOUT;
        let removed = self.by_ticket.extract_if(|_, command| {
            let may_be_asked = command.has_client() || (command.awaits_reconnect && can_reconnect);
            command.is_finished() && !may_be_asked
        });
        for (key, _) in removed.flat_map(|(_, command)| command.answers) {
            transaction.remove::<AnswerRecord>(key);
        }
    }
}
