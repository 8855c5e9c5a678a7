//! Captures the environment, limits, umask and CPUs of the command that starts an app.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize, Serializer};

use super::Environment;

/// The process attributes of the command that started an app.
///
/// The app's workers get these attributes instead of inheriting the daemon's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CallerContext {
    pub env: Environment,
    limits: ResourceLimits,
    pub umask: u32,
    /// The number of CPUs that the caller's affinity and cgroup quota allow it to use.
    pub cpus: u32,
    /// The ids of the CPUs that the caller may run on.
    pub affinity: Vec<usize>,
}

impl CallerContext {
    /// Captures the attributes of the current process.
    ///
    /// Reading the umask changes it briefly, so no other thread may be creating files.
    pub fn capture() -> Self {
        let original_umask = umask(Mode::all());
        umask(original_umask);

        let mut caller = Self {
            env: std::env::vars_os().collect(),
            limits: ResourceLimits::capture(),
            umask: original_umask.bits(),
            ..Self::default()
        };
        caller.use_own_cpus();
        caller
    }

    /// Returns a context for the daemon's own helper processes. It has the usual umask and no
    /// variables, and leaves the daemon's limits and CPU affinity in place.
    pub fn plain() -> Self {
        Self { umask: 0o022, ..Self::default() }
    }

    /// Replaces `cpus` and `affinity` with those of the current process.
    pub(crate) fn use_own_cpus(&mut self) {
        let this_thread = Pid::from_raw(0);
        let allowed = sched_getaffinity(this_thread).unwrap_or_default();

        self.cpus = std::thread::available_parallelism().map_or(1, |cpus| cpus.get() as u32);
        self.affinity =
            (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    }

    /// Joins `path` to `base`, or expands a leading `~` to the caller's home folder. Does not
    /// resolve symlinks.
    pub fn resolve_path(&self, base: &Path, path: &str) -> PathBuf {
        let path_in_home = if path == "~" { Some("") } else { path.strip_prefix("~/") };
        let joined = match (path_in_home, self.env.get("HOME")) {
            (Some(path_in_home), Some(home)) => Path::new(home).join(path_in_home),
            _ => base.join(path),
        };
        // Collecting the components removes `.` and redundant slashes.
        joined.components().collect()
    }

    /// Returns the resource limits that were captured.
    pub fn limits(&self) -> impl Iterator<Item = (Resource, ResourceLimit)> {
        self.limits.iter().map(|(_name, resource, limit)| (resource, limit))
    }
}

/// The two values of one limit, as in `getrlimit(2)`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ResourceLimit {
    pub soft: u64,
    pub hard: u64,
}

/// The resources whose limits are captured, each with its name in JSON.
///
/// `RLIMIT_LOCKS` is left out. Linux ignores that limit, and the daemon uses it to mark process
/// trees.
const RESOURCES: [(&str, Resource); 15] = [
    ("as", Resource::RLIMIT_AS),
    ("core", Resource::RLIMIT_CORE),
    ("cpu", Resource::RLIMIT_CPU),
    ("data", Resource::RLIMIT_DATA),
    ("fsize", Resource::RLIMIT_FSIZE),
    ("memlock", Resource::RLIMIT_MEMLOCK),
    ("msgqueue", Resource::RLIMIT_MSGQUEUE),
    ("nice", Resource::RLIMIT_NICE),
    ("nofile", Resource::RLIMIT_NOFILE),
    ("nproc", Resource::RLIMIT_NPROC),
    ("rss", Resource::RLIMIT_RSS),
    ("rtprio", Resource::RLIMIT_RTPRIO),
    ("rttime", Resource::RLIMIT_RTTIME),
    ("sigpending", Resource::RLIMIT_SIGPENDING),
    ("stack", Resource::RLIMIT_STACK),
];

/// The limit for each entry of [`RESOURCES`], in the same order. The JSON form is a map by name.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "BTreeMap<String, ResourceLimit>")]
struct ResourceLimits(Arc<[Option<ResourceLimit>; RESOURCES.len()]>);

impl ResourceLimits {
    fn capture() -> Self {
        let limits = RESOURCES.map(|(_name, resource)| {
            let (soft, hard) = getrlimit(resource).ok()?;
            Some(ResourceLimit { soft, hard })
        });
        Self(Arc::new(limits))
    }

    /// Returns the limits that are known, each with its name and resource.
    fn iter(&self) -> impl Iterator<Item = (&'static str, Resource, ResourceLimit)> {
        let entries = RESOURCES.into_iter().zip(*self.0);
        entries.filter_map(|((name, resource), limit)| Some((name, resource, limit?)))
    }
}

impl From<BTreeMap<String, ResourceLimit>> for ResourceLimits {
    fn from(by_name: BTreeMap<String, ResourceLimit>) -> Self {
        let limits = RESOURCES.map(|(name, _resource)| by_name.get(name).copied());
        Self(Arc::new(limits))
    }
}

impl Serialize for ResourceLimits {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(name, _resource, limit)| (name, limit)))
    }
}
