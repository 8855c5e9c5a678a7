//! A transport's credentials reach its receiver, and appear nowhere else.

use crate::harness::{Sandbox, assert_contains, free_port, ipv4};

/// Returns one URL for each place in which a service may expect a secret.
fn urls_with_secret(secret: &str, port: u16) -> [String; 5] {
    let address = ipv4(port);
    [
        format!("http://me:{secret}@{address}/"),
        format!("http://{address}/hooks/{secret}"),
        format!("http://{address}/?token={secret}"),
        format!("http://{address}/?header=Authorization:%20Bearer%20{secret}"),
        format!("http://{address}/?template={secret}%20{{{{message}}}}"),
    ]
}

fn transport_flags(urls: &[String]) -> String {
    urls.iter().map(|url| format!(" --transport '{url}'")).collect()
}

#[test]
fn a_secret_in_a_url_is_not_shown_even_when_sending_fails() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    hook.set_status("401");
    let mut urls = [hook.port, free_port()].map(|port| urls_with_secret("hunter2", port)).concat();
    urls.push("command:false --token hunter2".to_owned());
    urls.push(format!("smtp://me:hunter2@{}?to=ops@example.org", pmr.address));
    let started = pmr.ok(&format!("start idle.sh --settle-time 0 {}", transport_flags(&urls)));
    assert!(!format!("{started:?}").contains("hunter2"), "{started:?}");

    for index in 0..10 {
        assert_contains(
            pmr.wait_for_transport_error(index)["name"].as_str().unwrap(),
            "http://127.0.0.1",
        );
    }
    pmr.assert_never_shown("hunter2");
}

#[test]
fn a_secret_from_the_environment_is_sent_and_masked() {
    let mut pmr = Sandbox::new();
    pmr.set_env("DAEMONS", "hunter2-daemon");
    let port = free_port();
    pmr.set_env("WHOLE_URL", format!("http://127.0.0.1:{port}/hunter2-url"));
    pmr.write_config(&format!(
        "transports = ['${{WHOLE_URL}}', 'http://127.0.0.1:{port}/${{DAEMONS}}']"
    ));

    let mut pmr = pmr.with_daemon();
    pmr.set_env("TOKEN", "hunter2app");
    let hook = pmr.web_hook("");
    pmr.start_scripted("app", &transport_flags(&urls_with_secret("${TOKEN}", hook.port)))
        .print("line\n");

    for index in 0..5 {
        pmr.wait_for_transport(index, "has sent", |report| report["sent"] != 0);
    }

    let received = format!("{:?}", hook.received());
    for place in
        ["bWU6aHVudGVyMmFwcA==", "/hooks/hunter2app", "?token=hunter2app", "Bearer hunter2app"]
    {
        assert_contains(&received, place);
    }

    pmr.wait_for_transport_error(5);
    pmr.wait_for_transport_error(6);
    assert_eq!(pmr.slot().process.env()["TOKEN"], "hunter2app");
    pmr.assert_never_shown("hunter2");
}

#[test]
fn the_error_for_an_invalid_transport_does_not_quote_its_secret() {
    let mut pmr = Sandbox::new();
    pmr.set_env("TOKEN", "hunter2");
    let pmr = pmr.with_daemon();
    let address = pmr.address;
    for url in [
        "hunter2".to_owned(),
        "${TOKEN}".to_owned(),
        format!("me:hunter2@{address}"),
        format!("pigeon://me:hunter2@{address}"),
        "http://me:hunter2@127.0.0.1:99999/".to_owned(),
        format!("http://me:hunter2@{address}/?level=loud"),
        format!("http://{address}/?header=hunter2"),
        format!("http://{address}/?level=${{TOKEN}}"),
        format!("smtp://me:hunter2@{address}"),
        "command:tee 'hunter2".to_owned(),
    ] {
        let by_flag =
            pmr.fails(&format!("start idle.sh --transport {}", shlex::try_quote(&url).unwrap()));
        pmr.write_config(&format!("transports = [\"{url}\"]"));
        for output in [by_flag, pmr.fails("reloadLogs")] {
            assert!(!format!("{output:?}").contains("hunter2"), "{url}: {output:?}");
        }
        pmr.write_config("");
    }
    assert!(!pmr.daemon_log().contains("hunter2"));
}
