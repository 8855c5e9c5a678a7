//! Reads the previous daemon's journal into plain data, and checks a journal before an update.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::time::SystemTime;

use pmr_core::{Context, Error, Result};
use pmr_engine::{App, AppId, Engine, EngineRecord, Ticket};
use serde::{Deserialize, Serialize};

use super::commands::AnswerRecord;
use super::history::UsageRecord;
use crate::journal::{JournalProblem, JournalReader, JournalRecord, ReadMode};
use crate::keeper::handoff::ExecHandoff;
use crate::keeper::{self, DaemonContext, StartReason};
use crate::logs::{self, RecoveredLogs};
use crate::process::survivors;
use crate::releases::OutcomeRecord;
use crate::triggers::{NextRunRecord, WatchState};
use crate::worker::RecoveredWorkers;

/// Seats and resolve requests have serials but no records of their own. If the engine's record is
/// lost, new serials start this far above the highest key in the journal, so that none is reused.
const LOST_SERIAL_MARGIN: u64 = 1 << 20;

/// The supervisor's state that is not part of the engine.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SupervisorRecord {
    /// The index of the start-up command that is running.
    #[serde(rename = "opening")]
    pub(super) startup_index: usize,
    /// Whether the start-up commands have finished.
    #[serde(rename = "is_open")]
    pub(super) is_started: bool,
    /// Whether the live list on disk describes this engine's apps. Until the first change to an
    /// app, the file is left as an earlier keeper's daemon wrote it.
    pub(super) owns_list: bool,
    /// The modification time of a live list that was found at start-up and not restored.
    #[serde(rename = "foreign_list")]
    pub(super) unrestored_list_mtime: Option<SystemTime>,
    /// The code that the keeper will exit with.
    pub(super) exit_code: u8,
    /// The ticket of the latest update, and its result once that is known.
    pub(super) update: Option<(Ticket, Option<Result<(), Error>>)>,
    /// Whether the daemon that wrote this record has handed over, as opposed to crashing.
    pub(super) has_handed_over: bool,
    #[serde(default, rename = "watched")]
    pub(super) watch_state: WatchState,
}

impl JournalRecord for SupervisorRecord {
    const KIND: &str = "supervisor";
}

impl JournalRecord for EngineRecord {
    const KIND: &str = "engine";
}

impl JournalRecord for App {
    const KIND: &str = "app";
}

/// Everything in the journal. Reading it claims no descriptor and has no effect on any worker.
pub(crate) struct RecoveredState {
    pub(super) reader: JournalReader,
    /// `None` if no earlier daemon of this keeper has recorded an engine.
    pub(super) engine: Option<Engine>,
    pub(super) record: SupervisorRecord,
    pub(super) answers: BTreeMap<u64, AnswerRecord>,
    pub(super) logs: RecoveredLogs,
    pub(super) history: UsageRecord,
    pub(super) schedules: BTreeMap<u64, NextRunRecord>,
    pub(super) takeover: Takeover,
}

/// The part of the journal that is needed once the supervisor's services run.
pub(crate) struct Takeover {
    pub(super) workers: RecoveredWorkers,
    pub(super) outcomes: BTreeMap<u64, OutcomeRecord>,
    pub(super) problems: Vec<JournalProblem>,
}

impl RecoveredState {
    /// Reads the keeper's journal for a daemon that is starting.
    ///
    /// The first daemon after an update fails on any problem, because the keeper then goes back to
    /// the old binary and nothing is lost. Any other daemon carries on with what it can read.
    pub(crate) fn for_takeover(context: &DaemonContext) -> Result<Self> {
        let recovered = Self::read(&context.fds.journal, ReadMode::TakeOver)?;
        if context.state.start_reason == StartReason::Update
            && let Some(problem) = recovered.problems().first()
        {
            return Err(Error::new(problem.to_string()));
        }
        if let Some(engine) = &recovered.engine {
            // This comes before any descriptor is closed. A worker that was launched and not recorded
            // would otherwise run on without its seccomp listener, and see its calls fail.
            let prefix = context.state.mark_prefix;
            let workers = recovered.takeover.workers.unrecorded_marks(engine, prefix);
            survivors::kill_unsupervised(prefix, workers);
        }
        Ok(recovered)
    }

    pub(crate) fn read(journal: &File, mode: ReadMode) -> Result<Self> {
        let mut reader = JournalReader::read(journal, mode)?;
        let apps: BTreeMap<AppId, App> =
            reader.take().into_iter().map(|(id, app)| (AppId(id), app)).collect();
        let engine_record: Option<EngineRecord> = reader.take_one();
        let record: Option<SupervisorRecord> = reader.take_one();
        let answers = reader.take();
        let history = reader.take_one().unwrap_or_default();
        let schedules = reader.take();
        let outcomes = reader.take();
        let (logs, pipes) = logs::take_records(&mut reader);
        let workers = RecoveredWorkers::take(&mut reader, pipes);
        let problems = reader.take_problems();

        let engine = match engine_record {
            Some(engine_record) => Some(Engine::from_records(engine_record, apps)),
            None if problems.is_empty() => None,
            None => Some(Engine::from_apps(apps, reader.max_key() + LOST_SERIAL_MARGIN)),
        };
        let record = match (record, &engine) {
            (Some(record), _) => record,
            // The supervisor's record is lost. Treat start-up as finished, because repeating its
            // commands would restart their apps.
            (None, Some(engine)) => SupervisorRecord {
                is_started: true,
                owns_list: !engine.saved_apps().is_empty(),
                ..SupervisorRecord::default()
            },
            (None, None) => SupervisorRecord::default(),
        };
        let takeover = Takeover { workers, outcomes, problems };
        Ok(Self { reader, engine, record, answers, logs, history, schedules, takeover })
    }

    pub(crate) fn problems(&self) -> &[JournalProblem] {
        &self.takeover.problems
    }
}

/// Checks that this binary could take over without losing anything, and returns what to print if so.
///
/// The journal is read from standard input, and the keeper's hand-over from the environment.
pub fn verify_takeover() -> Result<&'static str> {
    let journal = std::io::stdin().as_fd().try_clone_to_owned().cannot("read the journal")?;
    let keeper_state = ExecHandoff::verify()?;
    let recovered = RecoveredState::read(&journal.into(), ReadMode::Verify)?;

    for problem in recovered.problems() {
        let is_acceptable = match problem {
            // A bad record may be the very reason why no daemon of the old binary can start.
            JournalProblem::DamagedLine { .. } | JournalProblem::Unreadable { .. } => {
                keeper_state.is_updating_without_daemon()
            }
            JournalProblem::UnknownKind(_) | JournalProblem::DroppedField(_) => false,
        };
        if !is_acceptable {
            return Err(Error::new(problem.to_string()));
        }
    }
    Ok(keeper::VERIFY_OK)
}

#[cfg(test)]
mod tests {
    use pmr_core::protocol::report::SlotStatus::*;
    use pmr_engine::{Effect, Input, Now, Tick};

    use super::*;

    /// The sample was taken during a reload of `web`, with a second one waiting.
    #[test]
    fn a_journal_of_pmr_0_2_gives_the_same_apps_and_workers() {
        let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/journal-0.2.txt");
        let recovered =
            RecoveredState::read(&File::open(sample).unwrap(), ReadMode::Verify).unwrap();
        assert_eq!(recovered.takeover.problems, []);
        let mut engine = recovered.engine.unwrap();
        let now = Now { tick: Tick(0), wall: 0 };
        let effects = engine.handle(Input::Resume, now);
        assert!(effects.iter().all(|effect| matches!(
            effect,
            Effect::SetRouting(..) | Effect::SetGeneration(..) | Effect::WatchLoading(_)
        )));

        let apps = Vec::from_iter(engine.report(&[], false, now).unwrap());
        let found =
            apps.iter().map(|(app, _)| (app.name.as_str(), app.slots[0].status, app.slots[0].pid));
        let expected = [
            ("web", Online, Some(11431)),
            ("api", Online, Some(11439)),
            ("activated", Online, Some(11443)),
            ("ipc", Online, Some(11448)),
            ("notifies", Launching, Some(11457)),
            ("crashes", WaitingRestart, None),
        ];
        assert_eq!(Vec::from_iter(found), expected);
        assert_eq!(engine.worker_summaries().len(), 6);
    }
}
