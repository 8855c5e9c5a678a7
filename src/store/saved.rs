//! Reads and writes the lists of apps on disk.
//!
//! There are two: the live list, which the daemon keeps up to date, and the snapshot, which
//! `pmr save` writes. Both have the same format, and every release must be able to read the lists
//! of every earlier release.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nix::unistd::{SysconfVar, sysconf};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::atomic_file::AtomicFile;
use crate::spec::Spec;
use crate::{Context, Error, Result};

const FORMAT_VERSION: u32 = 1;

/// A list holds the apps' environments, so only its owner may read it.
const FILE_MODE: u32 = 0o600;

/// The top-level JSON object of a saved list.
#[derive(Serialize, Deserialize)]
struct SavedListFile<Apps> {
    version: u32,
    /// How many CPUs were online when the list was written.
    #[serde(default)]
    processors: Option<i64>,
    apps: Apps,
}

/// One app in a saved list.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedApp {
    pub spec: Spec,
    /// Whether none of the app's slots is to run. In a list without `slots`, this is all that is
    /// known about the slots.
    stopped: bool,
    #[serde(default)]
    slots: Vec<SavedSlotState>,
}

/// The state that a slot gets when its app is restored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavedSlotState {
    Running,
    /// Stopped until a schedule or a changed file starts the slot.
    Idle,
    /// Stopped by the user.
    Held,
}

impl SavedSlotState {
    /// Returns the state to save for a slot. `is_held` means that the user stopped the slot.
    pub fn of(is_stopped: bool, is_held: bool) -> Self {
        if is_held {
            Self::Held
        } else if is_stopped {
            Self::Idle
        } else {
            Self::Running
        }
    }
}

impl SavedApp {
    pub fn new(spec: Spec, slots: Vec<SavedSlotState>) -> Self {
        let stopped = !slots.contains(&SavedSlotState::Running);
        Self { spec, stopped, slots }
    }

    /// Whether restoring the app starts at least one worker.
    pub fn should_run(&self) -> bool {
        !self.stopped
    }

    /// Marks every slot as running, except the slots that the user stopped.
    pub fn mark_idle_slots_running(&mut self) {
        let slot_count = self.slots.len().max(1);
        self.slots = self.slot_states().take(slot_count).collect();
        for state in &mut self.slots {
            if *state == SavedSlotState::Idle {
                *state = SavedSlotState::Running;
            }
        }
        self.stopped = !self.slots.contains(&SavedSlotState::Running);
    }

    /// Returns the state of each slot in order.
    ///
    /// The iterator never ends, because the app may have more slots than when it was saved.
    pub fn slot_states(&self) -> impl Iterator<Item = SavedSlotState> + use<> {
        let state_of_extra_slots = if self.stopped {
            self.slots.last().copied().unwrap_or(SavedSlotState::Idle)
        } else {
            SavedSlotState::Running
        };
        self.slots.clone().into_iter().chain(std::iter::repeat(state_of_extra_slots))
    }
}

/// The result of [`load`].
#[derive(Default)]
pub struct LoadedList {
    /// `None` if there is no list, or if neither the list nor its backup is intact.
    pub apps: Option<Vec<SavedApp>>,
    /// One message for each damaged file, which also says what was done about the damage.
    pub warnings: Vec<String>,
}

/// Reads the list at `path`. A damaged list is renamed, and its backup is restored in its place.
pub fn load(path: &Path) -> Result<LoadedList> {
    let mut loaded = LoadedList::default();
    for candidate in [path, &backup_path(path)] {
        let bytes = match fs::read(candidate) {
            Err(error) if error.kind() == ErrorKind::NotFound => break,
            result => result.cannot(format_args!("read {}", candidate.display()))?,
        };
        let mut list = match decode::<SavedApp>(&bytes, candidate)? {
            DecodedList::Intact(list) => list,
            DecodedList::Damaged { position } => {
                loaded.warnings.push(rename_damaged_file(candidate, &position)?);
                continue;
            }
        };

        // After the machine is resized, the saved affinity would confine apps to the old CPUs.
        if list.processors.is_some() && list.processors != online_cpus() {
            for app in &mut list.apps {
                app.spec.caller.use_own_cpus();
            }
        }

        // A warning means that the list was damaged, so `candidate` is the backup.
        if let Some(warning) = loaded.warnings.last_mut() {
            restore_backup(path, candidate, &bytes);
            *warning += "; its backup is used, which lacks the last change";
        }
        loaded.apps = Some(list.apps);
        break;
    }
    Ok(loaded)
}

/// Tries to put `bytes`, the contents of `backup`, back at `path`.
fn restore_backup(path: &Path, backup: &Path, bytes: &[u8]) {
    let copied =
        AtomicFile::write(path, bytes, FILE_MODE).and_then(|file| file.commit_durably(backup));
    if copied.is_err() {
        // A hard link needs no free space. It is the second choice because any later damage to
        // the list would then damage the backup too.
        let _ = fs::hard_link(backup, path);
    }
}

enum DecodedList<App> {
    Intact(SavedListFile<Vec<App>>),
    /// `position` is a line and a column. The parser's message is left out because it can quote
    /// the file, which holds secrets.
    Damaged {
        position: String,
    },
}

/// Parses a list. Fails only if a newer release wrote the list.
fn decode<App: DeserializeOwned>(bytes: &[u8], path: &Path) -> Result<DecodedList<App>> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    reject_newer_format(bytes, path)?;

    match serde_json::from_slice(bytes) {
        Ok(list) => Ok(DecodedList::Intact(list)),
        Err(error) => {
            let position = format!("line {}, column {}", error.line(), error.column());
            Ok(DecodedList::Damaged { position })
        }
    }
}

fn reject_newer_format(bytes: &[u8], path: &Path) -> Result<()> {
    #[derive(Deserialize)]
    struct VersionField {
        version: u64,
    }

    if let Ok(VersionField { version }) = serde_json::from_slice(bytes)
        && version > u64::from(FORMAT_VERSION)
    {
        let cause = format!(
            "{} is from a newer pmr: its format is {version}, and this one reads up to \
             {FORMAT_VERSION}",
            path.display()
        );
        return Err(Error::new(cause).next("Upgrade pmr, or move that file away"));
    }
    Ok(())
}

/// Adds `.damaged-TIME` to the file's name, and returns a warning for the user.
fn rename_damaged_file(path: &Path, position: &str) -> Result<String> {
    let extension = jiff::Timestamp::now().strftime("damaged-%Y-%m-%d_%H-%M-%S-%3f");
    let new_path = path.with_added_extension(extension.to_string());
    fs::rename(path, &new_path).cannot(format_args!("set the damaged {} aside", path.display()))?;
    Ok(format!(
        "{} is damaged at {position}, and is kept as {}",
        path.display(),
        new_path.display()
    ))
}

/// Writes a list and waits until it is on disk. If that fails, the previous list is unchanged.
pub fn store(path: &Path, apps: &[SavedApp]) -> Result<()> {
    let action = format!("write {}", path.display());
    let list = SavedListFile { version: FORMAT_VERSION, processors: online_cpus(), apps };
    let bytes = serde_json::to_vec(&list).cannot(&action)?;

    let previous_bytes = fs::read(path).unwrap_or_default();
    if previous_bytes == bytes {
        // The daemon recognises a list from an earlier daemon by its modification time, so the
        // time must change even though the contents do not.
        let file = File::open(path).cannot(&action)?;
        return file.set_modified(SystemTime::now()).cannot(&action);
    }

    let damage = match decode::<IgnoredAny>(&previous_bytes, path)? {
        DecodedList::Damaged { position } if path.exists() => Some(position),
        _ => None,
    };
    let file = AtomicFile::write(path, &bytes, FILE_MODE).cannot(&action)?;
    // A damaged list must not replace the backup, where the next write would also delete it.
    if let Some(position) = damage {
        rename_damaged_file(path, &position)?;
    }
    file.commit_durably(&backup_path(path)).cannot(&action)
}

/// Returns the path at which [`store`] keeps the previous version of a list.
pub fn backup_path(path: &Path) -> PathBuf {
    path.with_added_extension("bak")
}

fn online_cpus() -> Option<i64> {
    sysconf(SysconfVar::_NPROCESSORS_ONLN).ok().flatten()
}
