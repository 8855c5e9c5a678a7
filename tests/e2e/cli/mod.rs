//! pm2's command line: its targets, its smaller commands, and how scripts use them.

mod basic_commands;
mod other_commands;
mod pm2_comparison;
mod pm2_migration;
mod pm2_scripts;
mod restart_flags;
mod save_resurrect;
mod targets;

use crate::harness::Sandbox;

/// Has the binary on the PATH as `pm2` too.
fn with_pm2_link(pmr: Sandbox) -> Sandbox {
    pmr.sh("ln -s pmr $HOME/bin/pm2");
    pmr
}

/// `web-a` has the ids 0 and 1 and `web-b` has 2, from `idle.sh`; `mail` (3) is from `mail.sh`.
fn three_apps() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.sh("cp idle.sh mail.sh");
    for args in ["idle.sh -n web-a -i 2", "idle.sh -n web-b", "mail.sh --namespace jobs"] {
        pmr.ok(&format!("start {args} --settle-time 0"));
    }
    pmr
}
