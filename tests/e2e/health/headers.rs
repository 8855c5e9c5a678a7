//! The headers of an HTTP health check.

use serde_json::json;

use crate::harness::{Sandbox, assert_contains, assert_not_contains};

/// Like Django, this server answers 400 unless it is asked by its own name. It also wants a token.
const STRICT_SERVER: &str = "require('./web.js').serve((request, response) => {
  const { host, 'x-probe': token } = request.headersDistinct;
  response.statusCode = `${host} ${token}` === 'example.org hunter2' ? 200 : 400;
  response.end();
});";

fn write_process_file(pmr: &Sandbox, headers: &str) {
    pmr.write_file("strict.js", STRICT_SERVER);
    pmr.write_file(
        "pmr.toml",
        format!(
            "[[apps]]\nscript = 'strict.js'\nport = {}\n\
             health_check = {{ http = '/', headers = {{ {headers} }} }}\n",
            pmr.address.port()
        ),
    );
}

#[test]
fn a_check_sends_the_headers_of_the_flag() {
    let mut pmr = Sandbox::new();
    pmr.set_env("PROBE", "hunter2");
    pmr.write_file("strict.js", STRICT_SERVER);
    let output =
        pmr.fails("start strict.js -i 1 --health-check '{http: \"/\", grace_period: \"1s\"}'");
    assert_contains(&output.stderr, "give the check a Host header");

    let check = r#"{http: "/", headers: {host: "example.org", "X-Probe": "${PROBE}"}}"#;
    pmr.ok(&format!("restart strict --health-check '{check}'"));
    pmr.assert_never_shown("hunter2");

    pmr.kill_daemon();
    pmr.ok("reload");
}

#[test]
fn a_secret_header_in_a_file_is_sent_and_never_shown() {
    let pmr = Sandbox::new();
    write_process_file(&pmr, "Host = 'example.org', X-Probe = 'hunter2'");
    pmr.ok("start pmr.toml");
    pmr.assert_never_shown("hunter2");
    assert_contains(&pmr.ok("describe strict").stdout, "headers: Host, X-Probe");

    write_process_file(&pmr, "Host = 'example.org', X-Probe = 'hunter3'");
    let shown = pmr.sh("pmr check pmr.toml && pmr check pmr.toml --json").stdout;
    assert_contains(&shown, "example.org");
    assert_not_contains(&shown, "hunter");
    assert_contains(&pmr.ok("check pmr.toml --reveal").stdout, "hunter3");

    let exported = pmr.ok("export kubernetes pmr.toml --image app");
    assert_not_contains(&exported.stdout, "hunter");
    assert_contains(&exported.stderr, "all of --health-check");
}

#[test]
fn the_kubelet_sends_the_headers_that_are_not_secret() {
    let pmr = Sandbox::new();
    write_process_file(&pmr, "Host = 'example.org'");
    let manifests = pmr.ok("export kubernetes pmr.toml --image app").stdout;
    for part in ["httpHeaders", "example.org"] {
        assert_contains(&manifests, part);
    }
    assert_not_contains(&manifests, "--health-check");
}

#[test]
fn an_invalid_header_is_refused_without_showing_it() {
    let mut pmr = Sandbox::new();
    pmr.set_env("PROBE", "hunter2\r\nX-Other: 1");
    let with_token = |value| json!({"http": "/", "headers": {"Token": value}}).to_string();
    for (check, expected) in [
        (with_token("hunter2\nX-Other: 1"), "Token has a line break"),
        (with_token("${PROBE}"), "Token has a line break"),
        (with_token("hunter2${MISSING}"), "MISSING is not set"),
        ("{headers: {Token: hunter2}}".to_owned(), "this table is not valid"),
    ] {
        let error = pmr.fails(&format!("start server.js --health-check '{check}'")).stderr;
        assert_contains(&error, expected);
        assert_not_contains(&error, "hunter2");
    }
}
