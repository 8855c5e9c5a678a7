//! `pmr --host`, which runs a command on other machines.

use serde_json::json;

use super::fleet::Fleet;
use crate::harness::{
    LoadGenerator, assert_contains, assert_has_line, assert_json_includes, assert_not_contains,
    json_lines, wait_until,
};

#[test]
#[ignore = "second tier"]
fn a_canary_is_shown_promoted_and_rolled_back_on_each_host() {
    let Fleet { local, hosts } = &Fleet::new();
    local.ok("--host a,b start apps/server.js --name web -i 2 --probation 0");
    local.ok("--host a,b reload web --canary 10 --hold");
    let list = local.ok("--host a,b list").stdout;
    assert_contains(&list, "web on a: a canary is held");
    assert_contains(&list, "web on b: a canary is held");

    local.ok("--host a promote web");
    assert_contains(
        &local.ok("--host b rollback web").stderr,
        "web on b: generation 2 was rejected",
    );
    let generations = hosts.each_ref().map(|host| host.pmr.slots()[0].pmr("generation").clone());
    assert_eq!(generations, [2, 1]);
    let history = local.ok("--host a,b history web").stdout;
    assert_has_line(&history, &["a │", "replaced"]);
    assert_has_line(&history, &["b │", "rejected"]);
}

#[test]
#[ignore = "second tier"]
fn commands_run_on_every_host_and_print_one_table() {
    let Fleet { local, hosts } = &Fleet::new();
    let table = local.ok("--host a,b start apps/server.js --name web -i 2").stdout;
    assert_eq!(table.matches("online").count(), 4);
    assert_has_line(&table, &["│ host ", "name", "status"]);
    for host in hosts {
        host.pmr.wait_until_serving();
    }

    let loads = hosts.each_ref().map(|host| LoadGenerator::start(host.pmr.address));
    let reloaded = local.ok("--json --host=a --host b reload web").json();
    let worker = |host| json!({"host": host, "name": "web", "pm2_env": {"restart_time": 1}});
    assert_json_includes(&reloaded, &json!(["a", "a", "b", "b"].map(worker)));
    for load in loads {
        load.assert_none_failed();
    }

    let pid = hosts[1].pmr.slot_of("web").process.0;
    assert_has_line(&local.ok("--host a,b ls --sort pid:desc").stdout, &["│ b ", &pid.to_string()]);
    assert_contains(&local.ok("--host a,b pid web").stdout, &format!("b │ {pid}\n"));
    assert_json_includes(
        &local.ok("--host b,a jlist").json()[0],
        &json!({"host": "b", "pid": pid}),
    );

    hosts[0].pmr.ok("delete web");
    assert_has_line(&local.fails("--host a,b stop web").stderr, &["a │ error: no app"]);
    assert_eq!(hosts[1].pmr.statuses(), ["stopped"; 2]);
    assert!(!local.home().exists());
}

#[test]
#[ignore = "second tier"]
fn a_failing_host_is_reported_and_the_other_hosts_still_answer() {
    let Fleet { local, hosts } = &Fleet::new();
    for host in hosts {
        host.pmr.ok("start idle.sh --settle-time 0");
    }

    for command in ["list", "logs --nostream", "jlist"] {
        let output = local.fails(&format!("--host nowhere,b {command}"));
        assert_has_line(&output.stderr, &["nowhere │", "Connection refused"]);
        assert_has_line(&output.stderr, &["error: nowhere: ssh cannot reach it"]);
        assert_has_line(&output.stdout, &["b", "idle"]);
    }

    // Record the key of host `a` as the key of host `b`.
    local.sh("sed -i '/^b /d; s/^a /b /' ../known_hosts");
    assert_has_line(
        &local.fails("--host b stop idle").stderr,
        &["b │ Host key verification failed"],
    );
    assert_eq!(hosts[1].pmr.statuses(), ["online"]);
}

#[test]
#[ignore = "second tier"]
fn pmr_is_found_under_nvm_and_output_from_login_scripts_does_no_harm() {
    let Fleet { local, hosts: [a, b] } = &Fleet::new();
    a.pmr.sh("cd && mkdir -p .nvm/versions/node/v20 .ssh && mv bin .nvm/versions/node/v20");
    a.pmr.write_file("../.ssh/rc", "printf 'Welcome\\n=1 to this host'");
    b.pmr.sh("rm ../bin/pmr");

    let output = local.fails("--host a,b kill");
    assert_eq!(output.stdout, "a │ No daemon was running.\n");
    assert_contains(&output.stderr, "b: pmr is not installed there");
}

#[test]
#[ignore = "second tier"]
fn logs_merge_into_one_timeline_and_arguments_arrive_unchanged() {
    let Fleet { local, hosts } = &Fleet::new();
    local.ok("--host a,b start cat --settle-time 0");
    let print_on_host = |host: usize, text: &str| {
        local.ok(&format!("--host {} send cat '{text}'", ["a", "b"][host]));
        hosts[host].pmr.wait_for_log("cat-out.log", text);
    };
    for (host, text) in [(1, "one"), (0, "$(two) `;\" *"), (1, "three")] {
        print_on_host(host, text);
    }

    let past = "b │ 0|cat | one\na │ 0|cat | $(two) `;\" *\nb │ 0|cat | three\n";
    assert_eq!(local.ok("--host a,b logs --out --nostream").stdout, past);
    let lines = json_lines(&local.ok("--host a,b logs --out --nostream --json").stdout);
    assert_json_includes(&lines[2], &json!({"host": "b", "message": "three"}));

    let follower = local.spawn("--host a,b logs --out");
    let events = local.spawn("--host a,b events --json");
    follower.wait_for("three");
    wait_until("both follow", || events.stderr().matches("Following").count() == 2);
    print_on_host(0, "4 is live");
    assert_eq!(follower.wait_for("live\n"), format!("{past}a │ 0|cat | 4 is live\n"));

    hosts[1].pmr.ok("stop cat");
    assert_not_contains(&events.wait_for("stopped"), r#""host":"a""#);

    drop(follower);
    drop(events);
    local.sh("pmr --host a,b logs | head -1");
    wait_until("nothing is left on the hosts", || {
        hosts.iter().all(|host| {
            host.pmr.processes().iter().all(|process| !process.read("cmdline").contains("\0agent"))
        })
    });
}
