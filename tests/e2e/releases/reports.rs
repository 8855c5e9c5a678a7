//! What `list`, `describe`, `doctor` and the metrics show of a probation and a rejected release.

use serde_json::{Value, json};

use crate::harness::{
    Sandbox, assert_contains, assert_has_line, assert_json_includes, assert_not_contains, http_get,
    wait_until,
};

/// For `/log`, this server writes two error-level lines and two others. It also writes an error
/// while it loads, which is before any probation.
const LOGGING_SERVER: &str = r#"
const web = require('./web.js');
console.error('loading');
web.serve((request, response) => {
  if (request.url === '/log') {
    console.log('{"level":50,"msg":"no database"}\nfine');
    console.error('WARN slow\nat main.js:1');
  }
  return web.answer(request, response);
});
"#;

fn probation(pmr: &Sandbox) -> Value {
    pmr.slots()[0].pmr("probation").clone()
}

/// Returns the findings of the `releases` check, as text.
fn doctor_findings(pmr: &Sandbox) -> String {
    pmr.sh("pmr doctor | grep -A1 ' releases '").stdout
}

#[test]
fn both_generations_are_shown_and_their_error_lines_outlast_the_daemon() {
    let pmr = Sandbox::new();
    pmr.write_file("site.js", LOGGING_SERVER);
    pmr.start_server("site.js -i 2");
    let old_workers = pmr.workers();
    http_get(pmr.address, "/log").unwrap();
    assert_eq!(probation(&pmr), Value::Null);
    pmr.ok("reload site --canary 25 --hold");

    let (mut old, mut new) = (0, 0);
    for interrupt in
        [|_: &Sandbox| {}, Sandbox::kill_daemon, |pmr: &Sandbox| drop(pmr.ok("update"))]
    {
        interrupt(&pmr);
        for _ in 0..20 {
            let is_old = old_workers.contains(&http_get(pmr.address, "/log").unwrap());
            *(if is_old { &mut old } else { &mut new }) += 2;
        }
        wait_until(&format!("{old} and {new} error lines are counted"), || {
            let report = probation(&pmr);
            report["old"]["error_lines"] == old && report["new"]["error_lines"] == new
        });
    }
    let expected = json!({"ends_at": null, "old": {"percent": 75}, "new": {"generation": 2}});
    assert_json_includes(&probation(&pmr), &expected);

    let list = pmr.ok("list").stdout;
    assert_eq!(list.lines().filter(|line| line.contains('│')).count(), 3);
    for text in [list, pmr.ok("describe 0").stdout] {
        assert_eq!(text.matches("a canary is held").count(), 1);
        assert_has_line(&text, &["1 (old)", "75%", &format!(" {old} ")]);
        assert_has_line(&text, &["2 (new)", "25%", &format!(" {new} ")]);
    }
    let metrics = pmr.ok("metrics").stdout;
    let labels = r#"{app="site",generation="2",role="new"}"#;
    assert_contains(&metrics, &format!("pmr_generation_traffic_ratio{labels} 0.25\n"));
    assert_contains(&metrics, &format!("pmr_generation_error_lines_total{labels} {new}\n"));
    assert_contains(&metrics, "pmr_app_canary_held{app=\"site\"} 1\n");
    assert_contains(&doctor_findings(&pmr), "`pmr promote site` or `pmr rollback site`");

    // The next probation counts from zero.
    pmr.ok("rollback site");
    assert_not_contains(&pmr.ok("metrics").stdout, "pmr_generation");
    pmr.ok("reload site --probation 150s --no-wait");
    wait_until("the probation begins", || !probation(&pmr).is_null());
    let expected = json!({"old": {"error_lines": 0}, "new": {"percent": 100, "error_lines": 0}});
    assert_json_includes(&probation(&pmr), &expected);
    assert_contains(&pmr.ok("list").stdout, "site: on probation, 2m left");
}

#[test]
fn a_rejected_release_on_disk_is_flagged_until_a_reload_passes() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2 --post-stop 'echo done' --hook-timeout 9s");
    let good = pmr.read("server.js");
    pmr.write_file("server.js", "throw new Error('broken')");
    pmr.fails("reload server");

    assert_eq!(pmr.slots()[0].pmr("rejected_on_disk"), 2);
    let described = pmr.ok("describe 0").stdout;
    for text in [&pmr.ok("list").stderr, &doctor_findings(&pmr), &described] {
        assert_eq!(text.matches("generation 2 was rejected").count(), 1, "{text}");
        assert_contains(text, "keep_releases");
    }
    assert_has_line(&described, &["post_stop", "echo done"]);
    assert_has_line(&described, &["hook timeout", "9s"]);
    assert_contains(&pmr.ok("metrics").stdout, "pmr_app_rejected_on_disk{app=\"server\"} 1\n");

    pmr.write_file("server.js", good);
    assert_not_contains(&pmr.ok("reload server").stderr, "rejected");
    assert!(pmr.slots()[0].pmr("rejected_on_disk").is_null());
}
