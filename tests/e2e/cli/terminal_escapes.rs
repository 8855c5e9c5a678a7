//! Terminal escapes in a variable, a name or an app's output do not reach the terminal.

use crate::harness::{Sandbox, assert_contains};

/// Sets a terminal's title, clears its screen in the 8-bit form, and returns to the first column.
const ESCAPES: &str = "a\x1b]2;title\x07\u{9b}2J\rz";
const AS_TEXT: &str = r"a\x1b]2;title\x07\u{9b}2J\rz";

#[track_caller]
fn assert_no_controls(text: &str) {
    assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
}

#[track_caller]
fn assert_shown_as_text(text: &str) {
    assert_no_controls(text);
    assert_contains(text, AS_TEXT);
}

#[test]
fn a_variable_and_a_line_are_shown_as_text() {
    let mut pmr = Sandbox::new();
    pmr.set_env("ODD", ESCAPES);
    pmr.start_scripted("app", "").print(format!("{ESCAPES}\n"));
    pmr.wait_for_log("app-out.log", ESCAPES);

    assert_shown_as_text(&pmr.ok("env app").stdout);
    assert_shown_as_text(&pmr.timeline("--format"));
    assert_eq!(pmr.ok("env app --json").json()["ODD"], ESCAPES);
    assert_contains(&pmr.timeline("--raw"), ESCAPES);

    let file = serde_json::json!({"script": "idle.sh", "env": {"ODD": ESCAPES}});
    pmr.write_file("app.json", file.to_string());
    assert_shown_as_text(&pmr.ok("check app.json").stdout);
}

#[test]
fn errors_and_warnings_show_what_they_quote_as_text() {
    let mut pmr = Sandbox::new();
    pmr.set_env("ODD", ESCAPES);
    pmr.write_script("fails.sh", r#"echo "$ODD"; exit 1"#);
    assert_shown_as_text(&pmr.fails("start fails.sh --no-autorestart").stderr);
    assert_shown_as_text(&pmr.fails(r#"start idle.sh --cwd "$ODD""#).stderr);

    pmr.write_file("app.json", serde_json::json!({"script": "idle.sh", ESCAPES: 1}).to_string());
    assert_shown_as_text(&pmr.ok("start app.json --no-autostart").stderr);

    for args in [r#"start idle.sh --name "$ODD""#, r#"stop "$ODD""#, r#"list "--$ODD""#] {
        // This variable makes clap print what it would print on a terminal.
        assert_no_controls(
            &pmr.spawn_shell(&format!("CLICOLOR_FORCE=1 pmr {args}")).fails().stderr,
        );
    }
}
