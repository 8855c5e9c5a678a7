//! What earlier releases have stored, in `tests/fixtures`. Every later release must load it.

use std::fs;

use crate::harness::{Sandbox, assert_contains, wait_until};

fn fixture(name: &str) -> String {
    fs::read_to_string(format!("{}/../tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn store(pmr: &Sandbox, file: &str, name: &str) {
    fs::create_dir(pmr.home()).unwrap();
    fs::write(pmr.home().join(file), fixture(name)).unwrap();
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
fn a_snapshot_of_pmr_0_1() {
    let pmr = Sandbox::new();
    store(&pmr, "snapshot.json", "snapshot-0.1.json");
    pmr.ok("resurrect");
    assert_restored(&pmr, ["online", "online", "stopped"]);
}

#[test]
fn a_live_list_of_pmr_0_2() {
    let pmr = Sandbox::new();
    store(&pmr, "state.json", "state-0.2.json");
    let _keeper = pmr.spawn("daemon --restore");
    assert_restored(&pmr, ["online", "stopped", "stopped"]);
}

#[test]
fn a_hand_over_of_pmr_0_2_and_none_from_the_future() {
    let mut pmr = Sandbox::new();
    pmr.set_env("PMR_KEEPER", fixture("will-0.2.json"));
    let journal = fixture("journal-0.2.txt");
    pmr.write_file("journal", &journal);
    assert_eq!(pmr.ok("daemon --rehearse <journal").stdout, "fit to take over\n");

    pmr.write_file("journal", journal.replacen("journal 1", "journal 2", 1));
    assert_contains(&pmr.fails("daemon --rehearse <journal").stderr, "newer pmr");
    pmr.write_file("journal", journal + "novelty 1 {}\n\n");
    assert_contains(&pmr.fails("daemon --rehearse <journal").stderr, "unknown kind");
}
