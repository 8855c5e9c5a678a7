//! The list of the daemon's stored types. No other file of the format tests names daemon code.

use std::collections::BTreeMap;
use std::fs::File;

use crate::format_check::{FormatCheck, Sample};
use crate::journal::Record;
use crate::{keeper, keeper_link, logs, ports, process, reporter, supervisor, triggers, worker};
use pmr_engine::{Generation, Resolved};

pub(super) type KeeperHandOver = keeper::handoff::Will;
pub(super) type KeeperMessage = keeper_link::Word;
pub(super) type WorkerRoster = process::survivors::Roster;

/// Every type of journal record.
pub(super) const RECORD_TYPES: &[RecordType] = &[
    RecordType::of::<worker::node_ipc::Talk>(),
    RecordType::of::<pmr_engine::App>(),
    RecordType::of::<pmr_engine::Head>(),
    RecordType::of::<pmr_engine::Resolved>(),
    RecordType::of::<logs::records::Config>(),
    RecordType::of::<logs::records::Standing>(),
    RecordType::of::<logs::records::Tap>(),
    RecordType::of::<logs::records::Undelivered>(),
    RecordType::of::<ports::PortsRecord>(),
    RecordType::of::<reporter::ReporterRecord>(),
    RecordType::of::<ports::intercept::Dealings>(),
    RecordType::of::<process::Family>(),
    RecordType::of::<process::Filter>(),
    RecordType::of::<supervisor::commands::Said>(),
    RecordType::of::<supervisor::recover::Memo>(),
    RecordType::of::<supervisor::history::Past>(),
    RecordType::of::<worker::handle::Outfit>(),
    RecordType::of::<triggers::Due>(),
];

/// A record kind, and the function that checks a sample against the kind's Rust type.
pub(super) struct RecordType {
    pub(super) kind: &'static str,
    pub(super) round_trip: fn(&mut FormatCheck, &Sample),
}

impl RecordType {
    const fn of<R: Record>() -> Self {
        Self { kind: R::KIND, round_trip: FormatCheck::round_trip::<R> }
    }
}

/// Runs `read` with the given generation records in scope, as other records refer to them by serial.
pub(super) fn with_generations<'a>(samples: impl Iterator<Item = &'a Sample>, read: impl FnOnce()) {
    let mut generations = BTreeMap::new();
    for sample in samples {
        // An unreadable generation is reported by its own round trip.
        if let Ok(resolved) = serde_json::from_value::<Resolved>(sample.json.clone()) {
            generations.insert(resolved.serial, Generation::from(resolved));
        }
    }
    Generation::among(&mut generations, read);
}

/// Reads a whole journal in the way that a starting daemon does. No descriptor is claimed.
pub(super) fn read_journal(file: &File) -> pmr_core::Result<()> {
    supervisor::Estate::read(file).map(drop)
}
