//! The Prometheus exporter of `pmr metrics`. It runs in its own process, so that the daemon never
//! parses HTTP requests.

mod families;
mod server;
mod text_format;

use std::net::{SocketAddr, TcpListener};

use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

use crate::client::{self, ReportDetail};
use crate::view::{EarlyExit, Output};

/// Prints the metrics once.
pub(crate) fn print(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    if output.json {
        return Err(Error::new("metrics are in Prometheus's text format")
            .next("For JSON, use `pmr jlist`")
            .into());
    }
    output.print_line(collect_metrics(home)?.trim_end())
}

/// Serves the metrics over HTTP until the process is killed.
pub(crate) fn serve(home: &Home, output: &Output, address: SocketAddr) -> Result<(), EarlyExit> {
    let action = format!("listen on {address}");
    let listener = TcpListener::bind(address).cannot(&action)?;
    let bound_address = listener.local_addr().cannot(&action)?;
    if !bound_address.ip().is_loopback() {
        output.warn("whoever can reach this address can read the metrics; there is no password.");
    }
    output.print_success(&format!("Serving http://{bound_address}/metrics"))?;

    server::run(&listener, &|| {
        collect_metrics(home).inspect_err(|error| output.print_error(None, error, &[]))
    });
    Ok(())
}

fn collect_metrics(home: &Home) -> Result<String> {
    let daemon = client::ping(home)?;
    let apps = client::list_apps(home, Vec::new(), ReportDetail::Connections)?;
    Ok(families::render(daemon.as_ref(), &apps))
}
