//! `pmr describe`: prints workers in detail.

use pmr_core::store::home::Home;

use crate::client::{self, ReportDetail};
use crate::view::{self, EarlyExit, Output, Redactor};

pub(crate) fn run(home: &Home, output: &Output, targets: &[String]) -> Result<(), EarlyExit> {
    let apps = client::resolve_apps(home, targets, ReportDetail::History)?;
    let workers = view::workers_by_id(&apps);
    if output.json {
        return output.print_json(&view::workers_json(&workers, Redactor::default()));
    }

    for (app, slot) in workers {
        output.print_line(view::format_worker_details(app, slot, output.stdout))?;
    }
    Ok(())
}
