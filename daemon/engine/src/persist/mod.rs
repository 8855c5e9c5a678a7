//! Saves the engine's state and brings it back, in two ways.
//!
//! - [`records`]: the whole state, for the journal. A new daemon takes over the running workers.
//! - [`saved_list`]: only the specs and which slots should run. Apps start anew after a reboot.

mod records;
mod saved_list;

pub use records::{EngineRecord, WorkerSummary};
