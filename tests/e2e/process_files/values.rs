//! The ways to write the value of a setting, including some that pm2 refuses.

use serde_json::{Value, json};

use super::{resolve, write_apps_file};
use crate::harness::{Sandbox, assert_contains, assert_json_includes, wait_until};

/// Resolves a file with one app for each case. `cases` is an array of pairs: the app's keys, and
/// the JSON that `pmr check` must report for that app.
#[track_caller]
fn assert_apps_resolve(pmr: &Sandbox, cases: Value) {
    let mut apps = Vec::new();
    let mut expected = Vec::new();
    for (index, case) in cases.as_array().unwrap().iter().enumerate() {
        let mut app = json!({ "name": format!("app{index}"), "script": "server.js" });
        app.as_object_mut().unwrap().extend(case[0].as_object().unwrap().clone());
        apps.push(app);
        expected.push(case[1].clone());
    }

    let resolved = resolve(pmr, "cases.json", json!(apps).to_string());
    assert_json_includes(&resolved, &json!(expected));
}

/// Checks how values are parsed. `triples` is an array of `[key, value, expected setting]`.
#[track_caller]
fn assert_settings(triples: Value) {
    let mut cases = Vec::new();
    for triple in triples.as_array().unwrap() {
        let key = triple[0].as_str().unwrap();
        cases.push(json!([{ key: triple[1] }, { "settings": { key: triple[2] } }]));
    }
    assert_apps_resolve(&Sandbox::new(), cases.into());
}

#[test]
fn a_size_is_a_number_of_bytes_or_has_a_unit() {
    assert_settings(json!([
        ["max_memory_restart", "350M", 350 << 20],
        ["max_memory_restart", "1G", 1 << 30],
        ["max_memory_restart", "70000K", 70_000 << 10],
        ["max_memory_restart", 250_000_000, 250_000_000],
        ["max_memory_restart", "1.5G", 3 << 29],
        ["max_memory_restart", "500MB", 500 << 20],
        ["max_memory_restart", "500mb", 500 << 20],
    ]));
}

#[test]
fn a_duration_is_a_number_of_milliseconds_or_has_a_unit() {
    assert_settings(json!([
        ["min_uptime", "45s", 45_000],
        ["min_uptime", "3m", 180_000],
        ["min_uptime", 1200, 1200],
        ["restart_delay", "4s", 4000],
        ["restart_delay", "900", 900],
        ["listen_timeout", 6000, 6000],
        ["exp_backoff_restart_delay", 120, 120],
        ["watch_delay", 650, 650],
    ]));
}

#[test]
fn quoted_values_are_parsed_and_zero_and_false_are_kept() {
    assert_settings(json!([
        ["autorestart", "true", true],
        ["autorestart", "false", false],
        ["wait_ready", true, true],
        ["max_restarts", "4", 4],
        ["max_restarts", 0, 0],
        ["max_restarts", 999_999, 999_999],
        ["kill_timeout", 0, 0],
        ["merge_logs", false, false],
    ]));
}

#[test]
fn cron_schedules_are_accepted_unchanged() {
    let schedules = ["*/15 * * * *", "3 4 */2 * *", "30 8 * * 1-5", "* 6 * * *"];
    let triples = schedules.map(|cron| json!(["cron_restart", cron, cron]));
    assert_settings(json!(triples));
}

#[test]
fn keys_may_be_aliases_or_in_camel_case() {
    let cases = json!([
        [{ "maxMemoryRestart": "1G" }, { "settings": { "max_memory_restart": 1 << 30 } }],
        [{ "killTimeout": 0 }, { "settings": { "kill_timeout": 0 } }],
        [{ "execMode": "cluster" }, { "mode": "cluster" }],
        [{ "cron": "5 4 * * *" }, { "settings": { "cron_restart": "5 4 * * *" } }],
        [{ "exec_interpreter": "node" }, { "settings": { "interpreter": "node" } }],
        [{ "interpreter_args": "--a --b" }, { "settings": { "node_args": ["--a", "--b"] } }],
        [
            { "node_args": ["--a"], "interpreter_args": "--b" },
            { "settings": { "node_args": ["--a"] } },
        ],
    ]);
    assert_apps_resolve(&Sandbox::new(), cases);
}

#[test]
fn instances_and_exec_mode_decide_the_mode_and_the_worker_count() {
    let pmr = Sandbox::new();
    let cpus = std::thread::available_parallelism().unwrap().get();
    let runs = |mode: &str, instances: usize| json!({ "mode": mode, "instances": instances });
    let cases = json!([
        [{}, runs("fork", 1)],
        [{ "instances": 1 }, runs("cluster", 1)],
        [{ "instances": "4" }, runs("cluster", 4)],
        [{ "exec_mode": "cluster" }, runs("cluster", 1)],
        [{ "exec_mode": "fork_mode" }, runs("fork", 1)],
        [{ "exec_mode": "fork", "instances": 3 }, runs("fork", 3)],
        [{ "instances": "max" }, runs("cluster", cpus)],
        [{ "instances": 0, "exec_mode": "cluster_mode" }, runs("cluster", cpus)],
        [{ "script": "server.py", "instances": "1" }, runs("fork", 1)],
        [{ "script": "npm", "instances": 1, "interpreter": "none" }, runs("fork", 1)],
        [{ "script": "node server.js", "args": "", "exec_mode": "cluster" }, runs("cluster", 1)],
    ]);
    assert_apps_resolve(&pmr, cases);
}

#[test]
fn a_tilde_is_the_home_folder() {
    let pmr = Sandbox::new();
    let cases = json!([
        [{ "cwd": "~/apps" }, { "cwd": pmr.absolute_path("") }],
        [{ "script": "~/apps/server.js" }, { "cwd": pmr.absolute_path("") }],
    ]);
    assert_apps_resolve(&pmr, cases);
}

#[test]
fn watch_is_a_boolean_a_path_or_a_list() {
    let pmr = Sandbox::new();
    pmr.sh("mkdir src views");
    let apps = json!([
        {
            "name": "whole", "watch": true, "watch_delay": 650,
            "ignore_watch": ["node_modules", "*.bak", "themes/*/out", "\\.store"],
            "watch_options": { "usePolling": true, "interval": 300, "followSymlinks": false },
        },
        { "name": "one", "watch": "./src" },
        { "name": "some", "watch": ["src", "views"] },
        { "name": "quoted", "watch": "false" },
        { "name": "off", "ignore_watch": ["."] },
    ]);

    write_apps_file(&pmr, apps);
    pmr.ok("start apps.json");
    let watching: Vec<bool> =
        pmr.slots().iter().map(|slot| slot.pm2_env("watch") != false).collect();
    assert_eq!(watching, [true, true, true, false, false]);
}

#[test]
fn each_way_to_name_a_program_passes_on_its_arguments() {
    let pmr = Sandbox::new();
    pmr.write_file("package.json", r#"{"scripts": {"show": "sh show.sh"}}"#);
    pmr.write_file("show.sh", r#"printf '<%s>' "$@"; echo"#);
    let show = "const words = [...process.execArgv, ...process.argv.slice(2)];
        console.log(words.map((word) => `<${word}>`).join(''));";
    pmr.write_file("show.js", show);
    pmr.write_file("bin/www", show);
    pmr.write_file("node_modules/.bin/tool.js", show);
    pmr.write_file("show.py", "import sys; print(f'<{sys.flags.optimize}>')");

    let cases = json!([
        [{ "script": "npm", "args": "run -s show -- --port 80" }, "<--port><80>"],
        [{ "script": "npm", "args": "run -s show a", "interpreter": "none" }, "<a>"],
        [{ "script": "sh show.sh a", "args": "--kept" }, "<a><--kept>"],
        [{ "script": "node show.js a", "args": "", "exec_mode": "cluster" }, "<a>"],
        [{ "script": "show.js", "args": "-t 'a b' $HOME" }, "<-t><a b><$HOME>"],
        [{ "script": "show.js", "args": ["-t", "a b"] }, "<-t><a b>"],
        [{ "script": "show.js", "node_args": "--expose-gc -C x" }, "<--expose-gc><-C><x>"],
        [{ "script": "bin/www", "args": "a" }, "<a>"],
        [{ "script": "./node_modules/.bin/tool.js", "args": "go -p 80" }, "<go><-p><80>"],
        [{ "script": "tool.js", "cwd": "node_modules/.bin", "args": "a" }, "<a>"],
        [{ "script": "show.py", "interpreter": "python3", "interpreter_args": "-O" }, "<1>"],
        [{ "script": "./show.sh", "args": "mail:send" }, "<mail:send>"],
        [{ "script": "./show.sh", "interpreter": "/bin/sh", "args": "a" }, "<a>"],
    ]);
    let cases = cases.as_array().unwrap();

    let mut apps = Vec::new();
    for (index, case) in cases.iter().enumerate() {
        let mut app = case[0].clone();
        app["name"] = format!("job{index}").into();
        apps.push(app);
    }
    write_apps_file(&pmr, apps.into());
    pmr.ok("start apps.json --no-autorestart");

    for (index, case) in cases.iter().enumerate() {
        let log = pmr.wait_for_log(&format!("job{index}-out.log"), "\n");
        assert_eq!(log.trim_end(), case[1], "{}", case[0]);
    }
}

#[test]
fn a_name_may_have_spaces_or_be_a_number() {
    let pmr = Sandbox::new();
    let apps = json!([
        { "name": "Back Office", "args": [], "node_args": [], "env": {} },
        { "name": "8080", "namespace": "shop.east", "vizion": false, "source_map_support": true },
    ]);
    write_apps_file(&pmr, apps);
    pmr.ok("start apps.json");

    let log = pmr.slot_of("Back Office").pm2_env("pm_out_log_path").to_string();
    assert_contains(&log, "logs/Back-Office-out.log");
    pmr.ok("stop 8080");
    assert_eq!(pmr.statuses(), ["online", "stopped"]);
    assert_eq!(pmr.slot_of("8080").pm2_env("namespace"), "shop.east");
}

#[test]
fn log_paths_and_timestamp_formats_are_applied() {
    let pmr = Sandbox::new();
    pmr.write_file("talk.sh", "echo said; echo moaned >&2; exec sleep 600");
    let mut apps = json!([
        { "name": "both", "out_file": "/dev/null", "error_file": "NULL", "log_file": "l/both.log" },
        { "name": "home", "out_file": "~/l/home.log", "error_file": "~/l/home.log" },
        {
            "name": "alias", "output": "l/o.log", "error": "l/e.log",
            "log_date_format": "YYYY-MM-DD HH:mm Z",
        },
        { "name": "apart", "out_file": "l/apart.log", "merge_logs": false },
        { "name": "time", "out_file": "l/time.log", "time": true, "log_date_format": "HH" },
        { "name": "json", "out_file": "l/json.log", "log_type": "json" },
        { "name": "odd", "out_file": "l\\odd.log", "log_date_format": "YYYY - MM" },
        { "name": "bare", "out_file": "l/bare.log", "log_date_format": false },
        { "name": "silent", "disable_logs": true, "log_date_format": "2040-1-2 03:04 Z" },
    ]);
    for app in apps.as_array_mut().unwrap() {
        app["script"] = "talk.sh".into();
        app["env"] = json!({ "TZ": "UTC" });
    }
    write_apps_file(&pmr, apps);
    pmr.ok("start apps.json");

    let apart = format!("l/apart-{}.log", pmr.slot_of("apart").id);
    for (file, pattern) in [
        ("l/both.log", "said\nmoaned\n|moaned\nsaid\n"),
        ("../l/home.log", "said\nmoaned\n|moaned\nsaid\n"),
        ("l/o.log", r"\d{4}-\d\d-\d\d \d\d:\d\d \+00:00: said\n"),
        ("l/e.log", ".*: moaned\n"),
        (&apart, "said\n"),
        ("l/time.log", r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d: said\n"),
        ("l/json.log", r#"\{"message":"said.*\}\n"#),
        ("l\\odd.log", r"\d{4} - \d\d: said\n"),
        ("l/bare.log", "said\n"),
    ] {
        let regex = regex_lite::Regex::new(&format!("^({pattern})$")).unwrap();
        wait_until(&format!("{file} matches {pattern:?}"), || regex.is_match(&pmr.read(file)));
    }

    assert!(!pmr.folder().join("NULL").exists());
    assert_eq!(pmr.log("silent-out.log") + &pmr.log("both-out.log"), "");
}
