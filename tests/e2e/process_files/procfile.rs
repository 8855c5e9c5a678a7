//! Procfiles. The apps in these tests only print `$PORT`, and never listen on that port.

use crate::harness::{Sandbox, assert_contains};

#[test]
fn lines_run_through_a_shell_in_the_files_folder_after_release() {
    let pmr = Sandbox::new();
    pmr.write_file("site/.env", "LANE=slow\n");
    pmr.write_file("site/addons/one", "");
    pmr.write_file(
        "site/Procfile",
        "# A comment\r\n\
        web:     cat migrated && echo \"port $PORT\" && exec sleep 600\r\n\
        \r\n\
        release: false || echo \"migrated $LANE\" >> migrated\r\n\
        mailer: echo a,b $LANE addons/*; exec sleep 600",
    );

    pmr.sh("unset PORT; pmr start site/Procfile --settle-time 0");
    assert_eq!(pmr.wait_for_log("web-out.log", "port"), "migrated slow\nport 5000\n");
    assert_eq!(pmr.wait_for_log("mailer-out.log", "\n"), "a,b slow addons/one\n");
    let running = pmr.slots().into_iter().filter(|slot| slot.status == "online");
    assert_eq!(running.map(|slot| slot.name).collect::<Vec<_>>(), ["web", "mailer"]);
    assert_eq!(pmr.read("site/migrated"), "migrated slow\n");
}

#[test]
fn web_keeps_a_port_that_is_already_set() {
    let pmr = Sandbox::new();
    pmr.write_file("Procfile.dev", "web: exec sleep 600\n");
    pmr.sh("PORT=7001 pmr start Procfile.dev --settle-time 0");
    pmr.slot().assert_env(&["PORT=7001"]);

    pmr.ok("delete web");
    pmr.write_file(".env", "PORT=7002\n");
    pmr.sh("unset PORT; pmr start Procfile.dev --settle-time 0");
    pmr.slot().assert_env(&["PORT=7002"]);
}

#[test]
fn nothing_starts_if_release_fails_and_check_does_not_run_it() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "Procfile",
        "release: touch ran; echo no database >&2; exit 3\nweb: sleep 600\n",
    );

    pmr.ok("check Procfile");
    assert!(!pmr.folder().join("ran").exists());
    assert_contains(&pmr.fails("start Procfile").stderr, "no database");
    assert!(pmr.workers().is_empty());
}
