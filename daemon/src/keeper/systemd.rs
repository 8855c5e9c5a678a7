//! Reports to systemd with the protocol of `sd_notify(3)`.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

const SEND_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct SystemdNotifier {
    address: Option<SocketAddr>,
    watchdog: Option<Watchdog>,
}

struct Watchdog {
    ping_interval: Duration,
    next_ping: Instant,
}

impl SystemdNotifier {
    pub(super) fn disabled() -> Self {
        Self { address: None, watchdog: None }
    }

    pub(super) fn from_environment() -> Self {
        let Some(address) = notify_address() else { return Self::disabled() };
        let watchdog = watchdog_timeout().map(|timeout| {
            let ping_interval = timeout / 3;
            Watchdog { ping_interval, next_ping: Instant::now() + ping_interval }
        });
        Self { address: Some(address), watchdog }
    }

    /// Returns when to call this again, or `None` if the unit has no watchdog.
    pub(super) fn ping_watchdog_if_due(&mut self) -> Option<Instant> {
        let watchdog = self.watchdog.as_mut()?;
        if Instant::now() < watchdog.next_ping {
            return Some(watchdog.next_ping);
        }
        let next_ping = Instant::now() + watchdog.ping_interval;
        watchdog.next_ping = next_ping;
        self.notify("WATCHDOG=1");
        Some(next_ping)
    }

    pub(super) fn notify(&self, state: &str) {
        if let Some(address) = &self.address
            && let Ok(socket) = UnixDatagram::unbound()
        {
            let _ = socket.set_write_timeout(Some(SEND_TIMEOUT));
            let _ = socket.send_to_addr(state.as_bytes(), address);
        }
    }
}

fn notify_address() -> Option<SocketAddr> {
    let name = std::env::var_os("NOTIFY_SOCKET")?;
    match name.as_bytes() {
        [b'@', abstract_name @ ..] => SocketAddr::from_abstract_name(abstract_name).ok(),
        _ => SocketAddr::from_pathname(name).ok(),
    }
}

fn watchdog_timeout() -> Option<Duration> {
    let micros: u64 = std::env::var("WATCHDOG_USEC").ok()?.parse().ok()?;
    (micros > 0).then(|| Duration::from_micros(micros))
}
