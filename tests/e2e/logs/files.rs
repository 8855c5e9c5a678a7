//! Which files an app's output goes to, and that its lines arrive there complete.

use std::collections::BTreeMap;
use std::fs;

use nix::sys::signal::Signal;

use super::{json_file_url, run_once, wait_for_records};
use crate::harness::{Sandbox, assert_contains, field_values, wait_until};

#[test]
fn the_files_hold_whole_lines_of_all_workers() {
    let pmr = Sandbox::new();
    pmr.ok("start partial-lines.py -i 3 --no-autorestart --settle-time 1h");
    wait_until("the last bytes are in", || {
        pmr.log("partial-lines-out.log").matches("unfinished").count() == 3
    });

    for (file, last_word) in [("partial-lines-out.log", "end"), ("partial-lines-error.log", "END")]
    {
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
fn a_partial_line_is_not_split_by_another_workers_output() {
    let pmr = Sandbox::new();
    let first = pmr.start_scripted("app", "-i 2");
    let second = pmr.scripted_instance("app", 1);
    first.print("begun");
    second.print("other\n");
    first.print(" and ended\n");
    pmr.wait_for_exact_log("app-out.log", "other\nbegun and ended\n");
}

#[test]
fn a_prompt_is_written_without_waiting_for_its_end() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    app.print("name? ");
    pmr.wait_for_exact_log("app-out.log", "name? ");
    app.print("nobody\n");
    pmr.wait_for_exact_log("app-out.log", "name? nobody\n");
}

#[test]
fn a_replacement_worker_does_not_continue_an_unfinished_line() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    app.print("last words");
    app.exit(1);
    pmr.wait_for_exact_log("app-out.log", "last words");
    app.print("first words\n");
    pmr.wait_for_exact_log("app-out.log", "last words\nfirst words\n");
}

#[test]
fn a_line_too_long_to_buffer_still_arrives_whole() {
    let pmr = Sandbox::new();
    let line = "x".repeat(17 << 20) + "\nnext\n";
    pmr.start_scripted("app", "").print(&line);
    pmr.wait_for_exact_history("app-out.log", line);
}

#[test]
fn paths_are_relative_to_the_apps_folder_and_missing_folders_are_created() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "-o a/b/out.txt -e a/err.log --log c/both.log");
    app.print("one\n");
    app.eprint("two\n");
    app.print("three\n");

    for (field, file, text) in [
        ("pm_out_log_path", "a/b/out.txt", "one\nthree\n"),
        ("pm_err_log_path", "a/err.log", "two\n"),
        ("pm_log_path", "c/both.log", "one\ntwo\nthree\n"),
    ] {
        let path = pmr.folder().join(file).display().to_string();
        pmr.wait_for_exact_log(&path, text);
        assert_eq!(pmr.slot().pm2_env(field), &path);
    }
    assert!(!pmr.log_path("app-out.log").exists());
    // Each line is in two files, but must appear only once in the timeline.
    pmr.wait_for_exact_timeline("--raw", "one\ntwo\nthree\n");
}

#[test]
fn both_streams_can_share_a_file() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--output all.log --error all.log -l");
    app.print("one\n");
    app.eprint("two\n");
    pmr.wait_for_exact_log("app.log", "one\ntwo\n");
    pmr.wait_for_exact_log(pmr.folder().join("all.log").to_str().unwrap(), "one\ntwo\n");
    pmr.wait_for_exact_timeline("--raw --err", "two\n");
}

#[test]
fn a_path_that_cannot_be_a_file_is_refused_at_the_start() {
    let pmr = Sandbox::new();
    for path in ["broken", "idle.sh/out.log"] {
        assert_contains(&pmr.fails(&format!("start idle.sh -o {path}")).stderr, path);
    }
}

#[test]
fn workers_can_have_files_of_their_own() {
    let pmr = Sandbox::new();
    pmr.start_scripted("other", "");
    pmr.start_scripted("app", "-i 2 --no-merge-logs").print("first\n");
    pmr.scripted_instance("app", 1).eprint("second\n");
    pmr.wait_for_exact_log("app-out-1.log", "first\n");
    pmr.wait_for_exact_log("app-error-2.log", "second\n");
    pmr.wait_for_exact_timeline("app --raw", "first\nsecond\n");
}

#[test]
fn dev_null_keeps_no_file_but_followers_and_transports_get_the_lines() {
    let pmr = Sandbox::new();
    let url = json_file_url(&pmr, "sent") + "&only=output";
    let app = pmr.start_scripted("app", &format!("-o /dev/null -e NULL --transport '{url}'"));
    let follower = pmr.spawn("logs --raw");

    // Without a log file there are no earlier lines to show that the follower has subscribed.
    wait_until("it follows", || {
        app.print("knock\n");
        follower.stdout().contains("knock")
    });

    app.eprint("trouble\n");
    follower.wait_for("trouble\n");
    assert_eq!(field_values(&wait_for_records(&pmr, "sent", "trouble"), "message")[0], "knock");
    assert_eq!(fs::read_dir(pmr.log_path("")).unwrap().count(), 0);
    assert!(!pmr.folder().join("NULL").exists());
    assert_eq!(pmr.slot().pmr("logs")["dropped_lines"], 0);
}

#[test]
fn disable_logs_discards_all_output_and_does_not_block_the_app() {
    let pmr = Sandbox::new();
    pmr.write_config(&format!("transports = ['{}']", json_file_url(&pmr, "sent")));
    let loud = pmr.start_scripted("loud", "");
    loud.print("before\n");
    let follower = pmr.follow_logs("--raw", "before\n");
    pmr.start_scripted("quiet", "--disable-logs")
        .run("yes hidden | head -n 50000; echo hidden >&2");
    loud.print("after\n");

    assert_eq!(follower.wait_for("after\n"), "before\nafter\n");
    assert!(!field_values(&wait_for_records(&pmr, "sent", "after"), "message").contains(&"hidden"));
    assert!(!pmr.log_path("quiet-out.log").exists() && !pmr.log_path("quiet-error.log").exists());
}

#[test]
fn logging_continues_when_a_file_is_moved_truncated_or_removed() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    app.print("at first\n");
    pmr.wait_for_exact_log("app-out.log", "at first\n");

    for change in [
        "mv app-out.log moved",
        ": >app-out.log",
        "rm app-out.log",
        "mv app-out.log moved-too && touch app-out.log",
        "mv moved .. && rm -r ../logs",
    ] {
        pmr.sh(&format!(r#"cd "$PMR_HOME/logs" && {change}"#));
        let line = format!("after {change}\n");
        app.print(&line);
        pmr.wait_for_exact_log("app-out.log", &line);
        pmr.wait_for_exact_timeline("--raw --lines 1", &line);
    }
    assert_eq!(pmr.read(pmr.home().join("moved")), "at first\n");
    assert_eq!(pmr.slot().pmr("logs")["dropped_lines"], 0);
}

#[test]
fn flush_empties_the_targets_files_and_keeps_their_archives() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--log-max-size 1K");
    let other = pmr.start_scripted("other", "");
    let archived = "x".repeat(1020) + "\n";
    app.print(format!("{archived}current\n"));
    app.eprint("trouble\n");
    other.print("kept\n");
    pmr.wait_for_exact_timeline("--raw", format!("{archived}current\ntrouble\nkept\n"));

    pmr.ok("flush app");
    assert_eq!([pmr.log("app-out.log"), pmr.log("app-error.log")], ["", ""]);
    app.print("new\n");
    pmr.wait_for_exact_history("app-out.log", format!("{archived}new\n"));
    pmr.wait_for_exact_timeline("--raw", format!("{archived}kept\nnew\n"));

    pmr.ok("stop other");
    pmr.ok("flush");
    assert_eq!([pmr.log("app-out.log"), pmr.log("other-out.log")], ["", ""]);
    pmr.fails("flush nobody");
}

#[test]
fn reload_logs_and_sigusr2_close_a_moved_file() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    let has_moved_file_open = || {
        let open_files = pmr.sh(&format!("ls -l /proc/{}/fd || true", pmr.daemon().0)).stdout;
        open_files.contains("logs/moved")
    };
    let by_command = || {
        pmr.ok("reloadLogs");
    };
    let by_signal = || pmr.daemon().signal(Signal::SIGUSR2);
    let ways: [&dyn Fn(); 2] = [&by_command, &by_signal];

    for reopen in ways {
        app.print("line\n");
        pmr.wait_for_exact_log("app-out.log", "line\n");
        fs::rename(pmr.log_path("app-out.log"), pmr.log_path("moved")).unwrap();
        reopen();
        wait_until("the daemon has closed the moved file", || !has_moved_file_open());
    }
    app.print("still here\n");
    pmr.wait_for_exact_log("app-out.log", "still here\n");
}

#[test]
fn a_paused_line_reaches_its_own_file_early_and_the_file_for_both_streams_whole() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "-l");
    app.eprint("Name? ");
    pmr.wait_for_exact_log("app-error.log", "Name? ");

    app.print("meanwhile\n");
    pmr.ok("update");
    app.eprint("Ada\n");
    pmr.wait_for_exact_log("app-error.log", "Name? Ada\n");
    pmr.wait_for_exact_log("app.log", "meanwhile\nName? Ada\n");
}
