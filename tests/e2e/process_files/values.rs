//! The forms that people give to values, those that pm2 refuses included.

use serde_json::{Value, json};

use super::{put_apps, resolve};
use crate::harness::{Sandbox, assert_contains, assert_json_includes, wait_until};

/// Resolves one app for each of `cases`, a list of pairs: its keys, and what it must come to.
#[track_caller]
fn assert_resolve(pmr: &Sandbox, cases: Value) {
    let cases = cases.as_array().unwrap();
    let app = |(index, case): (usize, &Value)| {
        let mut app = json!({ "name": format!("app{index}"), "script": "server.js" });
        app.as_object_mut().unwrap().extend(case[0].as_object().unwrap().clone());
        app
    };
    let file: Value = cases.iter().enumerate().map(app).collect();
    let expected: Value = cases.iter().map(|case| case[1].clone()).collect();
    assert_json_includes(&resolve(pmr, "cases.json", file.to_string()), &expected);
}

/// The same for triples of a key, its value, and the setting that results.
#[track_caller]
fn assert_settings(triples: Value) {
    let case = |triple: &Value| {
        let key = triple[0].as_str().unwrap();
        json!([{ key: triple[1] }, { "settings": { key: triple[2] } }])
    };
    assert_resolve(&Sandbox::new(), triples.as_array().unwrap().iter().map(case).collect());
}

#[test]
fn sizes() {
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
fn times() {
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
fn quoted_values_and_real_zeroes() {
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
fn schedules() {
    let schedules = ["*/15 * * * *", "3 4 */2 * *", "30 8 * * 1-5", "* 6 * * *"];
    assert_settings(
        schedules.map(|cron| json!(["cron_restart", cron, cron])).into_iter().collect(),
    );
}

#[test]
fn aliases_and_camel_case() {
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
    assert_resolve(&Sandbox::new(), cases);
}

#[test]
fn instances_and_mode() {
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
    assert_resolve(&pmr, cases);
}

#[test]
fn a_tilde_is_the_home_folder() {
    let pmr = Sandbox::new();
    let cases = json!([
        [{ "cwd": "~/apps" }, { "cwd": pmr.absolute_path("") }],
        [{ "script": "~/apps/server.js" }, { "cwd": pmr.absolute_path("") }],
    ]);
    assert_resolve(&pmr, cases);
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
    put_apps(&pmr, apps);
    pmr.ok("start apps.json");
    let watching: Vec<bool> = pmr.slots().iter().map(|it| it.pm2_env("watch") != false).collect();
    assert_eq!(watching, [true, true, true, false, false]);
}

#[test]
fn each_way_to_say_what_to_run() {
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
    let job = |(index, case): (usize, &Value)| {
        let mut app = case[0].clone();
        app["name"] = format!("job{index}").into();
        app
    };
    put_apps(&pmr, cases.iter().enumerate().map(job).collect());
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
    put_apps(&pmr, apps);
    pmr.ok("start apps.json");
    let log = pmr.slot_of("Back Office").pm2_env("pm_out_log_path").to_string();
    assert_contains(&log, "logs/Back-Office-out.log");
    pmr.ok("stop 8080");
    assert_eq!(pmr.statuses(), ["online", "stopped"]);
    assert_eq!(pmr.slot_of("8080").pm2_env("namespace"), "shop.east");
}

#[test]
fn log_paths_and_stamps() {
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
    put_apps(&pmr, apps);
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
        let whole = regex_lite::Regex::new(&format!("^({pattern})$")).unwrap();
        wait_until(&format!("{file} matches {pattern:?}"), || whole.is_match(&pmr.read(file)));
    }
    assert!(!pmr.folder().join("NULL").exists());
    assert_eq!(pmr.log("silent-out.log") + &pmr.log("both-out.log"), "");
}
