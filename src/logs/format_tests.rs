//! Pins the formats of log files, their indexes and their manifests against real samples.
//!
//! Each `log-home` fixture is the part of a home folder that holds logs, as a release left it.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    AppKey, BatchHeader, IndexRecord, JsonLine, LineFormat, LogBatch, LogIndex, LogManifest,
    LogStream, TimelineQuery, TimelineReader, lines,
};
use crate::format_check::{FormatCheck, Sample, fixture_paths, json_samples};
use crate::store::home::Home;

/// The home folder in which the samples were written. Manifests hold absolute paths into it.
const SAMPLE_HOME: &str = "/tmp/pmr-sample/home";

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in entries(from) {
        let copy = to.join(entry.file_name().unwrap());
        if entry.is_dir() {
            copy_folder(&entry, &copy);
        } else {
            fs::write(copy, fs::read(&entry).unwrap()).unwrap();
        }
    }
}

/// Copies a sample home to `root`, and points each manifest and current index at the copied log.
fn install(fixture: &Path, root: &Path) {
    copy_folder(fixture, root);
    for folder in entries(&root.join("index")) {
        let manifest_path = folder.join("log.json");
        let mut manifest = read_json(&manifest_path);
        let original = Path::new(manifest["log"].as_str().unwrap());
        let log = root.join(original.strip_prefix(SAMPLE_HOME).unwrap());
        manifest["log"] = json!(log);
        fs::write(manifest_path, manifest.to_string()).unwrap();

        // The header of an index identifies its log by inode and birth time.
        let metadata = log.metadata().unwrap();
        let born = metadata
            .created()
            .map_or(0, |time| time.duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64);
        let index = File::options().write(true).open(folder.join("current")).unwrap();
        index.write_all_at(&metadata.ino().to_le_bytes(), 8).unwrap();
        index.write_all_at(&born.to_le_bytes(), 16).unwrap();
    }
}

/// One line of an app's output, without its date or JSON wrapper.
#[derive(Debug, PartialEq, Deserialize)]
struct OutputLine {
    app_name: String,
    process_id: Option<u32>,
    #[serde(rename = "type")]
    kind: LogStream,
    message: String,
}

/// Returns the lines of output that the release's own `pmr logs --json` printed for a sample home.
fn expected_output(fixture: &Path) -> Vec<OutputLine> {
    let mut output = Vec::new();
    for line in fs::read_to_string(fixture.join("expected.jsonl")).unwrap().lines() {
        let json: Value = serde_json::from_str(line).unwrap();
        if json["type"] != "process_event" {
            output.push(serde_json::from_value(json).unwrap());
        }
    }
    output
}

fn read_batches(home: &Home, kinds: &[LogStream]) -> Vec<LogBatch> {
    let query =
        TimelineQuery { interest: Default::default(), kinds: kinds.to_vec(), stamps: 0..=u64::MAX };
    let mut history = TimelineReader::seek(home, query, usize::MAX, |_| 0);
    let batches = history.by_ref().collect();
    assert_eq!(history.gaps().count(), 0);
    batches
}

fn read_output(home: &Home) -> Vec<OutputLine> {
    let mut output = Vec::new();
    for batch in read_batches(home, &[LogStream::Out, LogStream::Err]) {
        for (number, line) in lines(&batch.bytes).enumerate() {
            output.push(OutputLine {
                app_name: batch.app.clone(),
                process_id: batch.origin.slot,
                kind: batch.origin.kind,
                message: String::from_utf8(batch.message(number, line).into_owned()).unwrap(),
            });
        }
    }
    output
}

#[test]
fn sample_logs_and_archives_read_as_they_did_in_their_release() {
    for fixture in fixture_paths("log-home") {
        let root = tempfile::tempdir().unwrap();
        install(&fixture, root.path());
        let home = Home::at(root.path()).unwrap();
        assert_eq!(read_output(&home), expected_output(&fixture));

        let events = read_batches(&home, &[LogStream::Event]);
        let event_bytes: Vec<u8> = events.into_iter().flat_map(|batch| batch.bytes).collect();
        assert_eq!(event_bytes, fs::read(fixture.join("events.log")).unwrap());
    }
}

#[test]
fn manifests_match_their_samples_and_keep_their_folders() {
    let mut check = FormatCheck::default();
    for fixture in fixture_paths("log-home") {
        let home = Home::at(&fixture).unwrap();
        for folder in entries(&fixture.join("index")) {
            let json = read_json(&folder.join("log.json"));
            let manifest = LogManifest::of(&home, Path::new(json["log"].as_str().unwrap()));
            assert_eq!(manifest.current_index(), folder.join("current"));
            check.round_trip::<LogManifest>(&Sample { source: folder.display().to_string(), json });
        }
    }
    check.finish("");
}

#[test]
fn indexes_are_written_byte_for_byte_as_in_the_samples() {
    let scratch = tempfile::tempdir().unwrap();
    let copy_path = scratch.path().join("index");
    for fixture in fixture_paths("log-home") {
        let files = entries(&fixture.join("index")).into_iter().flat_map(|folder| entries(&folder));
        for path in files.filter(|path| !path.ends_with("log.json")) {
            let sample = LogIndex::open(&path, false).unwrap();
            let mut copy = LogIndex::create(&copy_path, sample.file_identity()).unwrap();
            for record in sample.read(0, sample.record_count()).unwrap() {
                copy.push(&record.unwrap()).unwrap();
            }
            assert_eq!(fs::read(&copy_path).unwrap(), fs::read(&path).unwrap(), "{path:?}");
        }
    }
}

/// A continued line takes 16 MiB of output to produce, so no sample has that flag.
#[test]
fn an_index_record_has_each_field_and_flag_in_its_released_place() {
    let origin = BatchHeader {
        stamp: 1,
        slot: Some(4),
        kind: LogStream::Err,
        form: LineFormat::Prefixed(5),
        continues: true,
    };
    let record = IndexRecord { origin, app: AppKey::of("a"), is_copy: true, offset: 2, length: 3 };

    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("index");
    let mut index = LogIndex::create(&path, (&scratch.path().metadata().unwrap()).into()).unwrap();
    index.push(&record).unwrap();

    let expected: [&[u8]; 8] = [
        &[1, 0, 0, 0, 0, 0, 0, 0], // The stamp.
        &[2, 0, 0, 0, 0, 0, 0, 0], // The offset.
        &[3, 0, 0, 0],             // The length.
        &[4, 0, 0, 0],             // The slot.
        &[0x8c, 0xec, 0x01, 0x86], // The low half of the FNV-1a hash of the app's name.
        &[5, 0],                   // The length of the prefix.
        &[1],                      // The kind.
        &[0b101],                  // The flags for a copy and for a continued line.
    ];
    assert_eq!(fs::read(&path).unwrap()[32..], expected.concat());
    assert_eq!(index.last(), Some(record));
}

#[test]
fn json_log_lines_match_their_samples() {
    let mut check = FormatCheck::default();
    for sample in json_samples("json-log-lines") {
        check.round_trip::<JsonLine>(&sample);
    }
    check.finish("");
}
