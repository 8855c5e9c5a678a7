//! Migrating from pm2: `pmr import pm2`, the commands of pm2-logrotate, and unsupported commands.

use serde_json::{Value, json};

use super::with_pm2_link;
use crate::harness::{
    Sandbox, assert_contains, assert_has_line, assert_json_includes, assert_not_contains,
    wait_until,
};

/// Returns one entry of pm2's dump file, with the fields of `overrides` added.
///
/// pm2 stores the environment variables twice: among the settings, and again under `env`.
fn dump_entry(pmr: &Sandbox, name: &str, script: &str, instance: u32, overrides: Value) -> Value {
    let env =
        json!({ "SHADE": "teal", "API_TOKEN": "hush", "PM2_HOME": "/old", "SSH_TTY": "/old" });
    let mut process = json!({
        "name": name, "namespace": "default", "status": "online", "exec_mode": "fork_mode",
        "pm_exec_path": pmr.absolute_path(script), "pm_cwd": pmr.absolute_path(""),
        "exec_interpreter": "bash", "node_args": [], "autorestart": true, "watch": false,
        "vizion": true, "restart_time": 4, "NODE_APP_INSTANCE": instance, "env": env,
    });
    for part in [env, overrides] {
        process.as_object_mut().unwrap().extend(part.as_object().unwrap().clone());
    }
    process
}

#[test]
fn import_converts_a_dump_into_a_process_file_that_runs() {
    let pmr = Sandbox::new();
    let web = json!({
        "exec_mode": "cluster_mode", "exec_interpreter": "node", "args": ["a", "b c"],
        "max_memory_restart": 300 << 20, "namespace": "shop",
    });
    let dump = json!([
        dump_entry(&pmr, "web", "server.js", 0, web.clone()),
        dump_entry(&pmr, "paused", "idle.sh", 0, json!({ "status": "stopped", "trace": true })),
        dump_entry(&pmr, "web", "server.js", 1, web),
    ]);
    pmr.write_file("../.pm2/dump.pm2", dump.to_string());
    let list_pm2_home = || pmr.sh("ls -lA --full-time ~/.pm2; cat ~/.pm2/*").stdout;
    let before = list_pm2_home();

    let imported = pmr.ok("import pm2");
    assert_has_line(&imported.stderr, &["paused", "trace"]);
    assert_not_contains(&imported.stdout, "/old");
    assert_eq!(list_pm2_home(), before);
    assert_eq!(pmr.processes(), []);

    pmr.sh("mv ~/.pm2 moved");
    assert_contains(&pmr.fails("import pm2").stderr, "dump.pm2");
    for line in ["PM2_HOME=$PWD/moved pmr import pm2", "pmr import pm2 moved/dump.pm2"] {
        let parse = |text: &str| text.parse::<toml::Table>().unwrap();
        assert_eq!(parse(&pmr.sh(line).stdout), parse(&imported.stdout));
    }

    pmr.write_file("pmr.toml", &imported.stdout);
    let web = json!({
        "name": "web", "mode": "cluster", "instances": 2,
        "settings": { "max_memory_restart": 300 << 20, "namespace": "shop", "args": ["a", "b c"] },
    });
    assert_json_includes(&pmr.checked_apps("pmr.toml").into(), &json!([web, { "name": "paused" }]));

    assert_not_contains(&pmr.ok("start pmr.toml").stderr, "unknown");
    assert_eq!(pmr.statuses(), ["online", "online", "stopped"]);
    pmr.slots()[1].assert_env(&["SHADE=teal", "API_TOKEN=hush", "NODE_APP_INSTANCE=1"]);
}

#[test]
fn import_refuses_a_file_that_is_not_a_dump() {
    let pmr = Sandbox::new();
    for content in ["[{\"name\": \"cut", "7"] {
        pmr.write_file("dump.pm2", content);
        let output = pmr.fails("import pm2 dump.pm2");
        assert_contains(&output.stderr, "dump.pm2");
        assert_eq!((output.stdout.as_str(), pmr.read("dump.pm2").as_str()), ("", content));
    }
}

#[test]
fn pm2_logrotate_commands_configure_the_built_in_rotation() {
    let pmr = with_pm2_link(Sandbox::new());
    pmr.write_file("talk.sh", "while read -r count; do seq $count; done");
    pmr.ok("start talk.sh --settle-time 0");

    pmr.sh("set -e; pm2 install pm2-logrotate
        pm2 set pm2-logrotate:max_size 1K
        pm2 set pm2-logrotate:retain 2
        pm2 set pm2-logrotate:compress true");
    assert_contains(&pmr.sh("pm2 set pm2-logrotate:dateFormat YYYY").stderr, "dateFormat");
    assert_contains(&pmr.read(pmr.home().join("config.toml")), "log_rotate");
    assert_contains(&pmr.fails("set pm2-logrotate:max_size plenty").stderr, "plenty");
    assert_contains(&pmr.ok("get pm2-logrotate:max_size").stdout, "1K");
    assert_eq!(pmr.names(), ["talk"]);

    // The new settings apply to an app that was already running.
    pmr.ok("send talk 3000");
    pmr.wait_for_log("talk-out.log", "3000\n");
    wait_until("two compressed archives are left", || {
        let files = pmr.sh("ls $PMR_HOME/logs").stdout;
        let archives: Vec<_> = files.lines().filter(|file| file.contains("__")).collect();
        archives.len() == 2 && archives.iter().all(|file| file.ends_with(".gz"))
    });

    pmr.ok("unset pm2-logrotate:retain");
    assert_not_contains(&pmr.read(pmr.home().join("config.toml")), "log_retain");
}

#[test]
fn set_keeps_the_rest_of_the_configuration() {
    let pmr = Sandbox::new();
    let config = pmr.home().join("config.toml");
    pmr.sh("mkdir -m 700 $PMR_HOME");
    std::fs::write(&config, "# Mine\n[[transports]]\nurl = \"console://\"\n").unwrap();

    pmr.ok("set pm2-logrotate:rotateInterval '0 3 * * *'");
    let table: toml::Table = pmr.read(&config).parse().unwrap();
    assert_eq!(table["log_rotate"].as_str(), Some("0 3 * * *"));
    assert_eq!(table["transports"][0]["url"].as_str(), Some("console://"));
    assert_contains(&pmr.read(&config), "# Mine");
}

#[test]
fn an_unsupported_command_fails_with_an_explanation() {
    let pmr = Sandbox::new();
    for (command, expected_name) in [
        ("pull app", "pull"),
        ("sysinfos", "sysinfos"),
        ("install some-module", "some-module"),
        ("plus", "plus"),
        ("profile:cpu", "profile"),
    ] {
        let stderr = pmr.fails(command).stderr;
        assert_contains(&stderr, expected_name);
        assert_not_contains(&stderr, "unrecognized");
    }

    assert_contains(&pmr.fails("pull app").stderr, "pmr deploy");
    assert_eq!(pmr.processes(), []);
}
