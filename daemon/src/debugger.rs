//! Opens the debugger of a running Node worker. The command does this itself, not the daemon.

use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmr_core::{Context, Error, Result};

use crate::ports::debug_port::{is_debugger_port, is_node, listeners};
use crate::process::{Mark, ProcScanner, ProcessTree};
use crate::sys::procfs;

const PATIENCE: Duration = Duration::from_secs(2);

pub struct Debugger {
    /// The Node process, which behind npm is not the worker's main one.
    pub pid: u32,
    pub address: SocketAddr,
}

/// Finds the debugger of the worker with this main process, and opens it if need be.
pub fn open(worker: u32) -> Result<Debugger> {
    let node = find_node(Pid::from_raw(worker as i32))?;
    // The preload answers the first with a port of the worker's own, but only from the event loop.
    // Node answers the second even in the middle of a script, but always on the same port.
    let mut requests = [Signal::SIGWINCH, Signal::SIGUSR1].into_iter();
    let mut deadline = Instant::now();
    loop {
        let ports = listeners(node).cannot(format_args!("look into process {node}"))?;
        if let Some(address) = ports.into_iter().find(|at| is_debugger_port(node, at.port())) {
            return Ok(Debugger { pid: node.as_raw() as u32, address });
        }
        if Instant::now() >= deadline {
            // One that Node does not catch could end it.
            let signal = requests.find(|&signal| catches(node, signal)).ok_or_else(|| {
                Error::new("it has not opened its debugger").next(
                    "A worker that is stuck in a loop can use only port 9229: see in `pmr logs` \
                     whether that is taken",
                )
            })?;
            kill(node, signal).cannot(format_args!("signal process {node}"))?;
            deadline = Instant::now() + PATIENCE;
        }
        thread::sleep(Duration::from_millis(20));
    }
}

/// The Node in the worker's tree that serves, or else the oldest. Never a package manager.
fn find_node(leader: Pid) -> Result<Pid> {
    let mark = Mark::of_process(leader).ok_or_else(|| {
        Error::new(format!("its process {leader} is not to be seen from here"))
            .next("Run this where the daemon runs, as its user")
    })?;
    let serves = |pid| {
        listeners(pid).is_ok_and(|all| all.iter().any(|at| !is_debugger_port(pid, at.port())))
    };
    let members =
        ProcScanner::default().members(&ProcessTree::from_mark(mark), Duration::ZERO).into_iter();
    members
        .filter(|&pid| is_node(pid) && !is_package_manager(pid))
        .min_by_key(|&pid| (!serves(pid), procfs::start_time(pid)))
        .ok_or_else(|| Error::new("it does not run Node"))
}

/// npm shows as its title, and the others as Node's script.
fn is_package_manager(process: Pid) -> bool {
    let line = fs::read(format!("/proc/{process}/cmdline")).unwrap_or_default();
    String::from_utf8_lossy(&line).split(['\0', ' ']).take(2).any(|word| {
        let stem = word.rsplit('/').next().and_then(|name| name.split('.').next());
        matches!(stem, Some("npm" | "npx" | "pnpm" | "yarn"))
    })
}

fn catches(process: Pid, signal: Signal) -> bool {
    procfs::has_signal(process, "SigCgt:", signal)
}
