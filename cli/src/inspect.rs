//! Commands that only look. None of them starts the daemon.

use pmr_core::home::Home;
use pmr_core::protocol::{Frame, Interest, Request};
use pmr_core::report::{AppReport, Health, SlotReport, Status};
use pmr_core::{Error, Result};
use serde_json::json;

use crate::args::ListOptions;
use crate::output::{Halt, Output};
use crate::view::{Order, Secrets};
use crate::{daemon, targets, update, view};

#[derive(Clone, Copy)]
pub(crate) enum Detail {
    Bare,
    /// Only what the table of workers shows. It may scan the machine's processes, and wait for a second sample.
    Table,
    /// With usage and connections, which take a look into every worker's descriptors.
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
    let is_brief = matches!(detail, Detail::Table);
    let with_usage = with_connections || is_brief;
    let with_history = matches!(detail, Detail::History);
    let with_env = matches!(detail, Detail::Environment | Detail::Everything);
    match daemon::ask(
        home,
        &Request::List {
            targets: targets.clone(),
            with_env,
            with_usage,
            with_connections,
            with_history,
            is_brief,
        },
    )? {
        None => match_nothing(&targets).map(|()| Vec::new()),
        Some(mut client) => match daemon::expect(&mut client)? {
            Frame::Apps(apps) => Ok(apps),
            _ => Err(daemon::out_of_turn()),
        },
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
    let detail = if output.json { Detail::Connections } else { Detail::Table };
    let apps = apps(home, targets::resolve(home, &options.targets)?, detail)?;
    match daemon::ask_for_pong(home, &Request::Ping)? {
        Some(info) => update::remind(output, &info),
        None if daemon::has_died(home) => output.note(&format!("{}.", daemon::absent(home))),
        None => {}
    }
    let mut slots = view::by_id(&apps);
    // JSON is in order of id unless asked otherwise, as in pm2.
    options
        .sort
        .or((!output.json).then(Order::default))
        .into_iter()
        .for_each(|order| order.apply(&mut slots));
    match () {
        () if output.json => output.json(&view::json(&slots, Secrets::default())),
        () if options.mini_list => {
            slots.iter().try_for_each(|(app, slot)| output.line(view::mini_list(app, slot)))
        }
        () => output.line(view::list(&slots, output.stdout)),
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

pub(crate) fn ping(home: &Home, output: &Output) -> Result<(), Halt> {
    let info = daemon::ask_for_pong(home, &Request::Ping)?.ok_or_else(|| daemon::absent(home))?;
    update::remind(output, &info);
    if output.json {
        return output.json(&json!({"msg": "pong", "pid": info.pid, "keeper": info.keeper, "version": info.version}));
    }
    output.line(format_args!("pong from pmr {}, pid {}", info.version, info.pid))
}

/// Fails unless each app has a worker that is online and not ailing.
pub(crate) fn ping_app(home: &Home, output: &Output, target: String) -> Result<(), Halt> {
    daemon::ask_for_pong(home, &Request::Ping)?.ok_or_else(|| daemon::absent(home))?;
    let apps = apps(home, targets::resolve(home, &[target])?, Detail::Bare)?;
    let serves = |slot: &SlotReport| {
        slot.status == Status::Online
            && slot.health.as_ref().is_none_or(|it| *it == Health::Passing)
    };
    let down = apps.iter().filter(|app| !app.slots.iter().any(serves));
    Error::all(down.map(|app| format!("{} has no worker in service", app.name)).collect())?;
    ping(home, output)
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
