//! Commands that only look. None of them starts the daemon.

use pmr_core::client::Client;
use pmr_core::home::Home;
use pmr_core::protocol::{Frame, Interest, Request};
use pmr_core::report::AppReport;
use pmr_core::{Error, Result};
use serde_json::json;

use crate::output::{Halt, Output};
use crate::{daemon, view};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Detail {
    Bare,
    Usage,
    Environment,
}

pub(crate) fn apps(home: &Home, targets: Vec<String>, detail: Detail) -> Result<Vec<AppReport>> {
    let (with_usage, with_env) = (detail >= Detail::Usage, detail >= Detail::Environment);
    match daemon::ask(home, &Request::List { targets: targets.clone(), with_env, with_usage })? {
        None => match_nothing(&targets).map(|()| Vec::new()),
        Some(mut client) => match daemon::expect(&mut client)? {
            Frame::Apps(apps) => Ok(apps),
            _ => Err(daemon::out_of_turn()),
        },
    }
}

/// What a daemon with no apps would make of `targets`.
pub(crate) fn match_nothing(targets: &[String]) -> Result<()> {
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

pub(crate) fn list(home: &Home, output: &Output, targets: Vec<String>) -> Result<(), Halt> {
    let apps = apps(home, targets, Detail::Usage)?;
    if output.json {
        output.json(&view::json(&apps))
    } else {
        output.line(view::list(&apps, output.stdout))
    }
}

pub(crate) fn describe(home: &Home, output: &Output, targets: Vec<String>) -> Result<(), Halt> {
    let apps = apps(home, targets, Detail::Usage)?;
    if output.json {
        return output.json(&view::json(&apps));
    }
    view::by_id(&apps)
        .into_iter()
        .try_for_each(|(app, slot)| output.line(view::describe(app, slot, output.stdout)))
}

pub(crate) fn jlist(home: &Home, output: &Output) -> Result<(), Halt> {
    output.json(&view::json(&apps(home, Vec::new(), Detail::Environment)?))
}

/// An unknown name prints nothing and succeeds: scripts test for empty output.
pub(crate) fn pid(home: &Home, output: &Output, target: Option<String>) -> Result<(), Halt> {
    let apps = find(home, target.as_deref().unwrap_or("all"))?;
    let pids: Vec<u32> = view::by_id(&apps).iter().map(|(_, slot)| slot.pid.unwrap_or(0)).collect();
    if output.json { output.json(&pids) } else { pids.iter().try_for_each(|pid| output.line(pid)) }
}

pub(crate) fn ping(home: &Home, output: &Output) -> Result<(), Halt> {
    let Frame::Pong(info) = daemon::expect(&mut require(home, &Request::Ping)?)? else {
        return Err(daemon::out_of_turn().into());
    };
    if output.json {
        return output.json(&json!({"msg": "pong", "pid": info.pid, "version": info.version}));
    }
    output.line(format_args!("pong from pmr {}, pid {}", info.version, info.pid))
}

pub(crate) fn events(home: &Home, output: &Output, targets: Vec<String>) -> Result<(), Halt> {
    let mut client = require(home, &Request::Events(interest(home, &targets)?))?;
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Following { .. } => output.aside("Following events. Press Ctrl-C to leave.\n"),
            Frame::Event(event) if output.json => output.json(&event)?,
            Frame::Event(event) => output.line(format_args!(
                "{} {}",
                view::clock_time(event.time),
                view::event(&event)
            ))?,
            Frame::Missed(count) => output
                .note(&format!("{count} events were missed: they came faster than they were read")),
            _ => return Err(daemon::out_of_turn().into()),
        }
    }
    Ok(())
}

fn require(home: &Home, request: &Request) -> Result<Client> {
    daemon::ask(home, request)?.ok_or_else(|| daemon::not_running(home))
}
