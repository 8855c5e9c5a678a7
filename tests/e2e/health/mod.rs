//! What keeps apps healthy: probes, limits, schedules, dependencies and autoscaling.

mod autoscale;
mod dependencies;
mod limits;
mod probes;

use nix::sys::signal::Signal;

use crate::harness::{Process, Sandbox};

/// Has a worker of `fails-on-demand.js` loop until the file `spin` is removed.
fn hang(pmr: &Sandbox, worker: Process) {
    pmr.sh("touch spin");
    worker.signal(Signal::SIGUSR2);
    pmr.wait_for_log("fails-on-demand-out.log", "spinning");
}
