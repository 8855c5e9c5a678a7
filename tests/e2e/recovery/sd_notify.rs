//! `NOTIFY_SOCKET`: pmr notifies systemd, and apps notify pmr.

use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;

use crate::harness::{
    NOBODY, RunningCommand, Sandbox, WAIT_TIMEOUT, assert_contains, assert_not_contains,
    is_root_or_skip, wait_until,
};

/// The receiving end of `NOTIFY_SOCKET`, which systemd would own.
struct FakeSystemd(UnixDatagram);

impl FakeSystemd {
    /// Binds the socket, and starts a keeper that reports to it.
    fn start(pmr: &Sandbox) -> (Self, RunningCommand) {
        let socket = UnixDatagram::bind(pmr.folder().join("init.sock")).unwrap();
        socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let line = "NOTIFY_SOCKET=$PWD/init.sock WATCHDOG_USEC=150000 exec pmr daemon --restore";
        (Self(socket), pmr.spawn_shell(line))
    }

    fn receive(&self) -> String {
        let mut buffer = [0; 256];
        let length = self.0.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    }

    /// Returns the next message that is not a watchdog ping.
    fn receive_state(&self) -> String {
        std::iter::repeat_with(|| self.receive())
            .take(1000)
            .find(|message| message != "WATCHDOG=1")
            .unwrap()
    }
}

#[test]
fn the_keeper_reports_ready_after_the_saved_apps_start_and_pings_the_watchdog() {
    let pmr = Sandbox::new();
    pmr.sh("touch release && pmr start sd-notify.py --wait-ready && pmr kill && rm release");
    let (systemd, keeper) = FakeSystemd::start(&pmr);
    keeper.wait_for("ready");
    for _ in 0..5 {
        assert_eq!(systemd.receive(), "WATCHDOG=1");
    }

    pmr.kill_daemon();
    assert_eq!(pmr.statuses(), ["launching"]);
    pmr.sh("touch release");
    assert_eq!(systemd.receive_state(), "READY=1");
    assert_eq!(pmr.statuses(), ["online"]);

    pmr.ok("update");
    assert_eq!(systemd.receive_state(), "READY=1");
    assert_eq!(systemd.receive(), "WATCHDOG=1");

    keeper.process().signal(Signal::SIGTERM);
    assert_eq!(systemd.receive_state(), "STOPPING=1");
    keeper.succeeds();
}

#[test]
fn restore_fails_with_advice_if_a_daemon_was_started_by_hand() {
    let pmr = Sandbox::new().with_daemon();
    let stderr = pmr.spawn("daemon --restore").exits_with(78).stderr;
    assert_contains(&stderr, "`pmr kill`");
}

#[test]
fn no_child_inherits_the_daemons_notify_socket() {
    let pmr = Sandbox::new();
    pmr.write_script("sink", "env >\"$0.env\"; exec cat");
    pmr.write_config(&format!("transports = ['command:{}']", pmr.absolute_path("sink")));
    let (systemd, _keeper) = FakeSystemd::start(&pmr);
    assert_eq!(systemd.receive_state(), "READY=1");

    pmr.sh("pmr update && NOTIFY_SOCKET=$PWD/init.sock pmr start idle.sh --settle-time 0");
    pmr.slot().assert_env(&["NOTIFY_SOCKET", "WATCHDOG_USEC", "PMR_KEEPER"]);

    wait_until("the transport has started", || pmr.read("sink.env").contains("PATH="));
    for name in ["NOTIFY_SOCKET", "WATCHDOG", "PMR_KEEPER"] {
        assert_not_contains(&pmr.read("sink.env"), name);
    }
}

#[test]
fn an_app_in_any_language_can_report_ready() {
    let pmr = Sandbox::unprivileged();
    let start = pmr.spawn("start sd-notify.py --wait-ready");
    let socket_path = pmr.wait_for_log("sd-notify-out.log", "\n");
    assert_eq!(pmr.statuses(), ["launching"]);

    pmr.sh("touch release");
    start.succeeds();

    pmr.ok("delete all");
    wait_until("its socket is gone", || !std::path::Path::new(socket_path.trim()).exists());
}

#[test]
fn an_app_of_another_user_can_report_ready_and_a_third_user_cannot_report_for_it() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new();
    let start = pmr.spawn(&format!("start sd-notify.py --wait-ready --uid {NOBODY}"));
    let name = pmr.wait_for_log("sd-notify-out.log", "\n");

    let as_third_user =
        format!("NOTIFY_SOCKET={} setpriv --reuid 12345 python3 sd-notify.py", name.trim());
    // The socket's queue is short, so pmr has handled `READY=1` by the time the last of these
    // messages is sent.
    pmr.sh(&format!(
        "{as_third_user} READY=1 && for n in $(seq 12); do {as_third_user} STATUS=; done"
    ));
    assert_eq!(pmr.statuses(), ["launching"]);

    pmr.sh("touch release");
    start.succeeds();
}
