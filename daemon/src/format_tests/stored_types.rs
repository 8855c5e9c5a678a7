//! The list of the daemon's stored types. No other file of the format tests names daemon code.

use std::collections::BTreeMap;
use std::fs::File;

use pmr_engine::{Generation, GenerationData};

use crate::format_check::{FormatCheck, Sample};
use crate::journal::{JournalRecord, ReadMode};
use crate::{
    keeper, keeper_link, logs, ports, process, releases, reporter, supervisor, triggers, worker,
};

pub(super) type AppHistoryFile = releases::store::HistoryFile;
pub(super) type KeeperHandOver = keeper::handoff::ExecHandoff;
pub(super) type KeeperMessage = keeper_link::DaemonMessage;
pub(super) type WorkerRoster = process::survivors::RunningWorkers;

/// Every type of journal record.
pub(super) const RECORD_TYPES: &[RecordType] = &[
    RecordType::of::<worker::node_ipc::IpcRecord>(),
    RecordType::of::<pmr_engine::App>(),
    RecordType::of::<pmr_engine::EngineRecord>(),
    RecordType::of::<pmr_engine::GenerationData>(),
    RecordType::of::<logs::error_lines::ErrorLinesRecord>(),
    RecordType::of::<logs::records::LogConfigRecord>(),
    RecordType::of::<logs::records::LogStateRecord>(),
    RecordType::of::<logs::records::PipeRecord>(),
    RecordType::of::<logs::records::UndeliveredRecord>(),
    RecordType::of::<logs::records::UnwrittenRecord>(),
    RecordType::of::<ports::PortsRecord>(),
    RecordType::of::<releases::OutcomeRecord>(),
    RecordType::of::<reporter::ReporterRecord>(),
    RecordType::of::<ports::intercept::InterceptRecord>(),
    RecordType::of::<process::TrackedTree>(),
    RecordType::of::<process::SeccompRecord>(),
    RecordType::of::<supervisor::commands::AnswerRecord>(),
    RecordType::of::<supervisor::recover::SupervisorRecord>(),
    RecordType::of::<supervisor::history::UsageRecord>(),
    RecordType::of::<worker::handle::WorkerRecord>(),
    RecordType::of::<triggers::NextRunRecord>(),
];

/// A record kind, and the function that checks a sample against the kind's Rust type.
pub(super) struct RecordType {
    pub(super) kind: &'static str,
    pub(super) round_trip: fn(&mut FormatCheck, &Sample),
}

impl RecordType {
    const fn of<R: JournalRecord>() -> Self {
        Self { kind: R::KIND, round_trip: FormatCheck::round_trip::<R> }
    }
}

/// Runs `read` with the given generation records in scope, as other records refer to them by serial.
pub(super) fn with_generations<'a>(samples: impl Iterator<Item = &'a Sample>, read: impl FnOnce()) {
    let mut generations = BTreeMap::new();
    for sample in samples {
        // An unreadable generation is reported by its own round trip.
        if let Ok(resolved) = serde_json::from_value::<GenerationData>(sample.json.clone()) {
            generations.insert(resolved.serial, Generation::from(resolved));
        }
    }
    Generation::deserialize_with_known(&mut generations, read);
}

/// Reads a whole journal in the way that the check before an update does. No descriptor is claimed.
pub(super) fn read_journal(file: &File) -> pmr_core::Result<()> {
    let recovered = supervisor::RecoveredState::read(file, ReadMode::Verify)?;
    pmr_core::Error::all(recovered.problems().iter().map(ToString::to_string).collect::<Vec<_>>())
}
