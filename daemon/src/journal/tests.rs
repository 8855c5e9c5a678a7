use serde::Deserialize;

use super::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Note(String);

impl JournalRecord for Note {
    const KIND: &str = "note";
}

fn new_file() -> &'static File {
    Box::leak(Box::new(memory_file("test").unwrap()))
}

fn reopen(file: &'static File) -> (BTreeMap<u64, Note>, Journal) {
    let mut pages = JournalReader::read(file).unwrap();
    (pages.take().unwrap(), Journal::resume(file, pages))
}

#[test]
fn a_successor_finds_each_commit_whole_or_not_at_all_wherever_the_writer_dies() {
    for seed in 0..30 {
        let (mut rng, file) = (fastrand::Rng::with_seed(seed), new_file());
        let (mut truth, mut journal) = reopen(file);
        for _ in 0..200 {
            let (mut next, mut changes) = (truth.clone(), Transaction::default());
            for _ in 0..rng.usize(1..4) {
                let (key, note) = (rng.u64(..8), Note("a\n\nb ".repeat(rng.usize(..400))));
                if rng.bool() {
                    changes.put(key, &note);
                    next.insert(key, note);
                } else {
                    changes.remove::<Note>(key);
                    next.remove(&key);
                }
            }
            let before = file.metadata().unwrap();
            journal.commit(&changes);
            let after = file.metadata().unwrap();
            assert!(after.len() < 3 * SLACK, "it grows without bound");

            use std::os::unix::fs::MetadataExt;
            let was_appended = after.ino() == before.ino() && after.len() > before.len();
            let is_torn = was_appended && rng.u32(..8) == 0;
            if is_torn {
                file.set_len(rng.u64(before.len()..after.len())).unwrap();
            } else {
                truth = next;
            }
            if is_torn || rng.u32(..60) == 0 {
                let found;
                (found, journal) = reopen(file);
                assert_eq!(found, truth, "seed {seed}");
            }
        }
    }
}

#[test]
fn it_stays_small_however_often_its_writer_is_replaced() {
    let file = new_file();
    for _ in 0..300 {
        reopen(file).1.put(1, &Note("x".repeat(2000)));
    }
    assert!(file.metadata().unwrap().len() < 2 * SLACK);
}
