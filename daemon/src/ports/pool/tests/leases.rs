//! How long a lease lasts in each state.

use pmr_engine::SeatState::{Candidate, Retiring, Serving, Unhealthy, Waiting};
use pmr_engine::{SeatState, Tick};

use super::{REPLACEMENT_TIMEOUT, routing, seat};
use crate::ports::pool::lease::{CLOSE_GRACE, Lease, PORT_CHECK_WINDOW};

const ALL_SEAT_STATES: [SeatState; 5] = [Serving, Unhealthy, Waiting, Candidate, Retiring];

const GRANTED: Tick = Tick(1_000);
const LATER: Tick = Tick(60_000);
const EVEN_LATER: Tick = Tick(61_000);

fn new_lease() -> Lease {
    Lease::new(seat(1), GRANTED)
}

fn expiry(lease: &Lease, state: SeatState) -> Option<Tick> {
    lease.expiry(&routing(&[(1, state)]))
}

#[test]
fn a_granted_lease_lasts_as_long_as_its_seat() {
    let lease = new_lease();
    assert!(lease.is_held());
    for state in ALL_SEAT_STATES {
        assert_eq!(expiry(&lease, state), None, "{state:?}");
    }

    let without_the_seat = routing(&[(2, Serving)]);
    assert!(lease.has_expired(&without_the_seat, GRANTED));
}

#[test]
fn after_an_exit_a_lease_waits_for_a_replacement_in_every_seat_state() {
    let mut lease = new_lease();
    lease.handle_worker_exit(LATER);

    assert!(!lease.is_held());
    for state in ALL_SEAT_STATES {
        assert_eq!(expiry(&lease, state), Some(LATER + REPLACEMENT_TIMEOUT), "{state:?}");
    }
}

#[test]
fn a_lease_has_expired_from_its_expiry_on() {
    let mut lease = new_lease();
    lease.handle_worker_exit(LATER);
    let routing = routing(&[(1, Waiting)]);
    let deadline = LATER + REPLACEMENT_TIMEOUT;

    assert!(!lease.has_expired(&routing, Tick(deadline.0 - 1)));
    assert!(lease.has_expired(&routing, deadline));
}

#[test]
fn a_replacement_inherits_the_lease() {
    let mut lease = new_lease();
    lease.handle_worker_exit(LATER);
    lease.renew(EVEN_LATER);

    assert!(lease.is_held());
    assert_eq!(expiry(&lease, Waiting), None);
}

#[test]
fn replacements_that_crash_before_they_listen_do_not_prolong_the_wait() {
    let mut lease = new_lease();
    lease.handle_worker_exit(LATER);
    lease.handle_worker_exit(EVEN_LATER);

    assert_eq!(expiry(&lease, Waiting), Some(LATER + REPLACEMENT_TIMEOUT));
}

#[test]
fn after_a_close_the_expiry_depends_on_the_seat_state() {
    let mut lease = new_lease();
    lease.handle_close(LATER);
    // A second report of the same close changes nothing.
    lease.handle_close(EVEN_LATER);

    assert!(!lease.is_held());
    for state in [Serving, Unhealthy, Candidate] {
        assert_eq!(expiry(&lease, state), Some(LATER + CLOSE_GRACE), "{state:?}");
    }
    assert_eq!(expiry(&lease, Waiting), Some(LATER + REPLACEMENT_TIMEOUT));
    assert_eq!(expiry(&lease, Retiring), Some(LATER));
}

#[test]
fn an_exit_after_a_close_starts_the_wait_for_a_replacement() {
    let mut lease = new_lease();
    lease.handle_close(LATER);
    lease.handle_worker_exit(EVEN_LATER);

    assert_eq!(expiry(&lease, Serving), Some(EVEN_LATER + REPLACEMENT_TIMEOUT));
}

#[test]
fn a_port_that_was_only_checked_is_released_at_once() {
    let window_end = GRANTED + PORT_CHECK_WINDOW;
    let within_window = Tick(window_end.0 - 1);

    let mut checked = new_lease();
    checked.handle_close(within_window);
    assert_eq!(expiry(&checked, Serving), Some(within_window));
    // A worker that is still starting may be about to listen on the port.
    assert_eq!(expiry(&checked, Waiting), Some(within_window + REPLACEMENT_TIMEOUT));

    let mut used = new_lease();
    used.handle_close(window_end);
    assert_eq!(expiry(&used, Serving), Some(window_end + CLOSE_GRACE));
}

#[test]
fn an_inherited_socket_survives_a_port_check() {
    let mut lease = new_lease();
    lease.renew(LATER);
    lease.handle_close(LATER);

    assert_eq!(expiry(&lease, Serving), Some(LATER + CLOSE_GRACE));
}

#[test]
fn a_replacement_does_not_inherit_a_stall() {
    let mut lease = new_lease();
    lease.seems_stalled = true;
    lease.handle_worker_exit(LATER);
    lease.renew(EVEN_LATER);

    assert!(!lease.seems_stalled);
}
