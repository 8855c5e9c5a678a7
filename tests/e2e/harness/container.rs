//! A private PID namespace, as a container has.

use nix::unistd::geteuid;

use super::{Process, Running, Sandbox, eventually};

/// Runs `line` as PID 1.
pub(crate) fn contain(pmr: &Sandbox, line: &str) -> Running {
    let as_root = if geteuid().is_root() { "" } else { "--map-root-user" };
    pmr.shell(&format!("exec unshare {as_root} --pid --mount-proc --kill-child {line}"))
}

pub(crate) fn children(parent: Process) -> Vec<Process> {
    Process::all().filter(|process| process.parent() == Some(parent)).collect()
}

/// By its pid outside the namespace.
pub(crate) fn init_of(container: &Running) -> Process {
    eventually("PID 1 runs", || children(container.process()).pop())
}
