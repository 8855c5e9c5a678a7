//! The command line that pmr shares with pm2: targets, commands, and the ways scripts use them.

mod basic_commands;
mod other_commands;
mod pm2_comparison;
mod pm2_migration;
mod pm2_scripts;
mod restart_flags;
mod save_resurrect;
mod targets;
mod terminal_escapes;

use crate::harness::Sandbox;

/// Adds a link named `pm2` to the PATH, which points to the binary under test.
fn with_pm2_link(pmr: Sandbox) -> Sandbox {
    pmr.sh("ln -s pmr $HOME/bin/pm2");
    pmr
}

/// Starts three apps. `web-a` (ids 0 and 1) and `web-b` (id 2) run `idle.sh`. `mail` (id 3) runs
/// `mail.sh`, in the namespace `jobs`.
fn sandbox_with_three_apps() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.sh("cp idle.sh mail.sh");
    for args in ["idle.sh -n web-a -i 2", "idle.sh -n web-b", "mail.sh --namespace jobs"] {
        pmr.ok(&format!("start {args} --settle-time 0"));
    }
    pmr
}
