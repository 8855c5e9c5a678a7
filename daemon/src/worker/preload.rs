//! Installs `preload.cjs`, the script that Node loads before every app, where workers can read it.
//!
//! Node refuses to start if it cannot read the script. If the script could not be installed, workers
//! therefore run without it.

use std::ffi::OsString;
use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use pmr_core::plan::LaunchCommand;
use pmr_core::spec::Environment;
use pmr_core::store::atomic_file::write_if_changed;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};

const SCRIPT: &str = include_str!("preload.cjs");
/// Where root's daemon puts the script, so that every user can read it.
const PUBLIC_FOLDER: &str = "/run/pmr";

/// The paths of the installed script, or the errors that prevented installing it.
#[derive(Clone)]
pub(crate) struct Preload {
    /// For workers that run as the daemon's user.
    for_same_user: Result<PathBuf>,
    /// For workers that change to another user, who cannot enter pmr's home.
    for_other_users: Result<PathBuf>,
}

impl Preload {
    pub(crate) fn install(home: &Home) -> Self {
        if !geteuid().is_root() {
            let in_home = write_script(home.preload());
            return Self { for_same_user: in_home.clone(), for_other_users: in_home };
        }

        let public = write_public_script();
        let for_same_user = public.clone().or_else(|_| write_script(home.preload()));
        Self { for_same_user, for_other_users: public }
    }

    /// Returns `None` for a command that cannot run Node, and so does not need the script.
    fn path_for(&self, command: &LaunchCommand) -> Option<&Result<PathBuf>> {
        if !command.may_run_node {
            return None;
        }
        let changes_user = command.identity.as_ref().is_some_and(|identity| identity.uid != 0);
        Some(if changes_user { &self.for_other_users } else { &self.for_same_user })
    }

    /// Returns a warning for the user if `command` needs the script and has to run without it.
    pub(crate) fn notice_for(&self, command: &LaunchCommand) -> Option<String> {
        let Some(Err(error)) = self.path_for(command) else { return None };
        let cause = &error.cause;
        Some(format!(
            "{cause}. Without pmr's preload Node may lose output as it exits, and does not drain \
             keep-alive connections. Once that is mended, run `pmr update` and reload"
        ))
    }

    /// Puts `--require` for the script at the front of `NODE_OPTIONS`.
    pub(super) fn add_to(&self, env: &mut Environment, command: &LaunchCommand) {
        let Some(Ok(path)) = self.path_for(command) else { return };
        let escaped = path.to_string_lossy().replace('\\', r"\\").replace('"', "\\\"");
        let require = format!("--require \"{escaped}\"");

        let existing = env.get("NODE_OPTIONS").unwrap_or_default();
        // If a worker ran `pmr start`, the new app has inherited the option from that worker.
        if existing.to_string_lossy().contains(&require) {
            return;
        }

        let mut options = OsString::from(require);
        if !existing.is_empty() {
            options.push(" ");
            options.push(existing);
        }
        env.set("NODE_OPTIONS", options);
    }
}

fn write_public_script() -> Result<PathBuf> {
    fs::create_dir_all(PUBLIC_FOLDER).cannot(format_args!("create {PUBLIC_FOLDER}"))?;
    // Daemons of several versions may share the folder, so the name depends on the contents.
    let version = BuildHasherDefault::<DefaultHasher>::new().hash_one(SCRIPT);
    write_script(Path::new(PUBLIC_FOLDER).join(format!("preload-{version:x}.cjs")))
}

fn write_script(path: PathBuf) -> Result<PathBuf> {
    write_if_changed(&path, SCRIPT).cannot(format_args!("write {}", path.display()))?;
    Ok(path)
}
