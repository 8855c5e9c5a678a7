//! `pmr list`: prints the table of workers.

use pmr_core::protocol::DaemonInfo;
use pmr_core::store::home::Home;

use crate::args::{ListArgs, SortOrder};
use crate::client::{self, ReportDetail};
use crate::view::{self, EarlyExit, Output, Redactor};

pub(crate) fn run(home: &Home, output: &Output, args: &ListArgs) -> Result<(), EarlyExit> {
    let targets = client::resolve_targets(home, &args.targets)?;
    if output.json {
        return print_json(home, output, targets, args.sort);
    }

    let (mut rows, daemon) = client::list_rows(home, targets)?;
    note_daemon_problem(home, output, daemon);
    args.sort.unwrap_or_default().sort(&mut rows);

    if !args.mini_list {
        output.print_line(view::format_worker_table(&rows, output.stdout))?;
        return view::print_release_states(output, None, &rows);
    }
    for row in &rows {
        output.print_line(view::format_mini_list(row))?;
    }
    Ok(())
}

/// Prints the workers as JSON. As in pm2, they are sorted by id unless an `order` is given.
fn print_json(
    home: &Home,
    output: &Output,
    targets: Vec<String>,
    order: Option<SortOrder>,
) -> Result<(), EarlyExit> {
    let apps = client::list_apps(home, targets, ReportDetail::Connections)?;
    note_daemon_problem(home, output, client::ping(home)?);

    let mut workers = view::workers_by_id(&apps);
    if let Some(order) = order {
        workers.sort_by(|(app_a, slot_a), (app_b, slot_b)| {
            order.compare_rows(&app_a.row(slot_a), &app_b.row(slot_b))
        });
    }
    output.print_json(&view::workers_json(&workers, Redactor::default()))
}

/// Prints a note if the daemon is outdated, or has crashed.
fn note_daemon_problem(home: &Home, output: &Output, daemon: Option<DaemonInfo>) {
    if let Some(daemon) = daemon {
        client::note_if_outdated(output, &daemon);
    } else if client::has_daemon_crashed(home) {
        output.note(&format!("{}.", client::no_daemon_error(home)));
    }
}
