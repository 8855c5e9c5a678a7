//! Carries a socket's epoll registrations over to the socket that replaces it.
//!
//! Asio and Netty's native transport add a socket to epoll before they bind it. epoll forgets a
//! socket when it is closed, so such a server would never hear of a connection.

use std::os::fd::{OwnedFd, RawFd};
use std::path::Path;
use std::{fs, io};

use nix::unistd::Pid;
use socket2::Socket;

use crate::keeper_link::{KeeperLink, ProcResource};
use crate::sys::epoll::add_under_number;

/// One entry for the worker's socket in one of the worker's epoll instances.
pub(super) struct EpollRegistration {
    /// The daemon's copy of the instance.
    epoll: OwnedFd,
    entry: EpollEntry,
}

#[derive(Debug, PartialEq)]
struct EpollEntry {
    fd: RawFd,
    events: u32,
    data: u64,
    inode: u64,
}

impl EpollRegistration {
    /// Adds `socket` to the epoll instance, as the worker has added its own.
    pub(super) fn repeat_for(&self, socket: &Socket) -> io::Result<()> {
        let EpollEntry { fd, events, data, .. } = self.entry;
        add_under_number(&self.epoll, socket, fd, libc::epoll_event { events, u64: data })
    }
}

/// Finds the registrations of the socket with this inode. Returns `None` if there is one in an epoll
/// instance that the daemon may not copy. This blocks.
pub(super) fn find_registrations(
    process: Pid,
    inode: u64,
    keeper: &KeeperLink,
) -> Option<Vec<EpollRegistration>> {
    let mut registrations = Vec::new();
    for fd in epoll_descriptors(process) {
        let info = fs::read_to_string(format!("/proc/{process}/fdinfo/{fd}")).unwrap_or_default();
        for entry in info.lines().filter_map(parse_entry).filter(|entry| entry.inode == inode) {
            let epoll = keeper.open(ProcResource::Descriptor { process: process.as_raw(), fd })?;
            registrations.push(EpollRegistration { epoll, entry });
        }
    }
    Some(registrations)
}

fn epoll_descriptors(process: Pid) -> impl Iterator<Item = RawFd> {
    let is_epoll = |link: &fs::DirEntry| {
        fs::read_link(link.path()).is_ok_and(|target| target == Path::new("anon_inode:[eventpoll]"))
    };
    let links = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
    links.filter(is_epoll).filter_map(|link| link.file_name().to_str()?.parse().ok())
}

/// Parses a `tfd:` line of an epoll instance's `fdinfo`.
fn parse_entry(line: &str) -> Option<EpollEntry> {
    let value = |label: &str| line.split_once(label)?.1.split_whitespace().next();
    Some(EpollEntry {
        fd: value("tfd:")?.parse().ok()?,
        events: u32::from_str_radix(value("events:")?, 16).ok()?,
        data: u64::from_str_radix(value("data:")?, 16).ok()?,
        inode: u64::from_str_radix(value("ino:")?, 16).ok()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_read_from_fdinfo() {
        let line = "tfd:       12 events: 8000001b data:     55d0c0ffee00  pos:0 ino:1f4 sdev:8";
        let entry = EpollEntry { fd: 12, events: 0x8000_001b, data: 0x55d0_c0ff_ee00, inode: 500 };
        assert_eq!(parse_entry(line), Some(entry));
        assert_eq!(parse_entry("ino:\t1057"), None);
    }
}
