//! The ways to observe pmr: reports, metrics, the dashboard, the debugger and `pmr doctor`.

mod dashboard;
mod debug_log;
mod debugger;
mod doctor;
mod metrics;
mod prometheus;
mod reports;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::harness::{Sandbox, WAIT_TIMEOUT, wait_until};

/// A server that reports custom metrics as the tx2 library does. Some of the names and values need
/// escaping.
const APP_WITH_METRICS: &str = r#"
require('./web.js').serve();
const data = {
  'Queue depth': { value: 7, unit: 'jobs' },
  'a "quoted\\ name"} ü': { value: '1.50' },
  Leader: { value: true },
  Mood: { value: 'said "fine"' },
};
setInterval(() => process.send({ type: 'axm:monitor', data }), 100);
"#;

/// Starts [`APP_WITH_METRICS`] as `measures.js`, and waits until every worker has reported.
fn start_app_with_metrics(pmr: &Sandbox, flags: &str) {
    pmr.write_file("measures.js", APP_WITH_METRICS);
    pmr.start_server(&format!("measures.js {flags}"));
    wait_until("the metrics have come", || {
        pmr.slots().iter().all(|slot| slot.pm2_env("axm_monitor").get("Mood").is_some())
    });
}

/// Sends `request` unchanged, and returns everything that the server sends before it closes.
fn send_raw_request(server: SocketAddr, request: &str) -> std::io::Result<String> {
    let mut stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
    stream.write_all(request.as_bytes())?;

    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    Ok(response)
}
