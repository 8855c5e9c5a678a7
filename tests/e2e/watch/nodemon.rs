//! nodemon's settings and flags, as `pmr dev` reads them.

use serde_json::json;

use super::dev::Terminal;
use crate::harness::{Sandbox, assert_contains, assert_not_contains};

const SHOW: &str = "console.log('ran', [...process.execArgv, require('path').basename(__filename),
    ...process.argv.slice(2)].join(' ') + '.');";

/// Runs an app that should watch `*.tpl` in `src` but not in `src/made`, wait half a second, and
/// stop with SIGUSR2.
fn assert_obeys(prepare: impl Fn(&Sandbox), command: &str) {
    let pmr = Sandbox::new();
    pmr.write_file("site/src/made/a.tpl", "");
    pmr.write_file(
        "site/run.txt",
        "trap 'echo got USR2; exit' USR2; echo began $SHADE; read -r line",
    );
    prepare(&pmr);
    let terminal = Terminal::run(&pmr, command);
    terminal.see("began teal");
    // Whichever of several changes a restart names, it would be one of these.
    let ignored = ["a.tpl", "src/a.js", "src/made/a.tpl", "src/z.js"];
    ignored.iter().for_each(|file| pmr.write_file(&format!("site/{file}"), "before"));
    pmr.write_file("site/src/page.tpl", "");
    ignored.iter().for_each(|file| pmr.write_file(&format!("site/{file}"), "and after"));
    let screen = terminal.see_times("began teal", 2);
    assert_contains(&screen, "got USR2");
    assert_contains(&screen, "page.tpl");
    terminal.quit();
}

fn settings() -> serde_json::Value {
    json!({
        "exec": "exec sh run.txt", "watch": ["src"], "ext": ".tpl, css", "ignore": ["src/made/*"],
        "delay": "500", "signal": "SIGUSR2", "env": { "SHADE": "teal" }, "verbose": true,
    })
}

#[test]
fn nodemon_json() {
    assert_obeys(|pmr| pmr.write_file("site/nodemon.json", settings().to_string()), "pmr dev");
}

#[test]
fn nodemon_config_in_package_json() {
    let package = json!({ "nodemonConfig": settings() }).to_string();
    assert_obeys(|pmr| pmr.write_file("site/package.json", &package), "pmr dev");
}

#[test]
fn a_named_config_with_polling() {
    let mut settings = settings();
    settings["legacyWatch"] = true.into();
    settings["pollingInterval"] = 100.into();
    let prepare = |pmr: &Sandbox| pmr.write_file("site/mine.json", settings.to_string());
    assert_obeys(prepare, "pmr dev --config mine.json");
}

#[test]
fn long_flags_override_the_settings() {
    assert_obeys(
        |pmr| pmr.write_file("site/nodemon.json", r#"{"exec": "false", "env": {"SHADE": "teal"}}"#),
        "pmr dev --exec 'sh run.txt' --watch src --ext tpl,css --ignore src/made --delay 500ms \
        --signal SIGUSR2",
    );
}

#[test]
fn short_flags_on_both_sides_of_the_script_through_a_link_named_nodemon() {
    assert_obeys(
        |pmr| drop(pmr.sh("ln -s pmr $HOME/bin/nodemon")),
        "env SHADE=teal nodemon -x sh -w src -e tpl run.txt -i src/made -d 0.5 -s SIGUSR2",
    );
}

#[test]
fn other_flags_go_to_the_interpreter_or_the_app() {
    let pmr = Sandbox::new();
    pmr.write_file("site/app.js", SHOW);
    pmr.sh("ln -s pmr $HOME/bin/pm2-dev");
    for (command, expected) in [
        ("pmr dev --no-warnings app.js --port 80 -- -w", "ran --no-warnings app.js --port 80 -w."),
        ("pm2-dev app.js", "ran app.js."),
        ("pm2-dev start app.js", "ran app.js."),
    ] {
        let terminal = Terminal::run(&pmr, command);
        terminal.see(expected);
        terminal.quit();
    }
}

#[test]
fn quiet_shows_only_the_apps_output() {
    let pmr = Sandbox::new();
    pmr.write_file("site/app.sh", "echo began; exec sleep 600");
    let terminal = Terminal::run(&pmr, "pmr dev -q app.sh");
    terminal.see("began");
    pmr.write_file("site/other.js", "");
    let screen = terminal.see_times("began", 2);
    assert_not_contains(&screen, "other.js");
    assert_eq!(screen.lines().count(), 2, "{screen}");
}

#[test]
fn with_no_script_it_finds_one() {
    let pmr = Sandbox::new();
    for (file, content, script, expected) in [
        ("pmr.toml", "script = 'listed.js'", "listed.js", "ran listed.js."),
        ("unrelated", "", "index.js", "ran index.js."),
        ("package.json", r#"{"scripts": {"start": "node start.js"}}"#, "start.js", "ran start.js."),
        ("package.json", r#"{"main": "main.js"}"#, "main.js", "ran main.js."),
        (
            "nodemon.json",
            r#"{"script": "set.js", "args": ["a"], "nodeArgs": ["--no-warnings"]}"#,
            "set.js",
            "ran --no-warnings set.js a.",
        ),
        (
            "nodemon.json",
            r#"{"script": "mapped.x", "execMap": {"x": "node --expose-gc"}}"#,
            "mapped.x",
            "ran --expose-gc mapped.x.",
        ),
    ] {
        pmr.write_file(&format!("site/{script}"), SHOW);
        pmr.write_file(&format!("site/{file}"), content);
        let terminal = Terminal::run(&pmr, "pmr dev");
        terminal.see(expected);
        terminal.quit();
    }
}
