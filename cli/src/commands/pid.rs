//! `pmr pid`: prints the pids of workers.

use pmr_core::store::home::Home;

use crate::client;
use crate::view::{
    EarlyExit, Output, {self},
};

/// An unknown name prints nothing and succeeds: scripts test for empty output.
pub(crate) fn run(home: &Home, output: &Output, target: Option<String>) -> Result<(), EarlyExit> {
    let mut apps = Vec::new();
    for target in
        client::resolve_targets_or_keep(home, &[target.unwrap_or_else(|| "all".to_owned())])?
    {
        apps.extend(client::find_apps(home, &target)?);
    }
    let pids: Vec<u32> =
        view::workers_by_id(&apps).iter().map(|(_, slot)| slot.pid.unwrap_or(0)).collect();
    if output.json {
        output.print_json(&pids)
    } else {
        pids.iter().try_for_each(|pid| output.print_line(pid))
    }
}
