//! Looks up the host of a health check.
//!
//! The C library's resolver blocks a thread, and cannot be cancelled when a probe times out. All
//! probes of one host therefore share one look-up at a time.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use tokio::sync::watch;

use crate::stalls::{WaitGuard, WaitLabel};
use crate::support::blocking::run_blocking_now;

type LookupResult = Result<Vec<SocketAddr>, String>;

struct RunningLookup {
    result: watch::Receiver<Option<LookupResult>>,
    /// A guard for each app that has asked for the result.
    waits: HashMap<String, WaitGuard>,
}

thread_local! {
    static RUNNING: RefCell<HashMap<String, RunningLookup>> = RefCell::default();
}

/// Returns the addresses of `host`, for a probe of `app`.
pub(super) async fn resolve(host: &str, port: u16, app: &str) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![SocketAddr::new(address, port)]);
    }

    let mut receiver = RUNNING.with_borrow_mut(|running| {
        let lookup = running.entry(host.to_owned()).or_insert_with(|| start(host.to_owned()));
        let begin_wait = || WaitLabel::new(app, format!("a DNS look-up of {host}")).begin();
        lookup.waits.entry(app.to_owned()).or_insert_with(begin_wait);
        lookup.result.clone()
    });
    let result = receiver.wait_for(Option::is_some).await.ok().and_then(|result| result.clone());

    let mut addresses = result.ok_or(io::ErrorKind::Interrupted)?.map_err(io::Error::other)?;
    for address in &mut addresses {
        address.set_port(port);
    }
    Ok(addresses)
}

fn start(host: String) -> RunningLookup {
    let (sender, result) = watch::channel(None);
    tokio::task::spawn_local(async move {
        let name = host.clone();
        let look_up = move || match (name, 0).to_socket_addrs() {
            Ok(addresses) => Ok(addresses.collect()),
            Err(error) => Err(error.to_string()),
        };
        sender.send_replace(run_blocking_now(look_up).await);
        RUNNING.with_borrow_mut(|running| running.remove(&host));
    });
    RunningLookup { result, waits: HashMap::new() }
}
