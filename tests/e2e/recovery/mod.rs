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

/// With a daemon that aborts at its start whenever the link `crashing` leads to its binary, and
/// whose rehearsals wait at the FIFO `gate`, if there is one.
fn sabotaged() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.sh("cc -shared -fPIC -o inject-faults.so inject-faults.c");
    pmr.with_daemon_command(
        r#"ulimit -c 0; LD_PRELOAD="$PWD/inject-faults.so" CRASHING_BINARY="$PWD/crashing" REHEARSAL_GATE="$PWD/gate" exec pmr daemon"#,
    )
}
