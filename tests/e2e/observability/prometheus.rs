//! Checks the metrics with the real Prometheus and the real tx2 library, which `tests/second-tier`
//! installs.

use super::{send_raw_request, start_app_with_metrics};
use crate::harness::{Sandbox, assert_contains, assert_has_line, free_port, ipv4, wait_until};

const TX2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/servers/tx2/node_modules");

#[test]
#[ignore = "second tier"]
fn promtool_accepts_the_metrics() {
    let pmr = Sandbox::new();
    let checked_page =
        || pmr.sh("pmr metrics > page && promtool check metrics < page && cat page").stdout;
    assert_contains(&checked_page(), "pmr_up 0");

    start_app_with_metrics(
        &pmr,
        "-i 2 --health-check / --cron '0 0 1 1 *' --transport file://$PWD/copy.log",
    );
    pmr.ok("restart 0");
    wait_until("every kind of metric is there", || {
        let page = checked_page();
        ["_healthy{", "_next_run_", "_exit_code{", "transport_sent", "custom_metric_info"]
            .iter()
            .all(|name| page.contains(name))
    });
}

#[test]
#[ignore = "second tier"]
fn prometheus_scrapes_what_an_app_reports_with_tx2() {
    let pmr = Sandbox::new();
    let endpoint = ipv4(free_port());
    let prometheus = ipv4(free_port());
    pmr.write_file(
        "jobs.js",
        "const tx2 = require('tx2');
        tx2.metric({ name: 'Queue depth', unit: 'jobs', val: () => 42 });
        tx2.counter('Hits').inc(3);
        setInterval(() => {}, 60_000);",
    );

    pmr.sh(&format!("NODE_PATH='{TX2}' pmr start jobs.js"));
    pmr.ok(&format!("start pmr --name metrics -- metrics --listen {endpoint}"));

    pmr.write_file(
        "prometheus.yml",
        format!("scrape_configs: [{{job_name: pmr, scrape_interval: 1s, static_configs: [{{targets: ['{endpoint}']}}]}}]"),
    );
    let _server = pmr.spawn_shell(&format!(
        "exec prometheus --config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address={prometheus}"
    ));

    let query =
        "GET /api/v1/query?query=sum(pmr_custom_metric)%2Bsum(pmr_worker_up) HTTP/1.0\r\n\r\n";
    wait_until("Prometheus has 42 + 3, and two workers", || {
        send_raw_request(prometheus, query).is_ok_and(|response| response.contains(r#","47"]"#))
    });
    assert_has_line(&pmr.ok("describe jobs").stdout, &["Queue depth", "42 jobs"]);
}
