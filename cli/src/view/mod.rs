//! Formats the daemon's reports and events as text or JSON, and writes to stdout and stderr.
//!
//! Nothing in this module talks to the daemon.

pub(crate) mod chart;
mod check;
mod describe;
mod format;
mod history;
mod json;
mod list;
mod output;
mod progress;
mod redact;
mod releases;
mod sanitize;
mod table;
mod timeline;

pub(crate) use check::{check_report, format_changes, format_check_report};
pub(crate) use describe::format_worker_details;
pub(crate) use format::{
    format_bytes, format_duration, format_health, format_local_time, format_stall,
    format_time_until, format_uptime, now_millis,
};
pub(crate) use history::format_history;
pub(crate) use json::{worker_env, workers_json};
pub(crate) use list::{format_mini_list, format_multi_host_table, format_worker_table};
pub(crate) use output::{AnsiStyle, EarlyExit, Output, exit_when_stdout_closes, print_usage_error};
use pmr_core::protocol::report::{AppReport, SlotReport};
pub(crate) use progress::ProgressPrinter;
pub(crate) use redact::Redactor;
pub(crate) use releases::{
    format_generations, format_probation_state, print_release_states, rejected_release_warning,
};
pub(crate) use sanitize::{escape_controls, sanitize};
pub(crate) use table::format_table;
pub(crate) use timeline::{TimelinePrinter, split_stamp};

/// The report on one worker's slot, together with the report on its app.
pub(crate) type WorkerRef<'a> = (&'a AppReport, &'a SlotReport);

/// Returns the workers of all `apps`, sorted by id.
pub(crate) fn workers_by_id(apps: &[AppReport]) -> Vec<WorkerRef<'_>> {
    let mut workers = Vec::new();
    for app in apps {
        workers.extend(app.slots.iter().map(|slot| (app, slot)));
    }
    workers.sort_by_key(|(_, slot)| slot.id);
    workers
}
