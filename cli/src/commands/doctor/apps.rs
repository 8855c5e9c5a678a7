//! Checks the apps: whether they could start again, and whether their workers and logs work.

use pmr_core::Error;
use pmr_core::protocol::report::{AppReport, HealthStatus, SlotReport, SlotStatus};

use super::PlannedApp;
use super::finding::{Finding, FindingSeverity, problems_or_ok};
use crate::view;

/// Reports the apps that could not start again.
///
/// An app keeps running after its script or interpreter is removed, and fails at its next start.
pub(super) fn check_programs(apps: &[PlannedApp]) -> Vec<Finding> {
    let mut problems = Vec::new();
    for PlannedApp { spec, plan } in apps {
        if plan.as_ref().is_ok_and(|plan| plan.command.awaits_build())
            && spec.settings.keep_releases() == 0
        {
            problems.push(Finding::warning(
                format!(
                    "{}'s program is missing, and a respawn or a boot runs no pre_start",
                    spec.name
                ),
                format!("Have it built with `pmr reload {}`", spec.quoted_name()),
            ));
        }
        let Err(error) = plan else { continue };
        let repair = error.next_step.as_deref().unwrap_or("Put that right");
        problems.push(Finding::fault(
            format!("{} cannot start again: {}", spec.name, error.cause),
            format!("{repair}; then `pmr restart {} --update-env`", spec.quoted_name()),
        ));
    }
    problems_or_ok(problems, "no script, folder or interpreter is missing")
}

/// Reports the workers that are errored, waiting for a dependency, in a crash loop or unhealthy, and
/// the apps that are stalled.
pub(super) fn check_workers(apps: &[AppReport]) -> Vec<Finding> {
    let mut problems: Vec<Finding> = view::workers_by_id(apps)
        .into_iter()
        .filter_map(|(app, slot)| worker_problem(app, slot))
        .collect();
    for app in apps {
        for stall in &app.stalls {
            problems.push(Finding::fault(
                format!("{} has been {}", app.name, view::format_stall(stall)),
                "Check the mount, server or command that it depends on; other apps are not held up",
            ));
        }
    }
    problems_or_ok(problems, "none is in a crash loop, errored or unhealthy")
}

fn worker_problem(app: &AppReport, slot: &SlotReport) -> Option<Finding> {
    let last_exit = match slot.exits.last() {
        Some(last) => format!(" (last: {})", last.exit.ending),
        None => String::new(),
    };

    let (severity, problem) = if slot.status == SlotStatus::Errored {
        (FindingSeverity::Fault, format!("is errored{last_exit}"))
    } else if !app.waits_for.is_empty() {
        (FindingSeverity::Warning, format!("waits for {}", app.waits_for.join(", ")))
    } else if slot.status == SlotStatus::Stopped {
        return None;
    } else if slot.is_crash_looping {
        let count = slot.quick_deaths;
        let problem = format!("is in a crash loop: {count} quick deaths in a row{last_exit}");
        (FindingSeverity::Fault, problem)
    } else {
        match &slot.health {
            None | Some(HealthStatus::Passing) => return None,
            Some(health) => (FindingSeverity::Fault, format!("is {}", view::format_health(health))),
        }
    };

    let id = slot.id;
    let error = Error::new(format!("{} worker {id} {problem}", app.name))
        .next(format!("See why with `pmr logs {id}`; once that is mended, `pmr restart {id}`"));
    Some(Finding::new(severity, error))
}

/// Reports the canaries that are held, and the apps whose folders hold a rejected release.
pub(super) fn check_releases(apps: &[AppReport]) -> Vec<Finding> {
    let mut problems = Vec::new();
    for AppReport { name, probation, rejected_on_disk, .. } in apps {
        if let Some(canary) = probation.as_ref().filter(|probation| probation.is_held()) {
            let held_for = view::format_uptime(Some(canary.started_at));
            let quoted = shlex::try_quote(name).unwrap_or(name.into());
            problems.push(Finding::warning(
                format!(
                    "{name} has held a canary for {held_for}: generation {} gets {}% of its traffic",
                    canary.new.generation, canary.new.percent
                ),
                format!("Run `pmr promote {quoted}` or `pmr rollback {quoted}`"),
            ));
        }
        if let Some(generation) = rejected_on_disk {
            let mut warning = view::rejected_release_warning(*generation);
            warning.cause = format!("{name}: {}", warning.cause);
            problems.push(Finding::new(FindingSeverity::Warning, warning));
        }
    }
    problems_or_ok(problems, "no canary is held, and no rejected release is on disk")
}

/// Reports the log files that cannot be written, and the transports that cannot deliver.
pub(super) fn check_logs(apps: &[AppReport]) -> Vec<Finding> {
    let mut problems = Vec::new();
    for (index, AppReport { name, logs, .. }) in apps.iter().enumerate() {
        if let Some(error) = &logs.fault {
            problems.push(Finding::fault(
                format!("{name} is losing lines: {error}"),
                "Make room, or mend the file's permissions; then `pmr reloadLogs`",
            ));
        }

        for transport in &logs.transports {
            // Every app's report repeats the daemon-wide transports.
            let is_repeat = transport.daemon_wide && index > 0;
            if !is_repeat && let Some(error) = &transport.fault {
                problems.push(Finding::warning(
                    format!("{name} cannot send to {}: {error}", transport.name),
                    "Check the receiver. Lines are queued meanwhile, unless it refuses them for good",
                ));
            }
        }
    }
    problems_or_ok(problems, "no file or transport is failing")
}
