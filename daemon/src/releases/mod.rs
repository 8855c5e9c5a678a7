//! What the daemon keeps of an app's generations, beyond the ones that run.
//!
//! | File | Job |
//! |---|---|
//! | [`history`] | One app's past generations, and the choice among them. Makes no system call |
//! | [`store`] | Reads and writes the histories, off the main thread |
//! | [`origin`] | Describes where a new generation comes from |
//! | [`prepare`] | Decides which spec and folder a generation has, and resolves its plan |

pub(crate) mod history;
mod origin;
mod prepare;
pub(crate) mod store;

pub(crate) use prepare::{PreparedGeneration, prepare};
pub(crate) use store::{HistoryStore, OutcomeRecord};
