//! Runs the same commands under the real pm2 and under pmr, and compares the results.
//!
//! The tests run in a network namespace that has only loopback, because pm2 would otherwise contact
//! its vendor's server to check for updates.

use serde_json::{Value, json};

use super::with_pm2_link;
use crate::harness::{Sandbox, in_private_network, wait_until};

const EVERYDAY_COMMANDS: &str = include_str!("pm2_comparison.txt");

/// The fields of `pm2_env` that must match. The log paths are left out, because pmr has its own
/// home and merges the logs of a cluster.
const COMPARED_FIELDS: [&str; 14] = [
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

fn sandbox_with_sample_files() -> Sandbox {
    let sandbox = Sandbox::new();
    // The script has no `#!` line, because pmr would follow that line and pm2 would not.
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

/// Creates a sandbox in which `pm2` is the real pm2. Dropping the sandbox kills pm2's daemon too.
fn sandbox_with_real_pm2() -> Sandbox {
    let mut sandbox = sandbox_with_sample_files();
    sandbox.set_env("PM2_HOME", sandbox.folder().with_file_name("pm2"));
    // Without this variable, pm2 prints a banner before the output of `jlist`.
    sandbox.set_env("PM2_DISCRETE_MODE", "true");
    // pm2 colours its tables even when it writes to a pipe.
    sandbox.set_env("NO_COLOR", "1");

    let version = sandbox.sh("pm2 --version").stdout;
    assert!(version.lines().any(|line| line.starts_with("7.")), "not pm2 7: {version}");
    sandbox
}

fn exit_code(sandbox: &Sandbox, line: &str) -> String {
    sandbox.sh(&format!("({line}) >&2; printf $?")).stdout
}

/// Returns a summary of each worker in `pm2 jlist`, with the sandbox's folder replaced by `FOLDER`.
fn worker_summaries(sandbox: &Sandbox) -> Vec<Value> {
    let list = sandbox.sh("pm2 jlist").stdout.replace(&sandbox.absolute_path(""), "FOLDER");
    let list: Vec<Value> = serde_json::from_str(&list).unwrap();
    list.iter().map(summarize_worker).collect()
}

/// Returns the fields that scripts read. Values that differ between any two runs, such as the pid,
/// are reduced to whether they are present.
fn summarize_worker(worker: &Value) -> Value {
    let env = &worker["pm2_env"];
    let measurements = [&worker["monit"]["memory"], &worker["monit"]["cpu"], &env["pm_uptime"]];
    let mut summary = json!({
        "name": worker["name"],
        "pm_id": worker["pm_id"],
        "runs": worker["pid"].as_u64().is_some_and(|pid| pid > 0),
        "numbers": measurements.map(Value::is_number),
    });

    for field in COMPARED_FIELDS {
        // pm2 leaves out an empty `args`.
        summary[field] = if env[field] == json!([]) { Value::Null } else { env[field].clone() };
    }
    if env["args"][0] == "-c" {
        // For a shell command line, pm2 looks for the version beside the shell, and pmr looks in
        // the app's folder.
        summary["version"] = Value::Null;
    }
    summary
}

/// Describes each field in which two lists of summaries differ.
fn differences(pm2_workers: &[Value], pmr_workers: &[Value]) -> Vec<String> {
    if pm2_workers.len() != pmr_workers.len() {
        return vec![format!("pm2 has {} workers, pmr {}", pm2_workers.len(), pmr_workers.len())];
    }

    let mut found = Vec::new();
    for (pm2_worker, pmr_worker) in pm2_workers.iter().zip(pmr_workers) {
        for (field, value) in pm2_worker.as_object().unwrap() {
            if *value != pmr_worker[field] {
                let name = &pmr_worker["name"];
                found.push(format!("{name} {field}: pm2 has {value}, pmr {}", pmr_worker[field]));
            }
        }
    }
    found
}

#[test]
#[ignore = "second tier"]
fn everyday_commands_give_the_same_exit_codes_and_lists() {
    in_private_network(|| {
        let pm2 = sandbox_with_real_pm2();
        let pmr = with_pm2_link(sandbox_with_sample_files());
        let mut report = String::new();
        let mut previous = Vec::new();

        for line in
            EVERYDAY_COMMANDS.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            let pm2_code = exit_code(&pm2, line);
            let pmr_code = exit_code(&pmr, line);
            if pm2_code != pmr_code {
                report += &format!("{line}\n    pm2 exits with {pm2_code}, pmr with {pmr_code}\n");
            }

            // A difference is reported once, at the line that causes it.
            let current = differences(&worker_summaries(&pm2), &worker_summaries(&pmr));
            for difference in current.iter().filter(|&difference| !previous.contains(difference)) {
                report += &format!("{line}\n    {difference}\n");
            }
            previous = current;
        }

        assert!(report.is_empty(), "{report}");
        pm2.sh("pm2 kill");
    });
}

#[test]
#[ignore = "second tier"]
fn a_dump_that_pm2_saved_is_imported() {
    in_private_network(|| {
        let sandbox = sandbox_with_real_pm2();
        sandbox.sh("set -e; pm2 start ecosystem.config.js --env live
            SHADE=green pm2 start npm --name site -- start
            pm2 start 'sleep 600 && echo done' --name line --no-autorestart
            pm2 start idle.sh --name paused; pm2 stop paused; pm2 save");
        let mut pm2_workers = worker_summaries(&sandbox);
        sandbox.sh("pm2 kill");
        wait_until("pm2 is gone", || sandbox.processes().is_empty());

        let pmr = with_pm2_link(sandbox);
        let list_pm2_home = || pmr.sh("ls -lAR --full-time $PM2_HOME").stdout;
        let before = list_pm2_home();
        pmr.sh("pmr import pm2 > pmr.toml");
        assert_eq!(pmr.ok("check pmr.toml").stderr, "");
        pmr.ok("start pmr.toml");
        assert_eq!(list_pm2_home(), before);

        // The ids cannot be compared: an import assigns new ids, and pm2 numbers the apps of a file
        // in the order in which they come up.
        let mut pmr_workers = worker_summaries(&pmr);
        for list in [&mut pm2_workers, &mut pmr_workers] {
            list.sort_by_key(|worker| worker["name"].to_string());
            for worker in list {
                worker["pm_id"] = Value::Null;
                worker["numbers"] = Value::Null;
            }
        }
        assert_eq!(differences(&pm2_workers, &pmr_workers), [""; 0]);

        pmr.slot_of("site").assert_env(&["SHADE=green"]);
        pmr.wait_for_log("site-out.log", "listening");
        let apps = pmr.checked_apps("pmr.toml");
        let settings =
            |name: &str| &apps.iter().find(|app| app["name"] == name).unwrap()["settings"];
        assert_eq!(settings("api")["max_memory_restart"], 300 << 20);
        assert_eq!(settings("queue")["restart_delay"], 250);
    });
}
