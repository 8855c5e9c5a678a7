//! The HTTP transport over TLS, with certificates from `openssl`.

use super::sandbox_with_private_ca;
use crate::harness::{assert_contains, assert_same_bytes, field_values, numbered_lines};
use crate::logs::proxy::{proxy_url, start_app_with};
use crate::logs::{assert_hostile_intact, hostile_text};

#[test]
#[ignore = "second tier"]
fn nothing_is_lost_when_the_server_restarts() {
    let (pmr, ca) = sandbox_with_private_ca();
    let mut hook = pmr.web_hook("tls");
    let url = format!("https://me:hunter2@127.0.0.1:{}/?only=output&{ca}", hook.port);
    let app = pmr.start_scripted("app", &format!("--transport '{url}'"));
    app.print(numbered_lines(1..=100));
    pmr.wait_for_sent(0, 100);

    hook.stop();
    app.print(numbered_lines(101..=200));
    pmr.wait_for_transport_error(0);
    pmr.assert_never_shown("hunter2");
    hook.start();
    app.print(hostile_text());
    assert_eq!(pmr.wait_for_sent(0, 212)["dropped"], 0);

    let records = hook.records();
    let messages = field_values(&records, "message");
    assert_same_bytes(messages[..200].join("\n") + "\n", numbered_lines(1..=200));
    assert_hostile_intact(&messages[200..]);
}

#[test]
#[ignore = "second tier"]
fn a_server_with_an_unknown_ca_or_the_wrong_name_gets_nothing() {
    let (pmr, ca) = sandbox_with_private_ca();
    let hook = pmr.web_hook("tls");
    let port = hook.port;
    let flags = format!(
        "--transport https://127.0.0.1:{port}/ --transport 'https://localhost:{port}/?{ca}'"
    );
    pmr.start_scripted("app", &flags).print("private\n");

    for index in 0..2 {
        assert_contains(
            pmr.wait_for_transport_error(index)["fault"].as_str().unwrap(),
            "certificate",
        );
    }
    assert!(hook.received().is_empty());
}

#[test]
#[ignore = "second tier"]
fn a_proxy_carries_a_tunnel_and_sees_only_the_host() {
    let (pmr, ca) = sandbox_with_private_ca();
    let (proxy, hook) = (pmr.http_proxy(), pmr.web_hook("tls"));
    let variables = format!("https_proxy={}", proxy_url(&proxy, "hunter2%40proxy"));
    start_app_with(&pmr, &variables, &[format!("https://0.0.0.0:{}/?only=output&{ca}", hook.port)]);

    pmr.wait_for_sent(0, 1);
    let expected = format!("CONNECT 0.0.0.0:{} HTTP/1.1", hook.port);
    assert_eq!(field_values(&proxy.received(), "body"), [expected]);
    assert!(hook.received()[0]["headers"]["proxy-authorization"].is_null());
    pmr.assert_never_shown("hunter2");
}
