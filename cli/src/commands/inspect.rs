//! `pmr inspect`: opens the debugger of a running Node worker, and prints its URL.

use std::io::{
    Read, Write, {self},
};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use pmr_core::store::home::Home;
use pmr_core::{Context, Error};
use pmr_daemon::debugger::{
    Debugger, {self},
};
use serde_json::{Value, json};

use crate::client::{
    ReportDetail, {self},
};
use crate::view::{
    EarlyExit, Output, {self},
};

pub(crate) fn run(home: &Home, output: &Output, target: String) -> Result<(), EarlyExit> {
    let apps = client::list_apps(
        home,
        client::resolve_targets(home, std::slice::from_ref(&target))?,
        ReportDetail::Basic,
    )?;
    let workers = view::workers_by_id(&apps);
    let running: Vec<_> =
        workers.iter().filter_map(|(app, slot)| Some((app, slot.id, slot.pid?))).collect();
    let (app, id, pid) = match running[..] {
        [only] => only,
        [] => return Err(Error::new(format!("{target} is not running")).into()),
        _ => {
            let ids: Vec<String> = running.iter().map(|(_, id, _)| id.to_string()).collect();
            let error = Error::new(format!("{target} has {} workers", ids.len()));
            return Err(error.next(format!("Name one by its id: {}", ids.join(", "))).into());
        }
    };
    let of_worker = |error: Error| Error {
        cause: format!("{} worker {id}: {}", app.name, error.cause),
        ..error
    };
    let Debugger { pid, address } = debugger::open(pid).map_err(of_worker)?;
    let url = session_url(address)
        .cannot(format_args!("ask the debugger at {address}"))
        .map_err(of_worker)?;
    if output.json {
        return output.print_json(
            &json!({"name": app.name, "pm_id": id, "pid": pid, "address": address, "url": url}),
        );
    }
    output.print_line(url)?;
    output.note(&format!(
        "attach with `node inspect {address}`, or from chrome://inspect. Whoever can reach that \
         port can run code in the worker, until `pmr reload {id}` replaces it."
    ));
    Ok(())
}

/// The debugger's own thread answers this, so the app need not be responsive.
fn session_url(mut address: SocketAddr) -> io::Result<String> {
    const PATIENCE: Duration = Duration::from_secs(5);
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET /json/list HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes())?;
    // It leaves the connection open, so the answer ends where its JSON does.
    let mut answer = io::BufReader::new(stream.take(1 << 20));
    let mut line = String::new();
    while io::BufRead::read_line(&mut answer, &mut line)? > "\r\n".len() {}
    let targets =
        serde_json::Deserializer::from_reader(answer).into_iter::<Value>().next().transpose()?;
    let url = targets.as_ref().and_then(|targets| targets[0]["webSocketDebuggerUrl"].as_str());
    url.map(view::sanitize).ok_or_else(|| io::Error::other("it names no session"))
}
