//! Which files an app's output goes to.

use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};
use serde::{Deserialize, Serialize};

use crate::home::Home;
use crate::spec::Spec;
use crate::{Error, Result};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogPlan {
    paths: LogPaths,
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
        let mut path = |given: Option<&str>, suffix: &str| match given {
            _ if settings.disable_logs() => None,
            None | Some("true" | "") => Some(home.logs().join(format!("{name}{suffix}.log"))),
            Some("/dev/null" | "NULL" | "false") => None,
            Some(given) => {
                let in_home = given.strip_prefix("~/").zip(spec.caller.env.get("HOME"));
                let path = in_home
                    .map_or_else(|| cwd.join(given), |(rest, home)| Path::new(home).join(rest));
                let fault = if given.ends_with('/') {
                    Some("it is a folder".to_owned())
                } else {
                    unwritable(&path)
                };
                faults.extend(fault.map(|why| format!("cannot log to {}: {why}", path.display())));
                Some(path.components().collect())
            }
        };
        let paths = LogPaths {
            out: path(settings.out_file.as_deref(), "-out"),
            error: path(settings.error_file.as_deref(), "-error"),
            combined: path(settings.log_file.as_deref().or(Some("false")), ""),
        };
        Error::all(faults).map(|()| Self { paths, per_slot: !settings.merge_logs() })
    }

    /// As in pm2, a slot's id goes before `.log`, and other names are left alone.
    pub fn paths(&self, slot: u32) -> LogPaths {
        let own = |path: &Option<PathBuf>| {
            let stem = path.as_ref()?.to_str().and_then(|path| path.strip_suffix(".log"));
            stem.filter(|_| self.per_slot)
                .map(|stem| format!("{stem}-{slot}.log").into())
                .or(path.clone())
        };
        let LogPaths { out, error, combined } = &self.paths;
        LogPaths { out: own(out), error: own(error), combined: own(combined) }
    }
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
