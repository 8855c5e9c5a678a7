//! How the mail transport treats each class of reply, and a server that is slow or silent.

use serde_json::Value;

use crate::harness::{
    LogReceiver, Sandbox, ScriptedApp, assert_contains, field_values, wait_until,
};

/// Starts a scripted app that mails its output to two recipients.
fn start_app(pmr: &Sandbox, server: &LogReceiver) -> ScriptedApp {
    let options = "to=ops@example.org,dev@example.org&tls=none&only=output&every=100ms";
    let url = format!("smtp://me:hunter2@127.0.0.1:{}?{options}", server.port);
    pmr.start_scripted("app", &format!("--transport '{url}'"))
}

/// Counts the commands that begin with `prefix`. The end of a mail is the command `.`.
fn count_commands(server: &LogReceiver, prefix: &str) -> usize {
    let received = server.received();
    field_values(&received, "command").iter().filter(|command| command.starts_with(prefix)).count()
}

fn error_of(report: &Value) -> &str {
    report["fault"].as_str().unwrap()
}

#[test]
fn a_permanent_error_is_reported_and_not_retried() {
    let pmr = Sandbox::new();
    let server = pmr.scripted_mail_server();
    let app = start_app(&pmr, &server);

    let refusals = [("AUTH", 535), ("MAIL", 553), ("RCPT", 550), ("DATA", 554), (".", 554)];
    for (index, (command, code)) in refusals.into_iter().enumerate() {
        server.set_status(&format!("{command} {code}"));
        app.print("refused\n");
        let report = pmr.wait_for_transport(0, "has dropped it", |it| it["dropped"] == index + 1);
        assert_eq!(report["queued"], 0);
        assert_contains(error_of(&report), &format!("({code})"));
    }
    assert_contains(&pmr.ok("describe app").stdout, "554");
    assert_contains(&pmr.daemon_log(), "535");

    server.set_status("none");
    app.print("accepted\n");
    pmr.wait_for_sent(0, 1);
    assert_eq!(count_commands(&server, "EHLO"), refusals.len() + 1);
    pmr.assert_never_shown("hunter2");
}

#[test]
fn a_temporary_error_is_retried() {
    let pmr = Sandbox::new();
    let server = pmr.scripted_mail_server();
    server.set_status("AUTH 454");
    start_app(&pmr, &server).print("line\n");

    for (command, code) in [("AUTH", "454"), ("RCPT", "450"), (".", "451")] {
        server.set_status(&format!("{command} {code}"));
        let has_code = |report: &Value| report["fault"].to_string().contains(code);
        assert_eq!(pmr.wait_for_transport(0, "names the code", has_code)["queued"], 1);
    }
    server.set_status("none");
    assert_eq!(pmr.wait_for_sent(0, 1)["dropped"], 0);
}

#[test]
fn a_refused_recipient_is_reported_and_the_others_get_the_mail() {
    let pmr = Sandbox::new();
    let server = pmr.scripted_mail_server();
    server.set_status("RCPT:ops 550");
    start_app(&pmr, &server).print("line\n");

    let report = pmr.wait_for_transport_error(0);
    assert_contains(error_of(&report), "not sent to ops@example.org");
    assert!(report["sent"] == 1 && count_commands(&server, ".") == 1, "{report}");
}

#[test]
fn a_server_that_never_confirms_gets_two_copies_at_most() {
    let pmr = Sandbox::new();
    let server = pmr.scripted_mail_server();
    server.set_status(". close");
    start_app(&pmr, &server).print("line\n");

    let report = pmr.wait_for_transport(0, "has given up", |report| report["dropped"] == 1);
    assert_contains(error_of(&report), "never confirmed");
    assert_eq!(count_commands(&server, "."), 2);
}

#[test]
fn an_update_and_a_shutdown_do_not_wait_for_a_silent_server() {
    let pmr = Sandbox::new();
    let server = pmr.scripted_mail_server();
    server.set_status(". hang");
    start_app(&pmr, &server).print("line\n");
    server.wait_for("line");

    pmr.ok("update");
    wait_until("the next daemon sends the mail", || count_commands(&server, ".") == 2);
    pmr.ok("kill");
}

#[test]
#[ignore = "second tier"]
fn a_server_that_takes_17_seconds_to_accept_gets_one_copy() {
    let pmr = Sandbox::new();
    let server = pmr.scripted_mail_server();
    server.set_status(". sleep 17");
    start_app(&pmr, &server).print("line\n");

    pmr.wait_for_sent(0, 1);
    assert_eq!(count_commands(&server, "."), 1);
}
