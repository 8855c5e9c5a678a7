//! Which files an app's output and pids go to.

use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};
use serde::{Deserialize, Serialize};

use crate::spec::Spec;
use crate::store::home::Home;
use crate::{Error, Result};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogPlan {
    paths: LogPaths,
    pid_file: Option<PathBuf>,
    /// Whether each slot has files of its own.
    per_slot: bool,
}

/// `None` for output that is not kept.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogPaths {
    pub out: Option<PathBuf>,
    pub error: Option<PathBuf>,
    /// Gets both streams, as well as the other two.
    pub combined: Option<PathBuf>,
}

impl LogPlan {
    pub(super) fn resolve(spec: &Spec, cwd: &Path, home: &Home) -> Result<Self> {
        let settings = &spec.settings;
        let is_plain = |c: char| c.is_alphanumeric() || c == '.' || c == '-';
        let name: String = spec.name.chars().map(|c| if is_plain(c) { c } else { '-' }).collect();
        let mut faults = Vec::new();
        let mut path = |given: Option<&str>, usual: PathBuf| match given {
            None | Some("true" | "") => Some(usual),
            Some("/dev/null" | "NULL" | "false") => None,
            Some(given) => {
                let path = spec.caller.resolve_path(cwd, given);
                let fault = if given.ends_with('/') {
                    Some("it is a folder".to_owned())
                } else {
                    unwritable(&path)
                };
                faults
                    .extend(fault.map(|why| format!("cannot write to {}: {why}", path.display())));
                Some(path)
            }
        };
        let pid_file = path(settings.pid_file.as_deref(), home.pids().join(format!("{name}.pid")));
        let mut log = |given: Option<&str>, suffix: &str| match settings.disable_logs() {
            true => None,
            false => path(given, home.logs().join(format!("{name}{suffix}.log"))),
        };
        let paths = LogPaths {
            out: log(settings.out_file.as_deref(), "-out"),
            error: log(settings.error_file.as_deref(), "-error"),
            combined: log(settings.log_file.as_deref().or(Some("false")), ""),
        };
        Error::all(faults).map(|()| Self { paths, pid_file, per_slot: !settings.merge_logs() })
    }

    pub fn pid_file(&self, slot: u32) -> Option<PathBuf> {
        self.pid_file.as_ref().map(|path| numbered(path, ".pid", slot))
    }

    /// Each of the files, without any slot's id.
    pub fn all(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.paths.out, &self.paths.error, &self.paths.combined, &self.pid_file]
            .into_iter()
            .flatten()
    }

    pub fn paths(&self, slot: u32) -> LogPaths {
        let own = |path: &Option<PathBuf>| {
            path.as_ref()
                .map(|path| if self.per_slot { numbered(path, ".log", slot) } else { path.clone() })
        };
        let LogPaths { out, error, combined } = &self.paths;
        LogPaths { out: own(out), error: own(error), combined: own(combined) }
    }
}

/// As in pm2, the slot's id goes before the usual `ending`, and other names are left alone.
fn numbered(path: &Path, ending: &str, slot: u32) -> PathBuf {
    let stem = path.to_str().and_then(|path| path.strip_suffix(ending));
    stem.map_or_else(|| path.to_owned(), |stem| format!("{stem}-{slot}{ending}").into())
}

/// Why the file could not be opened, even after making the folders that it lacks.
fn unwritable(path: &Path) -> Option<String> {
    let existing = path.ancestors().find(|ancestor| ancestor.exists())?;
    let is_standard_stream = |path: &Path| path == "/dev/stdout" || path == "/dev/stderr";
    let shown = existing.display();
    match (existing == path, existing.is_dir()) {
        _ if path.to_str().is_none() => Some("it is not valid UTF-8".to_owned()),
        // These would be the daemon's own sockets and pipes.
        _ if path
            .parent()
            .is_some_and(|folder| folder == "/dev/fd" || folder == "/proc/self/fd") =>
        {
            (!path.ends_with("1") && !path.ends_with("2"))
                .then(|| "it is not a descriptor of yours".to_owned())
        }
        // Whether we may write to ours says nothing of the daemon's.
        _ if is_standard_stream(path)
            || path.read_link().is_ok_and(|to| is_standard_stream(&to)) =>
        {
            None
        }
        (true, true) => Some("it is a folder".to_owned()),
        (false, false) => Some(format!("{shown} is not a folder")),
        _ => access(existing, AccessFlags::W_OK)
            .err()
            .map(|errno| format!("{shown}: {}", errno.desc())),
    }
}
