//! Opens the debugger of a running Node worker. `pmr inspect` runs this in its own process, without
//! the daemon.

use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmr_core::{Context, Error, Result};

use crate::ports::{is_debugger_port, is_node, listening_addresses};
use crate::process::{Mark, ProcScanner, ProcessTree};
use crate::sys::procfs;

/// The signals that ask Node to open its debugger, in the order in which they are tried.
///
/// pmr's preload script handles `SIGWINCH`. It picks a separate port for each worker, but needs the
/// event loop to run. Node itself handles `SIGUSR1` even in the middle of a script, but always uses
/// the same port.
const OPEN_SIGNALS: [Signal; 2] = [Signal::SIGWINCH, Signal::SIGUSR1];

/// How long Node has to open its debugger after each signal.
const OPEN_TIMEOUT: Duration = Duration::from_secs(2);

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A debugger that listens for a client.
pub struct Debugger {
    /// The Node process. Behind npm, this is not the worker's main process.
    pub pid: u32,
    pub address: SocketAddr,
}

/// Finds the debugger of the worker with this main process, and opens it if it is not open yet.
pub fn open(worker: u32) -> Result<Debugger> {
    let node = find_node(Pid::from_raw(worker as i32))?;
    if let Some(debugger) = find_debugger(node)? {
        return Ok(debugger);
    }

    for signal in OPEN_SIGNALS {
        // A signal that the process does not catch could end it.
        if !procfs::has_signal(node, "SigCgt:", signal) {
            continue;
        }
        kill(node, signal).cannot(format_args!("signal process {node}"))?;
        if let Some(debugger) = wait_for_debugger(node)? {
            return Ok(debugger);
        }
    }

    Err(Error::new("it has not opened its debugger").next(
        "A worker that is stuck in a loop can use only port 9229: see in `pmr logs` \
         whether that is taken",
    ))
}

fn wait_for_debugger(node: Pid) -> Result<Option<Debugger>> {
    let deadline = Instant::now() + OPEN_TIMEOUT;
    loop {
        thread::sleep(POLL_INTERVAL);
        let debugger = find_debugger(node)?;
        if debugger.is_some() || Instant::now() >= deadline {
            return Ok(debugger);
        }
    }
}

fn find_debugger(node: Pid) -> Result<Option<Debugger>> {
    let addresses = listening_addresses(node).cannot(format_args!("look into process {node}"))?;
    let address = addresses.into_iter().find(|address| is_debugger_port(node, address.port()));
    Ok(address.map(|address| Debugger { pid: node.as_raw() as u32, address }))
}

/// Finds the Node process to debug in the worker's tree. A process that serves clients is
/// preferred, and then the oldest. A package manager is never chosen.
fn find_node(leader: Pid) -> Result<Pid> {
    let mark = Mark::of_process(leader).ok_or_else(|| {
        Error::new(format!("its process {leader} is not to be seen from here"))
            .next("Run this where the daemon runs, as its user")
    })?;

    let members = ProcScanner::default().members(&ProcessTree::from_mark(mark), Duration::ZERO);
    members
        .into_iter()
        .filter(|&pid| is_node(pid) && !is_package_manager(pid))
        .min_by_key(|&pid| (!serves_clients(pid), procfs::start_time(pid)))
        .ok_or_else(|| Error::new("it does not run Node"))
}

/// Whether the process listens on a port other than its debugger's.
fn serves_clients(process: Pid) -> bool {
    let addresses = listening_addresses(process).unwrap_or_default();
    addresses.iter().any(|address| !is_debugger_port(process, address.port()))
}

/// Whether one of the first two words of the command line names a package manager. npm sets its
/// name as the process title, and the others appear as Node's script.
fn is_package_manager(process: Pid) -> bool {
    let command_line = fs::read(format!("/proc/{process}/cmdline")).unwrap_or_default();
    String::from_utf8_lossy(&command_line).split(['\0', ' ']).take(2).any(|word| {
        let file_name = word.rsplit('/').next().unwrap_or_default();
        let stem = file_name.split('.').next().unwrap_or_default();
        matches!(stem, "npm" | "npx" | "pnpm" | "yarn")
    })
}
