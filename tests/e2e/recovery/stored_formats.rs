//! Every release must load the files that earlier releases wrote, which are in `tests/fixtures`.

use std::fs;

use crate::harness::{Sandbox, assert_contains, wait_until};

fn read_fixture(name: &str) -> String {
    fs::read_to_string(format!("{}/../tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Creates `PMR_HOME`, and copies the fixture `name` to `file` in it.
fn install_fixture(pmr: &Sandbox, file: &str, name: &str) {
    fs::create_dir(pmr.home()).unwrap();
    fs::write(pmr.home().join(file), read_fixture(name)).unwrap();
}

fn assert_restored(pmr: &Sandbox, statuses: [&str; 3]) {
    wait_until("they have started", || pmr.statuses() == statuses);
    assert_eq!(pmr.names(), ["web", "web", "job"]);
    let web = pmr.slot_of("web");
    assert_eq!(
        (web.pm2_env("namespace"), web.pm2_env("exec_mode")),
        (&"shop".into(), &"cluster_mode".into())
    );
    assert_eq!(web.process.env()["GREETING"], "héllo wörld");
}

#[test]
fn a_snapshot_from_pmr_0_1_is_restored() {
    let pmr = Sandbox::new();
    install_fixture(&pmr, "snapshot.json", "snapshot-0.1.json");
    pmr.ok("resurrect");
    assert_restored(&pmr, ["online", "online", "stopped"]);
}

#[test]
fn a_live_list_from_pmr_0_2_is_restored() {
    let pmr = Sandbox::new();
    install_fixture(&pmr, "state.json", "state-0.2.json");
    let _keeper = pmr.spawn("daemon --restore");
    assert_restored(&pmr, ["online", "stopped", "stopped"]);
}

#[test]
fn a_journal_from_pmr_0_2_is_accepted_and_a_newer_journal_is_refused() {
    let mut pmr = Sandbox::new();
    pmr.set_env("PMR_KEEPER", read_fixture("will-0.2.json"));
    let journal = read_fixture("journal-0.2.txt");
    pmr.write_file("journal", &journal);
    assert_eq!(pmr.ok("daemon --rehearse <journal").stdout, "fit to take over\n");

    pmr.write_file("journal", journal.replacen("journal 1", "journal 2", 1));
    assert_contains(&pmr.fails("daemon --rehearse <journal").stderr, "newer pmr");
    pmr.write_file("journal", journal + "novelty 1 {}\n\n");
    assert_contains(&pmr.fails("daemon --rehearse <journal").stderr, "unknown kind");
}

#[test]
fn the_check_before_an_update_refuses_a_binary_that_would_drop_a_setting() {
    let mut pmr = Sandbox::new();
    let handoff = read_fixture("will-0.2.json");
    let journal = read_fixture("journal-0.2.txt");
    let settings = r#""name":"web","settings":{"#;
    pmr.write_file("newer", journal.replace(settings, &format!(r#"{settings}"cpu_limit":false,"#)));
    pmr.write_file("journal", journal);

    pmr.set_env("PMR_KEEPER", &handoff);
    let stderr = pmr.fails("daemon --rehearse <newer").stderr;
    assert_contains(&stderr, "does not know the setting cpu_limit of web, and would drop it");

    pmr.set_env("PMR_KEEPER", handoff.replacen('{', r#"{"cgroup":"pmr","#, 1));
    assert_contains(&pmr.fails("daemon --rehearse <journal").stderr, "does not know cgroup");
}
