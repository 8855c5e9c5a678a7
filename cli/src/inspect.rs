//! Commands that only look. None of them starts the daemon.

use pmr_core::home::Home;
use pmr_core::protocol::{DaemonInfo, Frame, Interest, Request};
use pmr_core::report::{AppReport, Health, Row, SlotReport, Status};
use pmr_core::{Error, Result};
use serde_json::json;

use crate::args::ListOptions;
use crate::output::{Halt, Output};
use crate::view::Secrets;
use crate::{daemon, targets, update, view};

#[derive(Clone, Copy)]
pub(crate) enum Detail {
    Bare,
    /// With usage, which may scan the machine's processes and wait for a second sample, and with
    /// connections, which take a look into every worker's descriptors.
    Connections,
    /// With usage, connections and the last hour.
    History,
    Environment,
    /// With usage, connections and the environment.
    Everything,
}

pub(crate) fn apps(home: &Home, targets: Vec<String>, detail: Detail) -> Result<Vec<AppReport>> {
    let with_connections =
        matches!(detail, Detail::Connections | Detail::History | Detail::Everything);
    let request = Request::List {
        targets: targets.clone(),
        with_env: matches!(detail, Detail::Environment | Detail::Everything),
        with_usage: with_connections,
        with_connections,
        with_history: matches!(detail, Detail::History),
        as_rows: false,
    };
    match daemon::ask_once(home, &request)? {
        None => match_nothing(&targets).map(|()| Vec::new()),
        Some(Frame::Apps(apps)) => Ok(apps),
        Some(_) => Err(daemon::out_of_turn()),
    }
}

/// What the table of workers shows, and the daemon that says so, if one runs.
pub(crate) fn rows(home: &Home, targets: Vec<String>) -> Result<(Vec<Row>, Option<DaemonInfo>)> {
    let request = Request::List {
        targets: targets.clone(),
        with_env: false,
        with_usage: true,
        with_connections: false,
        with_history: false,
        as_rows: true,
    };
    match daemon::ask_once(home, &request)? {
        None => match_nothing(&targets).map(|()| (Vec::new(), None)),
        Some(Frame::Rows(rows, info)) => Ok((rows, Some(info))),
        Some(Frame::Apps(apps)) => {
            Ok((apps.iter().flat_map(AppReport::rows).collect(), daemon::ping(home)?))
        }
        Some(_) => Err(daemon::out_of_turn()),
    }
}

/// What a daemon with no apps would make of `targets`.
fn match_nothing(targets: &[String]) -> Result<()> {
    let unknown = targets.iter().find(|target| *target != "all");
    unknown.map_or(Ok(()), |target| Err(Error::unknown_target(target)))
}

/// The apps that `target` names, and none if it is unknown.
pub(crate) fn find(home: &Home, target: &str) -> Result<Vec<AppReport>> {
    match apps(home, vec![target.to_owned()], Detail::Bare) {
        Err(error) if error == Error::unknown_target(target) => Ok(Vec::new()),
        found => found,
    }
}

pub(crate) fn is_known(home: &Home, target: &str) -> Result<bool> {
    Ok(!find(home, target)?.is_empty())
}

/// What `targets` stand for. One that is not in the list may name an app to come, or one that was.
pub(crate) fn interest(home: &Home, targets: &[String]) -> Result<Interest> {
    let mut interest = Interest::default();
    for target in targets.iter().filter(|_| targets.iter().all(|target| target != "all")) {
        let apps = find(home, target)?;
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

pub(crate) fn list(home: &Home, output: &Output, options: &ListOptions) -> Result<(), Halt> {
    let targets = targets::resolve(home, &options.targets)?;
    let remark_on = |daemon: Option<DaemonInfo>| match daemon {
        Some(info) => update::remind(output, &info),
        None if daemon::has_died(home) => output.note(&format!("{}.", daemon::absent(home))),
        None => {}
    };
    if output.json {
        let apps = apps(home, targets, Detail::Connections)?;
        remark_on(daemon::ping(home)?);
        // JSON is in order of id unless asked otherwise, as in pm2.
        let mut slots = view::by_id(&apps);
        if let Some(order) = options.sort {
            slots.sort_by(|a, b| order.between(&a.0.row(a.1), &b.0.row(b.1)));
        }
        return output.json(&view::json(&slots, Secrets::default()));
    }
    let (mut rows, daemon) = rows(home, targets)?;
    remark_on(daemon);
    options.sort.unwrap_or_default().apply(&mut rows);
    match options.mini_list {
        true => rows.iter().try_for_each(|row| output.line(view::mini_list(row))),
        false => output.line(view::list(&rows, output.stdout)),
    }
}

pub(crate) fn describe(home: &Home, output: &Output, words: &[String]) -> Result<(), Halt> {
    let apps = apps(home, targets::resolve(home, words)?, Detail::History)?;
    let slots = view::by_id(&apps);
    if output.json {
        return output.json(&view::json(&slots, Secrets::default()));
    }
    slots
        .into_iter()
        .try_for_each(|(app, slot)| output.line(view::describe(app, slot, output.stdout)))
}

pub(crate) fn jlist(
    home: &Home,
    output: &Output,
    secrets: Secrets,
    indented: bool,
) -> Result<(), Halt> {
    let workers =
        json!(view::json(&view::by_id(&apps(home, Vec::new(), Detail::Everything)?), secrets));
    if indented { output.line(format_args!("{workers:#}")) } else { output.json(&workers) }
}

/// Of the first worker that `target` names.
pub(crate) fn env(
    home: &Home,
    output: &Output,
    target: String,
    secrets: Secrets,
) -> Result<(), Halt> {
    let apps = apps(home, targets::resolve(home, &[target])?, Detail::Environment)?;
    let variables = view::by_id(&apps)
        .first()
        .map(|(app, slot)| view::variables(app, slot, secrets))
        .unwrap_or_default();
    if output.json {
        return output.json(&variables);
    }
    variables.iter().try_for_each(|(name, value)| {
        output.line(format_args!("{name}: {}", value.as_str().unwrap_or_default()))
    })
}

/// An unknown name prints nothing and succeeds: scripts test for empty output.
pub(crate) fn pid(home: &Home, output: &Output, target: Option<String>) -> Result<(), Halt> {
    let mut apps = Vec::new();
    for target in targets::resolve_known(home, &[target.unwrap_or_else(|| "all".to_owned())])? {
        apps.extend(find(home, &target)?);
    }
    let pids: Vec<u32> = view::by_id(&apps).iter().map(|(_, slot)| slot.pid.unwrap_or(0)).collect();
    if output.json { output.json(&pids) } else { pids.iter().try_for_each(|pid| output.line(pid)) }
}

pub(crate) fn id(home: &Home, output: &Output, target: String) -> Result<(), Halt> {
    let apps = apps(home, targets::resolve(home, &[target])?, Detail::Bare)?;
    let ids: Vec<String> = view::by_id(&apps).iter().map(|(_, slot)| slot.id.to_string()).collect();
    output.line(format_args!("[ {} ]", ids.join(", ")))
}

pub(crate) fn ping(home: &Home, output: &Output, target: Option<String>) -> Result<(), Halt> {
    let info = daemon::ping(home)?.ok_or_else(|| daemon::absent(home))?;
    target.map_or(Ok(()), |target| check_service(home, target))?;
    update::remind(output, &info);
    if output.json {
        return output.json(&json!({"msg": "pong", "pid": info.pid, "keeper": info.keeper, "version": info.version}));
    }
    output.line(format_args!("pong from pmr {}, pid {}", info.version, info.pid))
}

/// Fails unless each app has a worker that is online and not ailing.
fn check_service(home: &Home, target: String) -> Result<()> {
    let apps = apps(home, targets::resolve(home, &[target])?, Detail::Bare)?;
    let serves = |slot: &SlotReport| {
        slot.status == Status::Online
            && slot.health.as_ref().is_none_or(|it| *it == Health::Passing)
    };
    let down = apps.iter().filter(|app| !app.slots.iter().any(serves));
    let state = |slot: &SlotReport| {
        let health = slot.health.as_ref().filter(|_| slot.status == Status::Online);
        format!(
            ": worker {} is {}",
            slot.id,
            health.map_or(slot.status.to_string(), view::diagnosis)
        )
    };
    let fault = |app: &AppReport| {
        let example = app.slots.first().map(state).unwrap_or_default();
        format!("{} has no worker in service{example}", app.name)
    };
    Error::all(down.map(fault).collect())
}

pub(crate) fn events(home: &Home, output: &Output, words: &[String]) -> Result<(), Halt> {
    let interest = interest(home, &targets::resolve_known(home, words)?)?;
    let mut client = daemon::require(home, &Request::Events(interest))?;
    let mut has_begun = false;
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Following { .. } if std::mem::replace(&mut has_begun, true) => {
                output.note("the daemon was replaced; `pmr logs` has any event from that moment");
            }
            Frame::Following { .. } => output.aside("Following events. Press Ctrl-C to leave.\n"),
            Frame::Event(event) if output.json => output.json(&event)?,
            Frame::Event(event) => {
                output.line(format_args!("{} {}", view::clock_time(event.time), event))?
            }
            Frame::Missed(count) => output
                .note(&format!("{count} events were missed: they came faster than they were read")),
            _ => return Err(daemon::out_of_turn().into()),
        }
    }
    Ok(())
}
