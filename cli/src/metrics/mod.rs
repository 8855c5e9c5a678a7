//! `pmr metrics`. The endpoint is a process of its own, so that the daemon never parses HTTP.

mod exposition;
mod server;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use pmr_core::home::Home;
use pmr_core::{Context, Error, Result};

use crate::daemon;
use crate::inspect::{self, Detail};
use crate::output::{Halt, Output};

pub(crate) fn print(home: &Home, output: &Output) -> Result<(), Halt> {
    if output.json {
        return Err(Error::new("metrics are in Prometheus's text format")
            .next("For JSON, use `pmr jlist`")
            .into());
    }
    output.line(gather(home)?.trim_end())
}

pub(crate) fn serve(home: &Home, output: &Output, address: SocketAddr) -> Result<(), Halt> {
    let act = format!("listen on {address}");
    let listener = TcpListener::bind(address).cannot(&act)?;
    let address = listener.local_addr().cannot(&act)?;
    if !address.ip().is_loopback() {
        output.warn("whoever can reach this address can read the metrics; there is no password.");
    }
    output.confirm(&format!("Serving http://{address}/metrics"))?;
    server::run(&listener, &|| gather(home).inspect_err(|error| output.error(None, error, &[])));
    Ok(())
}

fn gather(home: &Home) -> Result<String> {
    let daemon = daemon::ping(home)?;
    let apps = inspect::apps(home, Vec::new(), Detail::Connections)?;
    Ok(exposition::write(daemon.as_ref(), &apps))
}

pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
    port.map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or_else(|_| text.parse())
        .map_err(|_| "expected a port, or an address such as 10.0.0.5:9209 or [::1]:9209")
}
