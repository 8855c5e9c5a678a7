//! Logging at volume: millions of lines, and a gigabyte of output.

use std::collections::BTreeMap;

use nix::sys::signal::Signal;

use super::first_number;
use crate::harness::{Sandbox, assert_same_bytes, free_port, wait_for_value, wait_until};

#[test]
fn millions_of_lines_survive_hundreds_of_rotations_compression_and_a_reload() {
    const LINES_PER_WORKER: u32 = 1_000_000;
    let pmr = Sandbox::new();
    pmr.ok(&format!(
        "start numbered-lines.py -i 4 --settle-time 0 --kill-timeout 1h \
        --log-max-size 256K --log-retain 1000 --log-compress -- {LINES_PER_WORKER}"
    ));
    let old = pmr.workers();
    // A worker blocks the stop signal before it prints `begun`. An earlier signal would kill it.
    pmr.wait_for_exact_log("numbered-lines-error.log", "begun\n".repeat(4));

    pmr.ok("reload");
    let new = pmr.workers();
    pmr.sh("touch release");
    wait_until("all have finished", || {
        pmr.log("numbered-lines-error.log").matches("done").count() == 8
    });
    assert_eq!(pmr.slots()[0].pmr("logs")["dropped_lines"], 0);

    pmr.ok("stop all");
    wait_until("every archive is compressed", || {
        pmr.archives("numbered-lines-out.log")
            .iter()
            .all(|archive| archive.extension().unwrap() == "gz")
    });
    pmr.ok("kill");

    let history = pmr.log_history("numbered-lines-out.log");
    let mut counts: BTreeMap<u32, u32> = old.union(&new).map(|worker| (worker.0, 0)).collect();
    // This loop parses the bytes itself, because `lines`, `split` and `parse` take ten times as
    // long in a debug build.
    let mut pid = 0;
    let mut number = 0;
    for &byte in history.as_bytes() {
        match byte {
            b'0'..=b'9' => number = number * 10 + (byte - b'0') as u32,
            b' ' => {
                pid = number;
                number = 0;
            }
            b'\n' => {
                let count = counts.get_mut(&pid).expect("a line that starts with a worker's pid");
                *count += 1;
                assert!(number == *count, "worker {pid} has line {number} in place of {count}");
                pid = 0;
                number = 0;
            }
            _ => panic!("no worker wrote {:?}", byte as char),
        }
    }
    assert_eq!(counts.into_values().collect::<Vec<_>>(), [LINES_PER_WORKER; 8]);

    let archives = pmr.archives("numbered-lines-out.log").len();
    assert!(archives > 300, "only {archives} rotations");
    println!("{} bytes in {archives} archives", history.len());
}

/// Returns how many bytes the command and the daemon together read for `--lines 100`. Unlike the
/// time taken, this number does not depend on the machine's load. `last` is the number of the last
/// line.
fn bytes_read_for_a_tail(pmr: &Sandbox, last: u64) -> u64 {
    let expected: String = (last - 99..=last).map(|number| format!("{number:0999}\n")).collect();
    pmr.wait_for_exact_timeline("--raw --lines 100", &expected);

    let read_by_daemon = || first_number(&pmr.daemon().read("io"));
    let before = read_by_daemon();
    // A shell's I/O counters include the children that it has waited for.
    let output = pmr.sh("pmr logs --nostream --raw --lines 100 && cat /proc/$$/io >&2");
    assert_same_bytes(&output.stdout, expected);
    first_number(&output.stderr) + read_by_daemon() - before
}

#[test]
fn a_gigabyte_of_logs_needs_no_more_memory_and_no_more_reads_for_a_tail() {
    const LINES: u64 = 1_001_000;
    let pmr = Sandbox::new();
    let unreachable_url = format!("syslog+tcp://127.0.0.1:{}?only=output", free_port());
    let app =
        pmr.start_scripted("app", &format!("--log-retain 200 --transport '{unreachable_url}'"));
    let write_lines = |first: u64, last: u64| app.run(&format!("seq -f %0999.0f {first} {last}"));

    write_lines(1, 1000);
    let small_tail = bytes_read_for_a_tail(&pmr, 1000);
    let follower = pmr.follow_logs("--raw --lines 1", "1000\n");
    follower.process().signal(Signal::SIGSTOP);

    // The first of the ten rounds fills every queue, so the later peaks should not be higher.
    let mut peaks = Vec::new();
    for round in 0..10 {
        write_lines(1001 + round * 100_000, 101_000 + round * 100_000);
        peaks.push(pmr.daemon().peak_memory());
    }

    let large_tail = bytes_read_for_a_tail(&pmr, LINES);
    println!("peak KiB after each 100 MB: {peaks:?}");
    println!("bytes read for 100 lines: {small_tail} of 1 MB, {large_tail} of 1 GB");
    assert!(peaks[9] < peaks[0] + 8 * 1024 && peaks[9] < 96 * 1024, "peak KiB: {peaks:?}");
    assert!(large_tail < small_tail + (1 << 20), "read {large_tail} bytes against {small_tail}");

    let files = pmr.archives("app-out.log").into_iter().chain([pmr.log_path("app-out.log")]);
    assert_eq!(files.map(|file| file.metadata().unwrap().len()).sum::<u64>(), LINES * 1000);
    let sink = pmr.wait_for_transport(0, "accounts for every line", |report| {
        report["queued"].as_u64().unwrap() + report["dropped"].as_u64().unwrap() == LINES
    });
    assert!(sink["sent"] == 0 && sink["queued"].as_u64().unwrap() * 1000 <= 9 << 20, "{sink}");

    follower.process().signal(Signal::SIGCONT);
    let (shown, missed) = wait_for_value("the follower was shown or told of every line", || {
        let shown = follower.stdout().lines().count() as u64 - 1;
        let missed: u64 = follower.stderr().lines().map(first_number).sum();
        if shown + missed == LINES - 1000 { Some((shown, missed)) } else { None }
    });
    println!("the sink: {sink}\nthe follower was shown {shown} lines and missed {missed}");
    assert!(missed > 900_000);
    app.print("caught up\n");
    follower.wait_for("caught up\n");
}
