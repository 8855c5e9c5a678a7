//! Reads a journal back.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use pmr_core::{Context, Error, Result};
use pmr_engine::{Generation, GenerationData};

use super::{JournalRecord, Name, Place, TITLE, VERSION};

#[derive(Default)]
pub(crate) struct JournalReader {
    /// Up to the last commit.
    text: String,
    /// The line of each record that has not been taken yet.
    lines: BTreeMap<(String, u64), Range<usize>>,
    generations: BTreeMap<u64, Generation>,
    taken: BTreeMap<Name, Place>,
}

impl JournalReader {
    pub(crate) fn read(file: &File) -> Result<Self> {
        let act = "read the journal";
        let mut bytes = vec![0; file.metadata().cannot(act)?.len() as usize];
        file.read_exact_at(&mut bytes, 0).cannot(act)?;
        bytes.truncate(memchr::memmem::rfind(&bytes, b"\n\n").map_or(0, |end| end + 2));
        let mut pages = Self { text: String::from_utf8(bytes).cannot(act)?, ..Self::default() };

        let mut end = 0;
        for line in pages.text.split_inclusive('\n') {
            let bytes = end..end + line.len();
            end = bytes.end;
            let mut words = line.trim_end().splitn(3, ' ');
            match (words.next(), words.next().and_then(|key| key.parse().ok()), words.next()) {
                _ if bytes.start == 0 => check_title(line.trim_end())?,
                (Some(""), ..) => {}
                (Some(kind), Some(key), Some(_)) => {
                    _ = pages.lines.insert((kind.into(), key), bytes);
                }
                (Some(kind), Some(key), None) => _ = pages.lines.remove(&(kind.into(), key)),
                _ => {
                    return Err(Error::new(format!(
                        "the journal is damaged at byte {}",
                        bytes.start
                    )));
                }
            }
        }
        let generations = pages.take::<GenerationData>()?.into_iter();
        pages.generations = generations.map(|(serial, it)| (serial, it.into())).collect();
        Ok(pages)
    }

    /// Every record of one kind, by key.
    pub(crate) fn take<R: JournalRecord>(&mut self) -> Result<BTreeMap<u64, R>> {
        let mut records = BTreeMap::new();
        let of_kind = (R::KIND.to_owned(), 0)..=(R::KIND.to_owned(), u64::MAX);
        for ((_, key), line) in self.lines.extract_if(of_kind, |_, _| true) {
            let json = self.text[line.clone()].splitn(3, ' ').last().unwrap_or_default();
            let (record, mentioned) =
                Generation::deserialize_with_known(&mut self.generations, || {
                    serde_json::from_str(json)
                });
            records
                .insert(key, record.cannot(format_args!("read {} {key} in the journal", R::KIND))?);
            let mentions = mentioned.iter().map(|generation| generation.serial).collect();
            let bytes = line.start as u64..line.end as u64;
            self.taken.insert((R::KIND, key), Place { bytes, mentions });
        }
        Ok(records)
    }

    /// The record of a kind that has only one.
    pub(crate) fn take_one<R: JournalRecord>(&mut self) -> Result<Option<R>> {
        Ok(self.take()?.remove(&0))
    }

    /// Fails if some record is of a kind that this version does not know.
    pub(crate) fn check_all_taken(&self) -> Result<()> {
        self.lines.keys().next().map_or(Ok(()), |(kind, _)| {
            Err(Error::new(format!("the journal has a record of an unknown kind, {kind}")))
        })
    }

    /// The length of the text, and the places of the records that still count.
    pub(super) fn into_index(mut self) -> (u64, BTreeMap<Name, Place>) {
        let mentioned: BTreeSet<u64> =
            self.taken.values().flat_map(|place| place.mentions.clone()).collect();
        self.taken
            .retain(|(kind, key), _| *kind != GenerationData::KIND || mentioned.contains(key));
        (self.text.len() as u64, self.taken)
    }
}

fn check_title(title: &str) -> Result<()> {
    match title.strip_prefix(TITLE).and_then(|version| version.parse::<u32>().ok()) {
        Some(1..=VERSION) => Ok(()),
        Some(newer) => Err(Error::new(format!(
            "the journal is from a newer pmr: its format is {newer}, and this one reads up to {VERSION}"
        ))),
        None => Err(Error::new("the journal has no title")),
    }
}
