//! `pmr describe`: prints workers in detail.

use pmr_core::store::home::Home;

use crate::client::{
    ReportDetail, {self},
};
use crate::view::{
    EarlyExit, Output, Redactor, {self},
};

pub(crate) fn run(home: &Home, output: &Output, words: &[String]) -> Result<(), EarlyExit> {
    let apps =
        client::list_apps(home, client::resolve_targets(home, words)?, ReportDetail::History)?;
    let slots = view::workers_by_id(&apps);
    if output.json {
        return output.print_json(&view::workers_json(&slots, Redactor::default()));
    }
    slots.into_iter().try_for_each(|(app, slot)| {
        output.print_line(view::format_worker_details(app, slot, output.stdout))
    })
}
