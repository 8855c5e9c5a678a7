//! Checks of the apps.

use pmr_core::plan::Plan;
use pmr_core::protocol::report::{AppReport, HealthStatus, SlotReport, SlotStatus};
use pmr_core::spec::Spec;
use pmr_core::{Error, Result};

use super::{Finding, or_ok};
use crate::view;

/// So many quick deaths in a row are what the `crash_loop` event reports.
const CRASH_LOOP: u32 = 3;

/// An app runs on when its interpreter is removed, and fails only at its next start.
pub(super) fn programs(plans: &[(&Spec, Result<Plan>)]) -> Vec<Finding> {
    let faults = plans.iter().filter_map(|(spec, plan)| {
        let Error { cause, next_step } = plan.as_ref().err()?;
        let repair = next_step.as_deref().unwrap_or("Put that right");
        let fix = format!("{repair}; then `pmr restart {} --update-env`", spec.quoted_name());
        Some(Finding::fault(
            Error::new(format!("{} cannot start again: {cause}", spec.name)).next(fix),
        ))
    });
    or_ok(faults, "no script, folder or interpreter is missing")
}

pub(super) fn workers(apps: &[AppReport]) -> Vec<Finding> {
    let findings = view::workers_by_id(apps).into_iter().filter_map(|(app, slot)| {
        let (is_grave, trouble) = trouble(app, slot)?;
        let error = Error::new(format!("{} worker {} {trouble}", app.name, slot.id)).next(format!(
            "See why with `pmr logs {0}`; once that is mended, `pmr restart {0}`",
            slot.id
        ));
        Some(Finding::fault_if(is_grave, error))
    });
    or_ok(findings, "none is in a crash loop, errored or unhealthy")
}

/// Whether it is grave, and what it is.
fn trouble(app: &AppReport, slot: &SlotReport) -> Option<(bool, String)> {
    let ending =
        slot.exits.last().map(|last| format!(" (last: {})", last.exit.ending)).unwrap_or_default();
    let uptime =
        slot.pid.and(slot.launched_at).map(|since| view::now_millis().saturating_sub(since));
    let has_recovered = uptime.is_some_and(|uptime| uptime >= app.settings.min_uptime().0);
    match (slot.status, &slot.health) {
        (SlotStatus::Errored, _) => Some((true, format!("is errored{ending}"))),
        _ if !app.waits_for.is_empty() => {
            Some((false, format!("waits for {}", app.waits_for.join(", "))))
        }
        (SlotStatus::Stopped, _) => None,
        _ if slot.quick_deaths >= CRASH_LOOP && !has_recovered => Some((
            true,
            format!("is in a crash loop: {} quick deaths in a row{ending}", slot.quick_deaths),
        )),
        (_, None | Some(HealthStatus::Passing)) => None,
        (_, Some(health)) => Some((true, format!("is {}", view::format_health(health)))),
    }
}

pub(super) fn logs(apps: &[AppReport]) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (index, AppReport { name, logs, .. }) in apps.iter().enumerate() {
        findings.extend(logs.fault.iter().map(|fault| {
            let error = Error::new(format!("{name} is losing lines: {fault}"));
            Finding::fault(
                error.next("Make room, or mend the file's permissions; then `pmr reloadLogs`"),
            )
        }));
        // Every app reports the daemon's own.
        for transport in logs.transports.iter().filter(|it| index == 0 || !it.daemon_wide) {
            findings.extend(transport.fault.iter().map(|fault| {
                let error =
                    Error::new(format!("{name} cannot send to {}: {fault}", transport.name));
                Finding::warning(error.next("Check the receiver; lines are queued meanwhile"))
            }));
        }
    }
    or_ok(findings, "no file or transport is failing")
}
