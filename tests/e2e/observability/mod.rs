//! What an operator sees: reports, metrics, the dashboard, the debugger and the doctor.

mod dashboard;
mod debugger;
mod doctor;
mod metrics;
mod prometheus;
mod reports;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::harness::{Sandbox, WAIT_TIMEOUT};

/// A server that reports metrics as tx2 would, with awkward names and values.
const MEASURES: &str = r#"
require('./web.js').serve();
const data = {
  'Queue depth': { value: 7, unit: 'jobs' },
  'a "quoted\\ name"} ü': { value: '1.50' },
  Leader: { value: true },
  Mood: { value: 'said "fine"' },
};
setInterval(() => process.send({ type: 'axm:monitor', data }), 100);
"#;

fn start_measures(pmr: &Sandbox, flags: &str) {
    pmr.write_file("measures.js", MEASURES);
    pmr.start_server(&format!("measures.js {flags}"));
    crate::harness::wait_until("the metrics have come", || {
        pmr.slots().iter().all(|slot| slot.pm2_env("axm_monitor").get("Mood").is_some())
    });
}

/// Sends `request` as it is, and returns all that comes back.
fn exchange(server: SocketAddr, request: &str) -> std::io::Result<String> {
    let (mut stream, mut answer) = (TcpStream::connect(server)?, String::new());
    stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
    stream.write_all(request.as_bytes())?;
    stream.read_to_string(&mut answer)?;
    Ok(answer)
}
