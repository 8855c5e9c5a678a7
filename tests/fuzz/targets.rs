//! The fuzz targets, which feed arbitrary bytes to pmr's own parsers. No parser may panic.
//!
//! The first byte of an input selects the parser, so each sample in `corpus/` begins with a letter.

use std::cell::OnceCell;
use std::fs;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use pmr_core::logs::{
    self, AppFilter, DateFormat, LogIndex, LogLevel, LogManifest, LogStream, TimelineQuery,
    TimelineReader, WriterInfo,
};
use pmr_core::plan::Plan;
use pmr_core::protocol::{ControlCommand, Envelope, Frame, Request};
use pmr_core::spec::{Bytes, CallerContext, CommandLine, Millis, SETTINGS, Settings, Spec};
use pmr_core::store::home::Home;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) fn run(input: &[u8]) {
    let Some((parser, bytes)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(bytes);
    match parser {
        b'p' => fuzz_protocol(bytes),
        b'e' => fuzz_env_file(&text),
        b'u' => fuzz_units(&text),
        b's' => fuzz_setting(&text),
        b'd' => fuzz_date_format(&text),
        b'i' => fuzz_log_index(bytes),
        _ => {}
    }
}

fn fuzz_protocol(line: &[u8]) {
    if let Ok(Envelope { request, .. }) = serde_json::from_slice::<Envelope<Request>>(line) {
        let serialized = serde_json::to_value(&request).unwrap();
        serde_json::from_value::<Request>(serialized).unwrap();
        if let Request::Control { command: ControlCommand::Start(spec), .. } = request {
            let _ = spec.check();
            let _ = spec.instance_count();
            let _ = spec.caller.env.time_zone();
        }
    }
    let _ = serde_json::from_slice::<Frame>(line);
}

/// Reaches the parser of env files by passing `text` as the output of an `env_command`.
fn fuzz_env_file(text: &str) {
    let settings = Settings {
        script: Some("/bin/sh".to_owned()),
        env_command: Some(CommandLine("-".to_owned())),
        ..Settings::default()
    };
    let spec = Spec::new(settings, "/".as_ref(), CallerContext::plain()).unwrap();
    let home = Home::at("/nowhere".as_ref()).unwrap();
    let Ok(plan) = Plan::resolve(&spec, &home, Some(&|_| Ok(text.to_owned()))) else { return };

    // With an empty name, a `=` in a name, or a NUL, `execve` would give the worker different
    // variables from those in the plan.
    for (name, value) in plan.env.iter() {
        let name = name.as_encoded_bytes();
        let value = value.as_encoded_bytes();
        assert!(!name.is_empty() && !name.contains(&b'=') && ![name, value].concat().contains(&0));
    }
}

fn fuzz_units(text: &str) {
    if let Ok(time) = text.parse::<Millis>() {
        assert_eq!(time.to_string().parse(), Ok(time));
    }
    if let Ok(size) = text.parse::<Bytes>() {
        assert_eq!(size.to_string().parse(), Ok(size));
    }
}

/// Parses `KEY VALUE`. A value that is accepted must be unchanged after it is saved and loaded.
fn fuzz_setting(text: &str) {
    let (key, text) = text.split_once(' ').unwrap_or_default();
    let Some(setting) = SETTINGS.iter().find(|setting| setting.key == key) else { return };
    let value = serde_json::from_str(text).unwrap_or_else(|_| Value::from(text));
    let mut settings = Settings::default();
    if setting.assign(&mut settings, &value).is_err() {
        return;
    }

    let saved = serde_json::to_vec(&settings).unwrap();
    assert_eq!(serde_json::from_slice::<Settings>(&saved).unwrap(), settings);

    if let Some(check) = settings.health_check() {
        let _ = check.probe.resolve_address(&Default::default());
    }
    if let Some(rule) = settings.autoscale() {
        let _ = rule.clamp(1, 2);
    }
    if let Some(schedule) = settings.cron_restart {
        let _ = schedule.next_after(Timestamp::MAX, &TimeZone::UTC);
    }
}

fn fuzz_date_format(text: &str) {
    let format = DateFormat::new(text, TimeZone::fixed(jiff::tz::offset(-11)));
    for stamp in [0, 1_900_000_000_000_000, i64::MAX as u64, u64::MAX] {
        assert_eq!(format.show(stamp).contains('\n'), text.contains('\n'));
    }
}

/// Uses `bytes` both as a log file and as the records of its index, and reads the timeline.
fn fuzz_log_index(bytes: &[u8]) {
    thread_local! {
        static SCRATCH: OnceCell<TempDir> = const { OnceCell::new() };
    }
    let folder =
        SCRATCH.with(|scratch| scratch.get_or_init(|| TempDir::new().unwrap()).path().to_owned());
    let home = Home::at(&folder).unwrap();
    let log = folder.join("app.log");

    // The manifest outlives this call, and each call adds at most one writer that it lacks.
    let mut manifest = LogManifest::of(&home, &log);
    let kinds = vec![LogStream::Out, LogStream::Err, LogStream::Event];
    for &kind in &kinds {
        let is_new = manifest.add_writer(&WriterInfo { app: "app".into(), kind, is_copy: false });
        if is_new {
            manifest.store().unwrap();
            break;
        }
    }

    fs::write(&log, bytes).unwrap();
    let index_path = manifest.current_index();
    LogIndex::create(&index_path, (&log.metadata().unwrap()).into()).unwrap();
    let header = fs::read(&index_path).unwrap();
    fs::write(&index_path, [&header, bytes].concat()).unwrap();

    for wanted in [2, usize::MAX] {
        let query = TimelineQuery {
            interest: AppFilter::default(),
            kinds: kinds.clone(),
            stamps: 0..=u64::MAX,
        };
        let count = |batch: &logs::LogBatch| logs::lines(&batch.bytes).count();
        for batch in TimelineReader::seek(&home, query, wanted, count) {
            assert!(batch.bytes.len() <= bytes.len());
            for (number, line) in logs::lines(&batch.bytes).enumerate() {
                LogLevel::of(&batch.message(number, line), batch.origin.kind);
            }
        }
    }
}
