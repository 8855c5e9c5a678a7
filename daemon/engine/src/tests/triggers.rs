//! Tests changed files, schedules and memory limits.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::report::SlotStatus::*;
use serde_json::json;

use super::world::*;
use crate::Trigger;

fn file_changed() -> Trigger {
    Trigger::FileChanged("app.js".into())
}

#[test]
fn a_changed_file_restarts_a_crashed_app_but_not_a_stopped_app() {
    let mut world = World::running(Release::exiting(20, 1), json!({"autorestart": false}));
    world.releases = vec![Release::server()];
    world.trigger(file_changed());
    world.advance_time(1000);
    assert_eq!(world.statuses(), [Online]);
    assert_eq!(world.slots()[0].generation, Some(2));

    world.run(stop_all());
    world.trigger(file_changed());
    world.trigger(Trigger::Schedule);
    world.advance_time(1000);
    assert_eq!(world.statuses(), [Stopped]);
}

#[test]
fn a_changed_file_supersedes_the_restart_for_an_earlier_change() {
    let mut world = World::running(
        Release { ready_after: Some(20_000), ..Release::server() },
        json!({"wait_ready": true}),
    );
    for _ in 0..2 {
        for _ in 0..3 {
            world.trigger(file_changed());
        }
        world.advance_time(100);
    }
    assert!(world.slots()[0].generation >= Some(3));

    world.advance_time(60_000);
    assert_eq!(world.statuses(), [Online]);
    assert_eq!(world.peak_workers, 1);
}

#[test]
fn a_schedule_runs_a_job_with_the_serving_generation() {
    let mut world =
        World::running(Release::exiting(20, 0), json!({"autorestart": false, "autostart": false}));
    assert_eq!(world.statuses(), [Stopped]);
    assert_eq!(world.peak_workers, 0);
    for _ in 0..2 {
        world.trigger(Trigger::Schedule);
        world.advance_time(1000);
    }
    assert_eq!(world.event_times(|kind| *kind == EventKind::Launched { generation: 1 }).len(), 2);
}

#[test]
fn a_worker_over_its_memory_limit_is_reloaded_alone() {
    let mut world = World::running(Release::server(), json!({"instances": 3}));
    let old_pids = world.pids();
    let worker = world.oldest_worker();
    world.trigger(Trigger::OverMemoryLimit { worker, used: 1 << 30 });
    world.advance_time(5000);
    assert_eq!(world.peak_workers, 4);
    assert_eq!(world.pids()[1..], old_pids[1..]);
    assert_eq!(world.slots()[0].exits[0].exit.reason, ExitReason::Memory);
    assert_eq!(world.slots()[0].generation, Some(1));
}

#[test]
fn a_worker_whose_socket_is_shut_down_is_replaced_once_with_its_own_generation() {
    let mut world = World::running(Release::server(), json!({"instances": 2}));
    let old_pids = world.pids();
    let worker = world.oldest_worker();
    for _ in 0..50 {
        world.trigger(Trigger::SocketShutDown(worker));
        world.advance_time(250);
    }
    assert_eq!(world.pids()[1], old_pids[1]);
    assert_eq!(world.slots()[0].exits.len(), 1);
    assert_eq!(world.slots()[0].exits[0].exit.reason, ExitReason::Health);
    assert_eq!(world.slots()[0].generation, Some(1));
}

#[test]
fn a_limit_below_what_the_app_needs_leads_to_a_backoff() {
    let mut world = World::running(Release::server(), json!({"instances": 1}));
    for _ in 0..50 {
        let worker = world.oldest_worker();
        world.trigger(Trigger::OverMemoryLimit { worker, used: 1 << 30 });
        world.advance_time(2000);
    }
    assert_eq!(world.launch_seconds(), [0, 0, 16, 46, 76]);
}

#[test]
fn a_reload_signal_is_dropped_only_if_a_queued_command_replaces_every_worker() {
    for (queued_target, generation) in [("0", 4), ("web", 3)] {
        let mut world = World::running(Release::server(), json!({"instances": 2}));
        world.send(restart("1", json!({})));
        world.send(restart(queued_target, json!({})));
        for _ in 0..3 {
            world.trigger(Trigger::ReloadSignal);
        }
        world.advance_time(60_000);
        let generations: Vec<_> = world.slots().iter().map(|slot| slot.generation).collect();
        assert_eq!(generations, [Some(generation); 2]);
    }
}
