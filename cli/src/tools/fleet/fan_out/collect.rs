//! Runs a command to its end on every host, and then prints the merged output.

use std::thread;

use pmr_core::Result;
use pmr_core::process_file::deploy::SshOptions;
use pmr_core::protocol::report::WorkerRow;
use serde_json::Value;

use super::add_host_field;
use super::plan::{CollectPlan, HostAccess, MergeFormat};
use crate::args::SortOrder;
use crate::tools::fleet::protocol::{AgentRequest, LineTag};
use crate::tools::fleet::ssh::{RemoteHost, SshSession};
use crate::view::{self, EarlyExit, Output};

/// What the command produced on one host.
struct HostResult<'a> {
    host: &'a RemoteHost,
    succeeded: bool,
    stdout_lines: Vec<Vec<u8>>,
    /// The host's workers, if the format is a table and the host replied.
    rows: Option<Vec<WorkerRow>>,
}

impl<'a> HostResult<'a> {
    /// Returns a result that has no output, and counts as a failure.
    fn empty(host: &'a RemoteHost) -> Self {
        Self { host, succeeded: false, stdout_lines: Vec::new(), rows: None }
    }
}

/// Runs the plan on every host, even after a failure, and fails if any host failed.
pub(super) fn run(
    output: &Output,
    hosts: &[RemoteHost],
    plan: &CollectPlan,
) -> Result<(), EarlyExit> {
    let results = match plan.access {
        HostAccess::Read => run_in_parallel(hosts, plan),
        HostAccess::Write => hosts.iter().map(|host| run_on_host(host, plan)).collect(),
    };
    let all_succeeded = results.iter().all(|result| result.succeeded);

    match plan.format {
        MergeFormat::Table { sort, .. } => {
            // After a failed change, the table would scroll the error off the screen.
            if plan.access == HostAccess::Read || (all_succeeded && !output.silent) {
                print_table(output, &results, sort)?;
            }
        }
        MergeFormat::Lines => print_lines(&results)?,
        MergeFormat::Json { is_pretty: true } => {
            output.print_line(format_args!("{:#}", merge_json(&results)))?;
        }
        MergeFormat::Json { is_pretty: false } => output.print_json(&merge_json(&results))?,
    }

    if all_succeeded { Ok(()) } else { Err(EarlyExit::Reported) }
}

fn run_in_parallel<'a>(hosts: &'a [RemoteHost], plan: &CollectPlan) -> Vec<HostResult<'a>> {
    thread::scope(|scope| {
        let threads: Vec<_> =
            hosts.iter().map(|host| scope.spawn(move || run_on_host(host, plan))).collect();

        let mut results = Vec::new();
        for (host, thread) in hosts.iter().zip(threads) {
            results.push(thread.join().unwrap_or_else(|_| HostResult::empty(host)));
        }
        results
    })
}

/// Runs the plan on one host. Errors and standard error are printed at once.
fn run_on_host<'a>(host: &'a RemoteHost, plan: &CollectPlan) -> HostResult<'a> {
    let mut result = HostResult::empty(host);
    if let Err(error) = send_requests(host, plan, &mut result) {
        host.print_error(&error);
        result.succeeded = false;
    }
    result
}

/// Fills in `result` step by step, so that the output from before an error is kept.
fn send_requests(host: &RemoteHost, plan: &CollectPlan, result: &mut HostResult) -> Result<()> {
    let mut session = SshSession::open(host, &SshOptions::default())?;

    result.succeeded = match &plan.args {
        None => true,
        Some(args) => session.request(&AgentRequest::Run { args: args.clone() }, |tag, line| {
            if tag == LineTag::Stdout {
                result.stdout_lines.push(line.to_owned());
            } else {
                let _ = host.print_line(tag, line);
            }
        })?,
    };

    if let MergeFormat::Table { targets, .. } = &plan.format {
        let request = AgentRequest::List { targets: targets.clone() };
        result.rows = Some(session.request(&request, |_, _| {})?);
    }
    Ok(())
}

/// Prints one table for the hosts that replied, or nothing if none did.
fn print_table(
    output: &Output,
    results: &[HostResult],
    sort: Option<SortOrder>,
) -> Result<(), EarlyExit> {
    let mut rows_by_host = Vec::new();
    for result in results {
        if let Some(rows) = &result.rows {
            rows_by_host.push((result.host.name.as_str(), rows.as_slice()));
        }
    }

    if rows_by_host.is_empty() {
        return Ok(());
    }
    output.print_line(view::format_multi_host_table(&rows_by_host, sort, output.stdout))?;
    for (host, rows) in rows_by_host {
        view::print_release_states(output, Some(host), rows)?;
    }
    Ok(())
}

fn print_lines(results: &[HostResult]) -> Result<(), EarlyExit> {
    for result in results {
        for line in &result.stdout_lines {
            result.host.print_line(LineTag::Stdout, line).map_err(EarlyExit::from_stdout_error)?;
        }
    }
    Ok(())
}

/// Returns one array of the JSON that the hosts printed. An array contributes each of its items,
/// and output that is not JSON contributes nothing.
fn merge_json(results: &[HostResult]) -> Value {
    let mut merged = Vec::new();
    for result in results {
        let items = match serde_json::from_slice(&result.stdout_lines.concat()) {
            Ok(Value::Array(items)) => items,
            Ok(item) => vec![item],
            Err(_) => Vec::new(),
        };
        merged.extend(items.into_iter().map(|item| add_host_field(result.host, item)));
    }
    Value::Array(merged)
}
