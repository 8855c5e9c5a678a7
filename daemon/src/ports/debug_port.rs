//! Tells the port of Node's debugger from the ports on which an app serves. This blocks.
//!
//! The socket itself is like any other, so it is known by its number.

use std::net::SocketAddr;
use std::ops::Range;
use std::{fs, io};

use nix::unistd::Pid;

use super::diag::{
    TcpSocket, {self},
};
use crate::process::OpenSockets;
use crate::sys::procfs;

/// Node's own choice.
const USUAL: u16 = 9229;
/// The choices of `preload.cjs`.
const OURS: Range<u16> = 19229..19229 + 512;

pub(crate) fn is_node(process: Pid) -> bool {
    let binary = fs::read_link(format!("/proc/{process}/exe")).unwrap_or_default();
    let name = binary.file_name().unwrap_or_default().to_string_lossy();
    pmr_core::plan::is_node(name.trim_end_matches(" (deleted)"))
}

/// Whether `port` is one that the process would open its debugger on.
pub(crate) fn is_debugger_port(process: Pid, port: u16) -> bool {
    let is_named_in = |file| {
        let words = fs::read(format!("/proc/{process}/{file}")).unwrap_or_default();
        named_ports(&String::from_utf8_lossy(&words)).any(|named| named == port)
    };
    is_node(process)
        && (port == USUAL
            || OURS.contains(&port)
            || ["cmdline", "environ"].into_iter().any(is_named_in))
}

fn named_ports(words: &str) -> impl Iterator<Item = u16> {
    words.split(['\0', ' ']).filter_map(|word| {
        let (_, address) =
            word.trim_start_matches("NODE_OPTIONS=").strip_prefix("--inspect")?.split_once('=')?;
        address.rsplit(':').next()?.parse().ok()
    })
}

/// Whether a listener is among those `held`, and no debugger's.
pub(super) fn is_for_clients(listener: &TcpSocket, held: &OpenSockets) -> bool {
    // The link is `/proc/PID/fd/N`.
    let holder =
        held.get(&listener.inode).and_then(|link| link.iter().nth(2)?.to_str()?.parse().ok());
    holder.is_some_and(|pid| !is_debugger_port(Pid::from_raw(pid), listener.local.port()))
}

/// Where one process listens, for whatever purpose.
pub(crate) fn listeners(process: Pid) -> io::Result<Vec<SocketAddr>> {
    let descriptors = fs::read_dir(format!("/proc/{process}/fd"))?.flatten();
    let held: Vec<u64> = descriptors.filter_map(|it| procfs::socket_inode(&it.path())).collect();
    let found = diag::tcp_sockets(&[diag::LISTEN], |socket| held.contains(&socket.inode))?;
    Ok(found.into_iter().map(|socket| socket.local).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn ports_are_found_in_arguments_and_in_node_options() {
        let words = "node\0--inspect\0--inspect-brk=1\0--port=2\0NODE_OPTIONS=--inspect=[::1]:3 --inspect-port=4";
        assert_eq!(Vec::from_iter(super::named_ports(words)), [1, 3, 4]);
    }
}
