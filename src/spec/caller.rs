//! The surroundings of the command that started an app. Workers get these, not the daemon's.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize, Serializer};

use super::Environment;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CallerContext {
    pub env: Environment,
    limits: Limits,
    pub umask: u32,
    /// How many CPUs the caller may use, by its affinity and its cgroup's quota.
    pub cpus: u32,
    /// The CPUs that the caller may run on.
    pub affinity: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ResourceLimit {
    pub soft: u64,
    pub hard: u64,
}

/// All but `RLIMIT_LOCKS`, which Linux ignores and the daemon uses to mark process trees.
const LIMITS: [(&str, Resource); 15] = [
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

/// In the order of [`LIMITS`]. In JSON they go by name.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "BTreeMap<String, ResourceLimit>")]
struct Limits(Arc<[Option<ResourceLimit>; LIMITS.len()]>);

impl From<BTreeMap<String, ResourceLimit>> for Limits {
    fn from(named: BTreeMap<String, ResourceLimit>) -> Self {
        Self(LIMITS.map(|(name, _)| named.get(name).copied()).into())
    }
}

impl Serialize for Limits {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(
            LIMITS.iter().zip(*self.0).filter_map(|((name, _), limit)| Some((name, limit?))),
        )
    }
}

impl CallerContext {
    /// This process's surroundings. Reading the umask changes it for an instant, so no other
    /// thread may be creating files.
    pub fn capture() -> Self {
        let mask = umask(Mode::all());
        umask(mask);
        let limits = LIMITS.map(|(_, resource)| {
            getrlimit(resource).ok().map(|(soft, hard)| ResourceLimit { soft, hard })
        });
        let (env, limits) = (std::env::vars_os().collect(), Limits(limits.into()));
        let mut caller = Self { env, limits, umask: mask.bits(), ..Self::default() };
        caller.use_own_cpus();
        caller
    }

    /// One that changes nothing for a child of the daemon.
    pub fn plain() -> Self {
        Self { umask: 0o022, ..Self::default() }
    }

    /// Gives it the CPUs of this process.
    pub(crate) fn use_own_cpus(&mut self) {
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
        self.cpus = std::thread::available_parallelism().map_or(1, |cpus| cpus.get() as u32);
        self.affinity =
            (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    }

    /// A path as the caller means it: from `base`, or with `~` from their home folder.
    pub fn resolve_path(&self, base: &Path, path: &str) -> PathBuf {
        let in_home =
            path.strip_prefix("~/").or((path == "~").then_some("")).zip(self.env.get("HOME"));
        in_home
            .map_or_else(|| base.join(path), |(rest, home)| Path::new(home).join(rest))
            .components()
            .collect()
    }

    pub fn limits(&self) -> impl Iterator<Item = (Resource, ResourceLimit)> {
        LIMITS
            .iter()
            .zip(*self.limits.0)
            .filter_map(|(&(_, resource), limit)| Some((resource, limit?)))
    }
}
