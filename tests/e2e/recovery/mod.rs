//! Apps outlive the daemon, its keeper, an update and a reboot.

mod daemon_crash;
mod keeper_crash;
mod random_faults;
mod runtime;
mod saved_lists;
mod sd_notify;
mod stored_formats;
mod update;

use crate::harness::Sandbox;

/// With a daemon that aborts at its start whenever the link `doomed` leads to its binary, and
/// whose rehearsals wait at the FIFO `gate`, if there is one.
fn sabotaged() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.sh("cc -shared -fPIC -o sabotage.so sabotage.c");
    pmr.with_daemon_from(
        r#"ulimit -c 0; LD_PRELOAD="$PWD/sabotage.so" SABOTAGE="$PWD/doomed" GATE="$PWD/gate" exec pmr daemon"#,
    )
}

fn own_log(pmr: &Sandbox) -> String {
    pmr.read(pmr.home().join("pmr.log"))
}
