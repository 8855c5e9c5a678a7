//! Tests how long connections are held for workers that die.

use serde_json::json;

use super::world::*;

fn holds_connections(world: &World) -> bool {
    world.routings.values().all(|routing| routing.replacement_timeout.0 > 0)
}

/// Returns a cluster whose two workers have just crashed, and will be followed by `releases`.
fn crashed_cluster(releases: Vec<Release>) -> World {
    let mut world = World::running(Release::server(), json!({"instances": 2}));
    world.releases = releases;
    for id in world.workers.keys().copied().collect::<Vec<_>>() {
        world.crash(id);
    }
    world
}

fn slow_server() -> Release {
    Release {
        listens: Some((20_000, tcp("[::]:80"))),
        loads_after: Some(20_000),
        ..Release::server()
    }
}

#[test]
fn connections_are_held_for_four_seconds_if_every_worker_dies_while_it_starts() {
    let listens_first = Release { loads_after: None, exits: Some((700, 1)), ..Release::server() };
    for release in [Release::exiting(20, 1), Release::exiting(2000, 1), listens_first] {
        let mut world = crashed_cluster(vec![release]);
        world.advance_time(3900);
        assert!(holds_connections(&world));
        for _ in 0..100 {
            world.advance_time(200);
            assert!(!holds_connections(&world));
        }

        world.releases = vec![Release::server()];
        world.advance_time(20_000);
        assert!(holds_connections(&world));
    }
}

#[test]
fn connections_are_held_while_any_slot_may_get_a_worker() {
    for releases in [vec![slow_server()], vec![slow_server(), Release::exiting(20, 1)]] {
        let mut world = crashed_cluster(releases);
        for _ in 0..19 {
            world.advance_time(1000);
            assert!(holds_connections(&world));
        }
    }
}

#[test]
fn a_restart_holds_connections_again() {
    let mut world = crashed_cluster(vec![Release::exiting(20, 1)]);
    world.advance_time(10_000);
    world.releases = vec![slow_server()];
    world.send(restart("web", json!({})));
    world.advance_time(10_000);
    assert!(holds_connections(&world));
}
