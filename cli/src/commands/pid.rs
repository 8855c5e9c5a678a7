//! `pmr pid`: prints the pids of workers.

use pmr_core::store::home::Home;

use crate::client;
use crate::view::{self, EarlyExit, Output};

/// For an unknown target this prints nothing and succeeds, because scripts test for empty output.
pub(crate) fn run(home: &Home, output: &Output, target: Option<String>) -> Result<(), EarlyExit> {
    let target = target.unwrap_or_else(|| "all".to_owned());
    let mut apps = Vec::new();
    for resolved in client::resolve_targets_or_keep(home, &[target])? {
        apps.extend(client::find_apps(home, &resolved)?);
    }

    let pids: Vec<u32> =
        view::workers_by_id(&apps).iter().map(|(_, slot)| slot.pid.unwrap_or(0)).collect();
    if output.json {
        return output.print_json(&pids);
    }
    for pid in pids {
        output.print_line(pid)?;
    }
    Ok(())
}
