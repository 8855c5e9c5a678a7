//! When log files are rotated, and which archives are kept.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::assert_matches;
use crate::harness::{
    Sandbox, assert_contains, json_lines, numbered_lines, wait_for_value, wait_until,
};

const MIB: u64 = 1 << 20;

/// Returns a numbered line of 1001 bytes. A file that is limited to 1K holds exactly one.
fn long_line(number: u32) -> String {
    format!("{number:01000}\n")
}

fn long_lines(numbers: std::ops::RangeInclusive<u32>) -> String {
    numbers.map(long_line).collect()
}

/// Returns the size of a file, or 0 if the file does not exist.
fn file_size(path: impl AsRef<Path>) -> u64 {
    fs::metadata(path).map_or(0, |metadata| metadata.len())
}

fn is_compressed(path: &Path) -> bool {
    path.extension().unwrap() == "gz"
}

#[test]
fn numbered_lines_cross_rotations_with_no_gap() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "--log-max-size 2K --log-retain 100").run("seq 20000");
    pmr.wait_for_exact_history("app-out.log", numbered_lines(1..=20_000));

    let archives = pmr.archives("app-out.log");
    assert!(archives.len() > 50, "{archives:?}");
    for archive in archives {
        let name = archive.file_name().unwrap().to_str().unwrap();
        assert_matches(name, r"^app-out__\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d-\d{3}\.log$");
        assert!(
            (2040..=2048).contains(&file_size(&archive)),
            "{name} has {} bytes",
            file_size(&archive)
        );
        assert!(pmr.read(&archive).ends_with('\n'), "{name} ends in mid-line");
    }
}

#[test]
fn a_file_exceeds_the_size_limit_only_for_a_single_longer_line() {
    let pmr = Sandbox::new();
    let long = "x".repeat(5000) + "\n";
    pmr.start_scripted("app", "--log-max-size 1K").print(format!("before\n{long}after\n"));
    pmr.wait_for_exact_log("app-out.log", "after\n");
    let archives: Vec<String> =
        pmr.archives("app-out.log").iter().map(|archive| pmr.read(archive)).collect();
    assert_eq!(archives, ["before\n", &long]);
}

#[test]
fn a_file_far_over_the_limit_is_renamed_at_the_next_write() {
    let pmr = Sandbox::new().with_daemon();
    // The file is sparse, so it takes no space unless pmr copies it.
    let huge = File::create(pmr.log_path("app-out.log")).unwrap();
    huge.set_len(20 << 30).unwrap();
    pmr.sh(r#"echo >>"$PMR_HOME/logs/app-out.log""#);

    pmr.start_scripted("app", "").print("new\n");
    wait_until("it is rotated", || file_size(pmr.log_path("app-out.log")) < MIB);
    pmr.wait_for_exact_log("app-out.log", "new\n");
    let [archive] = pmr.archives("app-out.log").try_into().unwrap();
    assert_eq!(fs::metadata(&archive).unwrap().ino(), huge.metadata().unwrap().ino());
    assert_eq!(file_size(archive), (20 << 30) + 1);
}

#[test]
fn three_workers_with_separate_files_each_rotate_by_default() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "-i 3 --cluster --no-merge-logs");
    for id in 0..3 {
        let lines = long_lines(id..=id + 11_000);
        pmr.scripted_instance("app", id).print(&lines);
        let file = format!("app-out-{id}.log");
        pmr.wait_for_exact_history(&file, lines);
        let [archive] = pmr.archives(&file).try_into().unwrap();
        assert_eq!(file_size(archive), 10 * MIB / 1001 * 1001);
    }
}

#[test]
fn the_daemons_own_logs_are_bounded() {
    let pmr = Sandbox::new();
    pmr.write_config("");
    let files = ["pmr.log", "events.log"].map(|name| pmr.home().join(name));
    for round in 1..=5 {
        // Growing the files simulates months of events.
        pmr.sh(r#"cd "$PMR_HOME" && for f in pmr events; do truncate -s 10M $f.log; echo >>$f.log; done"#);
        pmr.ok("start idle.sh --settle-time 0");
        for file in &files {
            let description = format!("{file:?} is rotated, and at most three archives are left");
            wait_until(&description, || {
                let archives = pmr.archives(file.to_str().unwrap()).len();
                file_size(file) < MIB && pmr.read(file).contains("idle") && archives == round.min(3)
            });
        }
        pmr.ok("kill");
    }
    assert!(json_lines(&pmr.read(&files[1])).iter().any(|event| event["event"] == "online"));
}

#[test]
fn thirty_archives_are_kept_by_default() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "--log-max-size 1K").print(long_lines(1..=40));
    pmr.wait_for_exact_history("app-out.log", long_lines(10..=40));
}

#[test]
fn a_size_of_zero_never_rotates() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "--log-max-size 0").print(long_lines(1..=11_000));
    pmr.wait_for_exact_log("app-out.log", long_lines(1..=11_000));
}

#[test]
fn only_archives_that_pmr_made_are_deleted_even_by_a_later_daemon() {
    let pmr = Sandbox::new().with_daemon();
    let foreign_files = [
        "app-out__2001-01-01_00-00-00-000.log",
        "app-out__2001-01-01_00-00-00-001.log.gz",
        "app-out__2001-01-01_00-00-00.log",
        "app-out.log.1",
    ];
    for name in foreign_files {
        fs::write(pmr.log_path(name), "").unwrap();
    }

    let flags = "--log-max-size 1K --log-retain 2";
    pmr.start_scripted("app", flags).print(long_lines(1..=6));
    pmr.wait_for_exact_history("app-out.log", long_lines(4..=6));
    pmr.ok("kill");
    pmr.start_scripted("app", flags).print(long_lines(7..=8));
    pmr.wait_for_exact_history("app-out.log", long_lines(6..=8));
    for name in foreign_files {
        assert!(pmr.log_path(name).exists(), "{name} is gone");
    }

    pmr.ok("kill");

    // The index is pmr's record of its archives. Without it, the earlier archives must stay.
    fs::remove_dir_all(pmr.home().join("index")).unwrap();
    pmr.start_scripted("app", flags).print(long_lines(9..=12));
    pmr.wait_for_exact_history("app-out.log", long_lines(6..=7) + &long_lines(10..=12));
}

#[test]
fn archives_are_compressed_and_still_count_towards_the_retention_limit() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "--log-max-size 1K --log-retain 5 --log-compress")
        .print(long_lines(1..=20));
    pmr.wait_for_exact_log("app-out.log", long_line(20));
    wait_until("five compressed archives are left", || {
        let archives = pmr.archives("app-out.log");
        archives.len() == 5 && archives.iter().all(|archive| is_compressed(archive))
    });
    pmr.sh(r#"gzip --test "$PMR_HOME"/logs/app-out__*.log.gz"#);
    pmr.wait_for_exact_history("app-out.log", long_lines(15..=20));
    pmr.wait_for_exact_timeline("--raw --lines 100", long_lines(15..=20));
}

#[test]
fn the_total_budget_covers_all_of_an_apps_files() {
    let pmr = Sandbox::new();
    let other = pmr.start_scripted("other", "--log-max-size 1K");
    other.print(long_lines(1..=3));
    let app = pmr.start_scripted("app", "--log-max-size 1K --log-max-total 8K");
    app.eprint(long_lines(1..=5));
    pmr.wait_for_exact_history("app-error.log", long_lines(1..=5));
    app.print(long_lines(6..=25));
    pmr.wait_for_exact_log("app-out.log", long_line(25));

    // The budget reserves 1K for each current file. Each archive costs 1001 bytes, plus 64 bytes
    // for its index.
    let kept = wait_for_value("the app fits its budget", || {
        Some(pmr.archives("app-out.log").len() as u32).filter(|&count| count <= 5)
    });
    assert_eq!(kept, 5);
    pmr.wait_for_exact_history("app-out.log", long_lines(25 - kept..=25));
    pmr.wait_for_exact_history("app-error.log", long_line(5));
    pmr.wait_for_exact_history("other-out.log", long_lines(1..=3));
}

#[test]
fn a_schedule_rotates_without_a_write_and_skips_empty_files() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--log-rotate '* * * * * *'");
    for count in 1..=2 {
        app.print(format!("{count}\n"));
        wait_until("the line is archived", || pmr.archives("app-out.log").len() == count);
    }
    pmr.wait_for_exact_history("app-out.log", "1\n2\n");
    assert_eq!(pmr.log("app-out.log"), "");
    assert_eq!(pmr.archives("app-error.log"), Vec::<PathBuf>::new());
}

#[test]
fn the_config_gives_defaults_that_an_app_can_override() {
    let pmr = Sandbox::new();
    pmr.write_config("log_max_size = '1K'\nlog_retain = 1");
    pmr.start_scripted("plain", "").print(long_lines(1..=5));
    pmr.start_scripted("keen", "--log-retain 3").print(long_lines(1..=5));
    pmr.wait_for_exact_history("plain-out.log", long_lines(4..=5));
    pmr.wait_for_exact_history("keen-out.log", long_lines(2..=5));
}

#[test]
fn apps_that_share_a_file_use_the_policy_of_the_app_that_started_last() {
    let pmr = Sandbox::new();
    let first = pmr.start_scripted("first", "-o shared.log");
    let second = pmr.start_scripted("second", "-o shared.log --log-max-size 1K");
    first.print(long_lines(1..=2));
    second.print(long_lines(3..=4));
    first.print(long_line(5));

    let file = pmr.folder().join("shared.log").display().to_string();
    pmr.wait_for_exact_history(&file, long_lines(1..=5));
    assert_eq!(pmr.archives(&file).len(), 4);
    pmr.wait_for_exact_timeline("second --raw", long_lines(3..=4));
}

#[test]
fn an_invalid_setting_is_refused_with_its_name() {
    let pmr = Sandbox::new();
    for flag in ["max-size big", "retain many", "rotate '61 * * * *'", "max-total 1X", "type xml"] {
        let error = pmr.fails(&format!("start idle.sh --log-{flag}")).stderr.replace('_', "-");
        assert_contains(&error, &format!("log-{}", flag.split(' ').next().unwrap()));
    }
}
