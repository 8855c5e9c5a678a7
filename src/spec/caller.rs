//! The surroundings of the command that started an app. Workers get these, not the daemon's.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use jiff::tz::TimeZone;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Caller {
    pub env: Environment,
    limits: BTreeMap<String, Limit>,
    pub umask: u32,
    /// How many CPUs the caller may use, by its affinity and its cgroup's quota.
    pub cpus: u32,
    /// The CPUs that the caller may run on.
    pub affinity: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limit {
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

impl Caller {
    /// This process's surroundings. Reading the umask changes it for an instant, so no other
    /// thread may be creating files.
    pub fn capture() -> Self {
        let mask = umask(Mode::all());
        umask(mask);
        let limits = LIMITS.iter().filter_map(|&(name, resource)| {
            let (soft, hard) = getrlimit(resource).ok()?;
            Some((name.to_owned(), Limit { soft, hard }))
        });
        let (env, limits) = (std::env::vars_os().collect(), limits.collect());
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
    pub fn locate(&self, base: &Path, path: &str) -> PathBuf {
        let in_home =
            path.strip_prefix("~/").or((path == "~").then_some("")).zip(self.env.get("HOME"));
        in_home
            .map_or_else(|| base.join(path), |(rest, home)| Path::new(home).join(rest))
            .components()
            .collect()
    }

    pub fn limits(&self) -> impl Iterator<Item = (Resource, Limit)> {
        LIMITS.iter().filter_map(|&(name, resource)| Some((resource, *self.limits.get(name)?)))
    }
}

/// Environment variables. They need not be UTF-8.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<(Text, Text)>", into = "Vec<(Text, Text)>")]
pub struct Environment(BTreeMap<OsString, OsString>);

impl Environment {
    pub fn get(&self, name: &str) -> Option<&OsStr> {
        self.0.get(OsStr::new(name)).map(OsString::as_os_str)
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        self.get(name)?.to_str()?.trim().parse().ok()
    }

    pub fn set(&mut self, name: &str, value: impl Into<OsString>) {
        self.0.insert(name.into(), value.into());
    }

    pub fn remove(&mut self, name: &str) {
        self.0.remove(OsStr::new(name));
    }

    /// The zone that `TZ` names, or else the machine's.
    pub fn time_zone(&self) -> TimeZone {
        self.named_zone().unwrap_or_else(TimeZone::system)
    }

    pub(crate) fn named_zone(&self) -> Option<TimeZone> {
        let name = self.get("TZ")?.to_str()?.trim_start_matches(':');
        TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&OsStr, &OsStr)> {
        self.0.iter().map(|(name, value)| (name.as_os_str(), value.as_os_str()))
    }
}

impl FromIterator<(OsString, OsString)> for Environment {
    fn from_iter<I: IntoIterator<Item = (OsString, OsString)>>(variables: I) -> Self {
        Self(variables.into_iter().collect())
    }
}

/// How an `OsString` travels in JSON: as a string where it can, else as an array of bytes.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Text {
    Unicode(String),
    Bytes(Vec<u8>),
}

impl From<OsString> for Text {
    fn from(text: OsString) -> Self {
        text.into_string().map_or_else(|raw| Self::Bytes(raw.as_bytes().to_vec()), Self::Unicode)
    }
}

impl From<Text> for OsString {
    fn from(text: Text) -> Self {
        match text {
            Text::Unicode(text) => text.into(),
            Text::Bytes(bytes) => Self::from_vec(bytes),
        }
    }
}

impl From<Vec<(Text, Text)>> for Environment {
    fn from(pairs: Vec<(Text, Text)>) -> Self {
        pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
    }
}

impl From<Environment> for Vec<(Text, Text)> {
    fn from(env: Environment) -> Self {
        env.0.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
    }
}
