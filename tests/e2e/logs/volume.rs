//! Millions of lines, and a gigabyte.

use std::collections::BTreeMap;

use nix::sys::signal::Signal;

use super::number_in;
use crate::harness::{Sandbox, assert_same_bytes, free_port, wait_for_value, wait_until};

#[test]
fn millions_of_lines_survive_hundreds_of_rotations_compression_and_a_reload() {
    const EACH: u32 = 1_000_000;
    let pmr = Sandbox::new();
    pmr.ok(&format!(
        "start numbered-lines.py -i 4 --settle-time 0 --kill-timeout 1h \
        --log-max-size 256K --log-retain 1000 --log-compress -- {EACH}"
    ));
    let old = pmr.workers();
    // Until then a worker would die of the signal to stop.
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
        pmr.archives("numbered-lines-out.log").iter().all(|it| it.extension().unwrap() == "gz")
    });
    pmr.ok("kill");

    let history = pmr.log_history("numbered-lines-out.log");
    let mut counts: BTreeMap<u32, u32> = old.union(&new).map(|worker| (worker.0, 0)).collect();
    // By hand, as `lines`, `split` and `parse` take ten times as long in a debug build.
    let (mut pid, mut number) = (0, 0);
    for &byte in history.as_bytes() {
        match byte {
            b'0'..=b'9' => number = number * 10 + (byte - b'0') as u32,
            b' ' => (pid, number) = (number, 0),
            b'\n' => {
                let count = counts.get_mut(&pid).expect("a line that starts with a worker's pid");
                *count += 1;
                assert!(number == *count, "worker {pid} has line {number} in place of {count}");
                (pid, number) = (0, 0);
            }
            _ => panic!("no worker wrote {:?}", byte as char),
        }
    }
    assert_eq!(counts.into_values().collect::<Vec<_>>(), [EACH; 8]);
    let archives = pmr.archives("numbered-lines-out.log").len();
    assert!(archives > 300, "only {archives} rotations");
    println!("{} bytes in {archives} archives", history.len());
}

/// What the command and the daemon read between them for `--lines 100`. Unlike the time taken,
/// that does not depend on the machine's load.
fn bytes_read_for_a_tail(pmr: &Sandbox, last: u64) -> u64 {
    let expected: String = (last - 99..=last).map(|number| format!("{number:0999}\n")).collect();
    pmr.wait_for_exact_timeline("--raw --lines 100", &expected);
    let by_daemon = || number_in(&pmr.daemon().read("io"));
    let before = by_daemon();
    // A shell's count includes the children that it has waited for.
    let output = pmr.sh("pmr logs --nostream --raw --lines 100 && cat /proc/$$/io >&2");
    assert_same_bytes(&output.stdout, expected);
    number_in(&output.stderr) + by_daemon() - before
}

#[test]
fn a_gigabyte_costs_no_more_memory_and_no_longer_a_tail_than_a_little() {
    const LINES: u64 = 1_001_000;
    let pmr = Sandbox::new();
    let dead_sink = format!("syslog+tcp://127.0.0.1:{}?only=output", free_port());
    let app = pmr.start_scripted("app", &format!("--log-retain 200 --transport '{dead_sink}'"));
    let write = |first: u64, last: u64| app.run(&format!("seq -f %0999.0f {first} {last}"));
    write(1, 1000);
    let small_tail = bytes_read_for_a_tail(&pmr, 1000);
    let follower = pmr.follow_logs("--raw --lines 1", "1000\n");
    follower.process().signal(Signal::SIGSTOP);

    // The first tenth fills every queue.
    let peaks: Vec<u64> = (0..10)
        .map(|tenth| {
            write(1001 + tenth * 100_000, 101_000 + tenth * 100_000);
            pmr.daemon().peak_memory()
        })
        .collect();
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
        let missed: u64 = follower.stderr().lines().map(number_in).sum();
        (shown + missed == LINES - 1000).then_some((shown, missed))
    });
    println!("the sink: {sink}\nthe follower was shown {shown} lines and missed {missed}");
    assert!(missed > 900_000);
    app.print("caught up\n");
    follower.wait_for("caught up\n");
}
