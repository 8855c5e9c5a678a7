//! Reading process files, and applying them.

mod applying;
mod check;
mod errors;
mod formats;
mod procfile;
mod values;

use serde_json::Value;

use crate::harness::Sandbox;

/// Writes a file, and returns the list of apps that it resolves to.
#[track_caller]
fn resolve(pmr: &Sandbox, file: &str, content: impl AsRef<[u8]>) -> Value {
    pmr.write_file(file, content);
    pmr.checked_apps(file).into()
}

/// Writes `apps.json`. Unless an app sets these keys itself, it runs `idle.sh` with no settle time.
fn write_apps_file(pmr: &Sandbox, mut apps: Value) {
    for app in apps.as_array_mut().unwrap() {
        let app = app.as_object_mut().unwrap();
        app.entry("script").or_insert("idle.sh".into());
        app.entry("settle_time").or_insert(0.into());
    }
    pmr.write_file("apps.json", format!("{apps:#}"));
}
