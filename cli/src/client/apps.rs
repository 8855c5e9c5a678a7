//! Queries the daemon for its apps and workers. Nothing here starts a daemon.

use pmr_core::logs::AppFilter;
use pmr_core::protocol::report::{AppReport, WorkerRow};
use pmr_core::protocol::{DaemonInfo, Frame, Request};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::connection::{ping, request_one_frame, unexpected_reply_error};

#[derive(Clone, Copy)]
pub(crate) enum ReportDetail {
    Basic,
    /// With usage, which may scan the machine's processes and wait for a second sample, and with
    /// connections, which take a look into every worker's descriptors.
    Connections,
    /// With usage, connections and the last hour.
    History,
    Environment,
    /// With usage, connections and the environment.
    Full,
}

pub(crate) fn list_apps(
    home: &Home,
    targets: Vec<String>,
    detail: ReportDetail,
) -> Result<Vec<AppReport>> {
    let with_connections =
        matches!(detail, ReportDetail::Connections | ReportDetail::History | ReportDetail::Full);
    let request = Request::List {
        targets: targets.clone(),
        with_env: matches!(detail, ReportDetail::Environment | ReportDetail::Full),
        with_usage: with_connections,
        with_connections,
        with_history: matches!(detail, ReportDetail::History),
        as_rows: false,
    };
    match request_one_frame(home, &request)? {
        None => match_nothing(&targets).map(|()| Vec::new()),
        Some(Frame::Apps(apps)) => Ok(apps),
        Some(_) => Err(unexpected_reply_error()),
    }
}

/// What the table of workers shows, and the daemon that says so, if one runs.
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
        None => match_nothing(&targets).map(|()| (Vec::new(), None)),
        Some(Frame::Rows(rows, info)) => Ok((rows, Some(info))),
        Some(Frame::Apps(apps)) => {
            Ok((apps.iter().flat_map(AppReport::rows).collect(), ping(home)?))
        }
        Some(_) => Err(unexpected_reply_error()),
    }
}

/// What a daemon with no apps would make of `targets`.
fn match_nothing(targets: &[String]) -> Result<()> {
    let unknown = targets.iter().find(|target| *target != "all");
    unknown.map_or(Ok(()), |target| Err(Error::unknown_target(target)))
}

/// The apps that `target` names, and none if it is unknown.
pub(crate) fn find_apps(home: &Home, target: &str) -> Result<Vec<AppReport>> {
    match list_apps(home, vec![target.to_owned()], ReportDetail::Basic) {
        Err(error) if error == Error::unknown_target(target) => Ok(Vec::new()),
        found => found,
    }
}

pub(super) fn is_known_target(home: &Home, target: &str) -> Result<bool> {
    Ok(!find_apps(home, target)?.is_empty())
}

/// What `targets` stand for. One that is not in the list may name an app to come, or one that was.
pub(crate) fn subscription_for(home: &Home, targets: &[String]) -> Result<AppFilter> {
    let mut interest = AppFilter::default();
    for target in targets.iter().filter(|_| targets.iter().all(|target| target != "all")) {
        let apps = find_apps(home, target)?;
        if apps.is_empty() {
            interest.apps.push(target.clone());
            interest.slots.extend(target.parse().ok().map(|id| (None, id)));
        }
        for app in apps {
            if app.name == *target || app.settings.namespace() == target {
                interest.apps.push(app.name);
            } else {
                interest
                    .slots
                    .extend(app.slots.iter().map(|slot| (Some(app.name.clone()), slot.id)));
            }
        }
    }
    Ok(interest)
}
