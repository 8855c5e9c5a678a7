//! The `depends_on` setting, which orders the start and the stop of apps.

use nix::sys::signal::Signal;

use crate::harness::{Sandbox, assert_contains, assert_has_line, wait_until};

/// Writes a process file in which `web` depends on the job `migrate`, and both depend on `db`.
///
/// Each app appends its name to the file `order` when it runs. `web` and `db` also append `-NAME`
/// when they stop. `db` is ready once the file `release` exists.
fn sandbox_with_dependent_apps() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.write_file("part.sh", r#"trap 'sleep 0.2; echo "-$name" >>order; exit' INT; echo "$name" >>order; while :; do read -r _; done"#);
    pmr.write_file(
        "pmr.toml",
        r#"
        [[apps]]
        name = "web"
        script = "part.sh"
        depends_on = ["migrate", "db"]
        [[apps]]
        name = "migrate"
        script = "sleep 0.7; echo migrate >>order; test ! -e bad-migration"
        autorestart = false
        depends_on = "db"
        [[apps]]
        name = "db"
        script = "part.sh"
        health_check = { command = "test -e release", grace_period = "1m" }
    "#,
    );
    pmr
}

#[test]
fn apps_start_in_order_and_stop_in_reverse_order_even_after_a_boot() {
    const ORDER: &str = "db\nmigrate\nweb\n-web\n-db\n";
    let pmr = sandbox_with_dependent_apps();
    let start = pmr.spawn("start");
    wait_until("the database runs", || pmr.read("order") == "db\n");
    pmr.ok("start idle.sh --settle-time 0");
    pmr.kill_daemon();
    assert_eq!(pmr.read("order"), "db\n");

    pmr.sh("touch release");
    start.succeeds();

    pmr.keeper().signal(Signal::SIGTERM);
    wait_until("all has ended", || pmr.processes().is_empty());
    assert_eq!(pmr.read("order"), ORDER);

    let _keeper = pmr.spawn("daemon --restore");
    wait_until("they are back", || pmr.statuses() == ["online", "stopped", "online", "online"]);
    pmr.ok("stop all");
    assert_eq!(pmr.read("order"), ORDER.repeat(2));
}

#[test]
fn a_failed_job_blocks_its_dependents_until_it_succeeds() {
    let pmr = sandbox_with_dependent_apps();
    pmr.sh("touch release bad-migration");
    assert_has_line(
        &pmr.fails("start").stderr,
        &["web", "depends on migrate, which exited with code 1"],
    );
    assert_eq!(pmr.read("order"), "db\nmigrate\n");

    pmr.sh("rm bad-migration && pmr restart migrate");
    wait_until("it starts by itself", || pmr.slot_of("web").status == "online");

    let web = pmr.slot_of("web").process;
    pmr.sh("touch bad-migration");
    assert_contains(&pmr.fails("reload pmr.toml").stderr, "The old workers are still serving");
    assert_eq!(pmr.slot_of("web").process, web);

    pmr.ok("kill");
    pmr.spawn("runtime --only web,migrate").fails();
}

#[test]
fn cycles_and_unknown_names_are_refused() {
    let pmr = Sandbox::new();
    pmr.write_file("apps.yml", "apps:\n- {name: a, script: idle.sh, depends_on: b}\n- {name: b, script: idle.sh, depends_on: [a]}\n- {name: c, script: idle.sh, depends_on: [nobody]}");
    for command in ["check", "start"] {
        let stderr = pmr.fails(&format!("{command} apps.yml")).stderr;
        assert_has_line(&stderr, &["apps.yml:2", "a -> b -> a"]);
        assert_has_line(&stderr, &["apps.yml:4", "\"nobody\", and there is no such app"]);
    }
    assert_contains(&pmr.fails("start idle.sh --depends-on nobody").stderr, "no such app");
    assert_eq!(pmr.processes(), []);

    pmr.sh("pmr start idle.sh --name a --settle-time 0 && pmr start idle.sh --name b --depends-on a --settle-time 0");
    assert_contains(&pmr.fails("restart a --depends-on b").stderr, "a -> b -> a");
}

#[test]
fn no_wait_does_not_wait_for_a_dependency() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "apps.yml",
        "apps:
      - {name: db, script: idle.sh, wait_ready: true, listen_timeout: 1h}
      - {name: web, script: idle.sh, depends_on: [db]}",
    );
    pmr.ok("start apps.yml --no-wait");
    assert_eq!(pmr.statuses(), ["launching"; 2]);
}
