//! Chooses the paths of an app's log files and pid files, and checks that they can be written.

use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};
use serde::{Deserialize, Serialize};

use crate::spec::{CallerContext, Spec};
use crate::store::home::Home;
use crate::{Error, Result};

/// The paths of an app's log files and pid file, before a slot's id is added to them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogPlan {
    paths: LogPaths,
    pid_file: Option<PathBuf>,
    /// Whether each slot has its own log files.
    per_slot: bool,
}

/// The log files of a worker. A path is `None` if that file is not written.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogPaths {
    /// The file for standard output.
    pub out: Option<PathBuf>,
    /// The file for standard error.
    pub error: Option<PathBuf>,
    /// An additional file that gets both streams.
    pub combined: Option<PathBuf>,
}

impl LogPlan {
    /// Resolves the app's file settings. The error lists every path that cannot be written.
    pub(super) fn resolve(spec: &Spec, cwd: &Path, home: &Home) -> Result<Self> {
        let settings = &spec.settings;
        let name = to_file_name(&spec.name);
        let mut resolver = OutputPathResolver { caller: &spec.caller, cwd, errors: Vec::new() };

        let default_pid_file = home.pids().join(format!("{name}.pid"));
        let pid_file = resolver.resolve(settings.pid_file.as_deref(), default_pid_file);

        let mut paths = LogPaths::default();
        if !settings.disable_logs() {
            let default_log = |suffix: &str| home.logs().join(format!("{name}{suffix}.log"));
            paths.out = resolver.resolve(settings.out_file.as_deref(), default_log("-out"));
            paths.error = resolver.resolve(settings.error_file.as_deref(), default_log("-error"));
            // Unlike the other files, the combined file is only written on request.
            if let Some(log_file) = &settings.log_file {
                paths.combined = resolver.resolve(Some(log_file), default_log(""));
            }
        }

        Error::all(resolver.errors)?;
        Ok(Self { paths, pid_file, per_slot: !settings.merge_logs() })
    }

    /// Returns the pid file of the worker in `slot`.
    pub fn pid_file(&self, slot: u32) -> Option<PathBuf> {
        self.pid_file.as_ref().map(|path| with_slot_id(path, ".pid", slot))
    }

    /// Returns the paths of the log files and the pid file, without a slot's id in them.
    pub fn all(&self) -> impl Iterator<Item = &PathBuf> {
        let LogPaths { out, error, combined } = &self.paths;
        [out, error, combined, &self.pid_file].into_iter().flatten()
    }

    /// Returns the log files of the worker in `slot`.
    pub fn paths(&self, slot: u32) -> LogPaths {
        if !self.per_slot {
            return self.paths.clone();
        }

        let for_slot = |path: &Path| with_slot_id(path, ".log", slot);
        LogPaths {
            out: self.paths.out.as_deref().map(for_slot),
            error: self.paths.error.as_deref().map(for_slot),
            combined: self.paths.combined.as_deref().map(for_slot),
        }
    }
}

/// Replaces each character of an app's name that is awkward in a file name with `-`.
fn to_file_name(app_name: &str) -> String {
    app_name.replace(|c: char| !c.is_alphanumeric() && c != '.', "-")
}

/// Inserts the slot's id before `suffix`, so that `app.log` becomes `app-3.log`. As in pm2, a path
/// that does not end with `suffix` is unchanged.
fn with_slot_id(path: &Path, suffix: &str, slot: u32) -> PathBuf {
    match path.to_str().and_then(|path| path.strip_suffix(suffix)) {
        Some(stem) => format!("{stem}-{slot}{suffix}").into(),
        None => path.to_owned(),
    }
}

/// Resolves the settings that name an output file, and collects their errors.
struct OutputPathResolver<'a> {
    caller: &'a CallerContext,
    cwd: &'a Path,
    errors: Vec<String>,
}

impl OutputPathResolver<'_> {
    /// Returns the path that `setting` names, or `None` if the setting turns the file off.
    fn resolve(&mut self, setting: Option<&str>, default: PathBuf) -> Option<PathBuf> {
        let setting = match setting {
            None | Some("true" | "") => return Some(default),
            Some("/dev/null" | "NULL" | "false") => return None,
            Some(setting) => setting,
        };

        let path = self.caller.resolve_path(self.cwd, setting);
        // The resolved path has lost any trailing slash, so look at the setting itself.
        let check = if setting.ends_with('/') {
            Err("it is a folder".to_owned())
        } else {
            check_writable(&path)
        };
        if let Err(reason) = check {
            self.errors.push(format!("cannot write to {}: {reason}", path.display()));
        }
        Some(path)
    }
}

/// Checks that the daemon could open `path` for writing, after creating any missing folders.
fn check_writable(path: &Path) -> Result<(), String> {
    let Some(existing) = path.ancestors().find(|ancestor| ancestor.exists()) else {
        return Ok(());
    };
    if path.to_str().is_none() {
        return Err("it is not valid UTF-8".to_owned());
    }

    // The daemon opens the path. Its descriptors other than 1 and 2 are its own sockets and pipes.
    if path.parent().is_some_and(|folder| folder == "/dev/fd" || folder == "/proc/self/fd") {
        let is_output = path.ends_with("1") || path.ends_with("2");
        return if is_output { Ok(()) } else { Err("it is not a descriptor of yours".to_owned()) };
    }
    // These paths mean the daemon's output. Checking this process's output would prove nothing.
    if is_standard_stream(path) || path.read_link().is_ok_and(|target| is_standard_stream(&target))
    {
        return Ok(());
    }

    let path_exists = existing == path;
    if path_exists && existing.is_dir() {
        return Err("it is a folder".to_owned());
    }
    if !path_exists && !existing.is_dir() {
        return Err(format!("{} is not a folder", existing.display()));
    }
    access(existing, AccessFlags::W_OK)
        .map_err(|errno| format!("{}: {}", existing.display(), errno.desc()))
}

fn is_standard_stream(path: &Path) -> bool {
    path == "/dev/stdout" || path == "/dev/stderr"
}
