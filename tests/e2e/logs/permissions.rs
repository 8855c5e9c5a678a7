//! A root daemon must write an app's logs with the rights of the app's user.

use std::os::unix::fs::MetadataExt;

use crate::harness::{NOBODY, Sandbox, is_root_or_skip, numbered_lines, wait_until};

const AS_NOBODY: &str = "--user 65534 --group 65534 --no-autorestart --settle-time 1h";

#[test]
fn a_symlinked_log_cannot_write_to_a_file_that_the_user_cannot_write() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new();
    pmr.sh("echo precious > roots.txt; mkdir logs; ln -s ../roots.txt logs/out.log; chown -h 65534 logs logs/*");
    pmr.ok(&format!("start 'echo hello' --name app -o logs/out.log {AS_NOBODY}"));

    wait_until("the line is counted as dropped", || pmr.slot().pmr("logs")["dropped_lines"] == 1);
    assert_eq!(pmr.read("roots.txt"), "precious\n");
}

#[test]
fn logs_in_the_users_folder_belong_to_the_user_and_rotate() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new();
    pmr.sh("mkdir own; chown 65534 own");
    pmr.ok(&format!("start 'seq 1000' --name app -o own/logs/out.log --log-max-size 1K --log-compress {AS_NOBODY}"));

    let log = pmr.folder().join("own/logs/out.log");
    pmr.wait_for_exact_history(log.to_str().unwrap(), numbered_lines(1..=1000));
    pmr.wait_for_exact_timeline("app --raw --lines 1000", numbered_lines(1..=1000));
    assert_eq!(log.metadata().unwrap().uid(), NOBODY);
}
