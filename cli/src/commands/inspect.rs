//! `pmr inspect`: opens the debugger of a running Node worker, and prints its URL.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use pmr_core::protocol::report::AppReport;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use pmr_daemon::debugger::{self, Debugger};
use serde_json::{Value, json};

use crate::client::{self, ReportDetail};
use crate::view::{self, EarlyExit, Output};

/// The timeout for connecting to the debugger, and for each read from it.
const DEBUGGER_TIMEOUT: Duration = Duration::from_secs(5);

const MAX_RESPONSE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy)]
struct InspectedWorker<'a> {
    app_name: &'a str,
    id: u32,
    pid: u32,
}

pub(crate) fn run(home: &Home, output: &Output, target: String) -> Result<(), EarlyExit> {
    let apps = client::resolve_apps(home, std::slice::from_ref(&target), ReportDetail::Basic)?;
    let InspectedWorker { app_name, id, pid: worker_pid } = only_running_worker(&apps, &target)?;

    let name_worker =
        |error: Error| Error { cause: format!("{app_name} worker {id}: {}", error.cause), ..error };
    let Debugger { pid, address } = debugger::open(worker_pid).map_err(name_worker)?;
    let url = fetch_session_url(address)
        .cannot(format_args!("ask the debugger at {address}"))
        .map_err(name_worker)?;

    if output.json {
        return output.print_json(&json!({
            "name": app_name,
            "pm_id": id,
            "pid": pid,
            "address": address,
            "url": url,
        }));
    }
    output.print_line(url)?;
    output.note(&format!(
        "attach with `node inspect {address}`, or from chrome://inspect. Whoever can reach that \
         port can run code in the worker, until `pmr reload {id}` replaces it."
    ));
    Ok(())
}

/// Returns the running worker of `apps`. Fails if there is none, or more than one.
fn only_running_worker<'a>(apps: &'a [AppReport], target: &str) -> Result<InspectedWorker<'a>> {
    let mut running = Vec::new();
    for (app, slot) in view::workers_by_id(apps) {
        if let Some(pid) = slot.pid {
            running.push(InspectedWorker { app_name: &app.name, id: slot.id, pid });
        }
    }

    match running[..] {
        [worker] => Ok(worker),
        [] => Err(Error::new(format!("{target} is not running"))),
        _ => {
            let ids: Vec<String> = running.iter().map(|worker| worker.id.to_string()).collect();
            let error = Error::new(format!("{target} has {} workers", ids.len()));
            Err(error.next(format!("Name one by its id: {}", ids.join(", "))))
        }
    }
}

/// Asks Node's debugger for the WebSocket URL of its session.
///
/// The debugger answers from its own thread, so this works even if the app's event loop is blocked.
fn fetch_session_url(mut address: SocketAddr) -> io::Result<String> {
    if address.ip().is_unspecified() {
        let loopback: IpAddr = match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        };
        address.set_ip(loopback);
    }
    let mut stream = TcpStream::connect_timeout(&address, DEBUGGER_TIMEOUT)?;
    stream.set_read_timeout(Some(DEBUGGER_TIMEOUT))?;
    stream.write_all(format!("GET /json/list HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes())?;

    let mut response = BufReader::new(stream.take(MAX_RESPONSE_BYTES));
    skip_http_headers(&mut response)?;
    // The debugger leaves the connection open, so read one JSON value and do not wait for more.
    let mut values = serde_json::Deserializer::from_reader(response).into_iter::<Value>();
    let sessions = values.next().transpose()?.unwrap_or_default();

    match sessions[0]["webSocketDebuggerUrl"].as_str() {
        Some(url) => Ok(view::sanitize(url)),
        None => Err(io::Error::other("it names no session")),
    }
}

/// Reads up to and including the blank line that ends the headers.
fn skip_http_headers(response: &mut impl BufRead) -> io::Result<()> {
    loop {
        let line_len = response.read_line(&mut String::new())?;
        if line_len <= "\r\n".len() {
            return Ok(());
        }
    }
}
