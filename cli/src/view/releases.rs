//! Formats the two generations of a probation, and the warning about a rejected release on disk.

use pmr_core::Error;
use pmr_core::protocol::releases::ProbationReport;
use pmr_core::protocol::report::WorkerRow;

use super::format::{format_duration, now_millis};
use super::output::{EarlyExit, Output};
use super::sanitize::sanitize;

/// A generation with more workers than this shows only its first pids.
const MAX_SHOWN_PIDS: usize = 3;

/// Prints what belongs below a table of workers: each app's probation, and its warning about a
/// rejected release. `host` is the machine that the rows come from, if that is another one.
pub(crate) fn print_release_states(
    output: &Output,
    host: Option<&str>,
    rows: &[WorkerRow],
) -> Result<(), EarlyExit> {
    let mut apps: Vec<&WorkerRow> = rows
        .iter()
        .filter(|row| row.probation.is_some() || row.rejected_on_disk.is_some())
        .collect();
    apps.sort_by_key(|row| &row.name);
    apps.dedup_by_key(|row| &row.name);

    for WorkerRow { name, probation, rejected_on_disk, .. } in apps {
        let title = match host {
            Some(host) => format!("{} on {host}", sanitize(name)),
            None => sanitize(name),
        };
        if let Some(probation) = probation {
            let state = format_probation_state(probation);
            output
                .print_line(format_args!("{title}: {state}\n{}", format_generations(probation)))?;
        }
        if let Some(generation) = rejected_on_disk {
            output.warn(&format!("{title}: {}.", rejected_release_warning(*generation)));
        }
    }
    Ok(())
}

/// Says whether a canary is held, or else how long the probation has left.
pub(crate) fn format_probation_state(probation: &ProbationReport) -> String {
    let Some(ends_at) = probation.ends_at else {
        return "a canary is held until `pmr promote` or `pmr rollback`".to_owned();
    };
    match ends_at.saturating_sub(now_millis()) {
        // The time is up, but `post_start` may still be running.
        0 => "on probation until its checks have finished".to_owned(),
        left => format!("on probation, {} left", format_duration(left.next_multiple_of(1000))),
    }
}

/// Returns three lines: the titles, the old generation and the new one.
///
/// The lines have no `│`, because scripts take every line that has one for a worker.
pub(crate) fn format_generations(probation: &ProbationReport) -> String {
    let mut text = "  generation  share  workers  restarts  error lines  pids".to_owned();
    for (role, summary) in probation.generations() {
        let mut pids: Vec<String> =
            summary.pids.iter().take(MAX_SHOWN_PIDS).map(u32::to_string).collect();
        if summary.pids.len() > MAX_SHOWN_PIDS {
            pids.push("…".to_owned());
        }
        text += &format!(
            "\n  {:<10}  {:>4}%  {:>7}  {:>8}  {:>11}  {}",
            format!("{} ({role})", summary.generation),
            summary.percent,
            summary.pids.len(),
            summary.restarts,
            summary.error_lines,
            pids.join(" "),
        );
    }
    text
}

/// Returns the warning for an app whose folder has the files of the rejected `generation`.
pub(crate) fn rejected_release_warning(generation: u32) -> Error {
    Error::new(format!(
        "generation {generation} was rejected, and a worker that respawns loads its files from disk"
    ))
    .next("Fix or restore the files, and reload. The setting keep_releases avoids this")
}
