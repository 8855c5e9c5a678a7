//! The client side of the control socket, shared by the commands and the tools.
//!
//! This module connects to the daemon, starts the daemon when a command needs one, and sends
//! requests. It also prepares what a request needs: resolved targets and validated process files.

mod apps;
mod autostart;
mod connection;
mod control;
mod logs;
mod messages;
mod process_file;
mod targets;
mod version;

pub(crate) use apps::{
    ReportDetail, fetch_histories, filter_for_targets, find_apps, list_apps, list_rows,
};
pub(crate) use autostart::{
    DEV_HOME_PREFIX, DaemonLifetime, READY_MESSAGE, ensure_daemon, spawn_daemon,
    start_daemon_if_crashed,
};
pub(crate) use connection::{
    has_daemon_crashed, is_daemon_running, next_frame, no_daemon_error, ping, request_daemon_info,
    send_request, send_request_if_running, unexpected_reply_error,
};
pub(crate) use control::{send_control, send_control_and_wait, send_control_in_batches};
pub(crate) use logs::{LiveLogs, reload_logs, resolve_log_filter};
pub(crate) use messages::{forward_input, send_to_workers};
pub(crate) use process_file::{
    CallerPolicy, StagedSpecs, ValidatedApp, ValidatedFile, dependency_graph, load_options,
    load_process_file, validate_process_file, working_dir,
};
pub(crate) use targets::{AppList, resolve_apps, resolve_targets, resolve_targets_or_keep};
pub(crate) use version::{is_version_0_2, note_if_outdated, outdated_daemon_error};
