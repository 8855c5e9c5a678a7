//! Applies a process file: starts or replaces its apps, and prunes the apps that have left the
//! file.

use pmr_core::protocol::{AppOutcome, ControlCommand};
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::launch::LaunchKind;
use super::outcomes::any_failed;
use crate::args::LaunchArgs;
use crate::client::{self, CallerPolicy, StagedSpecs, ValidatedApp, ValidatedFile};
use crate::view::{self, Output};

/// Applies the process file at `path`. `overrides` take precedence over the file's settings.
pub(super) fn apply_process_file(
    home: &Home,
    output: &Output,
    path: &str,
    overrides: Settings,
    args: &LaunchArgs,
    kind: LaunchKind,
) -> Result<Vec<AppOutcome>> {
    let file = client::load_process_file(path, &args.process_file, overrides)?;
    if file.only_deploys {
        let error = Error::new(format!("{path} has a deploy section, and no apps"));
        return Err(error.next("Add `apps` to it"));
    }
    let caller_policy = CallerPolicy::from_flag(args.update_env);
    let ValidatedFile { apps, removed } =
        client::validate_process_file(home, output, file, caller_policy)?;

    if !output.silent {
        print_changes(output, &apps);
    }
    if apps.is_empty() {
        output.note(&format!("{path} has no apps to start."));
    }

    let mut outcomes = apply_stages(home, output, &StagedSpecs::new(apps), args, kind)?;
    if removed.is_empty() {
        return Ok(outcomes);
    }

    if args.prune && !any_failed(&outcomes) {
        let delete = ControlCommand::Delete { targets: removed };
        let deletions = client::send_control_and_wait(home, output, delete)?;
        // Only failed deletions are reported, so that `--attach` does not follow deleted apps.
        outcomes.extend(deletions.into_iter().filter(|outcome| outcome.error.is_some()));
    } else {
        output.note(&format!(
            "no longer in {path}, and left in the list: {}. --prune deletes them.",
            removed.join(", ")
        ));
    }
    Ok(outcomes)
}

/// Prints how the file changes each app that is already in the app list.
fn print_changes(output: &Output, apps: &[ValidatedApp]) {
    for ValidatedApp { entry, plan, existing } in apps {
        let Some(existing) = existing else { continue };
        for change in view::format_changes(&entry.spec, plan, existing) {
            output
                .print_stderr(&view::escape_controls(&format!("{}: {change}\n", entry.spec.name)));
        }
    }
}

/// Runs the prerequisites, and then applies the other apps unless a prerequisite has failed.
fn apply_stages(
    home: &Home,
    output: &Output,
    stages: &StagedSpecs,
    args: &LaunchArgs,
    kind: LaunchKind,
) -> Result<Vec<AppOutcome>> {
    // The command waits for prerequisites even with `--no-wait`.
    let apply = |specs| ControlCommand::Apply { specs, overlap: false };
    let mut outcomes =
        client::send_control_in_batches(home, output, &stages.prerequisites, apply, true)?;
    if any_failed(&outcomes) {
        return Ok(outcomes);
    }

    let apply = |specs| kind.add_canary(ControlCommand::Apply { specs, overlap: kind.overlaps() });
    let wait = !args.no_wait;
    outcomes.extend(client::send_control_in_batches(home, output, &stages.others, apply, wait)?);
    Ok(outcomes)
}
