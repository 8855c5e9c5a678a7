//! What variables a worker gets, where it runs, and as whom.

mod release_symlink;
mod secrets;
mod sources;
mod users;
mod workers;

use crate::harness::Sandbox;

/// Writes `app.yml`, for one idle app named `app` with these further keys.
fn put_app(pmr: &Sandbox, keys: &str) {
    pmr.write_file("app.yml", format!("{{ name: app, script: idle.sh, settle_time: 0, {keys} }}"));
}
