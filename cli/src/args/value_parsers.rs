//! Parsers for single argument values: a worker count, a percentage, a signal and a listen address.

use std::net::{Ipv4Addr, SocketAddr};

use pmr_core::protocol::ScaleAmount;
use pmr_core::spec::{SettingDef, Settings};

/// Parses `N` as a number of workers, and `+N` or `-N` as a change to that number.
pub(super) fn parse_scale_amount(text: &str) -> Result<ScaleAmount, &'static str> {
    let amount = if text.starts_with(['+', '-']) {
        text.parse().map(ScaleAmount::By)
    } else {
        text.parse().map(ScaleAmount::Exactly)
    };
    amount.map_err(|_| "expected a number of workers, such as 4, +2 or -1")
}

/// Parses `10` or `10%`.
pub(super) fn parse_percent(text: &str) -> Result<u8, &'static str> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse().ok();
    percent
        .filter(|percent| (1..=100).contains(percent))
        .ok_or("expected a whole number from 1 to 100")
}

/// Parses a signal with the parser of the `kill_signal` setting, so both accept the same forms.
pub(super) fn parse_signal(text: &str) -> Result<i32, String> {
    let mut settings = Settings::default();
    if let Some(setting) = SettingDef::named("kill_signal") {
        setting.assign(&mut settings, &text.into())?;
    }
    Ok(settings.kill_signal().0 as i32)
}

/// Parses `IP:PORT`. A bare `PORT` or `localhost:PORT` means the IPv4 loopback address.
pub(super) fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port_text = text.strip_prefix("localhost:").unwrap_or(text);
    if let Ok(port) = port_text.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    text.parse().map_err(|_| "expected a port, or an address such as 10.0.0.5:9209 or [::1]:9209")
}
