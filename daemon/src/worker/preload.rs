//! Puts the script that Node loads ahead of every app where workers can read it.
//!
//! Node refuses to start if it cannot, so a worker that would not find the script goes without.

use std::ffi::OsString;
use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use pmr_core::plan::LaunchCommand;
use pmr_core::spec::Environment;
use pmr_core::store::atomic_file::write_if_changed;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

const SCRIPT: &str = include_str!("preload.cjs");
const PUBLIC: &str = "/run/pmr";

#[derive(Clone)]
pub(crate) struct Preload {
    /// For workers that run as we do.
    own: Result<PathBuf>,
    /// For those that become another user, who cannot enter the home.
    public: Result<PathBuf>,
}

impl Preload {
    pub(crate) fn install(home: &Home) -> Self {
        let put = |path: PathBuf| {
            let written =
                write_if_changed(&path, SCRIPT).cannot(format_args!("write {}", path.display()));
            written.map(|()| path)
        };
        if !geteuid().is_root() {
            let own = put(home.preload());
            return Self { public: own.clone(), own };
        }
        // Daemons of several versions may share that folder.
        let version = BuildHasherDefault::<DefaultHasher>::new().hash_one(SCRIPT);
        let public = fs::create_dir_all(PUBLIC)
            .cannot(format_args!("create {PUBLIC}"))
            .and_then(|()| put(Path::new(PUBLIC).join(format!("preload-{version:x}.cjs"))));
        Self { own: public.clone().or_else(|_| put(home.preload())), public }
    }

    fn path_for(&self, command: &LaunchCommand) -> Option<Result<&PathBuf, &Error>> {
        let changes_user = command.identity.as_ref().is_some_and(|identity| identity.uid != 0);
        let path = if changes_user { &self.public } else { &self.own };
        command.may_run_node.then_some(path.as_ref())
    }

    pub(crate) fn notice_for(&self, command: &LaunchCommand) -> Option<String> {
        let cause = &self.path_for(command)?.err()?.cause;
        Some(format!(
            "{cause}. Without pmr's preload Node may lose output as it exits, and does not drain \
             keep-alive connections. Once that is mended, run `pmr update` and reload"
        ))
    }

    pub(crate) fn add_to(&self, env: &mut Environment, command: &LaunchCommand) {
        let Some(Ok(path)) = self.path_for(command) else { return };
        let quoted = path.to_string_lossy().replace('\\', r"\\").replace('"', "\\\"");
        let option = format!("--require \"{quoted}\"");
        let theirs = env.get("NODE_OPTIONS").unwrap_or_default().to_owned();
        // A worker that runs `pmr start` passes on its own.
        if !theirs.to_string_lossy().contains(&option) {
            let mut options = OsString::from(option);
            if !theirs.is_empty() {
                options.extend([" ".as_ref(), theirs.as_os_str()]);
            }
            env.set("NODE_OPTIONS", options);
        }
    }
}
