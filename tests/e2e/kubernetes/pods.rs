//! Runs the containers that the exported manifests describe.

use nix::sys::signal::Signal;
use serde_json::json;

use super::kubelet::{POD_IP, Pod};
use super::{EXAMPLES, container, export};
use crate::harness::{
    HttpConnection, Sandbox, assert_contains, assert_not_contains, in_private_network, wait_until,
};

#[test]
fn the_examples_containers_run_and_pass_their_probes() {
    in_private_network(|| {
        let pmr = Sandbox::new();
        pmr.sh(&format!("cp {EXAMPLES}/* ."));
        let (objects, _) = export(&pmr, "pmr.toml --env production");
        // The image does not need the process file.
        pmr.sh("rm pmr.toml");

        let pod = Pod::run(&pmr, container(&objects[0]), &[]);
        pod.wait_until_ready();
        assert!(pod.probe_passes("liveness"));
        pod.init().signal(Signal::SIGTERM);
        assert_contains(&pod.command.succeeds().stdout, "GET /\n");

        let job = Pod::run(&pmr, container(objects.last().unwrap()), &[]);
        assert_contains(&job.command.succeeds().stdout, ":");
    });
}

#[test]
fn a_pod_is_ready_only_while_the_app_is_healthy_and_drains_on_sigterm() {
    let pmr = Sandbox::new();
    let address = std::net::SocketAddr::from((POD_IP, pmr.address.port()));
    let check =
        json!({"command": "test ! -e ill", "interval": "50ms", "unhealthy_threshold": 100_000});
    let app = json!({
        "script": "server.py", "instances": 3, "port": address.port(), "health_check": check,
        "env": {"LISTEN": address},
    });
    pmr.write_file("app.json", app.to_string());

    let (objects, _) = export(&pmr, "app.json");
    let pod = Pod::run(&pmr, container(&objects[0]), &[]);
    pod.wait_until_ready();

    pmr.write_file("ill", "");
    wait_until("it is not ready", || !pod.probe_passes("readiness"));
    pmr.sh("rm ill");
    pod.wait_until_ready();

    let mut held = HttpConnection::open(address).unwrap();
    held.send_request("/hold").unwrap();
    pod.command.wait_for("holding");
    pod.init().signal(Signal::SIGTERM);
    wait_until("it drains", || !pod.probe_passes("readiness"));

    pmr.write_file("release", "");
    held.read_response().unwrap();
    drop(held);
    pod.command.succeeds();
}

#[test]
fn a_crash_loop_ends_the_container() {
    let pmr = Sandbox::new();
    pmr.write_file("app.json", r#"{"script": "exits.sh", "args": "7"}"#);
    let (objects, _) = export(&pmr, "app.json");
    Pod::run(&pmr, container(&objects[0]), &[]).command.exits_with(7);
}

#[test]
fn arguments_and_variables_arrive_unchanged_and_secrets_come_from_the_secret() {
    let mut pmr = Sandbox::new();
    pmr.write_file(
        "sub/show.sh",
        r#"printf '%s\n' "$@" "$A" "$B" "$DB" "$COPIED" "$LOADED" "$FILED" "$(cat "$6")""#,
    );
    pmr.write_file("data.txt", "data");
    pmr.write_file("sub/.env", "FILED=hunter5");
    pmr.write_file(
        "app.config.js",
        r#"process.env.LOADED = 'hunter4';
        module.exports = { script: `${__dirname}/sub/show.sh`, cwd: `${__dirname}/sub`, autorestart: false,
          args: ['$(A)', '$$', '--token', 'hunter1', '--flag', `${__dirname}/data.txt`], env_file: '.env',
          env: { A: 'no', B: '$(A) $ $$', DB: 'pg://me:hunter2@db', COPIED: process.env.CI_TOKEN } }"#,
    );
    pmr.set_env("CI_TOKEN", "hunter3");

    let (objects, notes) = export(&pmr, "app.config.js");
    for hidden in ["hunter", &pmr.absolute_path("")] {
        assert_not_contains(&format!("{}{notes}", objects[0]), hidden);
    }
    assert_contains(
        &notes,
        "a Secret called show, with COPIED, DB, LOADED, PMR_WORD_1 (word 4 of args), the variables of .env",
    );

    let secret =
        [("PMR_WORD_1", "1"), ("DB", "2"), ("COPIED", "3"), ("LOADED", "4"), ("FILED", "5")];
    let printed = Pod::run(&pmr, container(&objects[0]), &secret).command.succeeds().stdout;
    assert_eq!(
        printed,
        "$(A)\n$$\n--token\n1\n--flag\n../data.txt\nno\n$(A) $ $$\n2\n3\n4\n5\ndata\n"
    );
}
