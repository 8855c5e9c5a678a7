//! What the logs keep in the journal.
//!
//! The pipes are always there. What has been read from them and not delivered is there only after an
//! orderly hand-over: recording it as it passes would write every line twice.

use std::collections::BTreeMap;
use std::path::PathBuf;

use pmr_core::Result;
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_engine::WorkerLaunch;
use serde::{Deserialize, Serialize};

use super::file::Debt;
use super::pipe::Unfinished;
use super::transports::Unsent;
use crate::journal::{JournalReader, JournalRecord};
use crate::sys::fd_table::FdRef;

/// One pipe of one worker. It may outlast the worker.
#[derive(Serialize, Deserialize)]
pub(crate) struct Tap {
    pub(super) launch: WorkerLaunch,
    pub(super) pipe: FdRef,
    pub(super) unfinished: Unfinished,
}

/// `config.toml` as it was last read. The file may be half edited when a daemon dies.
#[derive(Serialize, Deserialize)]
pub(crate) struct Config(pub(super) Settings);

/// What changes rarely.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Standing {
    /// How many lines each app has lost.
    pub(super) losses: BTreeMap<String, u64>,
    /// A FIFO that was closed for a moment would lose its content, and its reader would see the end.
    pub(super) streams: Vec<FdRef>,
    #[serde(default)]
    pub(super) debts: BTreeMap<PathBuf, Debt>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Undelivered {
    pub(super) to_transports: Vec<Unsent>,
    pub(super) to_streams: Vec<(PathBuf, Vec<u8>)>,
}

impl JournalRecord for Tap {
    const KIND: &str = "tap";
}

impl JournalRecord for Config {
    const KIND: &str = "config";
}

impl JournalRecord for Standing {
    const KIND: &str = "logs";
}

impl JournalRecord for Undelivered {
    const KIND: &str = "undelivered";
}

pub(crate) struct RecoveredLogs {
    pub(super) config: Option<Config>,
    pub(super) undelivered: Undelivered,
    pub(super) standing: Standing,
}

impl RecoveredLogs {
    /// For a boot: a fault in `config.toml` must not keep every app down until someone looks.
    pub(crate) fn with_config_or_default(mut self, home: &Home) -> Self {
        self.config.get_or_insert_with(|| {
            Config(
                super::load_config(home)
                    .inspect_err(|error| tracing::error!("{error}"))
                    .unwrap_or_default(),
            )
        });
        self
    }
}

/// The records that name descriptors.
pub(crate) struct RecoveredPipes {
    /// By the keys that the hub knows them by.
    pub(super) pipes: BTreeMap<u64, Tap>,
    pub(super) streams: Vec<FdRef>,
}

pub(crate) fn take_records(pages: &mut JournalReader) -> Result<(RecoveredLogs, RecoveredPipes)> {
    let standing: Standing = pages.take_one()?.unwrap_or_default();
    let (config, undelivered) = (pages.take_one()?, pages.take_one()?.unwrap_or_default());
    let taps = RecoveredPipes { pipes: pages.take()?, streams: standing.streams.clone() };
    Ok((RecoveredLogs { config, undelivered, standing }, taps))
}
