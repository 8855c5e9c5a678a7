//! Reports the result of a command that changes apps.

use pmr_core::Error;
use pmr_core::protocol::AppOutcome;
use pmr_core::store::home::Home;

use crate::args::ListArgs;
use crate::commands::list;
use crate::view::{EarlyExit, Output};

/// How many of the last lines of a failed worker's output are printed.
const MAX_WORKER_OUTPUT_LINES: usize = 30;

/// Returns the outcome for a target that matches no app. Its app name is empty.
pub(super) fn unknown_target_outcome(target: &str) -> AppOutcome {
    AppOutcome { error: Some(Error::unknown_target(target)), ..AppOutcome::default() }
}

pub(super) fn any_failed(outcomes: &[AppOutcome]) -> bool {
    outcomes.iter().any(|outcome| outcome.error.is_some())
}

/// Prints the list of workers, and then each app's errors, notices and warnings.
///
/// Fails if any outcome is an error.
pub(crate) fn report_outcomes(
    home: &Home,
    output: &Output,
    outcomes: Vec<AppOutcome>,
) -> Result<(), EarlyExit> {
    let failed = any_failed(&outcomes);
    let prints_list = if output.json {
        let all_targets_unknown = failed && outcomes.iter().all(|outcome| outcome.app.is_empty());
        !all_targets_unknown
    } else {
        // After a failure, the table would push the reason off the screen.
        !failed && !output.silent
    };

    // The outcomes are printed even if printing the list fails.
    let list_result =
        if prints_list { list::run(home, output, &ListArgs::default()) } else { Ok(()) };
    for outcome in &outcomes {
        print_outcome(output, outcome);
    }
    if failed { Err(EarlyExit::Reported) } else { list_result }
}

fn print_outcome(output: &Output, outcome: &AppOutcome) {
    let AppOutcome { app, notices, warnings, error, output: worker_output } = outcome;
    if let Some(error) = error {
        let app_name = if app.is_empty() { None } else { Some(app.as_str()) };
        let first_line = worker_output.len().saturating_sub(MAX_WORKER_OUTPUT_LINES);
        output.print_error(app_name, error, &worker_output[first_line..]);

        if worker_output.iter().any(|line| mentions_address_in_use(line)) {
            output.note(
                "the workers are not sharing that port, or another app or program has it. They do \
                 not share it in fork mode, nor a UDP port outside Node, nor if the app ignores the \
                 sockets that --listen passes. If a Node script leaves the listening to a child, \
                 start it as a quoted command line",
            );
        }
    }

    for notice in notices {
        output.note(&format!("{app}: {notice}."));
    }
    for warning in warnings {
        output.warn_always(&format!("{warning}."));
    }
}

/// Whether a line that an app printed reports `EADDRINUSE`, in the wording of any common runtime.
fn mentions_address_in_use(line: &str) -> bool {
    // The first letter of "Address" is left out, because runtimes differ in its case.
    line.contains("EADDRINUSE") || line.contains("ddress already in use")
}
