//! Memory, CPU and schedules.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use nix::sys::signal::Signal;
use pmr_core::protocol::client::DaemonClient;
use pmr_core::protocol::{Frame, Request};
use pmr_core::store::home::Home;

use crate::harness::{LoadGenerator, Sandbox, assert_contains, wait_until};

#[test]
fn a_leak_is_replaced_without_a_failed_request_and_deploys_nothing() {
    let pmr = Sandbox::new();
    pmr.sh("mkdir one && cp *.js one && ln -s one current");
    pmr.start_server("fails-on-demand.js --cwd current -i 2 --max-memory-restart 200M");
    let (slots, load) = (pmr.slots(), LoadGenerator::start(pmr.address).with_keep_alive());
    pmr.sh("mkdir two && ln -sfn two current");
    slots[0].process.signal(Signal::SIGHUP);
    wait_until("it is gone", || slots[0].process.is_gone());
    load.assert_none_failed();

    let now = pmr.slots();
    assert_eq!(
        (&now[0].last_exit()["reason"], now[1].process),
        (&"memory".into(), slots[1].process)
    );
    assert!(now[0].process.cwd().unwrap().ends_with("one"));
}

#[test]
fn cpu_counts_children_that_have_come_and_gone() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "app.sh",
        "while :; do sh -c 'n=0; while [ $n -lt 5000 ]; do n=$((n+1)); done'; done",
    );
    pmr.ok("start app.sh");
    wait_until("it shows as busy", || pmr.slot().json["monit"]["cpu"].as_f64().unwrap() > 10.0);
}

fn next_runs(pmr: &Sandbox) -> Vec<Option<u64>> {
    let mut client = DaemonClient::connect(&Home::at(&pmr.home()).unwrap()).unwrap().unwrap();
    let list = r#"{"list": {"targets": [], "with_env": false, "with_usage": false}}"#;
    client.send(&serde_json::from_str::<Request>(list).unwrap()).unwrap();
    let Some(Frame::Apps(apps)) = client.receive().unwrap() else { panic!("no list") };
    apps.iter().map(|app| app.next_run_at).collect()
}

#[test]
fn a_schedule_has_its_own_zone_or_else_the_apps_and_shows_its_next_run() {
    let pmr = Sandbox::new();
    pmr.sh("TZ=Asia/Kolkata pmr start idle.sh --name a --settle-time 0 --cron '0 3 1 1 *'");
    pmr.sh("TZ=Asia/Kolkata pmr start idle.sh --name b --settle-time 0 --cron '7 0 3 1 1 * America/Lima'");
    let shown = |millis: Option<u64>| {
        Timestamp::from_millisecond(millis.unwrap() as i64)
            .unwrap()
            .to_zoned_datetime(TimeZone::UTC)
            .strftime("%m-%d %T")
            .to_string()
    };
    assert_eq!(
        Vec::from_iter(next_runs(&pmr).into_iter().map(shown)),
        ["12-31 21:30:00", "01-01 08:00:07"]
    );
    pmr.ok("stop a");
    assert_eq!(next_runs(&pmr)[0], None);
    assert_contains(
        &pmr.fails("start idle.sh --cron '0 3 * * * Mars/Olympus'").stderr,
        "time zone",
    );
}

#[test]
fn a_run_that_falls_between_two_daemons_is_made_up_for() {
    let pmr = Sandbox::new().with_daemon();
    let due = Timestamp::from_second(Timestamp::now().as_second() + 3).unwrap();
    let pattern = due.strftime("%S %M %H * * * UTC");
    pmr.ok(&format!(
        "start 'echo ran' --name job --no-autostart --no-autorestart --cron '{pattern}'"
    ));
    pmr.while_daemon_is_down(|| {
        wait_until("the moment has passed", || Timestamp::now().as_second() > due.as_second())
    });
    pmr.wait_for_exact_log("job-out.log", "ran\n");
}
