//! Memory limits, CPU measurement and cron schedules.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use nix::sys::signal::Signal;
use pmr_core::protocol::client::DaemonClient;
use pmr_core::protocol::{Frame, Request};
use pmr_core::store::home::Home;

use crate::harness::{LoadGenerator, Sandbox, assert_contains, wait_until};

#[test]
fn a_leaking_worker_is_replaced_from_the_serving_release_without_a_failed_request() {
    let pmr = Sandbox::new();
    pmr.sh("mkdir one && cp *.js one && ln -s one current");
    pmr.start_server("fails-on-demand.js --cwd current -i 2 --max-memory-restart 200M");
    let before = pmr.slots();
    let load = LoadGenerator::start(pmr.address).with_keep_alive();

    pmr.sh("mkdir two && ln -sfn two current");

    // `SIGHUP` makes the worker start leaking memory.
    before[0].process.signal(Signal::SIGHUP);
    wait_until("it is gone", || before[0].process.is_gone());
    load.assert_none_failed();

    let after = pmr.slots();
    assert_eq!(
        (&after[0].last_exit()["reason"], after[1].process),
        (&"memory".into(), before[1].process)
    );
    assert!(after[0].process.cwd().unwrap().ends_with("one"));
}

#[test]
fn cpu_use_includes_children_that_have_exited() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "app.sh",
        "while :; do sh -c 'n=0; while [ $n -lt 5000 ]; do n=$((n+1)); done'; done",
    );
    pmr.ok("start app.sh");
    wait_until("it shows as busy", || pmr.slot().json["monit"]["cpu"].as_f64().unwrap() > 10.0);
}

/// Returns the time of each app's next scheduled run, in milliseconds since the epoch.
fn next_runs(pmr: &Sandbox) -> Vec<Option<u64>> {
    let mut client = DaemonClient::connect(&Home::at(&pmr.home()).unwrap()).unwrap().unwrap();
    let request = r#"{"list": {"targets": [], "with_env": false, "with_usage": false}}"#;
    client.send(&serde_json::from_str::<Request>(request).unwrap()).unwrap();
    let Some(Frame::Apps(apps)) = client.receive().unwrap() else { panic!("no list") };
    apps.iter().map(|app| app.next_run_at).collect()
}

#[test]
fn a_schedule_uses_its_own_time_zone_or_else_the_apps_and_reports_its_next_run() {
    let pmr = Sandbox::new();
    pmr.sh("TZ=Asia/Kolkata pmr start idle.sh --name a --settle-time 0 --cron '0 3 1 1 *'");
    pmr.sh("TZ=Asia/Kolkata pmr start idle.sh --name b --settle-time 0 --cron '7 0 3 1 1 * America/Lima'");

    let format_utc = |millis: Option<u64>| {
        let time = Timestamp::from_millisecond(millis.unwrap() as i64).unwrap();
        time.to_zoned_datetime(TimeZone::UTC).strftime("%m-%d %T").to_string()
    };
    let times: Vec<String> = next_runs(&pmr).into_iter().map(format_utc).collect();
    assert_eq!(times, ["12-31 21:30:00", "01-01 08:00:07"]);

    pmr.ok("stop a");
    assert_eq!(next_runs(&pmr)[0], None);
    assert_contains(
        &pmr.fails("start idle.sh --cron '0 3 * * * Mars/Olympus'").stderr,
        "time zone",
    );
}

#[test]
fn a_scheduled_run_that_is_due_between_two_daemons_still_happens() {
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
