//! Deploys that are disturbed by another deploy, an unreachable host or a lost connection.

use nix::sys::signal::Signal;
use serde_json::json;

use super::fleet::{Fleet, web_app};
use crate::harness::{
    LoadGenerator, Process, RunningCommand, assert_contains, assert_has_line, wait_for_value,
    wait_until,
};

/// Deploys `v1`, and then starts a deploy of `v2` and returns it half-finished.
///
/// Host `a` is done. Host `b` has reloaded, and its hook waits until `~/hold` is removed.
fn start_paused_deploy() -> (Fleet, RunningCommand) {
    let fleet = Fleet::new();
    let hook = "pmr reload pmr.json && echo reloaded && while test -e ~/hold; do sleep 0.05; done";
    fleet.write_process_file(json!([web_app()]), json!({"post-deploy": hook}));
    fleet.commit("v1");
    fleet.deploy("").succeeds();

    fleet.commit("v2");
    fleet.hosts[1].pmr.write_file("../hold", "");
    let deploy = fleet.deploy("");
    wait_until("it is held", || deploy.stderr().contains("b │ reloaded"));
    (fleet, deploy)
}

/// Waits for the `pmr agent` process that ssh has started on a host.
fn find_agent(fleet: &Fleet, host: usize) -> Process {
    let is_agent = |process: &Process| process.read("cmdline") == "pmr\0agent\0";
    wait_for_value("an agent runs", || fleet.hosts[host].pmr.processes().into_iter().find(is_agent))
}

#[test]
#[ignore = "second tier"]
fn a_concurrent_deploy_is_refused_and_an_interrupted_deploy_rolls_back() {
    let (fleet, deploy) = start_paused_deploy();
    let loads = fleet.hosts.each_ref().map(|host| LoadGenerator::start(host.pmr.address));
    for args in ["", "revert"] {
        assert_has_line(
            &fleet.deploy(args).fails().stderr,
            &["a: another deploy is under way, by root@"],
        );
    }
    assert_has_line(&fleet.deploy("current").succeeds().stdout, &["b", "v2"]);

    let agents = [find_agent(&fleet, 0), find_agent(&fleet, 1)];
    drop(deploy);
    wait_until("the agents have ended", || agents.iter().all(|agent| agent.is_gone()));
    fleet.assert_serves("v1");

    fleet.hosts[1].pmr.sh("rm ../hold");
    fleet.deploy("").succeeds();
    fleet.assert_serves("v2");

    for load in loads {
        load.assert_none_failed();
    }
}

#[test]
#[ignore = "second tier"]
fn after_an_agent_is_killed_its_hook_holds_the_lock_and_the_next_deploy_rolls_back() {
    let (fleet, deploy) = start_paused_deploy();
    find_agent(&fleet, 1).signal(Signal::SIGKILL);
    let failed = deploy.fails();
    assert_has_line(&failed.stdout, &["a", "current", "v1"]);
    assert_has_line(&failed.stdout, &["b", "unknown"]);
    assert_has_line(&fleet.deploy("").fails().stderr, &["b: another deploy is under way"]);

    fleet.hosts[1].pmr.sh("rm ../hold && touch site/.pmr-deploy/repo.git/HEAD.lock");
    assert_contains(&fleet.deploy("setup").succeeds().stderr, "b: the last deploy was cut off");
    fleet.assert_serves("v1");

    fleet.deploy("").succeeds();
    fleet.assert_serves("v2");
    assert_eq!(fleet.hosts[1].releases(), ["v1", "v2"]);
}

#[test]
#[ignore = "second tier"]
fn losing_a_host_that_has_finished_rolls_back_the_other_hosts_too() {
    let (fleet, deploy) = start_paused_deploy();
    let agent = find_agent(&fleet, 0);
    agent.parent().unwrap().signal(Signal::SIGKILL);
    wait_until("it has gone back", || agent.is_gone());
    fleet.hosts[1].pmr.sh("rm ../hold");
    assert_has_line(&deploy.fails().stderr, &["a: the connection has ended"]);
    fleet.assert_serves("v1");
}

#[test]
#[ignore = "second tier"]
fn no_host_is_changed_unless_every_host_is_reachable() {
    let fleet = Fleet::new();
    fleet.write_process_file(json!([web_app()]), json!({"host": ["a", "nowhere"]}));
    fleet.commit("v1");

    let failed = fleet.deploy("").fails();
    assert_has_line(&failed.stderr, &["nowhere: ssh cannot reach it"]);
    assert_contains(&failed.stderr, "No host was changed");
    assert_eq!(fleet.hosts[0].pmr.sh("ls site/releases").stdout, "shared\n");

    let listed = fleet.deploy("list").fails().stdout;
    assert_has_line(&listed, &["a", "none"]);
    assert_has_line(&listed, &["nowhere", "unknown"]);
}

#[test]
#[ignore = "second tier"]
fn the_release_history_of_pmr_0_2_opens_and_a_newer_or_damaged_one_is_not_changed() {
    let fleet = Fleet::new();
    let pmr = &fleet.hosts[0].pmr;
    let path = "site/.pmr-deploy/ledger.json";
    let history = include_str!("../../fixtures/deploy-ledger-0.2.json");
    fleet.write_process_file(json!([web_app()]), json!({"host": "a"}));
    fleet.commit("v1");

    pmr.write_file(path, history);
    let parsed: serde_json::Value = serde_json::from_str(history).unwrap();
    pmr.sh(&format!("ln -s releases/{} site/current", parsed["trial"]["to"]["name"]));

    let listed = fleet.deploy("list").succeeds().stdout;
    assert_has_line(&listed, &["current", "second"]);
    assert_has_line(&listed, &["│ 1 ", "first"]);

    let newer = history.replacen(r#""version": 1"#, r#""version": 2"#, 1);
    for (text, expected_error) in [(newer.as_str(), "newer pmr"), (&history[..200], "damaged")] {
        pmr.write_file(path, text);
        assert_contains(&fleet.deploy("").fails().stderr, expected_error);
        assert_eq!(pmr.read(path), text);
    }
}
