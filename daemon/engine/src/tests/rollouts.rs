//! Reloading, restarting and scaling.

use pmr_core::event::EventKind;
use pmr_core::protocol::report::SlotStatus::*;
use pmr_core::protocol::{AppOutcome, ControlCommand, ScaleAmount};
use serde_json::{Value, json};

use super::world::*;
use crate::{Input, SeatState, WorkerEvent};

fn cluster() -> World {
    World::running(Code::server(), json!({"instances": 4}))
}

fn reload(world: &mut World, code: Code, changes: Value) -> AppOutcome {
    world.code = vec![code];
    world.run(replace("web", true, changes))
}

fn scale(size: ScaleAmount) -> ControlCommand {
    ControlCommand::Scale { target: "web".into(), size }
}

fn swaps(world: &World) -> Vec<u64> {
    world.times(|change| matches!(change, EventKind::Swapped { .. }))
}

fn generations(world: &World) -> Vec<u32> {
    world.slots().iter().map(|slot| slot.generation.unwrap()).collect()
}

#[test]
fn a_reload_swaps_once_all_have_settled_and_ends_when_the_old_are_gone() {
    let mut world = cluster();
    let began = world.time + 1;
    assert_eq!(reload(&mut world, Code::server(), json!({})).error, None);
    assert_eq!(swaps(&world), [began + 100 + 500]);
    assert_eq!(world.times(|change| *change == EventKind::Stopping), [began + 650; 4]);
    assert_eq!((world.most_at_once, world.processes.len()), (8, 4));
    assert_eq!((world.statuses(), generations(&world)), (vec![Online; 4], vec![2; 4]));
    assert!(world.slots().iter().all(|slot| slot.restarts == 1));
}

#[test]
fn a_worker_that_never_drains_is_stopped_at_the_deadline() {
    let mut world =
        World::running(Code { drains: None, ..Code::server() }, json!({"instances": 2}));
    reload(&mut world, Code::server(), json!({}));
    assert_eq!(
        world.times(|change| *change == EventKind::Stopping),
        [swaps(&world)[0] + 10_000; 2]
    );
}

#[test]
fn a_shutdown_gives_the_workers_of_a_reload_no_longer_than_the_others() {
    for delay in [300, 1000] {
        let mut world =
            World::running(Code { drains: None, ..Code::server() }, json!({"instances": 2}));
        world.send(replace("web", true, json!({})));
        world.pass(delay);
        world.feed(Input::Shutdown { drain: true });
        world.pass(4000);
        assert_eq!(world.times(|change| *change == EventKind::Stopping).len(), 4, "{delay}");
    }
}

#[test]
fn a_bad_release_changes_nothing() {
    let server = Code::server;
    let elsewhere = |address| Code { listens: Some((100, tcp(address))), ..server() };
    for (code, wait_ready, cause) in [
        (Code::exiting(20, 1), false, "exited with code 1"),
        (Code { exits: Some((599, 0)), ..server() }, false, "exited with code 0"),
        (Code { launches: false, ..server() }, false, "could not be launched"),
        (Code { listens: None, ..server() }, false, "did not listen on [::]:80 within 30s"),
        (elsewhere("[::]:81"), false, "did not listen on [::]:80"),
        (server(), true, "did not send \"ready\" within 30s"),
        (elsewhere("0.0.0.0:80"), true, "did not send \"ready\" within 5s"),
    ] {
        let mut world = cluster();
        let (pids, seatings) = (world.pids(), world.seatings.clone());
        let outcome = reload(&mut world, code, json!({"wait_ready": wait_ready, "instances": 6}));
        assert!(outcome.error.as_ref().unwrap().cause.contains(cause), "{outcome:?}");
        assert!(outcome.notices[0].contains("changed in place"));
        assert_eq!((world.pids(), &world.seatings, world.processes.len()), (pids, &seatings, 4));

        // The rejected settings are forgotten too.
        assert_eq!(reload(&mut world, server(), json!({})).error, None);
        assert_eq!(world.statuses(), [Online; 4]);
    }
}

#[test]
fn a_respawn_after_a_failed_reload_uses_the_release_that_serves() {
    let mut world = cluster();
    let outcome = reload(&mut world, Code::exiting(20, 1), json!({"cwd": "/releases/2"}));
    assert!(outcome.error.is_some() && outcome.notices.is_empty());
    world.code = vec![Code::server()];
    world.crash(*world.processes.keys().next().unwrap());
    world.pass(1000);
    assert!(world.processes.values().all(|process| process.launch.generation.number == 1));
}

#[test]
fn a_slot_remembers_its_port_while_its_worker_is_down_or_starting() {
    let deaf = Code { listens: None, ..Code::server() };
    let mut world =
        World::running(Code::server(), json!({"exec_mode": "cluster", "restart_delay": 60_000}));
    let worker = *world.processes.keys().next().unwrap();
    world.feed(Input::Worker(worker, WorkerEvent::Listening(vec![])));
    world.crash(worker);
    let error = reload(&mut world, deaf.clone(), json!({})).error.unwrap();
    assert!(error.cause.contains("did not listen") && !error.to_string().contains("still serving"));

    world.code = vec![Code { listens: Some((3000, tcp("[::]:80"))), ..Code::server() }];
    world.run(replace("web", false, json!({})));
    assert!(reload(&mut world, deaf.clone(), json!({})).error.is_some());

    // A restart is the way to a release with no port, and reloads work again from there.
    world.run(replace("web", false, json!({})));
    assert_eq!(reload(&mut world, deaf, json!({})).error, None);
}

#[test]
fn a_new_worker_that_has_settled_gets_no_traffic_until_it_listens() {
    let mut world = cluster();
    world.code = vec![Code { listens: Some((3000, tcp("[::]:80"))), ..Code::server() }];
    world.run(scale(ScaleAmount::By(1)));
    let seat = world.processes.values().last().unwrap().launch.seat;
    assert_eq!(
        (world.statuses(), world.standing(seat)),
        (vec![Online; 5], Some(SeatState::Waiting))
    );
    world.pass(3000);
    assert_eq!(world.standing(seat), Some(SeatState::Serving));
}

#[test]
fn a_spec_that_changes_may_move_the_port() {
    let mut world = cluster();
    let moved = Code { listens: Some((100, tcp("[::]:81"))), ..Code::server() };
    assert_eq!(reload(&mut world, moved, json!({"args": ["81"]})).error, None);
    assert_eq!(world.slots()[0].addresses, [tcp("[::]:81")]);
}

#[test]
fn surge_or_free_memory_caps_the_new_workers() {
    for (changes, room, most, batches) in [
        (json!({"surge": 3}), Some(1), 7, 2),
        (json!({}), Some(2), 6, 2),
        (json!({}), Some(0), 5, 4),
    ] {
        let mut world = cluster();
        world.room = room;
        assert_eq!(reload(&mut world, Code::server(), changes).error, None);
        assert_eq!((world.most_at_once, swaps(&world).len()), (most, batches));
    }
}

#[test]
fn a_failure_in_a_later_batch_takes_the_earlier_ones_back() {
    let mut world = cluster();
    world.code = vec![Code::server(), Code::server(), Code::exiting(20, 1), Code::server()];
    let outcome = world.run(replace("web", true, json!({"surge": 1})));
    assert_eq!(outcome.error.unwrap().cause, "worker 2 exited with code 1");
    assert_eq!((world.statuses(), generations(&world)), (vec![Online; 4], vec![1; 4]));
}

#[test]
fn a_restart_ends_every_old_worker_first_and_keeps_the_seats() {
    let mut world = cluster();
    let seatings = world.seatings.clone();
    assert_eq!(world.run(replace("web", false, json!({}))).error, None);
    let last_exit = *world.times(|change| matches!(change, EventKind::Exited(_))).last().unwrap();
    assert_eq!(
        world.times(|change| *change == EventKind::Launched { generation: 2 }),
        [last_exit; 4]
    );
    assert_eq!((world.most_at_once, &world.seatings), (4, &seatings));
}

#[test]
fn a_reload_in_fork_mode_is_a_restart_and_says_so() {
    let mut world = World::running(Code::server(), json!({}));
    let outcome = reload(&mut world, Code::server(), json!({}));
    assert!(outcome.notices[0].contains("pmr restart web --cluster"));
    assert_eq!((world.most_at_once, generations(&world)), (1, vec![2]));
}

#[test]
fn operations_queue_up_and_stop_cuts_in() {
    let mut world = cluster();
    let tickets =
        [world.send(replace("web", true, json!({}))), world.send(scale(ScaleAmount::By(1)))];
    assert_eq!(tickets.map(|ticket| world.outcome(ticket).error), [None, None]);
    assert_eq!(generations(&world), [2; 5]);

    let tickets =
        [world.send(replace("web", true, json!({}))), world.send(scale(ScaleAmount::By(1)))];
    world.pass(200);
    let asked = world.time;
    assert_eq!(world.run(ControlCommand::Stop { targets: vec!["web".into()] }).error, None);
    assert_eq!((world.time - asked, world.statuses()), (10, vec![Stopped; 5]));
    for ticket in tickets {
        assert_eq!(world.outcome(ticket).error.unwrap().cause, "interrupted by `pmr stop`");
    }
}

#[test]
fn a_full_queue_refuses_at_once_but_never_a_stop() {
    let mut world = cluster();
    (0..32).for_each(|_| _ = world.send(replace("web", true, json!({}))));
    let asked = world.time;
    assert!(world.run(scale(ScaleAmount::By(1))).error.unwrap().cause.contains("already waiting"));
    assert_eq!(world.time, asked);
    assert_eq!(world.run(ControlCommand::Stop { targets: vec![] }).error, None);
}

#[test]
fn scaling_down_drains_the_last_instances_and_a_cluster_of_one_stays_a_cluster() {
    let mut world = cluster();
    let first = world.pids()[0];
    world.run(scale(ScaleAmount::Exactly(1)));
    assert_eq!(world.pids(), [first]);
    assert_eq!(world.times(|change| *change == EventKind::Draining).len(), 3);
    assert_eq!(reload(&mut world, Code::server(), json!({})).notices, [""; 0]);
    assert_eq!((swaps(&world).len(), world.statuses()), (1, vec![Online]));
    assert!(world.run(scale(ScaleAmount::By(-1))).error.is_some());
}

#[test]
fn a_seat_that_waits_for_a_respawn_gets_it_before_it_is_given_up() {
    for command in [scale(ScaleAmount::Exactly(1)), replace("web", true, json!({}))] {
        let given = json!({"instances": 2, "restart_delay": 3_600_000});
        let mut world = World::running(Code::server(), given);
        world.crash(*world.processes.keys().last().unwrap());
        world.pass(1000);
        assert_eq!(world.run(command).error, None);
        let drained = world.events.iter().filter(|(_, it)| it.change == EventKind::Draining);
        assert_eq!(drained.filter(|(_, it)| it.id == Some(1)).count(), 1);
        assert!(world.statuses().iter().all(|status| *status == Online));
        assert_eq!(world.processes.len(), world.slots().len());
    }
}

#[test]
fn a_respawn_that_is_overtaken_gets_time_to_listen_and_a_stand_in_if_it_dies() {
    let slow = Code { listens: Some((20_000, tcp("[::]:80"))), drains: None, ..Code::server() };
    for (respawn, expected) in [(slow, 2), (Code { drains: None, ..Code::exiting(2000, 1) }, 3)] {
        let mut world = World::running(Code::server(), json!({"exec_mode": "cluster"}));
        let seat = world.processes.values().next().unwrap().launch.seat;
        world.code = vec![respawn, Code::server()];
        world.events.clear();
        world.crash(*world.processes.keys().next().unwrap());
        world.pass(100);
        world.code.last_mut().unwrap().drains = None;
        assert_eq!(world.run(replace("web", true, json!({}))).error, None);
        let count = |is_it: fn(&EventKind) -> bool| {
            world.events.iter().filter(|(_, event)| is_it(&event.change)).count()
        };
        assert_eq!(count(|it| matches!(it, EventKind::Launched { .. })), expected);
        assert_eq!(count(|it| matches!(it, EventKind::Listening { .. })), 2);
        assert_eq!((world.statuses(), world.standing(seat)), (vec![Online], None));
    }
}

#[test]
fn scaling_up_a_fork_makes_it_a_cluster() {
    let mut world = World::running(Code::server(), json!({}));
    assert!(world.run(scale(ScaleAmount::Exactly(3))).notices[0].contains("cluster mode"));
    assert_eq!((world.most_at_once, generations(&world)), (3, vec![2; 3]));
}
