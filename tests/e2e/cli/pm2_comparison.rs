//! The same commands for the real pm2 and for pmr. They run where there is no network but
//! loopback, as pm2 would otherwise ask its maker for updates.

use serde_json::{Value, json};

use super::with_pm2_link;
use crate::harness::{Sandbox, in_private_network, wait_until};

const EVERYDAY: &str = include_str!("pm2_comparison.txt");

/// Of `pm2_env`. The paths of logs are left out, as pmr merges a cluster's and has its own home.
const FIELDS: [&str; 14] = [
    "status",
    "restart_time",
    "namespace",
    "exec_mode",
    "pm_cwd",
    "pm_exec_path",
    "exec_interpreter",
    "args",
    "node_args",
    "version",
    "username",
    "autorestart",
    "NODE_APP_INSTANCE",
    "SHADE",
];

fn furnished() -> Sandbox {
    let sandbox = Sandbox::new();
    // With no `#!` line, which pmr would obey and pm2 would not.
    sandbox.write_file("idle.sh", "exec sleep 600");
    sandbox.write_file("job.py", "import time; time.sleep(600)");
    sandbox.write_file(
        "ecosystem.config.js",
        "module.exports = { apps: [
          { name: 'api', script: 'describes-itself.js', instances: 2, args: '--lane 1',
            max_memory_restart: '300M', env: { SHADE: 'red' }, env_live: { SHADE: 'blue' } },
          { name: 'queue', script: 'job.py', interpreter: 'python3', namespace: 'back',
            restart_delay: 250, env_live: {} },
        ] };",
    );
    sandbox
}

/// A sandbox where `pm2` is the real one. Its daemon ends with the sandbox, like any process.
fn real_pm2() -> Sandbox {
    let mut sandbox = furnished();
    sandbox.set_env("PM2_HOME", sandbox.folder().with_file_name("pm2"));
    // Or its banner would come ahead of `jlist`.
    sandbox.set_env("PM2_DISCRETE_MODE", "true");
    // It colours its tables even for a pipe.
    sandbox.set_env("NO_COLOR", "1");
    let version = sandbox.sh("pm2 --version").stdout;
    assert!(version.lines().any(|line| line.starts_with("7.")), "not pm2 7: {version}");
    sandbox
}

fn exit_code(sandbox: &Sandbox, line: &str) -> String {
    sandbox.sh(&format!("({line}) >&2; printf $?")).stdout
}

/// What scripts read of each worker, with what must differ between two runs made alike.
fn workers(sandbox: &Sandbox) -> Vec<Value> {
    let list = sandbox.sh("pm2 jlist").stdout.replace(&sandbox.absolute_path(""), "FOLDER");
    let list: Vec<Value> = serde_json::from_str(&list).unwrap();
    let summary = |worker: &Value| {
        let env = &worker["pm2_env"];
        let mut summary = json!({
            "name": worker["name"],
            "pm_id": worker["pm_id"],
            "runs": worker["pid"].as_u64().is_some_and(|pid| pid > 0),
            "numbers": ([&worker["monit"]["memory"], &worker["monit"]["cpu"], &env["pm_uptime"]]
                .map(Value::is_number)),
        });
        for field in FIELDS {
            // pm2 leaves out an empty `args`.
            summary[field] = if env[field] == json!([]) { Value::Null } else { env[field].clone() };
        }
        if env["args"][0] == "-c" {
            // For a command line pm2 looks beside the shell, and pmr in the app's folder.
            summary["version"].take();
        }
        summary
    };
    list.iter().map(summary).collect()
}

fn differences(theirs: &[Value], ours: &[Value]) -> Vec<String> {
    if theirs.len() != ours.len() {
        return vec![format!("pm2 has {} workers, pmr {}", theirs.len(), ours.len())];
    }
    let mut found = Vec::new();
    for (theirs, ours) in theirs.iter().zip(ours) {
        for (field, value) in theirs.as_object().unwrap() {
            if *value != ours[field] {
                found.push(format!(
                    "{} {field}: pm2 has {value}, pmr {}",
                    ours["name"], ours[field]
                ));
            }
        }
    }
    found
}

#[test]
#[ignore = "second tier"]
fn everyday_commands_give_the_same_exit_codes_and_lists() {
    in_private_network(|| {
        let (pm2, pmr) = (real_pm2(), with_pm2_link(furnished()));
        let mut report = String::new();
        let mut known = Vec::new();
        for line in EVERYDAY.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let [theirs, ours] = [&pm2, &pmr].map(|sandbox| exit_code(sandbox, line));
            if theirs != ours {
                report += &format!("{line}\n    pm2 exits with {theirs}, pmr with {ours}\n");
            }
            // Each is reported at the line that brings it about.
            let found = differences(&workers(&pm2), &workers(&pmr));
            for difference in found.iter().filter(|&difference| !known.contains(difference)) {
                report += &format!("{line}\n    {difference}\n");
            }
            known = found;
        }
        assert!(report.is_empty(), "{report}");
        pm2.sh("pm2 kill");
    });
}

#[test]
#[ignore = "second tier"]
fn a_dump_that_pm2_saved_is_imported() {
    in_private_network(|| {
        let sandbox = real_pm2();
        sandbox.sh("set -e; pm2 start ecosystem.config.js --env live
            SHADE=green pm2 start npm --name site -- start
            pm2 start 'sleep 600 && echo done' --name line --no-autorestart
            pm2 start idle.sh --name paused; pm2 stop paused; pm2 save");
        let mut theirs = workers(&sandbox);
        sandbox.sh("pm2 kill");
        wait_until("pm2 is gone", || sandbox.processes().is_empty());

        let pmr = with_pm2_link(sandbox);
        let pm2_home = || pmr.sh("ls -lAR --full-time $PM2_HOME").stdout;
        let before = pm2_home();
        pmr.sh("pmr import pm2 > pmr.toml");
        assert_eq!(pmr.ok("check pmr.toml").stderr, "");
        pmr.ok("start pmr.toml");
        assert_eq!(pm2_home(), before);

        // Ids are given afresh, and pm2 numbers a file's apps as they come up.
        let mut ours = workers(&pmr);
        for list in [&mut theirs, &mut ours] {
            list.sort_by_key(|worker| worker["name"].to_string());
            for worker in list {
                worker["pm_id"].take();
                worker["numbers"].take();
            }
        }
        assert_eq!(differences(&theirs, &ours), [""; 0]);
        pmr.slot_of("site").assert_env(&["SHADE=green"]);
        pmr.wait_for_log("site-out.log", "listening");
        let apps = pmr.checked_apps("pmr.toml");
        let settings =
            |name: &str| &apps.iter().find(|app| app["name"] == name).unwrap()["settings"];
        assert_eq!(settings("api")["max_memory_restart"], 300 << 20);
        assert_eq!(settings("queue")["restart_delay"], 250);
    });
}
