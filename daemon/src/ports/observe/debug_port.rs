//! Tells the port of Node's debugger from the ports on which an app serves. The functions here
//! block.
//!
//! The debugger's socket looks like any other, so it is recognised by its port number.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::{fs, io};

use nix::unistd::Pid;

use super::sock_diag::{LISTEN, TcpSocketInfo, tcp_sockets};
use crate::process::{OpenSockets, read_strings};
use crate::sys::procfs;

const NODE_DEFAULT_PORT: u16 = 9229;

/// The ports from which `preload.cjs` picks one for each worker.
const PRELOAD_PORTS: Range<u16> = 19229..19229 + 512;

/// Whether the process runs a Node binary, even one that has been deleted since.
pub(crate) fn is_node(process: Pid) -> bool {
    let binary = fs::read_link(format!("/proc/{process}/exe")).unwrap_or_default();
    let name = binary.file_name().unwrap_or_default().to_string_lossy();
    pmr_core::plan::is_node(name.trim_end_matches(" (deleted)"))
}

/// Whether the process is Node, and would open its debugger on `port`.
pub(crate) fn is_debugger_port(process: Pid, port: u16) -> bool {
    if !is_node(process) {
        return false;
    }
    if port == NODE_DEFAULT_PORT || PRELOAD_PORTS.contains(&port) {
        return true;
    }
    ["cmdline", "environ"].into_iter().any(|file| {
        inspect_option_ports(&read_strings(process, file).join(" ")).any(|found| found == port)
    })
}

/// Returns the ports of the `--inspect*=[HOST:]PORT` options in a command line or an environment.
fn inspect_option_ports(text: &str) -> impl Iterator<Item = u16> {
    text.split(['\0', ' ']).filter_map(|word| {
        let option = word.trim_start_matches("NODE_OPTIONS=").strip_prefix("--inspect")?;
        let (_, address) = option.split_once('=')?;
        address.rsplit(':').next()?.parse().ok()
    })
}

/// Whether the listener is among a worker's `open_sockets`, and is not a debugger's.
pub(super) fn is_client_listener(listener: &TcpSocketInfo, open_sockets: &OpenSockets) -> bool {
    let owner = open_sockets.get(&listener.inode).and_then(|link| pid_in_fd_link(link));
    owner.is_some_and(|pid| !is_debugger_port(pid, listener.local.port()))
}

/// Extracts the pid from `/proc/PID/fd/N`.
pub(super) fn pid_in_fd_link(link: &Path) -> Option<Pid> {
    let pid = link.iter().nth(2)?.to_str()?.parse().ok()?;
    Some(Pid::from_raw(pid))
}

/// Returns every TCP address on which one process listens, including its debugger's.
pub(crate) fn listening_addresses(process: Pid) -> io::Result<Vec<SocketAddr>> {
    let descriptors = fs::read_dir(format!("/proc/{process}/fd"))?.flatten();
    let inodes: Vec<u64> =
        descriptors.filter_map(|descriptor| procfs::socket_inode(&descriptor.path())).collect();

    let listeners = tcp_sockets(&[LISTEN], |socket| inodes.contains(&socket.inode))?;
    Ok(listeners.into_iter().map(|socket| socket.local).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_are_found_in_arguments_and_in_node_options() {
        let text = "node\0--inspect\0--inspect-brk=1\0--port=2\0\
                    NODE_OPTIONS=--inspect=[::1]:3 --inspect-port=4";
        assert_eq!(Vec::from_iter(inspect_option_ports(text)), [1, 3, 4]);
    }
}
