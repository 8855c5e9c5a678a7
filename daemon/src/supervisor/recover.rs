//! All that one daemon leaves to the next.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::time::SystemTime;

use pmr_core::{Context, Error, Result};
use pmr_engine::{App, AppId, Engine, EngineRecord, Ticket};
use serde::{Deserialize, Serialize};

use super::commands::AnswerRecord;
use super::history::UsageRecord;
use crate::journal::{JournalReader, JournalRecord};
use crate::triggers::{NextRunRecord, WatchState};
use crate::worker::RecoveredWorkers;
use crate::{keeper, logs};

/// The supervisor's own record.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SupervisorRecord {
    /// Which of the commands that a daemon begins with is under way.
    #[serde(rename = "opening")]
    pub(super) startup_index: usize,
    #[serde(rename = "is_open")]
    pub(super) is_started: bool,
    /// Whether the list on disk is ours. Until our first change it is that of the daemon before.
    pub(super) owns_list: bool,
    /// For the roster.
    #[serde(rename = "foreign_list")]
    pub(super) unrestored_list_mtime: Option<SystemTime>,
    pub(super) exit_code: u8,
    /// The latest update, and how it has ended.
    pub(super) update: Option<(Ticket, Option<Result<(), Error>>)>,
    /// Whether the daemon that wrote this has left in good order.
    pub(super) has_handed_over: bool,
    #[serde(default)]
    #[serde(rename = "watched")]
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

/// It is only data: no descriptor is claimed until a part of the daemon takes over its share.
pub(crate) struct RecoveredState {
    pub(super) reader: JournalReader,
    /// `None` if no engine has had an input yet.
    pub(super) engine: Option<Engine>,
    pub(super) record: SupervisorRecord,
    pub(super) answers: BTreeMap<u64, AnswerRecord>,
    pub(super) logs: logs::RecoveredLogs,
    pub(super) history: UsageRecord,
    pub(super) schedules: BTreeMap<u64, NextRunRecord>,
    pub(super) workers: RecoveredWorkers,
}

impl RecoveredState {
    pub(crate) fn read(journal: &File) -> Result<Self> {
        let mut pages = JournalReader::read(journal)?;
        let apps = pages.take()?.into_iter().map(|(id, app)| (AppId(id), app)).collect();
        let (logs, taps) = logs::take_records(&mut pages)?;
        let estate = Self {
            engine: pages.take_one()?.map(|head| Engine::from_records(head, apps)),
            record: pages.take_one()?.unwrap_or_default(),
            answers: pages.take()?,
            logs,
            history: pages.take_one()?.unwrap_or_default(),
            schedules: pages.take()?,
            workers: RecoveredWorkers::take(&mut pages, taps)?,
            reader: pages,
        };
        estate.reader.check_all_taken().map(|()| estate)
    }
}

/// Tries out whether this binary could take over from the daemon whose journal is on standard
/// input, and returns what to print if so.
pub fn verify_takeover() -> Result<&'static str> {
    let journal = std::io::stdin().as_fd().try_clone_to_owned().cannot("read the journal")?;
    keeper::verify_handoff()?;
    RecoveredState::read(&journal.into()).map(|_| keeper::VERIFY_OK)
}

#[cfg(test)]
mod tests {
    use pmr_core::protocol::report::SlotStatus::*;
    use pmr_engine::{Effect, Input, Now, Tick};

    use super::*;

    /// It was taken during a reload of `web`, with a second one waiting.
    #[test]
    fn a_hand_over_of_pmr_0_2_means_what_it_meant() {
        let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/journal-0.2.txt");
        let mut engine =
            RecoveredState::read(&File::open(sample).unwrap()).unwrap().engine.unwrap();
        let now = Now { tick: Tick(0), wall: 0 };
        let effects = engine.handle(Input::Resume, now);
        assert!(
            effects
                .iter()
                .all(|effect| matches!(effect, Effect::SetRouting(..) | Effect::SetGeneration(..)))
        );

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
