//! Deploys that meet each other, a dead host or a dead connection.

use nix::sys::signal::Signal;
use serde_json::json;

use super::fleet::{Fleet, web};
use crate::harness::{
    LoadGenerator, Process, RunningCommand, assert_contains, assert_has_line, wait_for_value,
    wait_until,
};

/// `v1` serves, and a deploy of `v2` is done on `a`, and held on `b` after its reload.
fn half_way() -> (Fleet, RunningCommand) {
    let fleet = Fleet::new();
    let hook = "pmr reload pmr.json && echo reloaded && while test -e ~/hold; do sleep 0.05; done";
    fleet.describe(json!([web()]), json!({"post-deploy": hook}));
    fleet.commit("v1");
    fleet.deploy("").succeeds();
    fleet.commit("v2");
    fleet.hosts[1].pmr.write_file("../hold", "");
    let deploy = fleet.deploy("");
    wait_until("it is held", || deploy.stderr().contains("b │ reloaded"));
    (fleet, deploy)
}

fn agent(fleet: &Fleet, host: usize) -> Process {
    let is_agent = |process: &Process| process.read("cmdline") == "pmr\0agent\0";
    wait_for_value("an agent runs", || fleet.hosts[host].pmr.processes().into_iter().find(is_agent))
}

#[test]
#[ignore = "second tier"]
fn a_second_deploy_is_refused_and_one_that_is_cut_off_goes_back() {
    let (fleet, deploy) = half_way();
    let loads = fleet.hosts.each_ref().map(|host| LoadGenerator::start(host.pmr.address));
    for words in ["", "revert"] {
        assert_has_line(
            &fleet.deploy(words).fails().stderr,
            &["a: another deploy is under way, by root@"],
        );
    }
    assert_has_line(&fleet.deploy("current").succeeds().stdout, &["b", "v2"]);

    let agents = [agent(&fleet, 0), agent(&fleet, 1)];
    drop(deploy);
    wait_until("the agents have ended", || agents.iter().all(|agent| agent.is_gone()));
    fleet.assert_serves("v1");
    fleet.hosts[1].pmr.sh("rm ../hold");
    fleet.deploy("").succeeds();
    fleet.assert_serves("v2");
    loads.into_iter().for_each(LoadGenerator::assert_none_failed);
}

#[test]
#[ignore = "second tier"]
fn an_agent_that_is_killed_leaves_the_lock_to_its_hook_and_the_way_back_to_the_next() {
    let (fleet, deploy) = half_way();
    agent(&fleet, 1).signal(Signal::SIGKILL);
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
fn a_host_that_is_lost_when_it_is_done_takes_the_others_back_with_it() {
    let (fleet, deploy) = half_way();
    let agent = agent(&fleet, 0);
    agent.parent().unwrap().signal(Signal::SIGKILL);
    wait_until("it has gone back", || agent.is_gone());
    fleet.hosts[1].pmr.sh("rm ../hold");
    assert_has_line(&deploy.fails().stderr, &["a: the connection has ended"]);
    fleet.assert_serves("v1");
}

#[test]
#[ignore = "second tier"]
fn nothing_begins_unless_every_host_is_there() {
    let fleet = Fleet::new();
    fleet.describe(json!([web()]), json!({"host": ["a", "nowhere"]}));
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
fn a_ledger_of_pmr_0_2_opens_and_a_newer_or_damaged_one_is_left_alone() {
    let fleet = Fleet::new();
    let (pmr, path) = (&fleet.hosts[0].pmr, "site/.pmr-deploy/ledger.json");
    let ledger = include_str!("../../fixtures/deploy-ledger-0.2.json");
    fleet.describe(json!([web()]), json!({"host": "a"}));
    fleet.commit("v1");
    pmr.write_file(path, ledger);
    let trial: serde_json::Value = serde_json::from_str(ledger).unwrap();
    pmr.sh(&format!("ln -s releases/{} site/current", trial["trial"]["to"]["name"]));
    let listed = fleet.deploy("list").succeeds().stdout;
    assert_has_line(&listed, &["current", "second"]);
    assert_has_line(&listed, &["│ 1 ", "first"]);

    let newer = ledger.replacen(r#""version": 1"#, r#""version": 2"#, 1);
    for (text, fault) in [(newer.as_str(), "newer pmr"), (&ledger[..200], "damaged")] {
        pmr.write_file(path, text);
        assert_contains(&fleet.deploy("").fails().stderr, fault);
        assert_eq!(pmr.read(path), text);
    }
}
