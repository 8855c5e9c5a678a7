//! Process files that are invalid or exceed a limit.

use serde_json::json;

use super::write_apps_file;
use crate::harness::{
    Sandbox, assert_contains, assert_has_line, assert_json_includes, assert_not_contains,
    wait_until,
};

/// Writes a file, asserts that `pmr start` refuses it and starts nothing, and returns stderr.
#[track_caller]
fn assert_refused(pmr: &Sandbox, file: &str, content: impl AsRef<[u8]>) -> String {
    pmr.write_file(file, content);
    let output = pmr.fails(&format!("start {file}"));
    assert_contains(&output.stderr, file);
    assert_eq!(pmr.names(), [""; 0]);
    output.stderr
}

#[test]
fn an_unknown_key_warns_and_suggests_the_nearest() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "a.yml",
        "apps:
  - script: idle.sh
    max_memory_restat: 1G
    mode: cluster
    error_log: e.log
    max_size: 5M
    retain: 2
    pmx: false
instances: 3
",
    );

    let warnings = pmr.ok("start a.yml --settle-time 0").stderr;
    assert_has_line(&warnings, &["a.yml:3", "max_memory_restat", "max_memory_restart"]);
    assert_has_line(&warnings, &["a.yml:4", "exec_mode"]);
    assert_has_line(&warnings, &["a.yml:5", "error_file"]);
    assert_has_line(&warnings, &["a.yml:6", "log_max_size"]);
    assert_has_line(&warnings, &["a.yml:7", "log_retain"]);
    assert_has_line(&warnings, &["a.yml:9", "instances"]);
    assert_not_contains(&warnings, "pmx");
    assert_eq!(pmr.slot().pm2_env("exec_mode"), "fork_mode");
}

#[test]
fn all_errors_are_reported_at_once_with_file_line_and_accepted_values() {
    let pmr = Sandbox::new();
    let loose_json = "[{ name: 'fine', script: 'idle.sh' },
        { name: 'bad', script: 'idle.sh',
          max_memory_restart: 'plenty',
          autorestart: 'perhaps',
          cron_restart: 'at noon' },
        { name: 'lost', script: 'nowhere.js' }]";
    let toml = "apps = [{ name = 'fine', script = 'idle.sh' },
        { name = 'bad', script = 'idle.sh',
          max_memory_restart = 'plenty',
          autorestart = 'perhaps',
          cron_restart = 'at noon' },
        { name = 'lost', script = 'nowhere.js' }]";
    let javascript = format!("module.exports = {loose_json}");

    let files = [
        ("a.json", loose_json),
        ("a.yml", loose_json),
        ("a.toml", toml),
        ("a.config.js", &javascript),
    ];
    for (file, content) in files {
        let errors = assert_refused(&pmr, file, content);
        assert_has_line(&errors, &[&format!("{file}:3"), "max_memory_restart", "plenty", "M"]);
        assert_has_line(&errors, &[&format!("{file}:4"), "autorestart", "true", "false"]);
        assert_has_line(&errors, &[&format!("{file}:5"), "cron_restart"]);
        assert_has_line(&errors, &[&format!("{file}:6"), "nowhere.js"]);
    }
}

#[test]
fn an_invalid_file_changes_no_running_app() {
    let pmr = Sandbox::new();
    write_apps_file(&pmr, json!([{ "name": "one" }, { "name": "two" }, { "name": "three" }]));
    pmr.ok("start apps.json");
    let workers = pmr.workers();

    write_apps_file(
        &pmr,
        json!([{ "name": "one", "args": "new" }, { "name": "two", "script": "no.js" }]),
    );
    for command in ["start", "restart", "reload", "startOrReload", "startOrRestart"] {
        assert_contains(&pmr.fails(&format!("{command} apps.json --prune")).stderr, "no.js");
    }
    assert_eq!(pmr.workers(), workers);
}

#[test]
fn a_syntax_error_gives_its_line() {
    let pmr = Sandbox::new();
    for (file, content) in [
        ("a.json", "{\n  \"name\": \"x\",\n  \"script\": \"idle.sh\", stray words\n}"),
        ("a.toml", "[[apps]]\nname = 'x'\nscript = idle.sh\n"),
        ("a.yml", "name: x\nscript: idle.sh\nargs: a: b\n"),
        ("a.config.js", "module.exports = {\n  name: 'x',\n  script 'idle.sh',\n};"),
        ("b.config.js", "// It throws.\n\nrequire('not-installed');"),
        ("Procfile", "web: sleep 600\n\nno colon here\n"),
    ] {
        assert_contains(&assert_refused(&pmr, file, content), &format!("{file}:3"));
    }
}

#[test]
fn a_json_file_is_never_run_as_javascript() {
    let pmr = Sandbox::new();
    assert_refused(&pmr, "a.json", "{ script: 'idle.sh', name: require('fs').mkdirSync('ran') }");
    assert!(!pmr.folder().join("ran").exists());
}

#[test]
fn a_file_that_describes_no_runnable_app_is_refused() {
    let pmr = Sandbox::new();
    for (file, content, part) in [
        ("b.yml", "name: x", "script"),
        ("c.yml", r"{ script: idle.sh, cwd: 'D:\site' }", r"D:\"),
        ("d.yml", "[{ name: twin, script: idle.sh }, { name: twin, script: tree.sh }]", "twin"),
    ] {
        assert_contains(&assert_refused(&pmr, file, content), part);
    }
    assert_contains(&pmr.fails("start absent.toml").stderr, "absent.toml");
}

#[test]
fn as_in_pm2_an_empty_list_can_be_started_but_not_a_file_with_only_deploy() {
    let pmr = Sandbox::new();
    pmr.write_file("empty.yml", "apps: []");
    assert_contains(&pmr.ok("start empty.yml").stderr, "no apps");
    let only_deploy = "module.exports = { deploy: { live: { user: 'me' } } };";
    assert_contains(&assert_refused(&pmr, "a.config.js", only_deploy), "no apps");
}

#[test]
fn files_past_the_limits_are_refused() {
    let pmr = Sandbox::new();
    let large = format!("script: idle.sh\n{}", "# padding\n".repeat(420_000));
    assert_contains(&assert_refused(&pmr, "large.yml", large), "4 MiB");
    assert_contains(&pmr.spawn_shell("yes | pmr check -").fails().stderr, "4 MiB");

    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    for depth in [40, 200_000] {
        let loose_json = format!("{{ script: 'idle.sh', env: {{ A: {} }} }}", nested(depth));
        assert_refused(&pmr, "deep.json", &loose_json);
        assert_refused(&pmr, "deep.yml", &loose_json);
        assert_refused(&pmr, "deep.toml", format!("script = 'idle.sh'\nenv.A = {}", nested(depth)));
    }
    assert_refused(
        &pmr,
        "loop.config.js",
        "exports.script = 'idle.sh'; exports.env = { A: exports };",
    );

    let many: Vec<_> =
        (0..4097).map(|n| json!({ "name": format!("app{n}"), "script": "idle.sh" })).collect();
    pmr.write_file("many.json", json!(many).to_string());
    assert_contains(&pmr.fails("check many.json").stderr.replace(',', ""), "4096");

    for count in ["513", "1e12", "99999999999999999999"] {
        pmr.write_file("crowd.json", format!("{{ script: 'idle.sh', instances: {count} }}"));
        assert_contains(&pmr.fails("check crowd.json").stderr, "instances");
    }
}

#[test]
fn yaml_aliases_work_but_their_expansion_is_limited() {
    let pmr = Sandbox::new();
    pmr.write_file("a.yml", "- &base { name: a, script: idle.sh }\n- { <<: *base, name: b }\n");
    assert_json_includes(
        &pmr.checked_apps("a.yml").into(),
        &json!([{ "name": "a" }, { "name": "b" }]),
    );

    let mut text = "script: idle.sh\nenv:\n  A0: &a0 [x]\n".to_owned();
    for level in 1..12 {
        text += &format!("  A{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(9));
    }
    pmr.write_file("vast.yml", text);
    let stderr = pmr.spawn_shell("ulimit -v 2000000; pmr check vast.yml").fails().stderr;
    assert_contains(&stderr, "vast.yml");
}

#[test]
fn javascript_that_never_finishes_is_killed_after_a_timeout() {
    let pmr = Sandbox::new();
    let blocks_forever = "Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);";
    assert_contains(&assert_refused(&pmr, "a.config.js", blocks_forever), "10");
    wait_until("node is gone", || pmr.processes().is_empty());
}
