//! The stored lines and events, as `pmr logs` shows them.

use std::collections::BTreeSet;
use std::fs;

use jiff::{SignedDuration, Timestamp};

use super::{assert_matches, run_once};
use crate::harness::{
    Sandbox, assert_contains, field_values, json_lines, numbered_lines, wait_for_value, wait_until,
};

#[test]
fn logs_shows_the_tail_of_the_chosen_app_and_stream() {
    let pmr = Sandbox::new();
    run_once(&pmr, "counter", "seq 50; echo trouble >&2");
    run_once(&pmr, "other", "echo unrelated");
    pmr.wait_for_log("counter-out.log", "50\n");
    pmr.wait_for_log("counter-error.log", "trouble");
    pmr.wait_for_log("other-out.log", "unrelated");

    assert_eq!(pmr.ok("logs counter --nostream --raw --out --lines 3").stdout, "48\n49\n50\n");
    assert_eq!(pmr.ok("logs counter --nostream --raw --err").stdout, "trouble\n");
    let everything = pmr.ok("logs --nostream").stdout;
    for (name, text) in [("counter", "50"), ("counter", "trouble"), ("other", "unrelated")] {
        let labelled = |line: &str| line.contains(name) && line.ends_with(text);
        assert!(everything.lines().any(labelled), "no {text} from {name} in:\n{everything}");
    }
}

#[test]
fn streams_workers_apps_and_events_form_one_timeline() {
    let pmr = Sandbox::new();
    let first = pmr.start_scripted("web", "-i 2");
    let second = pmr.scripted_instance("web", 1);
    let other = pmr.start_scripted("other", "");
    first.print("a\n");
    first.eprint("b\n");
    other.print("c\n");
    second.eprint("d\n");
    pmr.ok("restart other");
    other.eprint("e\n");
    second.print("f\n");
    pmr.wait_for_exact_timeline("--raw", "a\nb\nc\nd\ne\nf\n");

    let summarize_timeline = || {
        let records = json_lines(&pmr.timeline("--json"));
        let mut summaries = Vec::new();
        for record in records.iter().skip_while(|record| record["message"] != "a") {
            let field = if record["type"] == "process_event" { "status" } else { "message" };
            let parts =
                [&record["app_name"], &record["process_id"], &record["type"], &record[field]];
            let summary = parts.map(|part| part.to_string().replace('"', "")).join(" ");
            let is_minor_event = summary.ends_with("stopped") || summary.ends_with("swapped");
            if !is_minor_event {
                summaries.push(summary);
            }
        }
        summaries
    };
    let expected = [
        "web 0 out a",
        "web 0 err b",
        "other 2 out c",
        "web 1 err d",
        "other 2 process_event exited",
        "other 2 process_event launched",
        "other 2 process_event online",
        "other 2 err e",
        "web 1 out f",
    ];
    assert_eq!(summarize_timeline(), expected);
    assert_eq!(pmr.timeline("1 other --raw"), "c\nd\ne\nf\n");
    assert_matches(&pmr.timeline("other"), r"(?s)other[^\n]* c\n.*online.*other[^\n]* e\n");

    pmr.ok("kill");
    assert_eq!(summarize_timeline()[..expected.len()], expected);
}

#[test]
fn a_workers_last_output_comes_before_its_exit_and_the_next_launch() {
    let pmr = Sandbox::new();
    pmr.ok("start exits.sh --no-wait --max-restarts 4 --restart-delay 1 -- 3");
    pmr.wait_for_status("errored");

    let records = wait_for_value("it is on record", || {
        Some(pmr.timeline("--json --lines 100")).filter(|text| text.contains("gave_up"))
    });
    let records = json_lines(&records);
    let kinds = records.iter().map(|record| record["status"].as_str().unwrap_or("output"));
    let steps = ["launched", "output", "exited"];
    assert_eq!(kinds.filter(|kind| steps.contains(kind)).collect::<Vec<_>>(), steps.repeat(5));
}

#[test]
fn lines_includes_archived_lines_and_does_not_count_events() {
    for flags in ["", "--log-compress"] {
        let pmr = Sandbox::new();
        let app = pmr.start_scripted("app", &format!("--log-max-size 100 {flags}"));
        app.print(numbered_lines(1..=95));
        pmr.ok("restart app");
        app.print(numbered_lines(96..=100));
        pmr.wait_for_exact_timeline("--raw --lines 100", numbered_lines(1..=100));

        let archives = pmr.archives("app-out.log");
        // An archive has two files while it is being compressed.
        let archive_names: BTreeSet<_> = archives.iter().map(|path| path.file_prefix()).collect();
        assert_eq!(archive_names.len(), 2);

        assert_eq!(pmr.timeline("--raw"), numbered_lines(86..=100));
        assert_eq!(pmr.timeline("--raw --lines 5000"), numbered_lines(1..=100));
        assert_eq!(pmr.timeline("--raw --lines 0"), "");

        let records = json_lines(&pmr.timeline("--json --lines 10"));
        assert_eq!(
            field_values(&records, "type").iter().filter(|&&kind| kind == "out").count(),
            10
        );
        assert!(field_values(&records, "status").contains(&"exited"));
    }
}

#[test]
fn without_a_daemon_logs_shows_the_stored_lines_and_exits() {
    let pmr = Sandbox::new();
    pmr.start_scripted("gone", "-o elsewhere.log").print("one\n");
    pmr.start_scripted("app", "").print("two\n");
    pmr.ok("delete gone");
    pmr.wait_for_exact_timeline("--raw", "two\n");
    pmr.ok("kill");

    assert_eq!(pmr.ok("logs --raw").stdout, "one\ntwo\n");
    assert_eq!(pmr.ok("logs gone --raw").stdout, "one\n");
    assert_contains(&pmr.fails("logs nobody").stderr, "nobody");
    assert!(!pmr.home().join("pmr.sock").exists());
}

#[test]
fn lines_that_a_file_had_before_pmr_used_it_are_in_the_timeline() {
    let pmr = Sandbox::new();
    fs::write(pmr.folder().join("old.log"), numbered_lines(1..=5)).unwrap();
    pmr.start_scripted("app", "-o old.log").print("6\n");
    pmr.wait_for_exact_timeline("--raw --lines 4", numbered_lines(3..=6));
}

#[test]
fn a_level_comes_from_json_then_the_leading_word_then_the_stream() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    let lines = [
        ("out", r#"{"level":10,"msg":"pino"}"#, "trace"),
        ("err", "[debug] brackets", "debug"),
        ("out", "plain", "info"),
        ("out", "errors are no level word", "info"),
        ("err", r#"{"level":30,"msg":"ERROR inside"}"#, "info"),
        ("out", r#"{"message":"winston","level":"warn"}"#, "warn"),
        ("err", "WARN word", "warn"),
        ("out", "Error: colon", "error"),
        ("err", "plain", "error"),
        ("out", r#"{"level":60}"#, "fatal"),
    ];
    for (stream, line, _) in lines {
        let line = format!("{line}\n");
        if stream == "out" { app.print(line) } else { app.eprint(line) }
    }

    let lines_from = |first: usize| -> String {
        lines[first..].iter().map(|(_, line, _)| format!("{line}\n")).collect()
    };
    pmr.wait_for_exact_timeline("--raw", lines_from(0));
    for (level, first) in [("debug", 1), ("info", 2), ("warn", 5), ("error", 7), ("fatal", 9)] {
        assert_eq!(pmr.timeline(&format!("--raw --level {level}")), lines_from(first), "{level}");
    }

    let mut records = json_lines(&pmr.timeline("--json"));
    records.retain(|record| record["type"] != "process_event");
    assert_eq!(field_values(&records, "level"), lines.map(|(_, _, level)| level));
}

#[test]
fn events_are_filtered_by_level_and_omitted_when_one_stream_is_chosen() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--no-autorestart");
    app.print("line\n");
    app.exit(3);
    wait_until("the crash is on record", || pmr.timeline("--json").contains("exited"));

    let events = |flags: &str| {
        field_values(&json_lines(&pmr.timeline(&format!("--json {flags}"))), "status").join(" ")
    };
    assert_eq!(events("--level error"), "exited");
    assert!(events("").contains("online") && !events("").contains("rollout_started"));
    assert_contains(&events("--level debug"), "rollout_started");
    assert_eq!([events("--out"), events("--err")], ["", ""]);
}

#[test]
fn grep_finds_the_last_matches_however_far_back() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--log-max-size 1K");
    app.print("Needle\n");
    app.print(numbered_lines(1..=2000));
    pmr.wait_for_exact_timeline("--raw --grep '^1.00$' --lines 3", "1700\n1800\n1900\n");
    assert_eq!(pmr.timeline("--raw --grep needle"), "");
    assert_eq!(pmr.timeline("--raw --grep '(?i)needle'"), "Needle\n");
}

#[test]
fn since_takes_an_age_or_a_local_time() {
    let mut pmr = Sandbox::new();
    pmr.set_env("TZ", "<+05>-5");
    let app = pmr.start_scripted("app", "");
    app.print("early\n");
    wait_until("the line is a second old", || {
        pmr.timeline("--raw") == "early\n" && pmr.timeline("--raw --since 1s").is_empty()
    });

    let between = Timestamp::now();
    app.print(numbered_lines(1..=40));
    let all = format!("early\n{}", numbered_lines(1..=40));
    pmr.wait_for_exact_timeline("--raw --since 10m", &all);
    assert_eq!(pmr.timeline("--raw --since 10m --lines 2"), "39\n40\n");

    // The command measures the age from its own start, which can be late. The test therefore tries
    // again until the timing is right.
    wait_until("an age parts the lines", || {
        let age = Timestamp::now().duration_since(between).as_millis() + 900;
        pmr.timeline(&format!("--raw --since {age}ms")) == numbered_lines(1..=40)
    });

    let since_local_time = |minutes: i64| {
        let time = between + SignedDuration::from_mins(5 * 60 + minutes);
        pmr.timeline(&format!("--raw --since '{}'", time.strftime("%Y-%m-%d %H:%M")))
    };
    assert_eq!([since_local_time(-10), since_local_time(10)], [all.as_str(), ""]);
    assert_eq!(pmr.timeline("--raw --since 2001-01-02"), all);
}

#[test]
fn timestamp_shows_the_time_of_capture() {
    let pmr = Sandbox::new();
    let before = Timestamp::now().as_millisecond();
    pmr.start_scripted("app", "").print("line\n");
    pmr.wait_for_exact_timeline("--raw", "line\n");
    let captured = before..=Timestamp::now().as_millisecond();

    assert_matches(
        &pmr.timeline("--out --timestamp"),
        r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d.*app.*line\n$",
    );
    let shown = pmr.timeline("--out --timestamp 'YYYY-MM-DDTHH:mm:ss.SSSZ'");
    let time: Timestamp = shown[.."2030-01-02T03:04:05.678+00:00".len()].parse().unwrap();
    assert!(captured.contains(&time.as_millisecond()), "{shown}");
}

#[test]
fn on_a_terminal_each_app_has_a_colour() {
    let mut pmr = Sandbox::new();
    pmr.set_env("TERM", "xterm");
    let web = pmr.start_scripted("web", "");
    let api = pmr.start_scripted("api", "");
    web.print("1\n");
    api.print("2\n");
    web.print("3\n");
    pmr.wait_for_exact_timeline("--raw", numbered_lines(1..=3));
    let on_terminal = |flags: &str| {
        let pty = "import pty, sys; pty.spawn(sys.argv[1:])";
        pmr.sh(&format!("python3 -c '{pty}' pmr logs --nostream --out {flags}")).stdout
    };

    let shown = on_terminal("");
    let escape = regex_lite::Regex::new("\x1b\\[[0-9;]*m").unwrap();
    let escapes_in = |line| escape.find_iter(line).map(|found| found.as_str()).collect::<String>();
    let colours: Vec<String> = shown.lines().map(escapes_in).collect();
    assert!(colours[0] == colours[2] && colours[0] != colours[1], "{shown:?}");
    assert!(!on_terminal("--no-color").contains('\x1b') && !pmr.timeline("").contains('\x1b'));
}

#[test]
fn bad_filters_are_refused() {
    let pmr = Sandbox::new().with_daemon();
    for flag in ["--grep", "--since", "--level", "--lines"] {
        assert_contains(&pmr.fails(&format!("logs --nostream {flag} '(what'")).stderr, flag);
    }
}
