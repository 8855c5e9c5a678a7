//! Tests the order in which `depends_on` starts and stops apps.

use pmr_core::event::EventKind;
use pmr_core::protocol::ControlCommand;
use pmr_core::protocol::report::SlotStatus::*;
use serde_json::json;

use super::world::*;
use crate::{Input, Trigger};

/// Applies a process file in which web depends on migrate, which depends on db. The apps are listed
/// in the reverse of the order in which they must start.
fn apply_shop(overlap: bool) -> ControlCommand {
    let specs = vec![
        spec("web", json!({"depends_on": ["migrate", "db"], "instances": 2})),
        spec("migrate", json!({"depends_on": "db", "autorestart": false})),
        spec("db", json!({"wait_ready": true})),
    ];
    ControlCommand::Apply { specs, overlap }
}

/// Returns a world in which db is ready after 20 s, and migrate succeeds after 5 s.
fn shop_world() -> World {
    let mut world = World::new(Release::server());
    world.release_by_app.insert("db", Release { ready_after: Some(20_000), ..Release::server() });
    world.release_by_app.insert("migrate", Release::exiting(5000, 0));
    world
}

/// Empties the world's events, and returns the order in which apps had an event that `filter`
/// accepts. Each entry is an app's name and the seconds since the first such event, as in "web 25".
fn take_app_order(world: &mut World, filter: fn(&EventKind) -> bool) -> Vec<String> {
    let mut events: Vec<_> =
        world.events.drain(..).filter(|(_, event)| filter(&event.change)).collect();
    events.dedup_by_key(|(_, event)| event.app.clone());
    let start_time = events.first().map_or(0, |(time, _)| *time);
    events
        .iter()
        .map(|(time, event)| format!("{} {}", event.app, (time - start_time) / 1000))
        .collect()
}

fn is_launch(kind: &EventKind) -> bool {
    matches!(kind, EventKind::Launched { .. })
}

#[test]
fn apps_start_after_their_dependencies_also_when_restored() {
    let mut world = shop_world();
    assert!(world.run_all(apply_shop(false)).iter().all(|outcome| outcome.error.is_none()));
    assert_eq!(take_app_order(&mut world, is_launch), ["db 0", "migrate 20", "web 25"]);

    let mut after_boot = shop_world();
    after_boot.run(ControlCommand::Restore(world.engine.saved_apps()));
    assert_eq!(take_app_order(&mut after_boot, is_launch), ["db 0", "migrate 20", "web 25"]);
}

#[test]
fn a_wait_does_not_delay_other_apps_and_can_be_cancelled() {
    let mut world = shop_world();
    let apply = world.send(apply_shop(false));
    world.advance_time(1000);
    assert_eq!(world.apps()[0].waits_for, ["migrate", "db"]);

    world.run(start("other", json!({})));
    world.run(stop("web"));
    assert!(world.time < 2000);
    assert!(world.wait_for(apply).error.is_some());

    world.advance_time(60_000);
    assert_eq!(world.statuses(), [Stopped, Stopped, Stopped, Online, Online]);
}

#[test]
fn a_failing_dependency_fails_the_command_but_the_app_starts_once_it_is_ready() {
    let mut world = shop_world();
    let db = world.release_by_app.insert("db", Release::exiting(10, 1)).unwrap();
    let causes: Vec<String> = world
        .run_all(apply_shop(false))
        .into_iter()
        .map(|outcome| outcome.error.unwrap().cause)
        .collect();
    assert!(
        causes.contains(&"it depends on db, which exited with code 1".to_owned()),
        "{causes:?}"
    );
    // A second command takes the place of the first, so no start is ever pending twice.
    assert!(world.run(restart("web", json!({}))).error.is_some());

    world.release_by_app.insert("db", db);
    world.advance_time(120_000);
    assert_eq!(world.statuses(), [Online, Online, Stopped, Online]);
    assert!(world.slots()[..2].iter().all(|slot| slot.exits.is_empty()));
}

#[test]
fn a_failed_job_blocks_a_reload_but_a_missing_dependency_does_not() {
    let mut world = shop_world();
    world.run(apply_shop(false));
    world.release_by_app.insert("migrate", Release::exiting(5000, 3));
    let old_pids = world.pids()[..2].to_vec();
    let outcome =
        world.run_all(apply_shop(true)).into_iter().find(|outcome| outcome.app == "web").unwrap();
    assert_eq!(outcome.error.unwrap().cause, "it depends on migrate, which exited with code 3");
    assert_eq!(world.pids()[..2], old_pids);

    world.run(ControlCommand::Delete { targets: vec!["migrate".into(), "db".into()] });
    assert_eq!(world.run(reload("web", json!({}))).error, None);
}

#[test]
fn apps_stop_in_reverse_order_and_only_if_named() {
    for shuts_down in [false, true] {
        let mut world = World::new(Release {
            stops_after: Some(3000),
            drains_after: Some(0),
            ..Release::server()
        });
        let specs = vec![
            spec("a", json!({})),
            spec("b", json!({"depends_on": "a"})),
            spec("c", json!({"depends_on": "b"})),
        ];
        world.run(ControlCommand::Apply { specs, overlap: false });
        world.run(stop("a"));
        assert_eq!(world.statuses(), [Stopped, Online, Online]);

        world.run(restart("a", json!({})));
        world.events.clear();

        if shuts_down {
            world.handle_input(Input::Shutdown { drain: true });
        } else {
            world.send(stop_all());
        }
        world.advance_time(60_000);
        assert_eq!(
            take_app_order(&mut world, |kind| *kind == EventKind::Stopping),
            ["c 0", "b 3", "a 6"]
        );
    }
}

#[test]
fn a_cycle_fails_the_command_instead_of_hanging() {
    let mut world = World::new(Release::server());
    let specs = vec![spec("a", json!({"depends_on": "b"})), spec("b", json!({"depends_on": "a"}))];
    let outcomes = world.run_all(ControlCommand::Apply { specs, overlap: false });
    assert!(outcomes.iter().all(|outcome| outcome.error.is_some()));

    assert_eq!(world.run(restart("a", json!({"depends_on": []}))).error, None);

    world.advance_time(1000);
    assert_eq!(world.statuses(), [Online, Online]);
}

#[test]
fn no_release_goes_live_unless_its_migration_has_run_to_its_end() {
    let interruptions: [fn(&mut World); 3] = [
        |world| {
            world.run(stop("db"));
        },
        |world| {
            world.run(stop("migrate"));
        },
        |world| {
            world.advance_time(22_000);
            world.run(stop("migrate"));
        },
    ];
    for interruption in interruptions {
        let mut world = shop_world();
        world.run(apply_shop(false));
        let old_pids = world.pids()[..2].to_vec();
        world.send(apply_shop(true));
        interruption(&mut world);
        world.advance_time(120_000);
        assert_eq!(world.pids()[..2], old_pids);
    }
}

#[test]
fn a_worker_over_its_memory_limit_is_replaced_while_its_app_waits_for_a_migration() {
    let mut world = shop_world();
    world.run(apply_shop(false));
    let old_pids = world.pids();
    let web = world.engine.find_by_name("web").unwrap();
    let worker = *world.workers.keys().find(|worker| worker.app == web).unwrap();

    let ticket = world.send(apply_shop(true));
    world.handle_input(Input::Trigger(web, Trigger::OverMemoryLimit { worker, used: 1 << 30 }));
    world.advance_time(5000);
    assert_ne!(world.pids()[0], old_pids[0]);
    assert_eq!(world.slots()[0].generation, Some(1));
    assert_eq!(world.wait_for(ticket).error, None);

    world.advance_time(60_000);
    assert_eq!(world.slots()[0].generation, Some(2));
}

#[test]
fn a_failed_migration_ends_a_foreground_run_though_another_app_is_up() {
    let mut world = shop_world();
    world.release_by_app.insert("migrate", Release::exiting(5000, 3));
    world.send(apply_shop(false));
    world.advance_time(24_000);
    assert_eq!(world.engine.final_exit_code(), None);

    world.advance_time(2000);
    assert_eq!(world.engine.final_exit_code(), Some(3));
}
