//! `depends_on`.

use pmr_core::event::EventKind;
use pmr_core::protocol::ControlCommand;
use pmr_core::protocol::report::SlotStatus::*;
use pmr_core::spec::Spec;
use serde_json::{Value, json};

use super::world::*;
use crate::Input;

fn spec(name: &str, settings: Value) -> Spec {
    let ControlCommand::Start(spec) = start(name, settings) else { unreachable!() };
    *spec
}

/// In the worst order: web needs migrate, which needs db.
fn file(overlap: bool) -> ControlCommand {
    let specs = vec![
        spec("web", json!({"depends_on": ["migrate", "db"], "instances": 2})),
        spec("migrate", json!({"depends_on": "db", "autorestart": false})),
        spec("db", json!({"wait_ready": true})),
    ];
    ControlCommand::Apply { specs, overlap }
}

fn shop() -> World {
    let mut world = World::new(Code::server());
    world.code_of.insert("db", Code { says_ready: Some(20_000), ..Code::server() });
    world.code_of.insert("migrate", Code::exiting(5000, 0));
    world
}

/// The apps that have had such an event, in order, with the second of the first.
fn sequence(world: &mut World, matches: fn(&EventKind) -> bool) -> Vec<String> {
    let mut found: Vec<_> =
        world.events.drain(..).filter(|(_, event)| matches(&event.change)).collect();
    found.dedup_by_key(|(_, event)| event.app.clone());
    let first = found.first().map_or(0, |(time, _)| *time);
    found.iter().map(|(time, event)| format!("{} {}", event.app, (time - first) / 1000)).collect()
}

fn is_launch(change: &EventKind) -> bool {
    matches!(change, EventKind::Launched { .. })
}

#[test]
fn each_starts_when_those_it_names_are_ready_or_done_and_again_at_boot() {
    let mut world = shop();
    assert!(world.run_all(file(false)).iter().all(|outcome| outcome.error.is_none()));
    assert_eq!(sequence(&mut world, is_launch), ["db 0", "migrate 20", "web 25"]);

    let mut after_boot = shop();
    after_boot.run(ControlCommand::Restore(world.engine.saved_apps()));
    assert_eq!(sequence(&mut after_boot, is_launch), ["db 0", "migrate 20", "web 25"]);
}

#[test]
fn waiting_holds_up_no_other_app_and_can_be_called_off() {
    let mut world = shop();
    let apply = world.send(file(false));
    world.pass(1000);
    assert_eq!(world.apps()[0].waits_for, ["migrate", "db"]);
    world.run(start("other", json!({})));
    world.run(ControlCommand::Stop { targets: vec!["web".into()] });
    assert!(world.time < 2000 && world.outcome(apply).error.is_some());
    world.pass(60_000);
    assert_eq!(world.statuses(), [Stopped, Stopped, Stopped, Online, Online]);
}

#[test]
fn a_dependency_in_trouble_fails_the_command_and_the_app_still_starts_when_it_is_ready() {
    let mut world = shop();
    let db = world.code_of.insert("db", Code::exiting(10, 1)).unwrap();
    let causes: Vec<String> =
        world.run_all(file(false)).into_iter().map(|it| it.error.unwrap().cause).collect();
    assert!(
        causes.contains(&"it depends on db, which exited with code 1".to_owned()),
        "{causes:?}"
    );
    // A second command takes the place of the first, so no start is ever pending twice.
    assert!(world.run(replace("web", false, json!({}))).error.is_some());

    world.code_of.insert("db", db);
    world.pass(120_000);
    assert_eq!(world.statuses(), [Online, Online, Stopped, Online]);
    assert!(world.slots()[..2].iter().all(|slot| slot.exits.is_empty()));
}

#[test]
fn a_failed_migration_keeps_the_old_release_and_a_dependency_that_is_down_does_not() {
    let mut world = shop();
    world.run(file(false));
    world.code_of.insert("migrate", Code::exiting(5000, 3));
    let before = world.pids()[..2].to_vec();
    let outcome =
        world.run_all(file(true)).into_iter().find(|outcome| outcome.app == "web").unwrap();
    assert_eq!(outcome.error.unwrap().cause, "it depends on migrate, which exited with code 3");
    assert_eq!(world.pids()[..2], before);

    world.run(ControlCommand::Delete { targets: vec!["migrate".into(), "db".into()] });
    assert_eq!(world.run(replace("web", true, json!({}))).error, None);
}

#[test]
fn stopping_goes_in_reverse_and_only_among_the_apps_named() {
    for shuts_down in [false, true] {
        let mut world = World::new(Code { stops: Some(3000), drains: Some(0), ..Code::server() });
        let specs = vec![
            spec("a", json!({})),
            spec("b", json!({"depends_on": "a"})),
            spec("c", json!({"depends_on": "b"})),
        ];
        world.run(ControlCommand::Apply { specs, overlap: false });
        world.run(ControlCommand::Stop { targets: vec!["a".into()] });
        assert_eq!(world.statuses(), [Stopped, Online, Online]);
        world.run(replace("a", false, json!({})));
        world.events.clear();

        match shuts_down {
            true => world.feed(Input::Shutdown { drain: true }),
            false => drop(world.send(ControlCommand::Stop { targets: vec![] })),
        }
        world.pass(60_000);
        assert_eq!(
            sequence(&mut world, |change| *change == EventKind::Stopping),
            ["c 0", "b 3", "a 6"]
        );
    }
}

#[test]
fn a_circle_hangs_no_command() {
    let mut world = World::new(Code::server());
    let specs = vec![spec("a", json!({"depends_on": "b"})), spec("b", json!({"depends_on": "a"}))];
    assert!(
        world
            .run_all(ControlCommand::Apply { specs, overlap: false })
            .iter()
            .all(|it| it.error.is_some())
    );
    assert_eq!(world.run(replace("a", false, json!({"depends_on": []}))).error, None);
    world.pass(1000);
    assert_eq!(world.statuses(), [Online, Online]);
}

#[test]
fn no_release_goes_live_unless_its_migration_has_run_to_its_end() {
    let obstacles: [fn(&mut World); 3] = [
        |world| {
            world.run(ControlCommand::Stop { targets: vec!["db".into()] });
        },
        |world| {
            world.run(ControlCommand::Stop { targets: vec!["migrate".into()] });
        },
        |world| {
            world.pass(22_000);
            world.run(ControlCommand::Stop { targets: vec!["migrate".into()] });
        },
    ];
    for obstacle in obstacles {
        let mut world = shop();
        world.run(file(false));
        let before = world.pids()[..2].to_vec();
        world.send(file(true));
        obstacle(&mut world);
        world.pass(120_000);
        assert_eq!(world.pids()[..2], before);
    }
}

#[test]
fn a_worker_is_relieved_while_its_app_waits_for_a_migration() {
    let mut world = shop();
    world.run(file(false));
    let (before, worker) =
        (world.pids(), *world.processes.keys().find(|it| it.app.0 == 1).unwrap());
    let reload = world.send(file(true));
    world.feed(Input::Trigger(
        worker.app,
        crate::Trigger::OverMemoryLimit { worker, used: 1 << 30 },
    ));
    world.pass(5000);
    assert!(world.pids()[0] != before[0] && world.slots()[0].generation == Some(1));
    assert_eq!(world.outcome(reload).error, None);
    world.pass(60_000);
    assert_eq!(world.slots()[0].generation, Some(2));
}

#[test]
fn a_failed_migration_ends_a_foreground_run_though_another_app_is_up() {
    let mut world = shop();
    world.code_of.insert("migrate", Code::exiting(5000, 3));
    world.send(file(false));
    world.pass(24_000);
    assert_eq!(world.engine.final_exit_code(), None);
    world.pass(2000);
    assert_eq!(world.engine.final_exit_code(), Some(3));
}
