//! `NOTIFY_SOCKET`, on either side of the daemon.

use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;

use crate::harness::{
    NOBODY, RunningCommand, Sandbox, WAIT_TIMEOUT, assert_contains, assert_not_contains,
    is_root_or_skip, wait_until,
};

/// Stands in for systemd.
struct Init(UnixDatagram);

impl Init {
    fn start(pmr: &Sandbox) -> (Self, RunningCommand) {
        let socket = UnixDatagram::bind(pmr.folder().join("init.sock")).unwrap();
        socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let line = "NOTIFY_SOCKET=$PWD/init.sock WATCHDOG_USEC=150000 exec pmr daemon --restore";
        (Self(socket), pmr.spawn_shell(line))
    }

    fn next(&self) -> String {
        let mut buffer = [0; 256];
        let length = self.0.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    }

    fn next_news(&self) -> String {
        std::iter::repeat_with(|| self.next()).take(1000).find(|word| word != "WATCHDOG=1").unwrap()
    }
}

#[test]
fn the_keeper_is_ready_once_the_saved_apps_have_started_and_feeds_the_watchdog() {
    let pmr = Sandbox::new();
    pmr.sh("touch release && pmr start sd-notify.py --wait-ready && pmr kill && rm release");
    let (init, keeper) = Init::start(&pmr);
    keeper.wait_for("ready");
    (0..5).for_each(|_| assert_eq!(init.next(), "WATCHDOG=1"));
    pmr.kill_daemon();
    assert_eq!(pmr.statuses(), ["launching"]);
    pmr.sh("touch release");
    assert_eq!(init.next_news(), "READY=1");
    assert_eq!(pmr.statuses(), ["online"]);

    pmr.ok("update");
    assert_eq!(init.next_news(), "READY=1");
    assert_eq!(init.next(), "WATCHDOG=1");
    keeper.process().signal(Signal::SIGTERM);
    assert_eq!(init.next_news(), "STOPPING=1");
    keeper.succeeds();
}

#[test]
fn beside_a_daemon_that_was_started_by_hand_it_says_what_to_do() {
    let pmr = Sandbox::new().with_daemon();
    let refusal = pmr.spawn("daemon --restore").exits_with(78).stderr;
    assert_contains(&refusal, "`pmr kill`");
}

#[test]
fn the_daemons_own_socket_reaches_no_child() {
    let pmr = Sandbox::new();
    pmr.write_script("sink", "env >\"$0.env\"; exec cat");
    pmr.write_config(&format!("transports = ['command:{}']", pmr.absolute_path("sink")));
    let (init, _keeper) = Init::start(&pmr);
    assert_eq!(init.next_news(), "READY=1");
    pmr.sh("pmr update && NOTIFY_SOCKET=$PWD/init.sock pmr start idle.sh --settle-time 0");
    pmr.slot().assert_env(&["NOTIFY_SOCKET", "WATCHDOG_USEC", "PMR_KEEPER"]);
    wait_until("the transport has started", || pmr.read("sink.env").contains("PATH="));
    ["NOTIFY_SOCKET", "WATCHDOG", "PMR_KEEPER"]
        .iter()
        .for_each(|name| assert_not_contains(&pmr.read("sink.env"), name));
}

#[test]
fn an_app_in_any_language_can_say_that_it_is_ready() {
    let pmr = Sandbox::unprivileged();
    let start = pmr.spawn("start sd-notify.py --wait-ready");
    let socket = pmr.wait_for_log("sd-notify-out.log", "\n");
    assert_eq!(pmr.statuses(), ["launching"]);
    pmr.sh("touch release");
    start.succeeds();
    pmr.ok("delete all");
    wait_until("its socket is gone", || !std::path::Path::new(socket.trim()).exists());
}

#[test]
fn so_can_one_that_runs_as_another_user_and_nobody_else_for_it() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new();
    let start = pmr.spawn(&format!("start sd-notify.py --wait-ready --uid {NOBODY}"));
    let name = pmr.wait_for_log("sd-notify-out.log", "\n");
    let as_a_stranger =
        format!("NOTIFY_SOCKET={} setpriv --reuid 12345 python3 sd-notify.py", name.trim());
    // The socket holds only so many, so the first has been judged before the last is sent.
    pmr.sh(&format!(
        "{as_a_stranger} READY=1 && for n in $(seq 12); do {as_a_stranger} STATUS=; done"
    ));
    assert_eq!(pmr.statuses(), ["launching"]);
    pmr.sh("touch release");
    start.succeeds();
}
