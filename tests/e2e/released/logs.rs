//! No output is lost in an update from the release, and the release's logs stay readable.

use super::upgrade::{
    install_current, released_sandbox, released_sandbox_with_cluster, update_under_load,
};
use crate::harness::{Sandbox, assert_same_bytes, field_values, numbered_lines, wait_until};

/// Ways of reading the timeline that between them use every field of the index.
const QUERIES: [&str; 6] = [
    "--lines 100000",
    "--lines 100000 --json",
    "--lines 100000 --timestamp --level debug",
    "--lines 2500 --out --raw",
    "--since 1h --err",
    "--lines 100000 --grep '77$'",
];

#[test]
#[ignore = "second tier"]
fn no_line_is_lost_while_a_worker_writes() {
    const LINES: u32 = 200_000;
    let pmr = released_sandbox_with_cluster();
    pmr.ok(&format!("start numbered-lines.py --log-max-size 200K --log-retain 1000 -- {LINES}"));
    let worker = pmr.slot_of("numbered-lines").process;
    pmr.wait_for_log("numbered-lines-error.log", "begun");

    update_under_load(&pmr, &[]);

    pmr.sh("touch release");
    pmr.wait_for_log("numbered-lines-error.log", "done");
    let expected: String = (1..=LINES).map(|number| format!("{} {number}\n", worker.0)).collect();
    pmr.wait_for_exact_history("numbered-lines-out.log", &expected);
    pmr.wait_for_exact_timeline("numbered-lines --since 1h --out --raw", &expected);
}

#[test]
#[ignore = "second tier"]
fn queued_lines_and_an_unfinished_line_reach_a_receiver_that_was_down() {
    let pmr = released_sandbox();
    let mut receiver = pmr.web_hook("");
    receiver.stop();
    let url = format!("http://127.0.0.1:{}/?only=output", receiver.port);
    let app = pmr.start_scripted("app", &format!("--log both.log --transport '{url}'"));
    pmr.ok("start server.js -i 2");
    wait_until("the cluster listens", || pmr.log("server-out.log").lines().count() == 2);

    app.print(numbered_lines(1..=1000) + "10");
    pmr.wait_for_transport(0, "has queued every whole line", |report| report["queued"] == 1000);

    update_under_load(&pmr, &[]);

    app.print("01\n");
    receiver.start();
    pmr.wait_for_sent(0, 1001);
    assert_same_bytes(
        field_values(&receiver.records(), "message").join("\n") + "\n",
        numbered_lines(1..=1001),
    );
    pmr.wait_for_exact_log("app-out.log", numbered_lines(1..=1001));
}

/// Has the released binary write, rotate and compress logs in three formats, and then shut down.
fn write_released_logs(pmr: &Sandbox) {
    let rotation = "--log-max-size 4K --log-retain 1000";
    let plain = pmr.start_scripted("plain", rotation);
    let compressed = pmr.start_scripted("compressed", &format!("{rotation} --log-compress --time"));
    let wrapped = pmr.start_scripted("wrapped", &format!("{rotation} --log-type json"));
    for round in 0..3 {
        let lines = numbered_lines(round * 1000 + 1..=round * 1000 + 1000);
        plain.print(&lines);
        compressed.print(&lines);
        wrapped.print(format!("round {round}\n"));
        plain.eprint(format!("WARN round {round}\n"));
    }
    pmr.ok("restart wrapped");

    wait_until("every archive is compressed", || {
        let archives = pmr.archives("compressed-out.log");
        archives.len() > 10 && archives.iter().all(|path| path.extension().unwrap() == "gz")
    });
    pmr.ok("kill");
    wait_until("the daemon has exited", || pmr.processes().is_empty());
}

#[test]
#[ignore = "second tier"]
fn rotated_and_compressed_logs_give_the_same_timeline() {
    let pmr = released_sandbox();
    write_released_logs(&pmr);
    assert_same_bytes(pmr.timeline("plain --since 1h --out --raw"), numbered_lines(1..=3000));
    assert_eq!(pmr.timeline("compressed --since 1h --out").lines().count(), 3000);
    let released_timelines = QUERIES.map(|query| pmr.timeline(query));

    install_current(&pmr);

    for (query, expected) in QUERIES.iter().zip(released_timelines) {
        assert!(!expected.is_empty(), "`pmr logs {query}` showed nothing");
        assert_same_bytes(pmr.timeline(query), expected);
    }
}

#[test]
#[ignore = "second tier"]
fn the_releases_logs_are_continued_and_its_archives_are_pruned() {
    let pmr = released_sandbox();
    write_released_logs(&pmr);
    let released_archives = pmr.archives("compressed-out.log");

    install_current(&pmr);

    pmr.start_scripted("plain", "--log-max-size 4K --log-retain 1000")
        .print(numbered_lines(3001..=5000));
    pmr.wait_for_exact_timeline("plain --since 1h --out --raw", numbered_lines(1..=5000));

    // pmr deletes only the archives that its manifest lists, so this needs the released manifest.
    pmr.start_scripted("compressed", "--log-max-size 4K --log-retain 2")
        .print(numbered_lines(3001..=6000));
    wait_until("the release's archives are deleted", || {
        released_archives.iter().all(|path| !path.exists())
    });
}
