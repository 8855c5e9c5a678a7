//! The names and paths of version 0.2, so that programs written against that version still compile.
//!
//! pmr's own code uses nothing in here. This module is outside the crate's layers: it imports from
//! every module, and a module that exists in both versions re-exports its old names from here.

mod methods;
pub(crate) mod paths;
#[cfg(test)]
mod tests;

pub(crate) mod event {
    pub use crate::event::{
        EventKind as Change, ExitKind as Ending, ExitReason as Reason, WorkerExit as Exit,
    };
}

pub(crate) mod logs {
    pub use crate::logs::{
        BatchHeader as Origin, IndexRecord as Record, LineFormat as Form, LogArchive as Archive,
        LogBatch as Batch, LogIndex as Index, LogLevel as Level, LogManifest as Ledger,
        LogStream as Kind, TimelineQuery as Query, TimelineReader as History, WriterInfo as Writer,
    };
}

pub(crate) mod plan {
    pub use crate::plan::{
        HelperCommand as Errand, HelperRunner as RunErrand, LaunchCommand as Command,
        SocketPassing as HandOver, UserIdentity as Identity,
    };
}

pub(crate) mod protocol {
    pub use crate::logs::AppFilter as Interest;
    pub use crate::protocol::{
        AppOutcome as Outcome, ControlCommand as Control, ScaleAmount as Size,
        SpecPatch as Amendment, WorkerMessage as Message, WorkerResponse as Response,
    };
}

pub(crate) mod spec {
    pub use crate::spec::{
        AppNames as Names, CallerContext as Caller, DependencyGraph as Dependencies,
        ExecMode as Mode, FlagDef as Flag, IgnorePatterns as Patterns, PathList as Paths,
        ProbeAddress as Aim, RejectionPolicy as Rejections, ResourceLimit as Limit,
        SettingDef as Setting, Toggle as Switched, WatchPaths as Watch,
    };
}
