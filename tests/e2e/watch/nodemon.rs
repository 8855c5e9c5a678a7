//! nodemon's settings and flags, as `pmr dev` reads them.

use serde_json::json;

use super::dev::DevTerminal;
use crate::harness::{Sandbox, assert_contains, assert_not_contains};

const PRINT_COMMAND_LINE: &str =
    "console.log('ran', [...process.execArgv, require('path').basename(__filename),
    ...process.argv.slice(2)].join(' ') + '.');";

/// Runs `prepare` and then `command`, which together must configure an app that watches `*.tpl` in
/// `src` but not in `src/made`, has a delay of half a second, and is stopped with SIGUSR2.
fn assert_settings_apply(prepare: impl Fn(&Sandbox), command: &str) {
    let pmr = Sandbox::new();
    pmr.write_file("site/src/made/a.tpl", "");
    pmr.write_file(
        "site/run.txt",
        "trap 'echo got USR2; exit' USR2; echo began $SHADE; read -r line",
    );
    prepare(&pmr);
    let terminal = DevTerminal::run(&pmr, command);
    terminal.wait_for("began teal");

    // A restart names only one of several changed files. The ignored files are changed both before
    // and after the watched file, so that the restart would name one of them if they were watched.
    let ignored = ["a.tpl", "src/a.js", "src/made/a.tpl", "src/z.js"];
    for file in ignored {
        pmr.write_file(&format!("site/{file}"), "before");
    }
    pmr.write_file("site/src/page.tpl", "");
    for file in ignored {
        pmr.write_file(&format!("site/{file}"), "and after");
    }

    let screen = terminal.wait_for_n("began teal", 2);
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
fn settings_are_read_from_nodemon_json() {
    assert_settings_apply(
        |pmr| pmr.write_file("site/nodemon.json", settings().to_string()),
        "pmr dev",
    );
}

#[test]
fn settings_are_read_from_nodemon_config_in_package_json() {
    let package = json!({ "nodemonConfig": settings() }).to_string();
    assert_settings_apply(|pmr| pmr.write_file("site/package.json", &package), "pmr dev");
}

#[test]
fn settings_are_read_from_a_named_config_file_that_enables_polling() {
    let mut settings = settings();
    settings["legacyWatch"] = true.into();
    settings["pollingInterval"] = 100.into();
    let prepare = |pmr: &Sandbox| pmr.write_file("site/mine.json", settings.to_string());
    assert_settings_apply(prepare, "pmr dev --config mine.json");
}

#[test]
fn long_flags_override_the_settings() {
    assert_settings_apply(
        |pmr| pmr.write_file("site/nodemon.json", r#"{"exec": "false", "env": {"SHADE": "teal"}}"#),
        "pmr dev --exec 'sh run.txt' --watch src --ext tpl,css --ignore src/made --delay 500ms \
        --signal SIGUSR2",
    );
}

#[test]
fn short_flags_work_on_both_sides_of_the_script_through_a_link_named_nodemon() {
    assert_settings_apply(
        |pmr| {
            pmr.sh("ln -s pmr $HOME/bin/nodemon");
        },
        "env SHADE=teal nodemon -x sh -w src -e tpl run.txt -i src/made -d 0.5 -s SIGUSR2",
    );
}

#[test]
fn other_flags_go_to_the_interpreter_or_the_app() {
    let pmr = Sandbox::new();
    pmr.write_file("site/app.js", PRINT_COMMAND_LINE);
    pmr.sh("ln -s pmr $HOME/bin/pm2-dev");
    for (command, expected) in [
        ("pmr dev --no-warnings app.js --port 80 -- -w", "ran --no-warnings app.js --port 80 -w."),
        ("pm2-dev app.js", "ran app.js."),
        ("pm2-dev start app.js", "ran app.js."),
    ] {
        let terminal = DevTerminal::run(&pmr, command);
        terminal.wait_for(expected);
        terminal.quit();
    }
}

#[test]
fn quiet_shows_only_the_apps_output() {
    let pmr = Sandbox::new();
    pmr.write_file("site/app.sh", "echo began; exec sleep 600");
    let terminal = DevTerminal::run(&pmr, "pmr dev -q app.sh");
    terminal.wait_for("began");
    pmr.write_file("site/other.js", "");
    let screen = terminal.wait_for_n("began", 2);
    assert_not_contains(&screen, "other.js");
    assert_eq!(screen.lines().count(), 2, "{screen}");
}

#[test]
fn with_no_script_argument_dev_finds_a_script() {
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
        pmr.write_file(&format!("site/{script}"), PRINT_COMMAND_LINE);
        pmr.write_file(&format!("site/{file}"), content);
        let terminal = DevTerminal::run(&pmr, "pmr dev");
        terminal.wait_for(expected);
        terminal.quit();
    }
}
