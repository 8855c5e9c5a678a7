//! Reports the result of a command that changes apps.

use pmr_core::Error;
use pmr_core::protocol::AppOutcome;
use pmr_core::store::home::Home;

use crate::args::ListArgs;
use crate::commands::list;
use crate::view::{EarlyExit, Output};

/// How much of a failed worker's output is shown.
const EVIDENCE_LINES: usize = 30;

pub(super) fn unknown_target_outcome(target: &str) -> AppOutcome {
    AppOutcome { error: Some(Error::unknown_target(target)), ..AppOutcome::default() }
}

/// Shows the list as it now is, and how each app fared.
pub(crate) fn report_outcomes(
    home: &Home,
    output: &Output,
    outcomes: Vec<AppOutcome>,
) -> Result<(), EarlyExit> {
    let failed = outcomes.iter().any(|outcome| outcome.error.is_some());
    let did_nothing = failed && outcomes.iter().all(|outcome| outcome.app.is_empty());
    // After a failure the table would push the reason out of sight.
    let is_wanted = if output.json { !did_nothing } else { !failed && !output.silent };
    let shown = if is_wanted { list::run(home, output, &ListArgs::default()) } else { Ok(()) };
    outcomes.into_iter().for_each(|outcome| report(output, outcome));
    if failed { Err(EarlyExit::Reported) } else { shown }
}

fn report(
    output: &Output,
    AppOutcome { app, notices, warnings, error, output: lines }: AppOutcome,
) {
    if let Some(error) = &error {
        output.print_error(
            Some(app.as_str()).filter(|app| !app.is_empty()),
            error,
            &lines[lines.len().saturating_sub(EVIDENCE_LINES)..],
        );
        let is_taken =
            |line: &String| line.contains("EADDRINUSE") || line.contains("ddress already in use");
        if lines.iter().any(is_taken) {
            output.note(
                "another app or program has that port, or the workers are not sharing it: they do \
                 not in fork mode, nor if the app ignores the sockets that --listen passes. If a \
                 Node script leaves the listening to a child, start it as a quoted command line",
            );
        }
    }
    notices.iter().for_each(|notice| output.note(&format!("{app}: {notice}.")));
    warnings.iter().for_each(|warning| output.warn_always(&format!("{warning}.")));
}
