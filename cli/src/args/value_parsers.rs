//! Parsers for single argument values: a worker count, a signal and a listen address.

use std::net::{Ipv4Addr, SocketAddr};

use nix::sys::signal::Signal;
use pmr_core::protocol::ScaleAmount;

pub(super) fn parse_size(text: &str) -> Result<ScaleAmount, &'static str> {
    match text.starts_with(['+', '-']) {
        true => text.parse().map(ScaleAmount::By),
        false => text.parse().map(ScaleAmount::Exactly),
    }
    .map_err(|_| "expected a number of workers, such as 4, +2 or -1")
}

pub(super) fn parse_signal(text: &str) -> Result<i32, String> {
    let mut settings = pmr_core::spec::Settings::default();
    pmr_core::spec::SettingDef::named("kill_signal")
        .map_or(Ok(()), |setting| setting.assign(&mut settings, &text.into()))?;
    let signal: Signal = settings.kill_signal().0;
    Ok(signal as i32)
}

pub(super) fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
    port.map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or_else(|_| text.parse())
        .map_err(|_| "expected a port, or an address such as 10.0.0.5:9209 or [::1]:9209")
}
