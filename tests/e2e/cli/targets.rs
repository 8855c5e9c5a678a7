//! More kinds of target (regular expressions, paths, several at once), command aliases, and the
//! flags of `start` and `list`.

use super::sandbox_with_three_apps;
use crate::harness::{Sandbox, assert_contains, assert_has_line};

#[test]
fn a_target_is_also_a_regex_a_script_or_a_file() {
    let pmr = sandbox_with_three_apps();
    pmr.write_file("mail.yml", "{ script: mail.sh, namespace: jobs, settle_time: 0 }");
    for (command, expected) in [
        ("restart '/^web-/'", [1, 1, 1, 0]),
        ("reload '/b$|il/'", [1, 1, 2, 1]),
        ("restart idle.sh", [2, 2, 3, 1]),
        ("reload $PWD/mail.sh", [2, 2, 3, 2]),
        ("restart mail.yml", [2, 2, 3, 3]),
        ("reload 0 web-b jobs ./mail.sh", [3, 2, 4, 4]),
    ] {
        pmr.ok(command);
        assert_eq!(pmr.restart_counts(), expected, "after {command}");
    }
}

#[test]
fn known_targets_are_acted_on_even_though_an_unknown_target_fails_the_command() {
    let pmr = sandbox_with_three_apps();
    assert_contains(&pmr.fails("stop ghost mail").stderr, "ghost");
    assert_eq!(pmr.slot_of("mail").status, "stopped");
    assert_contains(&pmr.fails("delete mail ghost web-b").stderr, "ghost");
    assert_eq!(pmr.names(), ["web-a", "web-a"]);
}

#[test]
fn every_command_fails_for_an_unknown_target() {
    let pmr = sandbox_with_three_apps();
    for command in [
        "reset ghost",
        "id ghost",
        "env 99",
        "flush ghost",
        "logs --nostream ghost",
        "sendSignal SIGUSR2 ghost",
        "send ghost hello",
        "attach ghost",
        "trigger ghost count",
        "stop /ghost/",
        "stop '/(/'",
        "restart tree.sh",
    ] {
        let output = pmr.fails(command);
        assert!(output.stdout.is_empty() && !output.stderr.is_empty(), "{command}: {output:?}");
    }
    assert_eq!(pmr.statuses(), ["online"; 4]);
}

#[test]
fn commands_have_pm2s_aliases() {
    let pmr = sandbox_with_three_apps();
    for alias in ["ls", "l", "ps", "status", "desc mail", "info mail", "show mail"] {
        assert_contains(&pmr.ok(alias).stdout, "online");
    }

    pmr.ok("log mail --nostream");
    pmr.ok("dump");
    assert!(pmr.home().join("snapshot.json").exists());

    pmr.ok("del web-a web-b");
    pmr.write_file("mail.yml", "{ script: mail.sh, settle_time: 0 }");
    pmr.ok("startOrGracefulReload mail.yml");
    assert_eq!(pmr.restart_counts(), [1]);
}

#[test]
fn force_starts_a_copy_under_a_new_name() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    pmr.fails("start idle.sh --settle-time 0");
    pmr.ok("start idle.sh --settle-time 0 -f");
    assert_eq!(pmr.names(), ["idle", "idle-2"]);
}

#[test]
fn restart_can_rename_an_app() {
    let pmr = sandbox_with_three_apps();
    pmr.ok("restart mail --name post");
    assert_eq!(pmr.slot_of("post").id, 3);
    assert_contains(&pmr.fails("restart post --name web-a").stderr, "web-a");
    assert_eq!(pmr.names(), ["web-a", "web-a", "web-b", "post"]);
}

#[test]
fn silent_prints_only_errors_and_flags_may_come_first() {
    let pmr = Sandbox::new();
    for command in ["--silent --name quiet start idle.sh --settle-time 0", "restart quiet -s"] {
        let output = pmr.ok(command);
        assert_eq!(output.stdout + &output.stderr, "", "{command}");
    }
    assert_eq!(pmr.restart_counts(), [1]);
    assert_contains(&pmr.fails("stop ghost --silent").stderr, "ghost");
}

#[test]
fn attach_follows_the_logs_after_a_start() {
    let pmr = Sandbox::new();
    pmr.write_file("echo.sh", "echo first words; exec cat");
    let start = pmr.spawn("start echo.sh --attach --settle-time 0");
    start.wait_for("first words");

    pmr.ok("send 0 later");
    start.wait_for("later");

    drop(start);
    assert!(pmr.slot().process.is_alive());
}

#[test]
fn list_sorts_and_has_a_plain_form() {
    let pmr = sandbox_with_three_apps();
    pmr.ok("stop web-b");

    for (sort, expected) in [
        ("name", ["mail", "web-a", "web-b"]),
        ("name:desc", ["web-b", "web-a", "mail"]),
        ("id", ["web-a", "web-b", "mail"]),
        ("id:desc", ["mail", "web-b", "web-a"]),
    ] {
        let table = pmr.ok(&format!("list --sort {sort}")).stdout;
        assert!(expected.map(|name| table.find(name).unwrap()).is_sorted(), "{sort}:\n{table}");
    }

    for sort in ["pid", "memory", "status:desc"] {
        let table = pmr.ok(&format!("list --sort {sort}")).stdout;
        assert!(table.find("web-b") < table.find("web-a"), "{sort}:\n{table}");
    }

    assert_contains(&pmr.fails("list --sort colour").stderr, "uptime");
    assert_has_line(&pmr.ok("list -m").stdout, &["status : stopped"]);
}
