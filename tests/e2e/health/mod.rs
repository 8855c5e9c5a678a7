//! Keeping apps healthy: probes, limits, schedules, dependencies and autoscaling.

mod autoscale;
mod dependencies;
mod headers;
mod limits;
mod probes;

use nix::sys::signal::Signal;

use crate::harness::{Process, Sandbox};

/// Makes a worker of `fails-on-demand.js` busy-loop until the file `spin` is removed.
fn block_event_loop(pmr: &Sandbox, worker: Process) {
    pmr.sh("touch spin");
    worker.signal(Signal::SIGUSR2);
    pmr.wait_for_log("fails-on-demand-out.log", "spinning");
}
