//! The HTTP transport behind a proxy.
//!
//! A loopback host is never reached through a proxy. These tests therefore name their web hook as
//! 0.0.0.0, which leads to 127.0.0.1 too.

use crate::harness::{LogReceiver, Sandbox, assert_contains, field_values};

pub(super) fn proxy_url(proxy: &LogReceiver, password: &str) -> String {
    format!("http://me:{password}@127.0.0.1:{}", proxy.port)
}

/// Starts an app that has `variables`, and makes it print a line.
pub(super) fn start_app_with(pmr: &Sandbox, variables: &str, urls: &[String]) {
    let flags: String = urls.iter().map(|url| format!(" --transport '{url}'")).collect();
    pmr.sh(&format!("{variables} pmr start scripted.py --name app --settle-time 0 {flags}"));
    pmr.scripted_instance("app", 0).print("line\n");
}

fn hook_url(host: &str, hook: &LogReceiver) -> String {
    format!("http://{host}:{}/in?key=1&only=output", hook.port)
}

#[test]
fn an_apps_transport_uses_the_apps_proxy_except_for_loopback() {
    let pmr = Sandbox::new().with_daemon();
    let (proxy, hook) = (pmr.http_proxy(), pmr.web_hook(""));
    let variables = format!("HTTP_PROXY={}", proxy_url(&proxy, "hunter2%40proxy"));
    start_app_with(&pmr, &variables, &["0.0.0.0", "127.0.0.1"].map(|host| hook_url(host, &hook)));

    pmr.wait_for_sent(0, 1);
    pmr.wait_for_sent(1, 1);
    let expected = format!("POST http://0.0.0.0:{}/in?key=1 HTTP/1.1", hook.port);
    assert_eq!(field_values(&proxy.received(), "body"), [expected]);
    assert_eq!(field_values(&hook.records(), "message"), ["line"; 2]);
    pmr.assert_never_shown("hunter2");
}

#[test]
fn a_transport_in_the_config_uses_the_daemons_proxy() {
    let pmr = Sandbox::new();
    let (proxy, hook) = (pmr.http_proxy(), pmr.web_hook(""));
    pmr.write_config(&format!("transports = ['{}']", hook_url("0.0.0.0", &hook)));
    let url = proxy_url(&proxy, "hunter2%40proxy");
    pmr.sh(&format!("all_proxy={url} pmr start idle.sh --no-autostart"));

    start_app_with(&pmr, "", &[]);
    hook.wait_for("line");
    assert_eq!(proxy.received().len(), 1);
}

#[test]
fn a_failing_proxy_is_reported_without_its_password_and_no_proxy_avoids_it() {
    let pmr = Sandbox::new().with_daemon();
    let (proxy, hook) = (pmr.http_proxy(), pmr.web_hook(""));
    let wrong_login = proxy_url(&proxy, "hunter2-wrong");
    let urls = [hook_url("0.0.0.0", &hook)];

    for (url, cause) in [(wrong_login.replace("http", "socks5"), "ALL_PROXY"), (wrong_login, "407")]
    {
        start_app_with(&pmr, &format!("ALL_PROXY={url}"), &urls);
        let report = pmr.wait_for_transport_error(0);
        assert_contains(report["fault"].as_str().unwrap(), cause);
        assert!(report["queued"] == 1 && hook.received().is_empty(), "{report}");
        pmr.assert_never_shown("hunter2");
        pmr.ok("delete app");
    }

    let variables = format!("ALL_PROXY={} no_proxy=0.0.0.0", proxy_url(&proxy, "wrong"));
    start_app_with(&pmr, &variables, &urls);
    pmr.wait_for_sent(0, 1);
}
