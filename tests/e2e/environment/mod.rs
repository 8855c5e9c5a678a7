//! A worker's environment variables, working directory and user.

mod release_symlink;
mod secrets;
mod sources;
mod users;
mod workers;

use crate::harness::Sandbox;

/// Writes `app.yml`, which describes one idle app named `app` with the additional `keys`.
fn write_app_file(pmr: &Sandbox, keys: &str) {
    pmr.write_file("app.yml", format!("{{ name: app, script: idle.sh, settle_time: 0, {keys} }}"));
}
