//! Tests `--name` on a restart or a reload.

use serde_json::json;

use super::world::*;

fn cluster() -> World {
    World::running(Release::server(), json!({"instances": 2}))
}

fn names(world: &World) -> Vec<String> {
    world.engine.saved_apps().into_iter().map(|app| app.spec.name).collect()
}

#[test]
fn a_rename_that_succeeds_frees_the_old_name() {
    let mut world = cluster();
    assert_eq!(world.run(reload("web", json!({"name": "shop"}))).error, None);
    assert_eq!(world.run(start("web", json!({}))).error, None);
    assert_eq!(names(&world), ["shop", "web"]);
}

#[test]
fn a_rename_is_undone_if_the_spec_does_not_resolve() {
    for overlap in [true, false] {
        let mut world = cluster();
        world.resolve_fails = true;
        let outcome = world.run(replace("web", overlap, json!({"name": "shop"})));
        assert!(outcome.error.is_some());
        assert_eq!(outcome.app, "web");
        assert_eq!(names(&world), ["web"]);
    }
}

#[test]
fn a_rename_is_undone_if_the_release_is_rejected_whenever_the_daemon_dies() {
    for effects_left in 0..30 {
        let mut world = cluster();
        let pids = world.pids();
        world.releases = vec![Release::exiting(20, 1)];
        world.daemon_crash = Some(DaemonCrash { effects_left, downtime: 5 });
        assert!(world.run(reload("web", json!({"name": "shop"}))).error.is_some());
        assert_eq!(names(&world), ["web"]);
        assert_eq!(world.pids(), pids);
    }
}

#[test]
fn a_rename_is_undone_if_a_stop_interrupts_it() {
    let mut world = cluster();
    let ticket = world.send(reload("web", json!({"name": "shop"})));
    world.advance_time(50);
    world.run(stop_all());
    assert!(world.wait_for(ticket).error.is_some());
    assert_eq!(names(&world), ["web"]);
}

#[test]
fn the_old_name_is_reserved_during_a_rename() {
    let mut world = cluster();
    world.run(start("other", json!({})));
    world.send(reload("web", json!({"name": "shop"})));
    for command in [start("web", json!({})), restart("other", json!({"name": "web"}))] {
        assert_eq!(world.run(command).error.unwrap().cause, "web is being renamed to shop");
    }
}

#[test]
fn a_name_never_widens_a_restart_of_one_worker() {
    let mut world = cluster();
    let pids = world.pids();
    let error = world.run(restart("0", json!({"name": "shop"}))).error.unwrap();
    assert!(error.cause.contains("only some are targeted"), "{error}");
    assert_eq!(world.pids(), pids);

    assert_eq!(world.run(restart("0", json!({"name": "web"}))).error, None);
    assert_ne!(world.pids()[0], pids[0]);
    assert_eq!(world.pids()[1], pids[1]);
}

#[test]
fn an_app_with_one_worker_can_be_renamed_by_its_id() {
    let mut world = World::running(Release::server(), json!({}));
    assert_eq!(world.run(restart("0", json!({"name": "shop"}))).error, None);
    assert_eq!(names(&world), ["shop"]);
}
