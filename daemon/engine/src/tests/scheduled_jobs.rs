//! Tests which commands run a job that has a schedule.

use pmr_core::event::EventKind;
use pmr_core::protocol::ControlCommand;
use serde_json::{Value, json};

use super::world::*;
use crate::Trigger;

fn job_settings() -> Value {
    json!({"autorestart": false, "cron_restart": "0 3 * * *", "namespace": "night"})
}

/// Returns a world in which the job "web" has been started, and runs for `millis` each time.
fn job(millis: u64) -> World {
    World::running(Release::exiting(millis, 0), job_settings())
}

/// Returns the generation of each run of the job.
fn runs(world: &World) -> Vec<u32> {
    let events = world.events.iter().filter(|(_, event)| event.app == "web");
    let generation = |kind: &EventKind| match kind {
        EventKind::Launched { generation } => Some(*generation),
        _ => None,
    };
    events.filter_map(|(_, event)| generation(&event.change)).collect()
}

fn apply(names: &[&str]) -> ControlCommand {
    let specs = names.iter().map(|name| spec(name, job_settings())).collect();
    ControlCommand::Apply { specs, overlap: true }
}

#[test]
fn a_command_that_does_not_name_a_job_only_updates_it() {
    for command in [
        reload("all", json!({})),
        restart("all", json!({})),
        restart("night", json!({})),
        apply(&["web", "other"]),
    ] {
        let mut world = job(20);
        let outcome = world.run(command);
        assert_eq!(outcome.error, None);
        assert!(outcome.notices[0].contains("pmr restart web"));
        assert_eq!(runs(&world), [1]);

        world.trigger(Trigger::Schedule);
        world.advance_time(1000);
        assert_eq!(runs(&world), [1, 2]);
    }
}

#[test]
fn a_command_that_names_a_job_runs_it() {
    for command in [reload("web", json!({})), restart("0", json!({})), apply(&["web"])] {
        let mut world = job(20);
        assert_eq!(world.run(command).error, None);
        assert_eq!(runs(&world), [1, 2]);
    }
}

#[test]
fn a_reload_signal_neither_runs_a_job_nor_interrupts_it() {
    let mut world = job(5000);
    let pids = world.pids();
    world.trigger(Trigger::ReloadSignal);
    world.advance_time(1000);
    assert_eq!(world.pids(), pids);

    world.advance_time(10_000);
    world.trigger(Trigger::ReloadSignal);
    world.advance_time(1000);
    assert_eq!(runs(&world), [1]);
}

#[test]
fn restarting_all_apps_puts_a_stopped_job_back_on_its_schedule() {
    let mut world = job(20);
    world.run(stop_all());
    world.run(restart("all", json!({})));
    assert_eq!(runs(&world), [1]);
    world.trigger(Trigger::Schedule);
    world.advance_time(1000);
    assert_eq!(runs(&world), [1, 2]);
}

#[test]
fn an_app_that_listens_or_stops_being_a_job_is_replaced() {
    let mut world = World::running(Release::server(), job_settings());
    world.run(restart("all", json!({})));
    assert_eq!(runs(&world), [1, 2]);

    let mut world = job(2000);
    world.run(restart("all", json!({"autorestart": true})));
    assert_eq!(runs(&world), [1, 2]);
}
