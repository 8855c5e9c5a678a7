//! Tests reloading, restarting, scaling and the queue of operations.

use pmr_core::event::EventKind;
use pmr_core::protocol::report::SlotStatus::*;
use pmr_core::protocol::{AppOutcome, ScaleAmount};
use serde_json::{Value, json};

use super::world::*;
use crate::{Input, SeatState, WorkerEvent};

fn cluster() -> World {
    World::running(Release::server(), json!({"instances": 4}))
}

/// Reloads "web" with workers that run `release`.
fn reload_to(world: &mut World, release: Release, changes: Value) -> AppOutcome {
    world.releases = vec![release];
    world.run(reload("web", changes))
}

fn swap_times(world: &World) -> Vec<u64> {
    world.event_times(|kind| matches!(kind, EventKind::Swapped { .. }))
}

fn generations(world: &World) -> Vec<u32> {
    world.slots().iter().map(|slot| slot.generation.unwrap()).collect()
}

#[test]
fn a_reload_moves_traffic_after_settle_time_and_ends_when_the_old_workers_are_gone() {
    let mut world = cluster();
    // Resolving takes 1 ms, listening 100 ms, settling 500 ms and draining 50 ms.
    let launched_at = world.time + 1;
    assert_eq!(reload_to(&mut world, Release::server(), json!({})).error, None);
    assert_eq!(swap_times(&world), [launched_at + 100 + 500]);
    assert_eq!(world.event_times(|kind| *kind == EventKind::Stopping), [launched_at + 650; 4]);
    assert_eq!(world.peak_workers, 8);
    assert_eq!(world.workers.len(), 4);
    assert_eq!(world.statuses(), [Online; 4]);
    assert_eq!(generations(&world), [2; 4]);
    assert!(world.slots().iter().all(|slot| slot.restarts == 1));
}

#[test]
fn a_worker_that_never_drains_is_stopped_at_the_deadline() {
    let mut world = World::running(
        Release { drains_after: None, ..Release::server() },
        json!({"instances": 2}),
    );
    reload_to(&mut world, Release::server(), json!({}));
    assert_eq!(
        world.event_times(|kind| *kind == EventKind::Stopping),
        [swap_times(&world)[0] + 10_000; 2]
    );
}

#[test]
fn a_shutdown_during_a_reload_limits_the_drain_of_every_worker() {
    for delay in [300, 1000] {
        let mut world = World::running(
            Release { drains_after: None, ..Release::server() },
            json!({"instances": 2}),
        );
        world.send(reload("web", json!({})));
        world.advance_time(delay);
        world.handle_input(Input::Shutdown { drain: true });
        world.advance_time(4000);
        assert_eq!(world.event_times(|kind| *kind == EventKind::Stopping).len(), 4, "{delay}");
    }
}

#[test]
fn a_bad_release_changes_nothing() {
    let server = Release::server;
    let listening_on = |address| Release { listens: Some((100, tcp(address))), ..server() };
    for (release, wait_ready, cause) in [
        (Release::exiting(20, 1), false, "exited with code 1"),
        (Release { exits: Some((599, 0)), ..server() }, false, "exited with code 0"),
        (Release { launches: false, ..server() }, false, "could not be launched"),
        (Release { listens: None, ..server() }, false, "did not listen on [::]:80 within 30s"),
        (listening_on("[::]:81"), false, "did not listen on [::]:80"),
        (server(), true, "did not send \"ready\" within 30s"),
        (listening_on("0.0.0.0:80"), true, "did not send \"ready\" within 5s"),
    ] {
        let mut world = cluster();
        let pids = world.pids();
        let routings = world.routings.clone();

        let outcome =
            reload_to(&mut world, release, json!({"wait_ready": wait_ready, "instances": 6}));
        assert!(outcome.error.as_ref().unwrap().cause.contains(cause), "{outcome:?}");
        assert!(outcome.notices[0].contains("changed in place"));
        assert_eq!(world.pids(), pids);
        assert_eq!(world.routings, routings);
        assert_eq!(world.workers.len(), 4);

        // The rejected settings are forgotten too.
        assert_eq!(reload_to(&mut world, server(), json!({})).error, None);
        assert_eq!(world.statuses(), [Online; 4]);
    }
}

#[test]
fn a_respawn_after_a_failed_reload_uses_the_serving_generation() {
    let mut world = cluster();
    let outcome = reload_to(&mut world, Release::exiting(20, 1), json!({"cwd": "/releases/2"}));
    assert!(outcome.error.is_some() && outcome.notices.is_empty());

    world.releases = vec![Release::server()];
    world.crash(world.oldest_worker());
    world.advance_time(1000);
    assert!(world.workers.values().all(|worker| worker.launch.generation.number == 1));
}

#[test]
fn a_slot_remembers_its_port_while_its_worker_is_down_or_starting() {
    let never_listens = Release { listens: None, ..Release::server() };
    let mut world =
        World::running(Release::server(), json!({"exec_mode": "cluster", "restart_delay": 60_000}));
    let worker = world.oldest_worker();
    world.handle_input(Input::Worker(worker, WorkerEvent::Listening(vec![])));
    world.crash(worker);
    let error = reload_to(&mut world, never_listens.clone(), json!({})).error.unwrap();
    assert!(error.cause.contains("did not listen") && !error.to_string().contains("still serving"));

    world.releases = vec![Release { listens: Some((3000, tcp("[::]:80"))), ..Release::server() }];
    world.run(restart("web", json!({})));
    assert!(reload_to(&mut world, never_listens.clone(), json!({})).error.is_some());

    // Only a restart can move to a release with no port. After that, reloads work again.
    world.run(restart("web", json!({})));
    assert_eq!(reload_to(&mut world, never_listens, json!({})).error, None);
}

#[test]
fn a_new_worker_that_has_settled_gets_no_traffic_until_it_listens() {
    let mut world = cluster();
    world.releases = vec![Release { listens: Some((3000, tcp("[::]:80"))), ..Release::server() }];
    world.run(scale("web", ScaleAmount::By(1)));
    let seat = world.workers.values().last().unwrap().launch.seat;
    assert_eq!(world.statuses(), [Online; 5]);
    assert_eq!(world.seat_state(seat), Some(SeatState::Waiting));

    world.advance_time(3000);
    assert_eq!(world.seat_state(seat), Some(SeatState::Serving));
}

#[test]
fn a_changed_spec_may_move_the_port() {
    let mut world = cluster();
    let moved = Release { listens: Some((100, tcp("[::]:81"))), ..Release::server() };
    assert_eq!(reload_to(&mut world, moved, json!({"args": ["81"]})).error, None);
    assert_eq!(world.slots()[0].addresses, [tcp("[::]:81")]);
}

#[test]
fn surge_or_free_memory_limits_the_batch_size() {
    for (changes, max_extra_workers, peak_workers, batches) in [
        (json!({"surge": 3}), Some(1), 7, 2),
        (json!({}), Some(2), 6, 2),
        (json!({}), Some(0), 5, 4),
    ] {
        let mut world = cluster();
        world.max_extra_workers = max_extra_workers;
        assert_eq!(reload_to(&mut world, Release::server(), changes).error, None);
        assert_eq!(world.peak_workers, peak_workers);
        assert_eq!(swap_times(&world).len(), batches);
    }
}

#[test]
fn a_failure_in_a_later_batch_rolls_back_the_earlier_batches() {
    let mut world = cluster();
    world.releases =
        vec![Release::server(), Release::server(), Release::exiting(20, 1), Release::server()];
    let outcome = world.run(reload("web", json!({"surge": 1})));
    assert_eq!(outcome.error.unwrap().cause, "worker 2 exited with code 1");
    assert_eq!(world.statuses(), [Online; 4]);
    assert_eq!(generations(&world), [1; 4]);
}

#[test]
fn a_restart_ends_every_old_worker_first_and_keeps_the_seats() {
    let mut world = cluster();
    let routings = world.routings.clone();
    assert_eq!(world.run(restart("web", json!({}))).error, None);

    let last_exit = *world.event_times(|kind| matches!(kind, EventKind::Exited(_))).last().unwrap();
    assert_eq!(
        world.event_times(|kind| *kind == EventKind::Launched { generation: 2 }),
        [last_exit; 4]
    );
    assert_eq!(world.peak_workers, 4);
    assert_eq!(world.routings, routings);
}

#[test]
fn a_reload_in_fork_mode_is_a_restart_and_says_so() {
    let mut world = World::running(Release::server(), json!({}));
    let outcome = reload_to(&mut world, Release::server(), json!({}));
    assert!(outcome.notices[0].contains("pmr restart web --cluster"));
    assert_eq!(world.peak_workers, 1);
    assert_eq!(generations(&world), [2]);
}

#[test]
fn the_advice_to_use_cluster_mode_names_the_key_of_a_file_and_needs_a_port() {
    let mut world = World::new(Release::server());
    let mut from_file = spec("web", json!({}));
    from_file.file = Some("/srv/pmr.toml".into());
    world.run(pmr_core::protocol::ControlCommand::Apply { specs: vec![from_file], overlap: true });
    let notice = &world.run(reload("web", json!({}))).notices[0];
    assert!(notice.ends_with("set exec_mode to \"cluster\" in /srv/pmr.toml"), "{notice}");

    let mut world = World::running(Release { listens: None, ..Release::server() }, json!({}));
    let notices = world.run(reload("web", json!({}))).notices;
    assert_eq!(notices, ["it runs in fork mode, so the reload was a restart"]);
}

#[test]
fn operations_run_in_order_and_stop_cancels_them() {
    let mut world = cluster();
    let tickets =
        [world.send(reload("web", json!({}))), world.send(scale("web", ScaleAmount::By(1)))];
    assert_eq!(tickets.map(|ticket| world.wait_for(ticket).error), [None, None]);
    assert_eq!(generations(&world), [2; 5]);

    let tickets =
        [world.send(reload("web", json!({}))), world.send(scale("web", ScaleAmount::By(1)))];
    world.advance_time(200);
    let sent_at = world.time;
    assert_eq!(world.run(stop("web")).error, None);
    assert_eq!(world.time - sent_at, 10);
    assert_eq!(world.statuses(), [Stopped; 5]);
    for ticket in tickets {
        assert_eq!(world.wait_for(ticket).error.unwrap().cause, "interrupted by `pmr stop`");
    }
}

#[test]
fn a_full_queue_refuses_a_command_at_once_but_accepts_a_stop() {
    let mut world = cluster();
    for _ in 0..32 {
        world.send(reload("web", json!({})));
    }

    let sent_at = world.time;
    assert!(
        world
            .run(scale("web", ScaleAmount::By(1)))
            .error
            .unwrap()
            .cause
            .contains("already waiting")
    );
    assert_eq!(world.time, sent_at);
    assert_eq!(world.run(stop_all()).error, None);
}

#[test]
fn scaling_down_drains_the_last_instances_and_a_cluster_of_one_stays_a_cluster() {
    let mut world = cluster();
    let first = world.pids()[0];
    world.run(scale("web", ScaleAmount::Exactly(1)));
    assert_eq!(world.pids(), [first]);
    assert_eq!(world.event_times(|kind| *kind == EventKind::Draining).len(), 3);
    assert_eq!(reload_to(&mut world, Release::server(), json!({})).notices, [""; 0]);
    assert_eq!(swap_times(&world).len(), 1);
    assert_eq!(world.statuses(), [Online]);
    assert!(world.run(scale("web", ScaleAmount::By(-1))).error.is_some());
}

#[test]
fn a_pending_respawn_is_launched_early_when_its_seat_is_closed() {
    for command in [scale("web", ScaleAmount::Exactly(1)), reload("web", json!({}))] {
        let settings = json!({"instances": 2, "restart_delay": 3_600_000});
        let mut world = World::running(Release::server(), settings);
        world.crash(*world.workers.keys().last().unwrap());
        world.advance_time(1000);
        assert_eq!(world.run(command).error, None);

        let drained = world.events.iter().filter(|(_, event)| event.change == EventKind::Draining);
        assert_eq!(drained.filter(|(_, event)| event.id == Some(1)).count(), 1);
        assert!(world.statuses().iter().all(|status| *status == Online));
        assert_eq!(world.workers.len(), world.slots().len());
    }
}

#[test]
fn a_respawn_that_a_reload_retires_gets_time_to_listen_and_a_substitute_if_it_exits() {
    let slow = Release {
        listens: Some((20_000, tcp("[::]:80"))),
        drains_after: None,
        ..Release::server()
    };
    let crashing = Release { drains_after: None, ..Release::exiting(2000, 1) };
    for (respawn, launches) in [(slow, 2), (crashing, 3)] {
        let mut world = World::running(Release::server(), json!({"exec_mode": "cluster"}));
        let seat = world.workers.values().next().unwrap().launch.seat;
        world.releases = vec![respawn, Release::server()];
        world.events.clear();
        world.crash(world.oldest_worker());
        world.advance_time(100);
        world.releases.last_mut().unwrap().drains_after = None;
        assert_eq!(world.run(reload("web", json!({}))).error, None);
        assert_eq!(world.launch_times().len(), launches);
        assert_eq!(world.event_times(|kind| matches!(kind, EventKind::Listening { .. })).len(), 2);
        assert_eq!(world.statuses(), [Online]);
        assert_eq!(world.seat_state(seat), None);
    }
}

#[test]
fn scaling_up_a_fork_makes_it_a_cluster() {
    let mut world = World::running(Release::server(), json!({}));
    assert!(world.run(scale("web", ScaleAmount::Exactly(3))).notices[0].contains("cluster mode"));
    assert_eq!(world.peak_workers, 3);
    assert_eq!(generations(&world), [2; 3]);
}
