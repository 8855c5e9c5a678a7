//! Transports against servers that have to be installed. `tests/second-tier` runs these.

mod https;
mod journald;
mod mail;
mod rsyslog;
mod sqlite;

use crate::harness::Sandbox;

/// With `server.pem` for a receiver, signed by an authority that no system trusts. Also returns
/// the option that makes a transport trust it.
fn with_private_authority() -> (Sandbox, String) {
    let pmr = Sandbox::new();
    pmr.sh("sh receivers/certificates.sh");
    let option = format!("ca={}", pmr.folder().join("ca.pem").display());
    (pmr, option)
}
