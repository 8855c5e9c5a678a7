//! A healthy app that must notice nothing while another app is stuck, and the checks of a stall.

use nix::sys::signal::Signal;

use crate::harness::{LoadGenerator, Sandbox, http_get, wait_for_value, wait_until};

/// Starts a server that prints its pid, under the name `bystander`.
pub(super) fn start_bystander(pmr: &Sandbox) {
    pmr.compile("server");
    pmr.write_script("bystander.sh", r#"echo "started $$" && exec ./server"#);
    pmr.ok("start bystander.sh --cluster -i 1 --health-check / --restart-delay 1");
}

/// Checks that the bystander respawns, reloads without a failed request, logs, and is listed.
pub(super) fn assert_bystander_is_unaffected(pmr: &Sandbox) {
    let killed = pmr.slot_of("bystander").process;
    killed.signal(Signal::SIGKILL);
    wait_until("the bystander has respawned", || {
        let slot = pmr.slot_of("bystander");
        slot.process != killed && slot.status == "online"
    });

    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload bystander");
    load.assert_none_failed();

    let slot = pmr.slot_of("bystander");
    assert_eq!(http_get(pmr.address, "/").unwrap(), slot.process);
    let log = slot.pm2_env("pm_out_log_path").as_str().unwrap();
    wait_until("it has logged", || pmr.read(log).contains(&format!("started {}", slot.process.0)));
    let pid_file = slot.pm2_env("pm_pid_path").as_str().unwrap();
    wait_until("it has a pid file", || pmr.read(pid_file) == slot.process.0.to_string());
    assert!(pmr.ok("list").stdout.contains("bystander"));
}

/// Waits until the app `stuck` is reported to wait for something whose description has `text`.
#[track_caller]
pub(super) fn wait_for_stall(pmr: &Sandbox, text: &str) -> String {
    wait_for_value(&format!("the app waits for {text}"), || {
        let slot = pmr.slots().into_iter().find(|slot| slot.name == "stuck")?;
        let stalls = slot.pmr("stalls").as_array()?.iter();
        let mut descriptions = stalls.filter_map(|stall| stall["waits_for"].as_str());
        descriptions.find(|description| description.contains(text)).map(str::to_owned)
    })
}
