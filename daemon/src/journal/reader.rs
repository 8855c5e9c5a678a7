//! Reads a journal that another daemon has written.
//!
//! One bad record must not keep a daemon from supervising every other app. The reader therefore
//! skips what it cannot read, and lists it as a [`JournalProblem`] for the caller to judge.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use pmr_core::{Context, Error, Result};
use pmr_engine::{Generation, GenerationData};
use serde::Serialize;
use serde_json::Value;

use super::writer::{RecordIndex, RecordLocation};
use super::{HEADER_PREFIX, JournalRecord, VERSION, downgrade, migrate};

/// Why the journal is read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ReadMode {
    /// A daemon is starting.
    TakeOver,
    /// Also serialise each record again in memory, to find the fields that this version would drop.
    Verify,
}

/// A part of the journal that this version cannot take over.
#[derive(Debug, PartialEq)]
pub(crate) enum JournalProblem {
    /// A line does not start with a kind and a key.
    DamagedLine {
        offset: usize,
    },
    Unreadable {
        kind: &'static str,
        key: u64,
        cause: String,
    },
    UnknownKind(String),
    /// A record has a field that its type lacks. Only [`ReadMode::Verify`] looks for this.
    DroppedField(Error),
}

impl JournalProblem {
    /// Returns the record's key, if this problem is an unreadable record of type `R`.
    pub(crate) fn unreadable_key<R: JournalRecord>(&self) -> Option<u64> {
        match self {
            Self::Unreadable { kind, key, .. } if *kind == R::KIND => Some(*key),
            _ => None,
        }
    }

    /// Whether a record of type `R` may be missing or outdated because of this problem.
    pub(crate) fn may_affect<R: JournalRecord>(&self) -> bool {
        matches!(self, Self::DamagedLine { .. }) || self.unreadable_key::<R>().is_some()
    }
}

impl fmt::Display for JournalProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DamagedLine { offset } => write!(f, "the journal is damaged at byte {offset}"),
            Self::Unreadable { kind, key, cause } => {
                write!(f, "cannot read {kind} {key} in the journal: {cause}")
            }
            Self::UnknownKind(kind) => {
                write!(f, "the journal has a record of an unknown kind, {kind}")
            }
            Self::DroppedField(error) => f.write_str(&error.cause),
        }
    }
}

/// Where a record's line is in the text.
struct RecordLine {
    bytes: Range<usize>,
    json_start: usize,
}

/// A parsed journal. Each part of the daemon takes its records out, and what is left is of an
/// unknown kind.
pub(crate) struct JournalReader {
    mode: ReadMode,
    /// The file's content up to its last commit.
    text: Vec<u8>,
    /// The current line of each record that has not been taken yet, by kind and key.
    lines: BTreeMap<(String, u64), RecordLine>,
    generations: BTreeMap<u64, Generation>,
    taken: RecordIndex,
    problems: Vec<JournalProblem>,
}

impl JournalReader {
    /// Fails only if the file as a whole is not a journal that this version can read.
    pub(crate) fn read(file: &File, mode: ReadMode) -> Result<Self> {
        let action = "read the journal";
        let mut text = vec![0; file.metadata().cannot(action)?.len() as usize];
        file.read_exact_at(&mut text, 0).cannot(action)?;
        let committed_length = memchr::memmem::rfind(&text, b"\n\n").map_or(0, |end| end + 2);
        text.truncate(committed_length);

        let mut reader = Self {
            mode,
            text,
            lines: BTreeMap::new(),
            generations: BTreeMap::new(),
            taken: RecordIndex::default(),
            problems: Vec::new(),
        };
        reader.index_lines()?;
        let generations = reader.take::<GenerationData>();
        reader.generations =
            generations.into_iter().map(|(serial, data)| (serial, data.into())).collect();
        Ok(reader)
    }

    fn index_lines(&mut self) -> Result<()> {
        let mut next_start = 0;
        for newline in memchr::memchr_iter(b'\n', &self.text) {
            let start = std::mem::replace(&mut next_start, newline + 1);
            let line = &self.text[start..newline];
            if start == 0 {
                check_header(&String::from_utf8_lossy(line))?;
                continue;
            }
            if line.is_empty() {
                continue;
            }

            let mut words = line.splitn(3, |&byte| byte == b' ');
            let kind = words.next().and_then(|word| str::from_utf8(word).ok());
            let key = words.next().and_then(|word| str::from_utf8(word).ok()?.parse().ok());
            let (Some(kind), Some(key)) = (kind, key) else {
                self.problems.push(JournalProblem::DamagedLine { offset: start });
                continue;
            };
            let id = (kind.to_owned(), key);
            if let Some(json) = words.next() {
                let json_start = newline - json.len();
                self.lines.insert(id, RecordLine { bytes: start..newline + 1, json_start });
            } else {
                self.lines.remove(&id);
            }
        }
        Ok(())
    }

    /// Takes every readable record of type `R`, by key.
    pub(crate) fn take<R: JournalRecord>(&mut self) -> BTreeMap<u64, R> {
        let mut records = BTreeMap::new();
        let of_kind = (R::KIND.to_owned(), 0)..=(R::KIND.to_owned(), u64::MAX);
        for ((_, key), line) in self.lines.extract_if(of_kind, |_, _| true) {
            let json = &self.text[line.json_start..line.bytes.end];
            let (parsed, generations) =
                Generation::deserialize_with_known(&mut self.generations, || parse::<R>(json));
            let record = match parsed {
                Ok(record) => record,
                Err(error) => {
                    let cause = error.to_string();
                    self.problems.push(JournalProblem::Unreadable { kind: R::KIND, key, cause });
                    continue;
                }
            };
            if self.mode == ReadMode::Verify
                && let Err(error) = check_nothing_dropped(R::KIND, json, &record)
            {
                self.problems.push(JournalProblem::DroppedField(error));
            }

            let location = RecordLocation {
                bytes: line.bytes.start as u64..line.bytes.end as u64,
                generations: generations.iter().map(|generation| generation.serial).collect(),
            };
            self.taken.0.insert((R::KIND, key), location);
            records.insert(key, record);
        }
        records
    }

    /// Takes the record of a type that has only one, under the key 0.
    pub(crate) fn take_one<R: JournalRecord>(&mut self) -> Option<R> {
        self.take().remove(&0)
    }

    /// Returns what could not be read. Call this after taking every kind that this version knows.
    pub(crate) fn take_problems(&mut self) -> Vec<JournalProblem> {
        let mut unknown_kinds: Vec<String> =
            std::mem::take(&mut self.lines).into_keys().map(|(kind, _)| kind).collect();
        unknown_kinds.dedup();
        unknown_kinds.retain(|kind| !kind.starts_with(downgrade::KIND_PREFIX));
        self.problems.extend(unknown_kinds.into_iter().map(JournalProblem::UnknownKind));
        std::mem::take(&mut self.problems)
    }

    /// Returns the highest key of any record that has been taken.
    pub(crate) fn max_key(&self) -> u64 {
        self.taken.0.keys().map(|&(_, key)| key).max().unwrap_or(0)
    }

    /// Returns the committed length of the file, and the index of the records that were taken.
    pub(super) fn into_index(self) -> (u64, RecordIndex) {
        (self.text.len() as u64, self.taken)
    }
}

fn check_header(header: &str) -> Result<()> {
    match header.strip_prefix(HEADER_PREFIX).and_then(|version| version.parse::<u32>().ok()) {
        Some(1..=VERSION) => Ok(()),
        Some(newer) => Err(Error::new(format!(
            "the journal is from a newer pmr: its format is {newer}, and this one reads up to {VERSION}"
        ))),
        None => Err(Error::new("the journal has no title")),
    }
}

fn parse<R: JournalRecord>(json: &[u8]) -> serde_json::Result<R> {
    if migrate::has_migrations(R::KIND) {
        serde_json::from_value(migrate::parse_and_migrate(R::KIND, json)?)
    } else {
        // Parsing directly is several times faster than parsing through a `Value`.
        serde_json::from_slice(json)
    }
}

/// Fails if `json` has a field that is missing when `parsed` is serialised again.
///
/// Serde ignores unknown fields. Without this check, a binary that lacks a setting would take over
/// and silently forget it.
pub(crate) fn check_nothing_dropped(
    kind: &str,
    json: &[u8],
    parsed: &impl Serialize,
) -> Result<()> {
    let action = format!("write back the {kind} record");
    let stored = migrate::parse_and_migrate(kind, json).cannot(&action)?;
    let (written, _) = Generation::collect_referenced(|| serde_json::to_value(parsed));
    let Some(path) = find_dropped_field(&stored, &written.cannot(&action)?) else { return Ok(()) };

    let version = env!("CARGO_PKG_VERSION");
    let path = path.join(".");
    let dropped = match (path.split_once("spec.settings."), stored["spec"]["name"].as_str()) {
        (Some((_, setting)), Some(app)) => format!("the setting {setting} of {app}"),
        _ => format!("{path} in the {kind} record"),
    };
    Err(Error::new(format!("pmr {version} does not know {dropped}, and would drop it")))
}

/// Returns the path of the first field of `stored` that has a value and is missing from `written`.
fn find_dropped_field<'a>(stored: &'a Value, written: &Value) -> Option<Vec<&'a str>> {
    match (stored, written) {
        (Value::Object(stored), Value::Object(written)) => {
            stored.iter().filter(|(_, value)| !value.is_null()).find_map(|(name, value)| {
                let mut path = match written.get(name) {
                    Some(written) => find_dropped_field(value, written)?,
                    None => Vec::new(),
                };
                path.insert(0, name);
                Some(path)
            })
        }
        (Value::Array(stored), Value::Array(written)) => stored
            .iter()
            .zip(written)
            .find_map(|(stored, written)| find_dropped_field(stored, written)),
        _ => None,
    }
}
