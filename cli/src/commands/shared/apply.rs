//! Applies a process file: starts or replaces its apps, and prunes the apps that have left the
//! file.

use pmr_core::process_file::AppEntry;
use pmr_core::protocol::{AppOutcome, ControlCommand};
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use crate::args::LaunchArgs;
use crate::client::{
    StagedSpecs, ValidatedFile, {self},
};
use crate::view::{
    Output, {self},
};

pub(super) fn apply_process_file(
    home: &Home,
    output: &Output,
    word: &str,
    overrides: Settings,
    options: &LaunchArgs,
    overlap: bool,
) -> Result<Vec<AppOutcome>> {
    let file = client::load_process_file(word, &options.process_file, overrides)?;
    if file.only_deploys {
        return Err(Error::new(format!("{word} has a deploy section, and no apps"))
            .next("Add `apps` to it"));
    }
    let ValidatedFile { apps, removed, existing } =
        client::validate_process_file(home, output, file, options.update_env)?;
    for (AppEntry { spec, .. }, plan) in apps.iter().filter(|_| !output.silent) {
        let changes = existing
            .iter()
            .filter(|app| app.name == spec.name)
            .flat_map(|app| view::format_changes(spec, plan, app));
        changes.for_each(|change| output.print_stderr(&format!("{}: {change}\n", spec.name)));
    }
    if apps.is_empty() {
        output.note(&format!("{word} has no apps to start."));
    }
    let StagedSpecs { prerequisites, others } =
        client::split_prerequisites(apps.into_iter().map(|(entry, _)| entry));
    let mut outcomes = Vec::new();
    let has_failed =
        |outcomes: &[AppOutcome]| outcomes.iter().any(|outcome| outcome.error.is_some());
    for (specs, overlap, wait) in
        [(prerequisites, false, true), (others, overlap, !options.no_wait)]
    {
        if !has_failed(&outcomes) {
            let apply = |specs| ControlCommand::Apply { specs, overlap };
            outcomes.extend(client::send_control_in_batches(home, output, &specs, apply, wait)?);
        }
    }

    if options.prune && !removed.is_empty() && !has_failed(&outcomes) {
        let deleted =
            client::send_control(home, output, ControlCommand::Delete { targets: removed }, true)?;
        outcomes.extend(deleted.into_iter().filter(|outcome| outcome.error.is_some()));
    } else if !removed.is_empty() {
        output.note(&format!(
            "no longer in {word}, and left in the list: {}. --prune deletes them.",
            removed.join(", ")
        ));
    }
    Ok(outcomes)
}
