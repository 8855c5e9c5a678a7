//! Which indexes get connections for a given routing, and how many spares that takes.

use pmr_engine::SeatState::{Candidate, Retiring, Serving, Unhealthy, Waiting};
use pmr_engine::{Routing, SeatState, Tick};

use super::{routing, seat};
use crate::ports::pool::lease::Lease;
use crate::ports::pool::steering::SocketRole::Spare;
use crate::ports::pool::steering::SteeringTargets::{Sink, Sockets};
use crate::ports::pool::steering::{SocketRole, choose_targets, missing_spares, weights_of};
use crate::ports::pool::weight::Weight;

const PORT: u16 = 8080;

/// A socket that the seat's worker has open.
fn held(serial: u64) -> SocketRole {
    SocketRole::Leased(Lease::new(seat(serial), Tick(0)))
}

/// A socket whose worker has exited.
fn exited(serial: u64) -> SocketRole {
    let mut lease = Lease::new(seat(serial), Tick(0));
    lease.handle_worker_exit(Tick(0));
    SocketRole::Leased(lease)
}

/// A socket whose worker seems to have stopped accepting.
fn stalled(serial: u64) -> SocketRole {
    let mut lease = Lease::new(seat(serial), Tick(0));
    lease.seems_stalled = true;
    SocketRole::Leased(lease)
}

fn sticky(seats: &[(u64, SeatState)]) -> Routing {
    Routing { sticky: true, ..routing(seats) }
}

#[test]
fn serving_seats_share_the_connections_and_other_sockets_get_none() {
    let roles = [Spare, held(2), SocketRole::Sink, held(9), held(1)];
    // Seat 3 has no socket here, and seat 9 is not in the routing.
    let routing = routing(&[(1, Serving), (2, Serving), (3, Serving)]);

    assert_eq!(choose_targets(&roles, &routing, PORT), Sockets(vec![4, 1]));
}

#[test]
fn only_the_best_seat_state_gets_connections() {
    let best_first = [Serving, Unhealthy, Waiting, Candidate, Retiring];
    let roles = [held(1), held(2)];

    for (position, &better) in best_first.iter().enumerate() {
        for &worse in &best_first[position + 1..] {
            let targets = choose_targets(&roles, &routing(&[(1, worse), (2, better)]), PORT);
            assert_eq!(targets, Sockets(vec![1]), "{better:?} should win over {worse:?}");
        }
    }
}

#[test]
fn a_socket_without_a_worker_gets_connections_only_if_no_worker_serves() {
    let routing = routing(&[(1, Serving), (2, Unhealthy)]);

    assert_eq!(choose_targets(&[exited(1), held(2)], &routing, PORT), Sockets(vec![1]));
    assert_eq!(choose_targets(&[exited(1), exited(2)], &routing, PORT), Sockets(vec![0, 1]));
}

#[test]
fn a_stalled_worker_is_avoided_while_another_accepts() {
    let routing = routing(&[(1, Serving), (2, Serving)]);

    assert_eq!(choose_targets(&[stalled(1), held(2)], &routing, PORT), Sockets(vec![1]));
    assert_eq!(choose_targets(&[stalled(1), exited(2)], &routing, PORT), Sockets(vec![0]));
    assert_eq!(choose_targets(&[stalled(1), stalled(2)], &routing, PORT), Sockets(vec![0, 1]));
}

#[test]
fn weights_apply_only_among_the_best_seats_and_never_to_sticky_steering() {
    let half = Weight::from_fraction(0.5);
    let mut halved = Lease::new(seat(1), Tick(0));
    halved.weight = half;
    let roles = [SocketRole::Leased(halved), held(2), stalled(3), held(4)];
    let seats = [(1, Serving), (2, Serving), (3, Serving), (4, Unhealthy)];

    assert_eq!(choose_targets(&roles, &routing(&seats), PORT), Sockets(vec![0, 1]));
    assert_eq!(weights_of(&roles, &routing(&seats), &[0, 1]), [half, Weight::FULL]);
    assert_eq!(weights_of(&roles, &sticky(&seats), &[0, 1]), []);
}

#[test]
fn there_is_a_target_even_if_no_seat_listens() {
    assert_eq!(choose_targets(&[Spare], &routing(&[(1, Waiting)]), PORT), Sockets(vec![0]));
    assert_eq!(choose_targets(&[Spare], &sticky(&[(1, Waiting)]), PORT), Sockets(vec![0]));
}

#[test]
fn a_closing_app_gets_no_connections() {
    let routing = Routing { is_closing: true, ..routing(&[(1, Serving)]) };

    assert_eq!(choose_targets(&[held(1)], &routing, PORT), Sink);
}

#[test]
fn a_health_checked_port_gets_no_connections_until_a_worker_serves() {
    let targets = |state, checked_port| {
        let routing = Routing { health_checked_port: Some(checked_port), ..routing(&[(1, state)]) };
        choose_targets(&[held(1)], &routing, PORT)
    };

    assert_eq!(targets(Waiting, PORT), Sink);
    assert_eq!(targets(Candidate, PORT), Sink);
    assert_eq!(targets(Waiting, 0), Sink, "0 stands for all ports");
    assert_eq!(targets(Waiting, PORT + 1), Sockets(vec![0]));
    assert_eq!(targets(Serving, PORT), Sockets(vec![0]));
    assert_eq!(targets(Unhealthy, PORT), Sockets(vec![0]));
}

#[test]
fn sticky_targets_keep_their_positions_while_a_slot_is_down() {
    let roles = [held(3), held(1), held(2)];

    let all_up = sticky(&[(1, Serving), (2, Serving), (3, Serving)]);
    assert_eq!(choose_targets(&roles, &all_up, PORT), Sockets(vec![1, 2, 0]));

    for state in [Waiting, Unhealthy] {
        let one_down = sticky(&[(1, Serving), (2, state), (3, Serving)]);
        assert_eq!(choose_targets(&roles, &one_down, PORT), Sockets(vec![1, 0, 0]), "{state:?}");
    }
}

#[test]
fn candidates_and_retiring_seats_have_no_sticky_position() {
    let roles = [held(1), held(2), held(3), held(4)];
    let routing = sticky(&[(1, Serving), (3, Candidate), (2, Serving), (4, Retiring)]);

    assert_eq!(choose_targets(&roles, &routing, PORT), Sockets(vec![0, 1]));
}

#[test]
fn sticky_clients_stay_with_a_stalled_worker() {
    let routing = sticky(&[(1, Serving), (2, Serving)]);

    assert_eq!(choose_targets(&[stalled(1), held(2)], &routing, PORT), Sockets(vec![0, 1]));
}

#[test]
fn spares_are_needed_only_for_workers_that_are_not_targets() {
    assert_eq!(missing_spares(&[held(1), held(2)], &[0, 1]), 0);
    assert_eq!(missing_spares(&[exited(1), held(2)], &[1]), 0);
    assert_eq!(missing_spares(&[held(1), held(2)], &[1]), 1);
    assert_eq!(missing_spares(&[held(1), held(2), held(3), held(4)], &[2, 3]), 2);
}

#[test]
fn any_socket_after_the_last_target_serves_as_a_spare() {
    assert_eq!(missing_spares(&[held(1), held(2)], &[0]), 0);
    assert_eq!(missing_spares(&[held(1), held(2), Spare], &[1]), 0);
    assert_eq!(missing_spares(&[Spare, held(1), held(2)], &[2]), 1);
}

#[test]
fn with_its_spares_no_target_moves_when_the_other_workers_shut_down() {
    const SEATS: u32 = 5;
    let roles: Vec<SocketRole> = (0..SEATS).map(|serial| held(serial.into())).collect();

    for target_mask in 1..(1 << SEATS) {
        let (targets, others): (Vec<u32>, Vec<u32>) =
            (0..SEATS).partition(|index| target_mask & (1 << index) != 0);

        // Model the kernel's array. Each socket is named by its original index.
        let length = SEATS + missing_spares(&roles, &targets) as u32;
        let mut array: Vec<u32> = (0..length).collect();
        for leaving in others {
            let position = array.iter().position(|&socket| socket == leaving).unwrap();
            array.swap_remove(position);

            for &target in &targets {
                assert_eq!(array.get(target as usize), Some(&target), "targets {targets:?}");
            }
        }
    }
}
