//! `pmr metrics`: prints Prometheus metrics once, or serves them over HTTP.

use std::net::SocketAddr;

use pmr_core::store::home::Home;

use crate::tools::metrics;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    listen: Option<SocketAddr>,
) -> Result<(), EarlyExit> {
    match listen {
        Some(address) => metrics::serve(home, output, address),
        None => metrics::print(home, output),
    }
}
