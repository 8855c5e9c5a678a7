//! `pmr id`: prints the ids of an app's workers.

use pmr_core::store::home::Home;

use crate::client::{self, ReportDetail};
use crate::view::{self, EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, target: String) -> Result<(), EarlyExit> {
    let apps = client::resolve_apps(home, &[target], ReportDetail::Basic)?;
    let ids: Vec<String> =
        view::workers_by_id(&apps).iter().map(|(_, slot)| slot.id.to_string()).collect();
    output.print_line(format_args!("[ {} ]", ids.join(", ")))
}
