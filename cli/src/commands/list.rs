//! `pmr list`: prints the table of workers.

use pmr_core::protocol::DaemonInfo;
use pmr_core::store::home::Home;

use crate::args::ListArgs;
use crate::client::{
    ReportDetail, {self},
};
use crate::view::{
    EarlyExit, Output, Redactor, {self},
};

pub(crate) fn run(home: &Home, output: &Output, options: &ListArgs) -> Result<(), EarlyExit> {
    let targets = client::resolve_targets(home, &options.targets)?;
    let remark_on = |daemon: Option<DaemonInfo>| match daemon {
        Some(info) => client::note_if_outdated(output, &info),
        None if client::has_daemon_crashed(home) => {
            output.note(&format!("{}.", client::no_daemon_error(home)))
        }
        None => {}
    };
    if output.json {
        let apps = client::list_apps(home, targets, ReportDetail::Connections)?;
        remark_on(client::ping(home)?);
        // JSON is in order of id unless asked otherwise, as in pm2.
        let mut slots = view::workers_by_id(&apps);
        if let Some(order) = options.sort {
            slots.sort_by(|a, b| order.compare_rows(&a.0.row(a.1), &b.0.row(b.1)));
        }
        return output.print_json(&view::workers_json(&slots, Redactor::default()));
    }
    let (mut rows, daemon) = client::list_rows(home, targets)?;
    remark_on(daemon);
    options.sort.unwrap_or_default().sort(&mut rows);
    match options.mini_list {
        true => rows.iter().try_for_each(|row| output.print_line(view::format_mini_list(row))),
        false => output.print_line(view::format_worker_table(&rows, output.stdout)),
    }
}
