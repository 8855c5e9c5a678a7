//! The commands under way, and the answers that each has had so far.
//!
//! The answers are recorded together with the changes that they speak of. So a client that repeats
//! its request to the next daemon hears them again, and the command is carried out once.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use pmr_engine::{CommandAnswer, Ticket};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::UnboundedSender;

use crate::journal::{JournalRecord, Transaction};

/// How long the answers of the daemon before wait for their clients.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(crate) struct AnswerRecord(Ticket, CommandAnswer);

impl JournalRecord for AnswerRecord {
    const KIND: &str = "answer";
}

pub(super) struct Commands {
    known: HashMap<Ticket, Command>,
    last_key: u64,
    began: Instant,
}

#[derive(Default)]
struct Command {
    /// With their keys in the journal. There is at most one for each app, and one more.
    answers: Vec<(u64, CommandAnswer)>,
    client: Option<UnboundedSender<CommandAnswer>>,
    is_inherited: bool,
}

impl Command {
    fn is_over(&self) -> bool {
        match self.answers.first() {
            Some((_, CommandAnswer::Accepted { apps })) => self.answers.len() > apps.len(),
            first => first.is_some(),
        }
    }
}

impl Commands {
    pub(super) fn new(said: BTreeMap<u64, AnswerRecord>) -> Self {
        let (last_key, mut known) =
            (said.keys().last().copied().unwrap_or(0), HashMap::<_, Command>::new());
        for (key, AnswerRecord(ticket, answer)) in said {
            let command = known.entry(ticket).or_default();
            command.answers.push((key, answer));
            command.is_inherited = true;
        }
        Self { known, last_key, began: Instant::now() }
    }

    /// Has `client` hear every answer to `ticket`. Returns whether the command is a new one.
    pub(super) fn attach(
        &mut self,
        ticket: Ticket,
        client: Option<UnboundedSender<CommandAnswer>>,
    ) -> bool {
        let command = self.known.entry(ticket).or_default();
        for (client, (_, answer)) in client.iter().cycle().zip(&command.answers) {
            let _ = client.send(answer.clone());
        }
        (command.client, command.is_inherited) = (client, false);
        command.answers.is_empty()
    }

    pub(super) fn record(
        &mut self,
        ticket: Ticket,
        answer: &CommandAnswer,
        changes: &mut Transaction,
    ) {
        self.last_key += 1;
        changes.put(self.last_key, &AnswerRecord(ticket, answer.clone()));
        self.known.entry(ticket).or_default().answers.push((self.last_key, answer.clone()));
    }

    /// The client may have left. The command goes on all the same.
    pub(super) fn deliver(&self, ticket: Ticket, answer: CommandAnswer) {
        if let Some(Command { client: Some(client), .. }) = self.known.get(&ticket) {
            let _ = client.send(answer);
        }
    }

    pub(super) fn knows(&self, ticket: Ticket) -> bool {
        self.known.contains_key(&ticket)
    }

    /// All of them, once the command is over.
    pub(super) fn answers(&self, ticket: Ticket) -> Option<Vec<CommandAnswer>> {
        let command = self.known.get(&ticket).filter(|command| command.is_over())?;
        Some(command.answers.iter().map(|(_, answer)| answer.clone()).collect())
    }

    /// Forgets those that are over, and that nobody will ask about.
    pub(super) fn tidy(&mut self, changes: &mut Transaction) {
        let is_done_with = |_: &Ticket, command: &mut Command| {
            command.is_over()
                && command.client.as_ref().is_none_or(UnboundedSender::is_closed)
                && (!command.is_inherited || self.began.elapsed() > PATIENCE)
        };
        for (key, _) in self.known.extract_if(is_done_with).flat_map(|(_, command)| command.answers)
        {
            changes.remove::<AnswerRecord>(key);
        }
    }
}
