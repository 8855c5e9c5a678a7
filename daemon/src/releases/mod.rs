//! What the daemon keeps of an app's generations, beyond the ones that run.
//!
//! | File | Job |
//! |---|---|
//! | [`history`] | One app's past generations, and the choice among them. Makes no system call |
//! | [`store`] | Reads and writes the histories, off the main thread |
//! | [`origin`] | Describes where a new generation comes from |
//! | [`copies`] | Makes, checks and removes the frozen copies of `keep_releases` |
//! | [`pruning`] | Decides which of those copies to remove, and when |
//! | [`prepare`] | Decides which spec and folder a generation has, and resolves its plan |

mod copies;
pub(crate) mod history;
mod origin;
mod prepare;
mod pruning;
pub(crate) mod store;

pub(crate) use copies::CopyStore;
pub(crate) use prepare::{GenerationPreparer, PreparedGeneration};
pub(crate) use pruning::CopyPruner;
pub(crate) use store::{HistoryStore, OutcomeRecord};
