//! Keeps systemd informed, by the protocol of `sd_notify(3)`.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

pub(super) struct SystemdNotifier {
    address: Option<SocketAddr>,
}

impl SystemdNotifier {
    /// A keeper that has detached itself has only inherited the variables.
    pub(super) fn find(is_ours: bool) -> Self {
        let named = std::env::var_os("NOTIFY_SOCKET").filter(|_| is_ours);
        let address = named.and_then(|name| match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name).ok(),
            _ => SocketAddr::from_pathname(name).ok(),
        });
        Self { address }
    }

    /// How often the watchdog must be fed, if there is one.
    pub(super) fn feeding_interval(&self) -> Option<Duration> {
        let micros =
            std::env::var("WATCHDOG_USEC").ok()?.parse().ok().filter(|&micros| micros > 0)?;
        self.address.as_ref().map(|_| Duration::from_micros(micros) / 3)
    }

    pub(super) fn tell(&self, state: &str) {
        if let Some(address) = &self.address
            && let Ok(socket) = UnixDatagram::unbound()
        {
            let _ = socket.set_write_timeout(Some(Duration::from_secs(1)));
            let _ = socket.send_to_addr(state.as_bytes(), address);
        }
    }
}
