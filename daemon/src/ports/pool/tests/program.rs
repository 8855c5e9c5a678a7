//! The steering program, as the kernel runs it.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::Socket;

use super::{TIMEOUT, accept_one, client_at, local_address, receivers};
use crate::ports::pool::program::CanaryTargets;
use crate::ports::pool::{Endpoint, MAX_BACKLOG, SteeringProgram, Weight};
use crate::sys::socket::attach_reuseport_program;

const LOOPBACK_IPS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

/// An `SO_REUSEPORT` group of four sockets on a free port.
struct TestGroup {
    address: SocketAddr,
    sockets: Vec<Socket>,
}

impl TestGroup {
    fn new(ip: IpAddr) -> Self {
        // The exclusive bind picks a port that no other test's group has.
        let any_port = Endpoint::new((ip, 0).into(), false);
        let address = local_address(&any_port.bind_tcp_exclusive().unwrap());

        let mut sockets = Vec::new();
        for _ in 0..4 {
            let socket = Endpoint::new(address, false).bind_tcp_reuseport().unwrap();
            socket.listen(MAX_BACKLOG).unwrap();
            sockets.push(socket);
        }
        Self { address, sockets }
    }

    fn attach(&self, program: &SteeringProgram) {
        attach_reuseport_program(&self.sockets[0], &program.compile()).unwrap();
    }

    /// Returns the indexes of the sockets that get connections.
    fn receivers(&self) -> Vec<usize> {
        receivers(self.address, &Vec::from_iter(&self.sockets))
    }

    /// Connects `client`, and returns the index of the socket that gets the connection.
    fn receiver_of(&self, client: &Socket) -> usize {
        client.connect_timeout(&self.address.into(), TIMEOUT).unwrap();
        accept_one(&Vec::from_iter(&self.sockets))
    }
}

fn random_among(targets: &[u32]) -> SteeringProgram {
    SteeringProgram { targets: targets.to_vec(), ..SteeringProgram::default() }
}

fn sticky_among(targets: &[u32]) -> SteeringProgram {
    SteeringProgram { is_sticky: true, ..random_among(targets) }
}

#[test]
fn connections_reach_every_target_and_no_other_socket() {
    for ip in LOOPBACK_IPS {
        let group = TestGroup::new(ip);

        group.attach(&random_among(&[2]));
        assert_eq!(group.receivers(), [2], "{ip}");

        group.attach(&random_among(&[3, 0, 1]));
        assert_eq!(group.receivers(), [0, 1, 3], "{ip}");
    }
}

#[test]
fn a_canary_gets_its_percentage_and_the_other_targets_share_the_rest() {
    let group = TestGroup::new(Ipv4Addr::LOCALHOST.into());
    let canary = Some(CanaryTargets { percent: 20, targets: vec![1, 2] });
    group.attach(&SteeringProgram { canary, ..random_among(&[3, 0]) });

    let mut counts = [0u32; 4];
    for _ in 0..2000 {
        counts[group.receiver_of(&client_at((Ipv4Addr::LOCALHOST, 0).into()))] += 1;
    }
    // The tolerance is six standard deviations.
    for (count, expected) in counts.into_iter().zip([800, 200, 200, 800]) {
        assert!(count.abs_diff(expected) < 132, "{counts:?}");
    }
}

#[test]
fn targets_get_connections_in_proportion_to_their_weights() {
    let group = TestGroup::new(Ipv4Addr::LOCALHOST.into());
    let weights = [0.1, 0.6, 0.3].map(Weight::from_fraction).to_vec();
    group.attach(&SteeringProgram { weights, ..random_among(&[3, 0, 1]) });

    let mut counts = [0u32; 4];
    for _ in 0..1000 {
        counts[group.receiver_of(&client_at((Ipv4Addr::LOCALHOST, 0).into()))] += 1;
    }
    // The tolerance is six standard deviations.
    for (count, expected) in counts.into_iter().zip([600, 300, 0, 100]) {
        assert!(count.abs_diff(expected) < 95, "{counts:?}");
    }
    assert_eq!(counts[2], 0);
}

#[test]
fn a_sticky_program_keeps_one_client_address_on_one_socket() {
    for ip in LOOPBACK_IPS {
        let group = TestGroup::new(ip);
        group.attach(&sticky_among(&[1, 2, 3]));

        let receivers = group.receivers();
        assert!(matches!(receivers[..], [1..=3]), "{ip}: {receivers:?}");
    }
}

#[test]
fn a_sticky_program_spreads_client_addresses_and_moves_only_those_of_a_changed_target() {
    let group = TestGroup::new(Ipv4Addr::LOCALHOST.into());
    let receiver_of_host = |host| {
        let source = SocketAddr::from((Ipv4Addr::new(127, 0, 0, host), 0));
        group.receiver_of(&client_at(source))
    };

    group.attach(&sticky_among(&[0, 1, 2]));
    let before: Vec<usize> = (1..=30).map(receiver_of_host).collect();
    assert_eq!(BTreeSet::from_iter(before.clone()), BTreeSet::from([0, 1, 2]));

    group.attach(&sticky_among(&[0, 3, 2]));
    let after: Vec<usize> = (1..=30).map(receiver_of_host).collect();
    let expected: Vec<usize> =
        before.iter().map(|&index| if index == 1 { 3 } else { index }).collect();
    assert_eq!(after, expected);
}

#[test]
fn a_probe_reaches_its_socket_and_other_connections_reach_the_targets() {
    for ip in LOOPBACK_IPS {
        let group = TestGroup::new(ip);
        let first_probe = client_at((ip, 0).into());
        let second_probe = client_at((ip, 0).into());
        let other_client = client_at((ip, 0).into());

        let probes =
            vec![(local_address(&first_probe).port(), 3), (local_address(&second_probe).port(), 1)];
        group.attach(&SteeringProgram { probes, ..random_among(&[2]) });

        assert_eq!(group.receiver_of(&first_probe), 3, "{ip}");
        assert_eq!(group.receiver_of(&second_probe), 1, "{ip}");
        assert_eq!(group.receiver_of(&other_client), 2, "{ip}");
    }
}
