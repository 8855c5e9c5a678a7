//! A journal record that cannot be read costs at most its own app, and is reported.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::harness::{
    LoadGenerator, Process, Sandbox, assert_contains, assert_not_contains, free_port, http_get,
    ipv4, wait_until,
};

fn journal_path(keeper: Process) -> PathBuf {
    let paths = keeper.open_fds().into_iter().map(|fd| format!("/proc/{}/fd/{fd}", keeper.0));
    let is_journal = |path: &PathBuf| {
        fs::read_link(path).is_ok_and(|target| target.to_string_lossy().contains("pmr journal"))
    };
    paths.map(PathBuf::from).find(is_journal).unwrap()
}

/// Corrupts, in place, the record of this kind that has the highest key.
fn damage_newest_record(keeper: Process, kind: &str) {
    let path = journal_path(keeper);
    let mut newest = None;
    let mut offset = 0;
    for line in fs::read_to_string(&path).unwrap().split_inclusive('\n') {
        if let [found, key, json] = line.splitn(3, ' ').collect::<Vec<_>>()[..]
            && found == kind
        {
            let json_offset = offset + line.len() - json.len();
            newest = newest.max(Some((key.parse::<u64>().unwrap(), json_offset)));
        }
        offset += line.len();
    }
    let (_, json_offset) = newest.unwrap_or_else(|| panic!("the journal has no {kind} record"));
    let journal = File::options().write(true).open(path).unwrap();
    journal.write_all_at(b"#", json_offset as u64).unwrap();
}

fn workers_of(pmr: &Sandbox, name: &str) -> BTreeSet<Process> {
    pmr.slots().iter().filter(|slot| slot.name == name).map(|slot| slot.process).collect()
}

/// Starts a cluster and then `victim`, damages a record of `victim`, and replaces the daemon.
fn assert_only_its_app_restarts(kind: &str, victim_script: &str) {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2 --name healthy");
    let address = ipv4(free_port());
    pmr.sh(&format!("LISTEN={address} pmr start {victim_script} --cluster -i 1 --name victim"));
    pmr.wait_until_serving();
    let healthy = workers_of(&pmr, "healthy");
    let victim = http_get(address, "/").unwrap();
    let keeper = pmr.keeper();
    let load = LoadGenerator::start(pmr.address);

    pmr.while_daemon_is_down(|| damage_newest_record(keeper, kind));

    wait_until("the victim's old worker has exited", || victim.is_gone());
    wait_until("a new worker answers", || http_get(address, "/").is_ok());
    pmr.wait_until_serving();
    assert_eq!(workers_of(&pmr, "victim"), BTreeSet::from([http_get(address, "/").unwrap()]));
    assert_eq!(workers_of(&pmr, "healthy"), healthy);
    load.assert_none_failed();

    let problem = format!("cannot read {kind} ");
    wait_until("the daemon logs the problem", || pmr.daemon_log().contains(&problem));
    assert_contains(&pmr.ok("reload victim").stderr, &problem);
    wait_until("the timeline has a notice", || {
        pmr.timeline("victim").contains("record in the journal was unreadable")
    });

    // The bad record is gone, so the next daemons take over every worker.
    let workers = pmr.workers();
    pmr.kill_daemon();
    pmr.ok("update");
    assert_eq!(pmr.workers(), workers);
}

#[test]
fn an_app_with_an_unreadable_record_is_restarted_from_the_live_list() {
    assert_only_its_app_restarts("app", "server.js");
}

#[test]
fn an_app_with_an_unreadable_generation_is_restarted_from_the_live_list() {
    assert_only_its_app_restarts("generation", "server.py");
}

#[test]
fn an_app_with_unreadable_sockets_gets_new_workers() {
    assert_only_its_app_restarts("ports", "server.js");
}

#[test]
fn a_worker_with_an_unreadable_record_is_replaced() {
    for kind in ["worker", "family", "tenancy", "channel", "tap"] {
        assert_only_its_app_restarts(kind, "server.js");
    }
}

#[test]
fn a_worker_with_an_unreadable_record_of_its_interception_is_replaced() {
    for kind in ["filter", "dealings"] {
        assert_only_its_app_restarts(kind, "server.py");
    }
}

#[test]
fn an_unreadable_record_that_belongs_to_no_app_costs_no_worker() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let keeper = pmr.keeper();
    let load = LoadGenerator::start(pmr.address);

    for kind in ["answer", "engine", "supervisor", "config"] {
        let workers = pmr.workers();
        pmr.while_daemon_is_down(|| damage_newest_record(keeper, kind));
        assert_eq!(pmr.workers(), workers, "{kind}");
        assert_contains(&pmr.ok("reload").stderr, &format!("cannot read {kind} "));
        assert!(pmr.workers().is_disjoint(&workers), "{kind}");
    }

    pmr.ok("start idle.sh --settle-time 0");
    assert_eq!(Vec::from_iter(pmr.slots().iter().map(|slot| slot.id)), [0, 1, 2]);
    assert_contains(&pmr.read(pmr.home().join("state.json")), "server.js");
    load.assert_none_failed();
}

#[test]
fn an_update_is_refused_while_a_record_is_unreadable_and_touches_no_worker() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    let workers = pmr.workers();
    let (daemon, keeper) = pmr.daemon_and_keeper();
    daemon.pause();
    damage_newest_record(keeper, "worker");
    daemon.signal(nix::sys::signal::Signal::SIGCONT);

    assert_contains(&pmr.fails("update").stderr, "cannot read worker ");
    assert_eq!((pmr.daemon(), pmr.workers()), (daemon, workers));

    pmr.ok("restart idle");
    assert_not_contains(&pmr.ok("update").stderr, "cannot read");
}

#[test]
fn a_command_whose_app_is_lost_fails_instead_of_waiting_for_ever() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 1");
    let keeper = pmr.keeper();
    let events = pmr.events();
    pmr.sh("touch pause");
    let reload = pmr.spawn("reload");
    events.wait_for("launched");

    pmr.while_daemon_is_down(|| damage_newest_record(keeper, "app"));
    assert_contains(&reload.fails().stderr, "the command was interrupted");
    pmr.sh("rm pause");
    wait_until("the app serves again", || http_get(pmr.address, "/").is_ok());
}
