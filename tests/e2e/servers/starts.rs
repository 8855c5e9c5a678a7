//! `pmr start` waits for servers that take long to load, and fails if they do.

use super::clients::Endpoint;
use super::installed::sandbox_with;
use crate::harness::{assert_contains, assert_has_line};

const NEXT: &str = "npm --name next -- start";

#[test]
#[ignore = "second tier"]
fn next_and_tomcat_answer_as_soon_as_start_returns() {
    for mode in ["-x", "--cluster"] {
        for (server, args) in [("next", NEXT), ("tomcat", "bin/catalina.sh -- run")] {
            let pmr = sandbox_with(server);
            pmr.sh(&format!(
                "cd server && CATALINA_OPTS=-Dport=$PORT exec pmr start {mode} {args}"
            ));
            let response = Endpoint::Tcp(pmr.address).get();
            assert!(response.is_ok(), "{server} {mode}: {response:?}");
        }
    }
}

#[test]
#[ignore = "second tier"]
fn next_without_a_build_fails_the_start_and_is_listed_as_a_crash_loop() {
    for mode in ["-x", "--cluster"] {
        let pmr = sandbox_with("next");
        pmr.sh("rm -r server/.next");
        let stderr = pmr.fails(&format!("start --cwd server {mode} {NEXT}")).stderr;
        assert_contains(&stderr, "Could not find a production build");

        pmr.wait_for_slot("it is in a crash loop", |slot| slot.pmr("crash_loop") == true);
        assert_has_line(&pmr.ok("list").stdout, &["next", "crash loop"]);
    }
}
