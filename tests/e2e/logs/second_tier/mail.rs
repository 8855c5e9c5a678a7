//! The mail transport, tested against aiosmtpd. The first digest takes 10 s to arrive, so each test
//! checks several things at once.

use serde_json::{Value, json};

use super::sandbox_with_private_ca;
use crate::harness::{Sandbox, assert_contains, field_values};
use crate::logs::{HOSTILE_LINES, hostile_text};

/// The password has characters that are special in a URL.
const PASSWORD: &str = "hunter2 @/:#?&%41";

/// Returns a sandbox with `$SMTP_PASSWORD` set, and the URL option that trusts the test's CA.
fn sandbox_with_password() -> (Sandbox, String) {
    let (mut pmr, ca) = sandbox_with_private_ca();
    pmr.set_env("SMTP_PASSWORD", PASSWORD);
    (pmr, ca)
}

/// `prefix` is the part of the URL before the host: the scheme and any login.
fn transport_flag(prefix: &str, port: u16, options: &str) -> String {
    format!(" --transport '{prefix}127.0.0.1:{port}?to=ops@example.org&{options}'")
}

/// Returns numbered lines that are easy to find among the other words of a mail.
fn mail_lines(first: u32, last: u32) -> String {
    (first..=last).map(|number| format!("line-{number}-\n")).collect()
}

fn body(mail: &Value) -> &str {
    mail["body"].as_str().unwrap()
}

#[test]
#[ignore = "second tier"]
fn a_digest_arrives_intact_over_each_kind_of_connection() {
    let (pmr, ca) = sandbox_with_password();
    let servers = ["starttls", "tls", "plain"].map(|mode| pmr.mail_server(mode));
    let options = "to=dev@example.org&from=pmr@example.org&level=error";
    let flags = [
        transport_flag(
            "smtp://alerts:${SMTP_PASSWORD}@",
            servers[0].port,
            &format!("{options}&{ca}"),
        ),
        transport_flag(
            "smtps://alerts:${SMTP_PASSWORD}@",
            servers[1].port,
            &format!("{options}&{ca}"),
        ),
        transport_flag("smtp://", servers[2].port, &format!("{options}&tls=none")),
    ];
    let app = pmr.start_scripted("app", &flags.concat());
    // The first and the last line are the likeliest to end up in the subject.
    app.eprint(format!("{}\n{}{}\n", HOSTILE_LINES[5], hostile_text(), HOSTILE_LINES[5]));
    app.exit(7);

    for (server, is_secure) in servers.iter().zip([true, true, false]) {
        let [mail] = server.wait_for("last hostile").try_into().unwrap();
        assert_eq!([&mail["encrypted"], &mail["logged_in"]], [is_secure; 2]);
        assert_eq!(mail["from"], "pmr@example.org");
        assert_eq!(mail["to"], json!(["ops@example.org", "dev@example.org"]));
        assert!(mail["headers"]["bcc"].is_null() && mail["headers"]["date"].is_string(), "{mail}");
        assert_contains(mail["headers"]["subject"].as_str().unwrap(), "app");
        assert_contains(body(&mail), "code 7");
        for line in HOSTILE_LINES.iter().filter(|line| !line.contains(char::is_control)) {
            assert_contains(body(&mail), line);
        }
    }
    pmr.assert_never_shown("hunter2");
}

#[test]
#[ignore = "second tier"]
fn nothing_is_lost_when_the_server_restarts() {
    let (pmr, ca) = sandbox_with_password();
    let mut server = pmr.mail_server("starttls");
    let options = format!("only=output&every=1s&{ca}");
    let app = pmr.start_scripted(
        "app",
        &transport_flag("smtp://alerts:${SMTP_PASSWORD}@", server.port, &options),
    );
    app.print(mail_lines(1, 100));
    pmr.wait_for_sent(0, 100);

    server.stop();
    app.print(mail_lines(101, 200));
    assert_eq!(pmr.wait_for_transport_error(0)["queued"], 100);
    server.start();
    assert_eq!(pmr.wait_for_sent(0, 200)["dropped"], 0);

    let mails = server.received();
    assert_eq!(mails.len(), 2);
    let bodies = field_values(&mails, "body").concat();
    let found: Vec<&str> =
        bodies.split_whitespace().filter(|word| word.starts_with("line-")).collect();
    assert_eq!(found, mail_lines(1, 200).lines().collect::<Vec<_>>());
}

#[test]
#[ignore = "second tier"]
fn a_flood_becomes_one_bounded_digest_with_the_alert_first() {
    let (pmr, _) = sandbox_with_password();
    let server = pmr.mail_server("plain");
    let app =
        pmr.start_scripted("app", &transport_flag("smtp://", server.port, "level=error&tls=none"));
    app.run("seq -f line-%0199.0f 5000 >&2");
    app.exit(7);

    let [mail] = server.wait_for("code 7").try_into().unwrap();
    assert!(body(&mail).len() < 300 << 10, "{} bytes", body(&mail).len());
    assert!(body(&mail).find("code 7") < body(&mail).find("line-"));
    let report = pmr.wait_for_transport(0, "accounts for the rest", |report| {
        report["sent"].as_u64().unwrap() + report["dropped"].as_u64().unwrap() >= 5001
    });
    assert!(report["dropped"].as_u64().unwrap() > 3000, "{report}");

    // The next digest is not due for five minutes, but the daemon must send it before it exits.
    app.eprint("straggler\n");
    pmr.wait_for_transport(0, "holds it", |report| report["queued"] != 0);
    assert_eq!(server.received().len(), 1);
    pmr.ok("kill");
    assert_eq!(server.wait_for("straggler").len(), 2);
}

#[test]
#[ignore = "second tier"]
fn nothing_is_sent_without_starttls_a_trusted_certificate_and_the_right_password() {
    let (pmr, ca) = sandbox_with_password();
    let plain = pmr.mail_server("plain");
    let secure = pmr.mail_server("starttls");
    let flags = [
        transport_flag("smtp://alerts:${SMTP_PASSWORD}@", plain.port, &ca),
        transport_flag("smtp://alerts:${SMTP_PASSWORD}@", secure.port, "level=info"),
        transport_flag("smtp://alerts:hunter2-wrong@", secure.port, &ca),
    ];
    pmr.start_scripted("app", &flags.concat()).print("private\n");

    for (index, cause) in ["STARTTLS", "certificate", "535"].into_iter().enumerate() {
        let report = pmr.wait_for_transport_error(index);
        assert_contains(report["fault"].as_str().unwrap(), cause);
        assert_eq!(report["sent"], 0);
        // Only the wrong password is a permanent error.
        assert_eq!(report["dropped"] != 0, cause == "535", "{report}");
    }
    assert!(plain.received().is_empty() && secure.received().is_empty());
    pmr.assert_never_shown("hunter2");
}
