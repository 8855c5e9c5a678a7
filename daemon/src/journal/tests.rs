use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use serde::Deserialize;

use super::writer::COMPACTION_SLACK_BYTES;
use super::*;
use crate::sys::memory_file;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Note {
    text: String,
}

impl JournalRecord for Note {
    const KIND: &str = "note";
}

fn note(text: &str) -> Note {
    Note { text: text.to_owned() }
}

fn file_with(content: &[u8]) -> &'static File {
    let mut file = memory_file("test").unwrap();
    file.write_all(content).unwrap();
    Box::leak(Box::new(file))
}

fn reopen(file: &'static File) -> (BTreeMap<u64, Note>, Journal) {
    let mut reader = JournalReader::read(file, ReadMode::TakeOver).unwrap();
    (reader.take(), Journal::resume(file, reader))
}

fn problems(file: &File, mode: ReadMode) -> Vec<String> {
    let mut reader = JournalReader::read(file, mode).unwrap();
    reader.take::<Note>();
    reader.take_problems().iter().map(ToString::to_string).collect()
}

#[test]
fn the_next_daemon_finds_each_commit_whole_or_not_at_all_wherever_the_writer_dies() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let file = file_with(b"");
        let (mut committed, mut journal) = reopen(file);
        for _ in 0..200 {
            let mut next = committed.clone();
            let mut transaction = Transaction::default();
            for _ in 0..rng.usize(1..4) {
                let key = rng.u64(..8);
                let note = note(&"a\n\nb ".repeat(rng.usize(..400)));
                if rng.bool() {
                    transaction.put(key, &note);
                    next.insert(key, note);
                } else {
                    transaction.remove::<Note>(key);
                    next.remove(&key);
                }
            }
            let before = file.metadata().unwrap();
            journal.commit(&transaction);
            let after = file.metadata().unwrap();
            assert!(after.len() < 3 * COMPACTION_SLACK_BYTES, "the file grows without bound");

            let was_appended = after.ino() == before.ino() && after.len() > before.len();
            let is_torn = was_appended && rng.u32(..8) == 0;
            if is_torn {
                file.set_len(rng.u64(before.len()..after.len())).unwrap();
            } else {
                committed = next;
            }
            if is_torn || rng.u32(..60) == 0 {
                let (found, reopened) = reopen(file);
                assert_eq!(found, committed, "seed {seed}");
                journal = reopened;
            }
        }
    }
}

#[test]
fn the_file_stays_small_however_often_its_writer_is_replaced() {
    let file = file_with(b"");
    for _ in 0..300 {
        reopen(file).1.put(1, &note(&"x".repeat(2000)));
    }
    assert!(file.metadata().unwrap().len() < 2 * COMPACTION_SLACK_BYTES);
}

#[test]
fn bad_lines_are_reported_and_cost_no_other_record() {
    let file = file_with(
        b"pmr journal 1\n\xff\xfe\nnote 1 {\"text\":\"a\"}\nnote 2 {\"text\":\"\xff\n\
          novelty 1 {}\nnovelty 2 {}\nnote 3 {\"text\":\"c\"}\n\n",
    );
    let found = problems(file, ReadMode::TakeOver);
    assert_eq!(found.len(), 3, "{found:?}");
    assert_eq!(found[0], "the journal is damaged at byte 14");
    assert!(found[1].starts_with("cannot read note 2 in the journal: "), "{found:?}");
    assert_eq!(found[2], "the journal has a record of an unknown kind, novelty");

    let (notes, journal) = reopen(file);
    assert_eq!(notes, BTreeMap::from([(1, note("a")), (3, note("c"))]));
    journal.compact();
    assert_eq!(problems(file, ReadMode::TakeOver), [""; 0]);
    assert_eq!(reopen(file).0, notes);
}

#[test]
fn verifying_finds_a_field_that_would_be_dropped_unless_it_is_null() {
    let file = file_with(
        b"pmr journal 1\nnote 1 {\"text\":\"a\",\"size\":null}\n\
          note 2 {\"text\":\"b\",\"is_bold\":false}\n\n",
    );
    assert_eq!(problems(file, ReadMode::TakeOver), [""; 0]);
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(
        problems(file, ReadMode::Verify),
        [format!("pmr {version} does not know is_bold in the note record, and would drop it")]
    );
}

#[test]
fn a_record_that_cannot_be_encoded_does_not_leave_its_old_value_behind() {
    #[derive(Serialize, Deserialize)]
    struct NoteWithBadKeys(BTreeMap<(u8, u8), u8>);
    impl JournalRecord for NoteWithBadKeys {
        const KIND: &str = Note::KIND;
    }

    let file = file_with(b"");
    let (_, journal) = reopen(file);
    journal.put(1, &note("old"));
    journal.put(1, &NoteWithBadKeys(BTreeMap::from([((1, 2), 3)])));
    assert_eq!(problems(file, ReadMode::TakeOver).len(), 1);
    assert!(reopen(file).0.is_empty());
}
