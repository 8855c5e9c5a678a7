//! `pmr metrics`, both printed and served over HTTP.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{send_raw_request, start_app_with_metrics};
use crate::harness::{
    RunningCommand, Sandbox, WAIT_TIMEOUT, assert_contains, assert_not_contains, free_port, ipv4,
    wait_until,
};

const SCRAPE_REQUEST: &str = "GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n";

/// Starts `pmr metrics --listen` on a port that the kernel chooses, and returns its address too.
fn start_endpoint(pmr: &Sandbox) -> (RunningCommand, SocketAddr) {
    let server = pmr.spawn("metrics --listen 0");
    let stdout = server.wait_for("/metrics\n");
    let address: SocketAddr = stdout.split('/').nth(2).unwrap().parse().unwrap();
    assert!(address.ip().is_loopback());
    (server, address)
}

#[test]
fn metrics_include_the_state_of_workers_and_their_custom_metrics() {
    let pmr = Sandbox::new();
    assert!(pmr.ok("metrics").stdout.ends_with("\npmr_up 0\n"));

    start_app_with_metrics(&pmr, "-i 2 --name web");
    pmr.ok("stop 1");
    let text = pmr.ok("metrics").stdout;
    for line in [
        "pmr_up 1",
        r#"pmr_app_instances{app="web"} 2"#,
        r#"pmr_worker_up{app="web",id="0"} 1"#,
        r#"pmr_worker_up{app="web",id="1"} 0"#,
        r#"pmr_worker_status{app="web",id="1",status="stopped"} 1"#,
        r#"pmr_worker_connections{app="web",id="0"} 0"#,
        r#"pmr_custom_metric{app="web",id="0",name="Queue depth",unit="jobs"} 7"#,
        r#"pmr_custom_metric{app="web",id="0",name="a \"quoted\\ name\"} ü"} 1.5"#,
        r#"pmr_custom_metric{app="web",id="0",name="Leader"} 1"#,
        r#"pmr_custom_metric_info{app="web",id="0",name="Mood",value="said \"fine\""} 1"#,
    ] {
        assert_contains(&text, &format!("\n{line}\n"));
    }
    assert_not_contains(&text, r#"pmr_worker_memory_bytes{app="web",id="1"}"#);
}

#[test]
fn the_endpoint_serves_one_page_and_starts_no_daemon() {
    let pmr = Sandbox::new();
    let (_server, address) = start_endpoint(&pmr);
    assert!(send_raw_request(address, SCRAPE_REQUEST).unwrap().ends_with("\npmr_up 0\n"));

    let oversized = format!("GET /metrics HTTP/1.1\r\nCookie: {}", "x".repeat(20_000));
    for (request, status, ending) in [
        ("HEAD /metrics?a=b HTTP/1.0\r\n\r\n", "200", "\r\n\r\n"),
        ("GET / HTTP/1.1\r\n\r\n", "404", "Not Found\n"),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405", "Not Allowed\n"),
        ("\x16\x03\x01\r\n\r\n", "400", "Bad Request\n"),
        (&oversized, "431", "Too Large\n"),
    ] {
        let response = send_raw_request(address, request).unwrap();
        let status_line = format!("HTTP/1.1 {status}");
        assert!(response.starts_with(&status_line) && response.ends_with(ending), "{response}");
    }

    assert!(!pmr.home().exists());
    assert_contains(&pmr.fails(&format!("metrics --listen {address}")).stderr, "already in use");
    assert_contains(&pmr.fails("metrics --listen everywhere").stderr, "expected a port");
}

#[test]
fn clients_that_never_finish_their_request_are_disconnected() {
    let pmr = Sandbox::new();
    let (_server, address) = start_endpoint(&pmr);
    let mut idle_clients: Vec<_> = (0..20).map(|_| TcpStream::connect(address).unwrap()).collect();
    idle_clients[0].write_all(b"GET /met").unwrap();
    assert_contains(&send_raw_request(address, SCRAPE_REQUEST).unwrap(), "pmr_up 0");

    idle_clients[0].set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    assert_eq!(idle_clients[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn the_endpoint_runs_as_an_app_and_is_restored_at_boot() {
    let pmr = Sandbox::new();
    let address = ipv4(free_port());
    let reports_itself = || {
        send_raw_request(address, SCRAPE_REQUEST)
            .is_ok_and(|page| page.contains(r#"pmr_worker_up{app="metrics",id="0"} 1"#))
    };

    pmr.ok(&format!("start pmr --name metrics -- metrics --listen {}", address.port()));
    wait_until("it is served", reports_itself);

    pmr.ok("kill");
    assert!(!reports_itself());

    let _pmr = pmr.with_daemon_command("exec pmr daemon --restore");
    wait_until("it is served after a boot", reports_itself);
}
