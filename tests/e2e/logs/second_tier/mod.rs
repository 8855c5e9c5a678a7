//! Transports that are tested against installed servers. `tests/second-tier` runs these tests.

mod https;
mod journald;
mod mail;
mod rsyslog;
mod sqlite;

use crate::harness::Sandbox;

/// Returns a sandbox with a receiver's certificate in `server.pem`, signed by a CA that no system
/// trusts. Also returns the URL option that makes a transport trust that CA.
fn sandbox_with_private_ca() -> (Sandbox, String) {
    let pmr = Sandbox::new();
    pmr.sh("sh receivers/certificates.sh");
    let option = format!("ca={}", pmr.folder().join("ca.pem").display());
    (pmr, option)
}
