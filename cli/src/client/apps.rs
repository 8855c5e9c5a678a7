//! Queries the daemon for its apps and workers. Nothing here starts a daemon.

use pmr_core::logs::AppFilter;
use pmr_core::protocol::releases::AppHistory;
use pmr_core::protocol::report::{AppReport, WorkerRow};
use pmr_core::protocol::{DaemonInfo, Frame, Request};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::connection::{ping, request_one_frame, unexpected_reply_error};
use super::targets::AppList;
use super::version::check_daemon_knows;

/// What an [`AppReport`] includes besides the settings and the state of each slot.
#[derive(Clone, Copy)]
pub(crate) enum ReportDetail {
    /// Nothing more.
    Basic,
    /// Resource usage and connection counts. Both are slow: for usage the daemon may scan `/proc`
    /// and wait for a second sample, and for connections it reads every worker's descriptors.
    Connections,
    /// Resource usage, connection counts, and the usage samples of the last hour.
    History,
    /// The environment.
    Environment,
    /// Resource usage, connection counts and the environment.
    Full,
}

/// Returns the apps that `targets` name, or all apps if `targets` is empty.
///
/// Each target must be a name, a namespace, an id or `all`. An unknown target is an error.
pub(crate) fn list_apps(
    home: &Home,
    targets: Vec<String>,
    detail: ReportDetail,
) -> Result<Vec<AppReport>> {
    let with_usage =
        matches!(detail, ReportDetail::Connections | ReportDetail::History | ReportDetail::Full);
    let request = Request::List {
        targets: targets.clone(),
        with_env: matches!(detail, ReportDetail::Environment | ReportDetail::Full),
        with_usage,
        with_connections: with_usage,
        with_history: matches!(detail, ReportDetail::History),
        as_rows: false,
    };
    match request_one_frame(home, &request)? {
        Some(Frame::Apps(apps)) => Ok(apps),
        Some(_) => Err(unexpected_reply_error()),
        None => {
            check_targets_without_daemon(&targets)?;
            Ok(Vec::new())
        }
    }
}

/// Returns the rows of the worker table for `targets`, and the daemon's identity if one runs.
pub(crate) fn list_rows(
    home: &Home,
    targets: Vec<String>,
) -> Result<(Vec<WorkerRow>, Option<DaemonInfo>)> {
    let request = Request::List {
        targets: targets.clone(),
        with_env: false,
        with_usage: true,
        with_connections: false,
        with_history: false,
        as_rows: true,
    };
    match request_one_frame(home, &request)? {
        Some(Frame::Rows(rows, daemon)) => Ok((rows, Some(daemon))),
        // An older daemon ignores `as_rows`, and sends full reports.
        Some(Frame::Apps(apps)) => {
            let rows = apps.iter().flat_map(AppReport::rows).collect();
            Ok((rows, ping(home)?))
        }
        Some(_) => Err(unexpected_reply_error()),
        None => {
            check_targets_without_daemon(&targets)?;
            Ok((Vec::new(), None))
        }
    }
}

/// Returns the past generations of the apps that `targets` name, or of all apps.
pub(crate) fn fetch_histories(home: &Home, targets: Vec<String>) -> Result<Vec<AppHistory>> {
    check_daemon_knows(home, "`pmr history`")?;
    match request_one_frame(home, &Request::History { targets: targets.clone() })? {
        Some(Frame::History(histories)) => Ok(histories),
        Some(_) => Err(unexpected_reply_error()),
        None => {
            check_targets_without_daemon(&targets)?;
            Ok(Vec::new())
        }
    }
}

/// Fails as a daemon with no apps would: every target except `all` is unknown.
fn check_targets_without_daemon(targets: &[String]) -> Result<()> {
    match targets.iter().find(|target| *target != "all") {
        Some(unknown) => Err(Error::unknown_target(unknown)),
        None => Ok(()),
    }
}

/// Returns the apps that `target` names. An unknown target gives an empty list.
pub(crate) fn find_apps(home: &Home, target: &str) -> Result<Vec<AppReport>> {
    let error = match list_apps(home, vec![target.to_owned()], ReportDetail::Basic) {
        Ok(apps) => return Ok(apps),
        Err(error) => error,
    };
    // Errors cross the control socket without a kind, so the full list must tell which one this is.
    match AppList::fetch(home) {
        Ok(list) if !list.has_target(target) => Ok(Vec::new()),
        Ok(_) | Err(_) => Err(error),
    }
}

/// Returns the filter that selects the logs and events of `targets`.
///
/// An unknown target stays in the filter, because it can name a deleted app or a future one.
pub(crate) fn filter_for_targets(home: &Home, targets: &[String]) -> Result<AppFilter> {
    // An empty filter selects every app.
    let mut filter = AppFilter::default();
    if targets.iter().any(|target| target == "all") {
        return Ok(filter);
    }

    for target in targets {
        let apps = find_apps(home, target)?;
        if apps.is_empty() {
            filter.apps.push(target.clone());
            if let Ok(id) = target.parse() {
                filter.slots.push((None, id));
            }
        }
        for app in apps {
            let names_whole_app = app.name == *target || app.settings.namespace() == target;
            if names_whole_app {
                filter.apps.push(app.name);
            } else {
                for slot in &app.slots {
                    filter.slots.push((Some(app.name.clone()), slot.id));
                }
            }
        }
    }
    Ok(filter)
}
