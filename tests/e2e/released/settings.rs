//! Every setting of the release survives an update, and a restore from the release's saved lists.

use std::collections::BTreeSet;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixDatagram;

use serde_json::{Value, json};

use super::saved_lists::{saved_apps, shut_down};
use super::upgrade::{install_current, released_sandbox, update_under_load};
use crate::harness::{Sandbox, assert_json_includes, free_port, wait_until};

/// How many settings the release has, apart from `name`, which is saved beside the others.
const RELEASED_SETTINGS: usize = 61;

/// The sockets that the apps' transports point at. They are held so that no other test binds them.
struct TransportSockets {
    udp: UdpSocket,
    tcp: TcpListener,
    _journald: UnixDatagram,
}

impl TransportSockets {
    fn bind(pmr: &Sandbox) -> Self {
        Self {
            udp: UdpSocket::bind("127.0.0.1:0").unwrap(),
            tcp: TcpListener::bind("127.0.0.1:0").unwrap(),
            _journald: UnixDatagram::bind(pmr.folder().join("journald.sock")).unwrap(),
        }
    }
}

/// A Node cluster with the settings for launching and for clusters.
fn cluster_app(pmr: &Sandbox) -> Value {
    json!({
        "name": "web", "namespace": "shop", "script": "server.js", "args": ["--one", "two words"],
        "cwd": pmr.absolute_path(""), "interpreter": "node", "node_args": ["--no-warnings"],
        "user": pmr.sh("id -un").stdout.trim(), "group": pmr.sh("id -gn").stdout.trim(),
        "pid_file": "web.pid", "unhandled_rejections": "exit",
        "env": {"GREETING": "héllo wörld"}, "env_file": ["web.env"],
        "env_command": "echo FROM_COMMAND=yes", "filter_env": ["npm_"],
        "port": pmr.address.port(), "instance_var": "INSTANCE", "increment_var": "SHARD",
        "instances": 2, "exec_mode": "cluster", "sticky": true, "surge": 1,
        "health_check": {
            "http": "/", "interval": "1s", "timeout": "20s", "grace_period": "30s",
            "healthy_threshold": 2, "unhealthy_threshold": 5,
        },
        "listen_timeout": "40s", "settle_time": 100, "drain_timeout": "20s",
        "max_memory_restart": "1G",
    })
}

/// A socket-activated cluster that autoscales.
fn autoscaled_app() -> Value {
    let port = free_port();
    json!({
        "name": "autoscaled", "script": "server.py", "depends_on": ["web"],
        "port": port, "listen": [format!("http=127.0.0.1:{port}")],
        "autoscale": {"min": 1, "max": 3, "cpu": 90, "up_after": "1h", "down_after": "2h"},
        "health_check": {"tcp": true, "timeout": "20s", "grace_period": "30s"},
    })
}

/// An app with the settings for restarting, watching and stopping.
fn restarting_app() -> Value {
    json!({
        "name": "worker", "script": "actions.js", "exec_mode": "fork", "wait_ready": true,
        "health_check": {"command": "true", "timeout": "20s", "grace_period": "30s"},
        "autorestart": true, "max_restarts": 7, "min_uptime": "3s", "restart_delay": 250,
        "stop_exit_codes": [0, 3], "cron_restart": "0 3 1 1 * Europe/Paris",
        "watch": ["watched"], "ignore_watch": ["*.tmp"], "ext": "js,json", "watch_delay": 300,
        "watch_options": {"usePolling": true, "interval": 500, "followSymlinks": false},
        "kill_signal": "SIGTERM", "kill_timeout": 200, "treekill": false,
        "shutdown_with_message": true,
    })
}

/// An app with the settings for logs, and a transport of each kind.
fn logging_app(pmr: &Sandbox, sockets: &TransportSockets) -> Value {
    let folder = pmr.absolute_path("");
    let udp = sockets.udp.local_addr().unwrap();
    let tcp = sockets.tcp.local_addr().unwrap();
    json!({
        "name": "logger", "script": "idle.sh", "settle_time": 0,
        "out_file": "logger.out", "error_file": "logger.err", "log_file": "logger.log",
        "merge_logs": false, "time": true, "log_date_format": "YYYY-MM-DD HH:mm:ss Z",
        "log_type": "json", "log_max_size": "1M", "log_retain": 4, "log_rotate": "0 0 1 1 *",
        "log_compress": true, "log_max_total": "20M",
        "transports": [
            format!("syslog+udp://{udp}?facility=local3"),
            format!("syslog+tcp://{tcp}?level=fatal"),
            format!("journald://{folder}/journald.sock"),
            format!("smtp://{tcp}?to=ops@example.org&tls=none&every=1h&level=fatal"),
            format!("sqlite://{folder}/logs.db?keep=7d&max_rows=1000"),
            format!("file://{folder}/copy.log?format=json"),
            "command:cat?only=output",
            {
                "url": format!("http://{tcp}/"), "level": "fatal", "only": "events", "fold": "5m",
                "headers": {"X-Token": "sesame"}, "template": r#"{"text": "{{message}}"}"#,
            },
        ],
    })
}

/// Starts apps that between them have every setting of the release, and returns them as saved.
fn start_apps_with_every_setting(pmr: &Sandbox, sockets: &TransportSockets) -> Value {
    let dormant_app = json!({
        "name": "dormant", "script": "idle.sh", "autostart": false, "disable_logs": true,
        "exp_backoff_restart_delay": 100, "filter_env": true, "health_check": "none",
    });
    let apps = [
        cluster_app(pmr),
        autoscaled_app(),
        restarting_app(),
        logging_app(pmr, sockets),
        dormant_app,
    ];
    pmr.write_file("apps.json", json!({"apps": apps}).to_string());
    pmr.write_file("web.env", "FROM_FILE=yes\n");
    pmr.write_file("watched/code.js", "");
    pmr.ok("start apps.json");
    wait_until_started(pmr);

    pmr.ok("save");
    let saved = saved_apps(pmr, "snapshot.json");
    let mut keys = BTreeSet::new();
    for app in saved.as_array().unwrap() {
        keys.extend(app["spec"]["settings"].as_object().unwrap().keys());
    }
    assert_eq!(keys.len(), RELEASED_SETTINGS, "{keys:?}");
    saved
}

#[track_caller]
fn wait_until_started(pmr: &Sandbox) {
    let expected = ["online", "online", "online", "online", "online", "stopped"];
    wait_until("the apps have started", || pmr.statuses() == expected);
}

/// Has the daemon write its apps anew, and asserts that they hold all that `expected` holds.
#[track_caller]
fn assert_saves(pmr: &Sandbox, expected: &Value) {
    pmr.sh(r#"rm "$PMR_HOME"/snapshot.json* && pmr save"#);
    assert_json_includes(&saved_apps(pmr, "snapshot.json"), expected);
}

#[test]
#[ignore = "second tier"]
fn every_setting_survives_an_update() {
    let pmr = released_sandbox();
    let sockets = TransportSockets::bind(&pmr);
    let released_apps = start_apps_with_every_setting(&pmr, &sockets);

    update_under_load(&pmr, &[]);

    assert_saves(&pmr, &released_apps);
    let greeting = pmr.ok("trigger worker greet you").stdout;
    assert!(greeting.contains("hello you"), "{greeting}");

    pmr.ok("reload web autoscaled worker logger");
    wait_until_started(&pmr);
    let variables = ["GREETING=héllo wörld", "FROM_FILE=yes", "FROM_COMMAND=yes", "INSTANCE=0"];
    pmr.slot_of("web").assert_env(&variables);
}

#[test]
#[ignore = "second tier"]
fn every_setting_survives_a_reboot_into_the_current_binary() {
    let pmr = released_sandbox();
    let sockets = TransportSockets::bind(&pmr);
    let released_apps = start_apps_with_every_setting(&pmr, &sockets);
    shut_down(&pmr);

    install_current(&pmr);

    let keeper = pmr.spawn("daemon --restore");
    keeper.wait_for("ready");
    wait_until_started(&pmr);
    assert_saves(&pmr, &released_apps);
}

#[test]
#[ignore = "second tier"]
fn going_back_to_the_release_is_refused_while_an_app_uses_a_newer_setting() {
    let pmr = released_sandbox();
    pmr.sh("cp ../bin/pmr released");
    install_current(&pmr);
    pmr.start_server("server.js -i 1");
    let workers = pmr.workers();
    pmr.ok("start idle.sh --kill-mode all --settle-time 0");

    let stderr = pmr.spawn_shell("./released update").fails().stderr;
    assert!(stderr.contains("needs_a_newer_pmr_for_the_setting.kill_mode"), "{stderr}");
    pmr.sh("pmr update && pmr delete idle && ./released update");
    assert_eq!(pmr.workers(), workers);
}

#[test]
#[ignore = "second tier"]
fn a_newer_setting_is_refused_until_the_releases_daemon_is_updated() {
    let pmr = released_sandbox();
    pmr.ok("start idle.sh --settle-time 0");
    install_current(&pmr);

    for command in ["restart idle --tty", "start idle.sh --name second --tty"] {
        let stderr = pmr.fails(command).stderr;
        assert!(stderr.contains("does not know the setting tty\nRun `pmr update`"), "{stderr}");
    }
    pmr.sh("pmr update && pmr restart idle --tty");
}
