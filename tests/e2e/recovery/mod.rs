//! Apps outlive the daemon, its keeper, an update and a reboot.

mod daemon_crash;
mod damaged_journal;
mod keeper_crash;
mod random_faults;
mod runtime;
mod saved_lists;
mod sd_notify;
mod stored_formats;
mod update;

use crate::harness::Sandbox;

/// Returns a sandbox whose daemon runs with `inject-faults.c` preloaded. Two files control it:
///
/// - A daemon aborts as it starts if the symlink `crashing` points to its binary.
/// - `pmr daemon --rehearse`, the check before an update, waits on the FIFO `gate` if it exists.
fn sandbox_with_fault_injection() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.sh("cc -shared -fPIC -o inject-faults.so inject-faults.c");
    pmr.with_daemon_command(
        r#"ulimit -c 0; LD_PRELOAD="$PWD/inject-faults.so" CRASHING_BINARY="$PWD/crashing" REHEARSAL_GATE="$PWD/gate" exec pmr daemon"#,
    )
}
