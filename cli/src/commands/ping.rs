//! `pmr ping`: checks that the daemon answers, or that an app has a worker in service.

use pmr_core::protocol::report::{AppReport, HealthStatus, SlotReport, SlotStatus};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};
use serde_json::json;

use crate::client::{
    ReportDetail, {self},
};
use crate::view::{
    EarlyExit, Output, {self},
};

pub(crate) fn run(home: &Home, output: &Output, target: Option<String>) -> Result<(), EarlyExit> {
    let info = client::ping(home)?.ok_or_else(|| client::no_daemon_error(home))?;
    target.map_or(Ok(()), |target| check_service(home, target))?;
    client::note_if_outdated(output, &info);
    if output.json {
        return output.print_json(&json!({"msg": "pong", "pid": info.pid, "keeper": info.keeper, "version": info.version}));
    }
    output.print_line(format_args!("pong from pmr {}, pid {}", info.version, info.pid))
}

/// Fails unless each app has a worker that is online and not ailing.
fn check_service(home: &Home, target: String) -> Result<()> {
    let apps =
        client::list_apps(home, client::resolve_targets(home, &[target])?, ReportDetail::Basic)?;
    let serves = |slot: &SlotReport| {
        slot.status == SlotStatus::Online
            && slot.health.as_ref().is_none_or(|it| *it == HealthStatus::Passing)
    };
    let down = apps.iter().filter(|app| !app.slots.iter().any(serves));
    let state = |slot: &SlotReport| {
        let health = slot.health.as_ref().filter(|_| slot.status == SlotStatus::Online);
        format!(
            ": worker {} is {}",
            slot.id,
            health.map_or(slot.status.to_string(), view::format_health)
        )
    };
    let fault = |app: &AppReport| {
        let example = app.slots.first().map(state).unwrap_or_default();
        format!("{} has no worker in service{example}", app.name)
    };
    Error::all(down.map(fault).collect())
}
