//! Running a command in a private PID namespace, as a container runtime does.

use nix::unistd::geteuid;

use super::{Process, RunningCommand, Sandbox, wait_for_value};

/// Starts `line` as PID 1 of a new PID namespace. The returned command is the `unshare` process.
pub(crate) fn spawn_in_container(pmr: &Sandbox, line: &str) -> RunningCommand {
    let map_root = if geteuid().is_root() { "" } else { "--map-root-user" };
    pmr.spawn_shell(&format!("exec unshare {map_root} --pid --mount-proc --kill-child {line}"))
}

pub(crate) fn children_of(parent: Process) -> Vec<Process> {
    Process::all().filter(|process| process.parent() == Some(parent)).collect()
}

/// Waits for the container's PID 1, and returns it by the pid that it has outside the namespace.
pub(crate) fn container_init(container: &RunningCommand) -> Process {
    wait_for_value("PID 1 runs", || children_of(container.process()).pop())
}
