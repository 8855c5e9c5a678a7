//! Lists of apps on disk: the live list, which the daemon keeps up to date, and the snapshot that
//! `pmr save` takes. They have one format, and every release reads that of every earlier one.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nix::unistd::{SysconfVar, sysconf};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::draft::Draft;
use crate::report::{AppReport, SlotReport, Status};
use crate::spec::Spec;
use crate::{Context, Error, Result};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct List<Apps> {
    version: u32,
    /// How many the machine had.
    #[serde(default)]
    processors: Option<i64>,
    apps: Apps,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedApp {
    pub spec: Spec,
    /// Whether none of its slots runs. It stands in for `slots` where that is missing.
    stopped: bool,
    #[serde(default)]
    slots: Vec<Wish>,
}

/// What is to become of a slot when its app is restored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wish {
    Running,
    /// Stopped, until a schedule or a changed file starts it.
    Idle,
    /// Stopped by a person.
    Held,
}

impl Wish {
    pub fn of(is_stopped: bool, is_held: bool) -> Self {
        match (is_held, is_stopped) {
            (true, _) => Self::Held,
            (false, true) => Self::Idle,
            (false, false) => Self::Running,
        }
    }
}

impl SavedApp {
    pub fn new(spec: Spec, slots: Vec<Wish>) -> Self {
        Self { spec, stopped: !slots.contains(&Wish::Running), slots }
    }

    pub fn runs(&self) -> bool {
        !self.stopped
    }

    /// Has it run, unless a person has stopped it.
    pub fn wake(&mut self) {
        let wishes = self.wishes().take(self.slots.len().max(1));
        self.slots =
            wishes.map(|wish| if wish == Wish::Idle { Wish::Running } else { wish }).collect();
        self.stopped = !self.slots.contains(&Wish::Running);
    }

    /// For each slot in turn, however many the app now has.
    pub fn wishes(&self) -> impl Iterator<Item = Wish> + use<> {
        let rest = if self.stopped {
            self.slots.last().copied().unwrap_or(Wish::Idle)
        } else {
            Wish::Running
        };
        self.slots.clone().into_iter().chain(std::iter::repeat(rest))
    }
}

/// The report must have been made with the environment.
impl From<AppReport> for SavedApp {
    fn from(app: AppReport) -> Self {
        let AppReport { name, settings, caller, file, env_name, slots, .. } = app;
        let wish = |slot: &SlotReport| Wish::of(slot.status == Status::Stopped, slot.is_held);
        let spec =
            Spec { name, settings: *settings, caller: caller.unwrap_or_default(), file, env_name };
        Self::new(spec, slots.iter().map(wish).collect())
    }
}

#[derive(Default)]
pub struct Loaded {
    /// `None` if there is no such list.
    pub apps: Option<Vec<SavedApp>>,
    /// What was damaged, and what was done about it.
    pub warnings: Vec<String>,
}

/// Reads a list. A damaged file is set aside, and its backup takes its place.
pub fn load(path: &Path) -> Result<Loaded> {
    let mut loaded = Loaded::default();
    for candidate in [path, &backup(path)] {
        let bytes = match fs::read(candidate) {
            Err(error) if error.kind() == ErrorKind::NotFound => break,
            read => read.cannot(format_args!("read {}", candidate.display()))?,
        };
        match decode::<SavedApp>(&bytes, candidate)? {
            Ok(List { mut apps, processors: then, .. }) => {
                // Or apps would go on using only the CPUs that the machine had before it was resized.
                if then.is_some_and(|then| Some(then) != processors()) {
                    apps.iter_mut().for_each(|app| app.spec.caller.use_own_cpus());
                }
                if let Some(warning) = loaded.warnings.last_mut() {
                    // A link shares the next damage with the backup, but needs no room.
                    let _ = Draft::write(path, &bytes, 0o600)
                        .and_then(|draft| draft.publish_durably(candidate))
                        .or_else(|_| fs::hard_link(candidate, path));
                    *warning += "; its backup is used, which lacks the last change";
                }
                loaded.apps = Some(apps);
                break;
            }
            Err(fault) => loaded.warnings.push(set_aside(candidate, &fault)?),
        }
    }
    Ok(loaded)
}

/// The inner error is damage. It names a place and quotes nothing, since the file holds secrets.
fn decode<App: DeserializeOwned>(
    bytes: &[u8],
    path: &Path,
) -> Result<Result<List<Vec<App>>, String>> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    refuse_newer(bytes, path)?;
    Ok(serde_json::from_slice(bytes)
        .map_err(|error| format!("line {}, column {}", error.line(), error.column())))
}

fn refuse_newer(bytes: &[u8], path: &Path) -> Result<()> {
    #[derive(Deserialize)]
    struct Head {
        version: u64,
    }
    match serde_json::from_slice(bytes) {
        Ok(Head { version }) if version > VERSION.into() => Err(Error::new(format!(
            "{} is from a newer pmr: its format is {version}, and this one reads up to {VERSION}",
            path.display()
        ))
        .next("Upgrade pmr, or move that file away")),
        _ => Ok(()),
    }
}

fn set_aside(path: &Path, fault: &str) -> Result<String> {
    let moment = jiff::Timestamp::now().strftime("damaged-%Y-%m-%d_%H-%M-%S-%3f");
    let aside = path.with_added_extension(moment.to_string());
    fs::rename(path, &aside).cannot(format_args!("set the damaged {} aside", path.display()))?;
    Ok(format!("{} is damaged at {fault}, and is kept as {}", path.display(), aside.display()))
}

/// Writes a list, and returns once it is on the disk. If that fails, the old one is untouched.
pub fn store(path: &Path, apps: &[SavedApp]) -> Result<()> {
    let act = format!("write {}", path.display());
    let list = List { version: VERSION, processors: processors(), apps };
    let bytes = serde_json::to_vec(&list).cannot(&act)?;
    let present = fs::read(path).unwrap_or_default();
    if present == bytes {
        // It is this writer's list now.
        return File::open(path).and_then(|file| file.set_modified(SystemTime::now())).cannot(&act);
    }
    let damage = decode::<IgnoredAny>(&present, path)?.err().filter(|_| path.exists());
    let draft = Draft::write(path, &bytes, 0o600).cannot(&act)?;
    // It must not take the backup's place, and then be deleted with the next change.
    damage.map(|fault| set_aside(path, &fault)).transpose()?;
    draft.publish_durably(&backup(path)).cannot(&act)
}

pub fn backup(path: &Path) -> PathBuf {
    path.with_added_extension("bak")
}

fn processors() -> Option<i64> {
    sysconf(SysconfVar::_NPROCESSORS_ONLN).ok().flatten()
}
