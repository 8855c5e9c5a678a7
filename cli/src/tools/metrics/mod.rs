//! The Prometheus exporter of `pmr metrics`. It runs in its own process, so that the daemon never
//! parses HTTP requests.

mod exposition;
mod server;

use std::net::{SocketAddr, TcpListener};

use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

use crate::client::{
    ReportDetail, {self},
};
use crate::view::{EarlyExit, Output};

pub(crate) fn print(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    if output.json {
        return Err(Error::new("metrics are in Prometheus's text format")
            .next("For JSON, use `pmr jlist`")
            .into());
    }
    output.print_line(collect_metrics(home)?.trim_end())
}

pub(crate) fn serve(home: &Home, output: &Output, address: SocketAddr) -> Result<(), EarlyExit> {
    let act = format!("listen on {address}");
    let listener = TcpListener::bind(address).cannot(&act)?;
    let address = listener.local_addr().cannot(&act)?;
    if !address.ip().is_loopback() {
        output.warn("whoever can reach this address can read the metrics; there is no password.");
    }
    output.print_success(&format!("Serving http://{address}/metrics"))?;
    server::run(&listener, &|| {
        collect_metrics(home).inspect_err(|error| output.print_error(None, error, &[]))
    });
    Ok(())
}

fn collect_metrics(home: &Home) -> Result<String> {
    let daemon = client::ping(home)?;
    let apps = client::list_apps(home, Vec::new(), ReportDetail::Connections)?;
    Ok(exposition::write(daemon.as_ref(), &apps))
}
