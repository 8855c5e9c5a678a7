//! Follows how the connections of a cluster are spread over its workers.
//!
//! One list of the machine's connections serves all apps. Finding out which worker holds a
//! connection means reading every descriptor of every worker, so the answer is kept for as long as
//! the connection lasts.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;
use std::{fs, io};

use pmr_core::event::Address;
use pmr_engine::WorkerId;

use super::{requests, sock_diag};
use crate::process::{ProcScanner, ProcessTree};

/// A connection is busy if its client has sent something within this time.
const BUSY_WITHIN: Duration = Duration::from_secs(3);

/// In how many samples the holder of a new connection is looked for. A connection is in no process
/// for the instant in which it is being accepted, so one search is not enough.
const MAX_SEARCHES: u8 = 2;

/// Returns a number that changes whenever any TCP listener on the machine gets a connection. It
/// costs far less than a [`ConnectionList`], and does not block.
pub(crate) fn machine_connection_counter() -> Option<u64> {
    parse_passive_opens(&fs::read_to_string("/proc/net/snmp").ok()?)
}

/// The table has one line of names and one line of values for each protocol.
fn parse_passive_opens(table: &str) -> Option<u64> {
    let mut lines = table.lines().filter(|line| line.starts_with("Tcp:"));
    let mut columns = lines.next()?.split(' ').zip(lines.next()?.split(' '));
    columns.find(|&(name, _)| name == "PassiveOpens")?.1.parse().ok()
}

#[derive(Clone, Copy)]
struct ListedConnection {
    /// This is zero for a connection that no process has accepted yet.
    inode: u64,
    has_recent_data: bool,
}

/// The established TCP connections on some local ports, at one moment.
#[derive(Default)]
pub(crate) struct ConnectionList(HashMap<u16, Vec<ListedConnection>>);

impl ConnectionList {
    /// This blocks.
    pub(crate) fn read<'a>(addresses: impl Iterator<Item = &'a Address>) -> io::Result<Self> {
        let ports: BTreeSet<u16> = addresses.filter_map(tcp_port).collect();
        let mut by_port: HashMap<u16, Vec<ListedConnection>> = HashMap::new();
        if ports.is_empty() {
            return Ok(Self(by_port));
        }
        requests::visit_tcp_activity(|socket, activity| {
            if ports.contains(&socket.local.port()) {
                let has_recent_data = activity.has_received_within(BUSY_WITHIN);
                let connection = ListedConnection { inode: socket.inode, has_recent_data };
                by_port.entry(socket.local.port()).or_default().push(connection);
            }
        })?;
        Ok(Self(by_port))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the connections on `addresses`. This blocks if one of them is a Unix socket.
    fn on(&self, addresses: &BTreeSet<Address>) -> Vec<ListedConnection> {
        let ports: BTreeSet<u16> = addresses.iter().filter_map(tcp_port).collect();
        let mut connections: Vec<ListedConnection> =
            ports.iter().filter_map(|port| self.0.get(port)).flatten().copied().collect();

        for address in addresses {
            if let Address::Unix(path) = address {
                // The kernel does not say when a Unix socket last carried data.
                let inodes = sock_diag::unix_connections(path).unwrap_or_default().into_iter();
                connections
                    .extend(inodes.map(|inode| ListedConnection { inode, has_recent_data: true }));
            }
        }
        connections
    }
}

fn tcp_port(address: &Address) -> Option<u16> {
    match address {
        Address::Tcp(address) => Some(address.port()),
        Address::Udp(_) | Address::Unix(_) => None,
    }
}

/// What one app's workers hold at one moment.
#[derive(Default)]
pub(crate) struct CensusSample {
    /// A worker that holds nothing, and has closed nothing, has no entry.
    pub(crate) workers: HashMap<WorkerId, HeldConnections>,
    /// How many connections were in the previous sample, and in no other.
    pub(crate) short_lived: u32,
    /// Whether any connection is new or busy.
    pub(crate) has_traffic: bool,
}

#[derive(Default)]
pub(crate) struct HeldConnections {
    pub(crate) count: u32,
    /// The inodes of the connections that are in use, and were in the previous sample too.
    pub(crate) busy: Vec<u64>,
    /// How many of the previous sample's busy connections are gone.
    pub(crate) busy_closed: u32,
}

/// One app's connections, by inode, as the latest sample found them.
#[derive(Default)]
pub(crate) struct ConnectionCensus {
    connections: HashMap<u64, KnownConnection>,
    /// Whether the latest search met a process whose descriptors the daemon may not list.
    is_incomplete: bool,
}

#[derive(Default)]
struct KnownConnection {
    holder: Option<WorkerId>,
    /// In how many samples the connection has been.
    samples: u8,
    is_busy: bool,
}

impl ConnectionCensus {
    pub(crate) fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    /// Takes a sample of the connections on `addresses`. The sample is empty if it cannot be told
    /// which of the `workers` holds them. This blocks.
    pub(crate) fn sample(
        &mut self,
        list: &ConnectionList,
        addresses: &BTreeSet<Address>,
        workers: &[(WorkerId, ProcessTree)],
        scanner: &ProcScanner,
        max_scan_age: impl Fn() -> Duration,
    ) -> CensusSample {
        let mut sample = self.replace_connections(list.on(addresses));

        let is_sought =
            |known: &KnownConnection| known.holder.is_none() && known.samples <= MAX_SEARCHES;
        if self.connections.values().any(is_sought) {
            self.is_incomplete = false;
            for (worker, tree) in workers {
                match scanner.sockets(tree, max_scan_age()) {
                    Some(open_sockets) => self.set_holder(*worker, open_sockets.into_keys()),
                    None => self.is_incomplete = true,
                }
            }
        }

        if self.is_incomplete {
            return CensusSample::default();
        }
        self.count_into(&mut sample);
        sample
    }

    /// Returns a sample that counts only the connections that have gone.
    fn replace_connections(&mut self, listed: Vec<ListedConnection>) -> CensusSample {
        let mut previous = std::mem::take(&mut self.connections);
        for connection in listed.into_iter().filter(|connection| connection.inode != 0) {
            let mut known = previous.remove(&connection.inode).unwrap_or_default();
            known.samples = known.samples.saturating_add(1);
            known.is_busy = known.samples > 1 && connection.has_recent_data;
            self.connections.insert(connection.inode, known);
        }

        let mut sample = CensusSample::default();
        for gone in previous.into_values() {
            if gone.samples == 1 {
                sample.short_lived += 1;
            } else if let (true, Some(holder)) = (gone.is_busy, gone.holder) {
                sample.workers.entry(holder).or_default().busy_closed += 1;
            }
        }
        sample
    }

    fn set_holder(&mut self, worker: WorkerId, inodes: impl Iterator<Item = u64>) {
        for inode in inodes {
            if let Some(known) = self.connections.get_mut(&inode) {
                known.holder = Some(worker);
            }
        }
    }

    fn count_into(&self, sample: &mut CensusSample) {
        for (&inode, known) in &self.connections {
            let Some(holder) = known.holder else { continue };
            sample.has_traffic |= known.is_busy || known.samples == 1;
            let held = sample.workers.entry(holder).or_default();
            held.count += 1;
            if known.is_busy {
                held.busy.push(inode);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counter_is_found_by_its_name() {
        let table = "Ip: A\nIp: 1\nTcp: ActiveOpens PassiveOpens InSegs\nTcp: 5 7 9\nUdp: B\n";
        assert_eq!(parse_passive_opens(table), Some(7));
        assert!(machine_connection_counter().is_some());
    }

    #[test]
    fn only_a_connection_that_lasts_and_carries_data_is_busy() {
        let worker = WorkerId::default();
        let mut census = ConnectionCensus::default();
        let mut sample = |listed: &[(u64, bool)]| {
            let connections = listed
                .iter()
                .map(|&(inode, has_recent_data)| ListedConnection { inode, has_recent_data });
            let mut sample = census.replace_connections(connections.collect());
            census.set_holder(worker, 1..=4);
            census.count_into(&mut sample);
            let held = sample.workers.remove(&worker).unwrap_or_default();
            (held.count, held.busy, held.busy_closed, sample.short_lived)
        };

        // Connection 0 is not accepted yet, and connection 9 belongs to another program.
        assert_eq!(sample(&[(0, true), (1, true), (2, true), (3, true)]), (3, vec![], 0, 0));
        assert_eq!(sample(&[(1, true), (2, false), (4, true), (9, true)]), (3, vec![1], 0, 1));
        assert_eq!(sample(&[(9, true)]), (0, vec![], 1, 1));
    }
}
