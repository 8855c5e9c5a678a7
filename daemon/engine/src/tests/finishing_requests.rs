//! Which ways of stopping a worker first wait for its requests in flight, and for how long.

use pmr_core::event::EventKind;
use serde_json::{Value, json};

use super::world::*;
use crate::{Input, Trigger};

/// Returns how long after `action` the first worker is told to stop.
fn stop_delay(
    request_millis: Option<u64>,
    settings: Value,
    action: impl FnOnce(&mut World),
) -> u64 {
    let release = Release { finishes_requests_after: request_millis, ..Release::server() };
    let mut world = World::running(release, settings);
    let began = world.time;
    action(&mut world);
    world.advance_time(20_000);
    world.event_times(|kind| *kind == EventKind::Stopping)[0] - began
}

fn send_stop(world: &mut World) {
    world.send(stop("web"));
}

#[test]
fn a_stop_waits_for_a_clusters_requests_for_three_seconds_at_most() {
    assert_eq!(stop_delay(Some(1500), json!({"instances": 2}), send_stop), 1500);
    assert_eq!(stop_delay(None, json!({"instances": 2}), send_stop), 3000);
    assert_eq!(stop_delay(None, json!({"instances": 2, "drain_timeout": 700}), send_stop), 700);
}

#[test]
fn a_second_stop_does_not_prolong_the_wait() {
    let stop_twice = |world: &mut World| {
        send_stop(world);
        world.advance_time(2000);
        send_stop(world);
    };
    assert_eq!(stop_delay(None, json!({"instances": 2}), stop_twice), 3000);
}

#[test]
fn fork_mode_and_a_kill_do_not_wait() {
    assert_eq!(stop_delay(None, json!({"exec_mode": "fork"}), send_stop), 0);
    let kill = |world: &mut World| world.handle_input(Input::Shutdown { drain: false });
    assert_eq!(stop_delay(None, json!({"instances": 2}), kill), 0);
}

#[test]
fn a_restart_waits_and_a_restart_for_a_changed_file_does_not() {
    let change_file = |world: &mut World| {
        let app = world.engine.find_by_name("web").unwrap();
        world.handle_input(Input::Trigger(app, Trigger::FileChanged("app.js".into())));
    };
    let send_restart = |world: &mut World| {
        world.send(restart("web", json!({})));
    };
    let without_waiting = stop_delay(None, json!({"instances": 2}), change_file);
    assert!(without_waiting < 100, "{without_waiting}");
    assert_eq!(stop_delay(None, json!({"instances": 2}), send_restart), without_waiting + 3000);
}
