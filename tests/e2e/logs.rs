//! Capturing output, and `pmr logs`.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::{Sandbox, assert_contains, until};

/// Runs a command line to its end.
fn run_once(pmr: &Sandbox, name: &str, line: &str) {
    pmr.ok(&format!("start '{line}' --name {name} --no-autorestart --settle-time 1h"));
}

#[test]
fn the_files_hold_whole_lines_of_all_workers() {
    let pmr = Sandbox::new();
    pmr.ok("start stutters.py -i 3 --no-autorestart --settle-time 1h");
    until("the last bytes are in", || {
        pmr.log("stutters-out.log").matches("unfinished").count() == 3
    });

    for (file, last_word) in [("stutters-out.log", "end"), ("stutters-error.log", "END")] {
        let log = pmr.log(file);
        let mut counts = BTreeMap::new();
        for line in log.lines().filter(|&line| line != "unfinished") {
            let pid = line.split(' ').next().unwrap();
            let count = counts.entry(pid).or_insert(0);
            assert_eq!(line, format!("{pid} {count} {last_word}"));
            *count += 1;
        }
        assert_eq!(counts.into_values().collect::<Vec<_>>(), [100; 3], "{file}");
    }
}

#[test]
fn node_loses_no_line_when_it_exits_abruptly() {
    let pmr = Sandbox::new();
    for (name, args) in
        [("fork", "flood.js"), ("cluster", "flood.js -i 1"), ("npm", "'npm run -s flood'")]
    {
        pmr.ok(&format!("start {args} --name {name} --no-autorestart --settle-time 1h"));
        let log = pmr.wait_for_log(&format!("{name}-out.log"), "line 20000 ");
        assert_eq!(log.lines().count(), 20_000, "{name}");
    }
}

#[test]
fn a_restart_appends() {
    let pmr = Sandbox::new();
    run_once(&pmr, "job", "echo ran");
    pmr.ok("restart job");
    pmr.wait_for_log("job-out.log", "ran\nran\n");
}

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

    let json = pmr.ok("logs other --nostream --json").stdout;
    assert!(serde_json::from_str::<Value>(&json).unwrap().is_object());
    assert_contains(&json, "unrelated");
}

#[test]
fn logs_follows_with_no_gap_or_repeat_after_the_tail() {
    let pmr = Sandbox::new();
    let app = "'n=0; while ((++n <= 3000)); do echo $n; sleep 0.01; done'";
    pmr.ok(&format!("start {app} --name counter --settle-time 0"));
    pmr.wait_for_log("counter-out.log", "5\n");

    let logs = pmr.spawn("logs counter --raw --out --lines 3");
    until("it has followed for a while", || logs.stdout().lines().count() > 30);
    let numbers: Vec<u32> = logs.stdout().lines().take(30).map(|n| n.parse().unwrap()).collect();
    assert_eq!(numbers, (numbers[0]..).take(30).collect::<Vec<_>>());
}

#[test]
fn logs_follows_across_a_reload() {
    let pmr = Sandbox::new();
    pmr.serve("server.js -i 2");
    let logs = pmr.spawn("logs");
    until("the tail is shown", || logs.stdout().matches("listening").count() >= 2);
    pmr.ok("reload");
    until("the new workers are shown", || logs.stdout().matches("listening").count() >= 4);
}

#[test]
fn a_suspended_reader_does_not_hold_up_the_app() {
    let pmr = Sandbox::new();
    pmr.ok("start 'echo started; until test -e release; do sleep 0.01; done; seq 500000' \
        --name chatty --no-autorestart --settle-time 0");
    let reader = pmr.shell("pmr logs chatty --raw | { head -n 1; exec sleep 600; }");
    until("the reader is following", || !reader.stdout().is_empty());
    pmr.sh("touch release");
    assert_eq!(pmr.wait_for_log("chatty-out.log", "\n500000\n").lines().count(), 500_001);
}
