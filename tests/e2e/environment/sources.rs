//! The sources of a worker's environment, their precedence, and when they are read again.

use super::write_app_file;
use crate::harness::{Sandbox, assert_contains, wait_until};

#[test]
fn later_sources_override_earlier_ones() {
    let pmr = Sandbox::new();
    // Each character of `names` is the name of one variable.
    let assignments = |names: &str, value: &str| -> String {
        names.chars().map(|name| format!("{name}={value}\n")).collect()
    };
    pmr.write_file("first.env", assignments("BCDEFG", "first"));
    pmr.write_file("second.json", r#"{"C": "second", "D": 2, "E": 2, "F": 2, "G": 2}"#);
    pmr.write_file("vault.txt", assignments("DEFG", "command"));
    pmr.write_file(
        "app.yml",
        "apps:
  script: idle.sh
  env_file: [first.env, second.json]
  env_command: cat vault.txt; echo SAW=$A-$C
  env: { E: env, F: env, G: env, PORT: 1 }
  env_live: { G: named, PORT: 2 }
  env_other: { OTHER: set }
  port: '7003'
deploy:
  live: { host: nowhere, env: { F: deploy, G: deploy } }
",
    );

    pmr.sh("A=shell B=shell G=shell pmr start app.yml --env live --settle-time 0");
    let expected = ["A=shell", "B=first", "C=second", "D=command", "E=env", "F=deploy", "G=named"];
    pmr.slot().assert_env(&expected);
    pmr.slot().assert_env(&["PORT=7003", "SAW=shell-second", "OTHER"]);

    pmr.ok("restart idle");
    pmr.slot().assert_env(&expected);
}

#[test]
fn values_become_text_in_env_and_in_a_named_set() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "a.config.js",
        "const env = { N: 12, ZERO: 0, YES: true, NO: false, BLANK: '', LIST: ['x', 1],
          TABLE: { a: 1 }, NIL: null, UNSET: process.env.NEVER_SET };
        module.exports = [
          { name: 'plain', script: 'idle.sh', env },
          { name: 'set', script: 'idle.sh', env_qa: env, append_env_to_name: true },
        ];",
    );
    assert_contains(&pmr.ok("check a.config.js --env typo").stderr, "env_typo");

    pmr.ok("start a.config.js --env qa --settle-time 0");
    for name in ["plain", "set-qa"] {
        let slot = pmr.slot_of(name);
        slot.assert_env(&["N=12", "ZERO=0", "YES=true", "NO=false", "BLANK=", "UNSET"]);
        slot.assert_env(&[r#"LIST=["x",1]"#, r#"TABLE={"a":1}"#, "NIL=null"]);
    }
}

#[test]
fn leaving_out_the_earlier_env_flag_warns() {
    let pmr = Sandbox::new();
    write_app_file(&pmr, "env: { Y: 1 }, env_live: { Y: 2, Z: 2 }");
    let warning = "has the variables of --env live";

    pmr.ok("start app.yml --env live");
    pmr.sh("set -e; pmr save; pmr kill; pmr resurrect; pmr reload all");
    pmr.slot().assert_env(&["Y=2", "Z=2"]);

    assert!(!pmr.ok("check app.yml --env live").stderr.contains(warning));
    assert_contains(&pmr.ok("check app.yml").stderr, warning);
    assert_contains(&pmr.ok("reload app.yml").stderr, warning);
    pmr.slot().assert_env(&["Y=1", "Z"]);
    assert!(!pmr.ok("reload app.yml").stderr.contains(warning));
}

#[test]
fn a_variable_that_is_removed_from_the_file_is_unset() {
    let pmr = Sandbox::new();
    for command in ["restart", "reload"] {
        write_app_file(&pmr, "env: { X: 1, Y: 1 }, env_live: { Z: 1 }");
        pmr.ok("start app.yml --env live");
        pmr.slot().assert_env(&["X=1", "Y=1", "Z=1"]);

        write_app_file(&pmr, "env: { Y: 2 }, env_live: {}");
        pmr.ok(&format!("{command} app.yml --env live"));
        pmr.slot().assert_env(&["X", "Y=2", "Z"]);
    }
}

#[test]
fn an_env_file_works_for_any_runtime_and_is_read_again_on_reload() {
    let pmr = Sandbox::new();
    pmr.write_file(".env", "PORT=7004\nGOES=1\n");
    pmr.ok("start idle.sh --env-file .env --settle-time 0");
    pmr.slot().assert_env(&["PORT=7004", "GOES=1"]);

    pmr.write_file(".env", "PORT=7005\n");
    pmr.ok("reload idle");
    pmr.slot().assert_env(&["PORT=7005", "GOES"]);
}

#[test]
fn an_env_file_may_have_comments_quotes_escapes_and_multiline_values() {
    let pmr = Sandbox::new();
    let lines = [
        "\u{feff}# A comment",
        "export PLAIN=a b # a remark",
        "",
        r#"ESCAPED="a\tb\n\"c\"\\""#,
        r"SINGLE='a\n # b'",
        "DOLLAR=$HOME",
        "EQUALS=a=b",
        "BLANK=",
    ];
    pmr.write_file(".env", lines.join("\r\n") + "\nLONG=\"one\ntwo\"");

    pmr.ok("start idle.sh --env-file .env --settle-time 0");
    let slot = pmr.slot();
    slot.assert_env(&["PLAIN=a b", "ESCAPED=a\tb\n\"c\"\\", r"SINGLE=a\n # b"]);
    slot.assert_env(&["DOLLAR=$HOME", "EQUALS=a=b", "BLANK=", "LONG=one\ntwo"]);
}

#[test]
fn a_missing_env_file_is_a_warning_unless_the_workers_had_it() {
    let pmr = Sandbox::new();
    write_app_file(&pmr, "env_file: local.env");
    assert_contains(&pmr.ok("start app.yml").stderr, "local.env");

    pmr.write_file("local.env", "A=1");
    pmr.ok("restart app");
    let worker = pmr.slot().process;

    pmr.sh("rm local.env");
    for command in ["reload app", "restart app", "reload app.yml"] {
        assert_contains(&pmr.fails(command).stderr, "local.env");
        assert!(worker.is_alive(), "after {command}");
    }
}

#[test]
fn env_command_runs_in_the_apps_folder_for_each_generation() {
    let pmr = Sandbox::new();
    pmr.write_file("site/sealed", r#"{"ROUND": 1, "GOES": true}"#);
    pmr.sh("cp idle.sh site");
    write_app_file(&pmr, "cwd: site, instances: 2, env_command: 'echo >> calls; cat sealed'");

    pmr.ok("start app.yml");
    pmr.slot_of("app").assert_env(&["ROUND=1", "GOES=true"]);

    pmr.write_file("site/sealed", "ROUND=2");
    pmr.ok("reload app");
    pmr.slot_of("app").assert_env(&["ROUND=2", "GOES"]);
    assert_eq!(pmr.read("site/calls"), "\n\n");

    let workers = pmr.workers();
    pmr.sh("rm site/sealed");
    for command in ["reload", "restart"] {
        assert_contains(&pmr.fails(&format!("{command} app")).stderr, "No such file");
        assert_eq!(pmr.workers(), workers, "after {command}");
    }
}

#[test]
fn a_slow_env_command_blocks_no_other_app() {
    let pmr = Sandbox::new();
    let command = "touch asked; until test -e release; do sleep 0.02; done; echo A=1";
    let start = pmr.spawn(&format!("start idle.sh -n slow --env-command '{command}'"));
    wait_until("the command runs", || pmr.folder().join("asked").exists());

    pmr.ok("start idle.sh -n other --settle-time 0");
    pmr.write_file("release", "");
    start.succeeds();
    pmr.slot_of("slow").assert_env(&["A=1"]);
}

#[test]
fn the_shells_environment_is_captured_once_unless_update_env_is_given() {
    let pmr = Sandbox::new();
    write_app_file(&pmr, "env: { FIXED: file }");
    pmr.sh("SHADE=red GOES=1 pmr start app.yml");

    for command in ["restart app", "reload app.yml"] {
        pmr.sh(&format!("SHADE=blue pmr {command}"));
        pmr.slot().assert_env(&["SHADE=red", "GOES=1"]);
    }

    for (shade, command) in [("blue", "restart app"), ("green", "startOrReload app.yml")] {
        pmr.sh(&format!("SHADE={shade} FIXED=shell pmr {command} --update-env"));
        pmr.slot().assert_env(&[&format!("SHADE={shade}"), "GOES", "FIXED=file"]);
    }
}

#[test]
fn filter_env_drops_only_variables_of_the_shell() {
    let mut pmr = Sandbox::new();
    for name in ["CLOUD", "MY_CLOUD_ID", "KEPT"] {
        pmr.set_env(name, "1");
    }

    for (filter, expected) in [
        ("[CLOUD]", ["CLOUD", "MY_CLOUD_ID", "KEPT=1"]),
        ("CLOUD", ["CLOUD", "MY_CLOUD_ID=1", "KEPT=1"]),
        ("true", ["CLOUD", "MY_CLOUD_ID", "KEPT"]),
        ("false", ["CLOUD=1", "MY_CLOUD_ID=1", "KEPT=1"]),
    ] {
        write_app_file(&pmr, &format!("filter_env: {filter}, env: {{ CLOUD_OWN: 1 }}"));
        pmr.ok("start app.yml");
        pmr.slot().assert_env(&expected);
        pmr.slot().assert_env(&["CLOUD_OWN=1"]);
    }

    pmr.ok("start idle.sh --filter-env CLOUD --settle-time 0");
    pmr.slot_of("idle").assert_env(&["CLOUD", "KEPT=1"]);
}

#[test]
fn settings_and_variables_never_mix() {
    let pmr = Sandbox::new();
    write_app_file(
        &pmr,
        "kill_timeout: 900, env: { instances: 3 }, env_qa: { watch: ['./'], status: x }",
    );
    pmr.sh("namespace=shell autorestart=false pmr start app.yml --env qa");
    pmr.sh("namespace=shell name=other pmr restart app --update-env");

    let slot = pmr.slot();
    assert_eq!((slot.name.as_str(), slot.status.as_str()), ("app", "online"));
    assert_eq!(slot.pm2_env("watch"), false);
    assert_eq!(slot.pm2_env("autorestart"), true);
    assert_eq!(slot.pm2_env("namespace"), "default");
    slot.assert_env(&["instances=3", r#"watch=["./"]"#, "kill_timeout", "script"]);
}
