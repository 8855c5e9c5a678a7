//! `pmr ping`: checks that the daemon answers, or that an app has a worker in service.

use pmr_core::protocol::report::{AppReport, HealthStatus, SlotReport, SlotStatus};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};
use serde_json::json;

use crate::client::{self, ReportDetail};
use crate::view::{self, EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, target: Option<String>) -> Result<(), EarlyExit> {
    let daemon = client::ping(home)?.ok_or_else(|| client::no_daemon_error(home))?;
    if let Some(target) = target {
        check_in_service(home, target)?;
    }

    client::note_if_outdated(output, &daemon);
    if output.json {
        return output.print_json(&json!({
            "msg": "pong",
            "pid": daemon.pid,
            "keeper": daemon.keeper,
            "version": daemon.version,
        }));
    }
    output.print_line(format_args!("pong from pmr {}, pid {}", daemon.version, daemon.pid))
}

/// Fails unless each app that `target` names has a worker in service.
fn check_in_service(home: &Home, target: String) -> Result<()> {
    let mut errors = Vec::new();
    for app in client::resolve_apps(home, &[target], ReportDetail::Basic)? {
        if !app.slots.iter().any(is_in_service) {
            errors.push(out_of_service_message(&app));
        }
    }
    Error::all(errors)
}

/// Whether a worker is online, and is not known to be unhealthy.
fn is_in_service(slot: &SlotReport) -> bool {
    slot.status == SlotStatus::Online && matches!(slot.health, None | Some(HealthStatus::Passing))
}

/// Describes an app that has no worker in service, with its first worker as an example.
fn out_of_service_message(app: &AppReport) -> String {
    let mut message = format!("{} has no worker in service", app.name);
    if let Some(slot) = app.slots.first() {
        let state = match &slot.health {
            Some(health) if slot.status == SlotStatus::Online => view::format_health(health),
            _ => slot.status.to_string(),
        };
        message += &format!(": worker {} is {state}", slot.id);
    }
    message
}
