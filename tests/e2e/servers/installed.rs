//! Bringing an installed server into a sandbox.

use std::path::Path;
use std::process::Command;

use crate::harness::Sandbox;

const INSTALLED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/servers/suite");

/// Makes the server that was built from `tests/servers/NAME` available in the sandbox's `folder`.
///
/// The sandbox's user may be unable to reach the checkout, so the files are hard-linked, or else
/// copied. That user gets only the folders, because a link shares its owner with the original.
#[track_caller]
pub(super) fn link_server(pmr: &Sandbox, name: &str, folder: &str) {
    let source = Path::new(INSTALLED).join(name);
    assert!(source.join("installed").exists(), "{name} is not installed: run tests/second-tier");

    let script = r#"{ cp -a --link "$0" "$1" 2>/dev/null || { rm -rf "$1" && cp -a "$0" "$1"; }; } &&
        find "$1" -type d -exec chown --reference=. {} +"#;
    let mut command = Command::new("/bin/sh");
    command.args(["-c", script]).arg(&source).arg(folder).current_dir(pmr.folder());
    assert!(command.status().unwrap().success(), "cannot copy {}", source.display());
}

/// Creates an unprivileged sandbox that has the server `name` in its folder `server`.
#[track_caller]
pub(super) fn sandbox_with(name: &str) -> Sandbox {
    let mut pmr = Sandbox::unprivileged();
    link_server(&pmr, name, "server");
    pmr.set_env("PYTHONPATH", pmr.absolute_path("server"));
    pmr.set_env("LD_LIBRARY_PATH", pmr.absolute_path("server/lib"));

    // Without these, Bun, Deno and Next.js contact their makers.
    pmr.set_env("DO_NOT_TRACK", "1");
    pmr.set_env("DENO_NO_UPDATE_CHECK", "1");
    pmr.set_env("NEXT_TELEMETRY_DISABLED", "1");
    pmr
}
