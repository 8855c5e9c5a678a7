//! Checks the harness's FUSE mount, on which the other tests in this folder rely.

use crate::harness::{Sandbox, is_root_or_skip, wait_until};

#[test]
fn the_mount_serves_files_and_waits_while_it_is_stalled() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    pmr.sh("cp /bin/echo mnt && mkdir mnt/logs && mnt/echo one >> mnt/logs/a");
    pmr.sh("cd mnt/logs && mv a b && ln b c && rm b && echo two >> c && df .");
    assert_eq!(pmr.sh("ls mnt/logs; cat mnt/logs/c").stdout, "c\none\ntwo\n");

    pmr.stall_mount();
    let reader = pmr.spawn_shell("exec cat mnt/logs/c");
    wait_until("the reader waits", || reader.process().read("wchan").contains("request"));
    pmr.resume_mount();
    assert_eq!(reader.succeeds().stdout, pmr.read("real/logs/c"));

    // The sandbox must clean up a process that is still waiting.
    pmr.stall_mount();
    pmr.sh("cat mnt/logs/c &");
}
