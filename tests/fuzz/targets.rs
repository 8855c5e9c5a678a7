//! Feeds bytes to the parsers that pmr has of its own. None may panic, whatever they are.
//!
//! An input's first byte names its parser, so the samples in `corpus/` begin with a letter.

use std::cell::OnceCell;
use std::fs;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use pmr_core::logs::{
    AppFilter, DateFormat, LogIndex, LogLevel, LogManifest, LogStream, TimelineQuery,
    TimelineReader, WriterInfo, {self},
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
        b'p' => protocol(bytes),
        b'e' => env_file(&text),
        b'u' => units(&text),
        b's' => setting(&text),
        b'd' => date_format(&text),
        b'i' => index(bytes),
        _ => {}
    }
}

fn protocol(line: &[u8]) {
    if let Ok(Envelope { request, .. }) = serde_json::from_slice::<Envelope<Request>>(line) {
        let again = serde_json::to_value(&request).unwrap();
        serde_json::from_value::<Request>(again).unwrap();
        if let Request::Control { command: ControlCommand::Start(spec), .. } = request {
            let _ = (spec.check(), spec.instance_count(), spec.caller.env.time_zone());
        }
    }
    let _ = serde_json::from_slice::<Frame>(line);
}

/// It is reached as what an `env_command` has printed.
fn env_file(text: &str) {
    let (script, env_command) = (Some("/bin/sh".to_owned()), Some(CommandLine("-".to_owned())));
    let settings = Settings { script, env_command, ..Settings::default() };
    let spec = Spec::new(settings, "/".as_ref(), CallerContext::plain()).unwrap();
    let home = Home::at("/nowhere".as_ref()).unwrap();
    if let Ok(plan) = Plan::resolve(&spec, &home, Some(&|_| Ok(text.to_owned()))) {
        // Or `execve` would give the worker other variables than these.
        for (name, value) in plan.env.iter() {
            let (name, value) = (name.as_encoded_bytes(), value.as_encoded_bytes());
            assert!(
                !name.is_empty() && !name.contains(&b'=') && ![name, value].concat().contains(&0)
            );
        }
    }
}

fn units(text: &str) {
    if let Ok(time) = text.parse::<Millis>() {
        assert_eq!(time.to_string().parse(), Ok(time));
    }
    if let Ok(size) = text.parse::<Bytes>() {
        assert_eq!(size.to_string().parse(), Ok(size));
    }
}

/// `KEY VALUE`. What is accepted must survive being saved.
fn setting(text: &str) {
    let (key, text) = text.split_once(' ').unwrap_or_default();
    let Some(setting) = SETTINGS.iter().find(|setting| setting.key == key) else { return };
    let value = serde_json::from_str(text).unwrap_or_else(|_| Value::from(text));
    let mut settings = Settings::default();
    if setting.assign(&mut settings, &value).is_ok() {
        let saved = serde_json::to_vec(&settings).unwrap();
        assert_eq!(serde_json::from_slice::<Settings>(&saved).unwrap(), settings);
        let _ =
            settings.health_check().map(|check| check.probe.resolve_address(&Default::default()));
        let _ = settings.autoscale().map(|rule| rule.clamp(1, 2));
        let _ = settings.cron_restart.map(|it| it.next_after(Timestamp::MAX, &TimeZone::UTC));
    }
}

fn date_format(text: &str) {
    let format = DateFormat::new(text, TimeZone::fixed(jiff::tz::offset(-11)));
    for stamp in [0, 1_900_000_000_000_000, i64::MAX as u64, u64::MAX] {
        assert_eq!(format.show(stamp).contains('\n'), text.contains('\n'));
    }
}

/// The bytes are an index's records, and its log as well.
fn index(bytes: &[u8]) {
    thread_local! {
        static SCRATCH: OnceCell<TempDir> = const { OnceCell::new() };
    }
    let folder = SCRATCH.with(|it| it.get_or_init(|| TempDir::new().unwrap()).path().to_owned());
    let (home, log) = (Home::at(&folder).unwrap(), folder.join("app.log"));
    let mut ledger = LogManifest::of(&home, &log);
    let kinds = vec![LogStream::Out, LogStream::Err, LogStream::Event];
    if kinds
        .iter()
        .any(|&kind| ledger.add_writer(&WriterInfo { app: "app".into(), kind, is_copy: false }))
    {
        ledger.store().unwrap();
    }
    fs::write(&log, bytes).unwrap();
    let path = ledger.current_index();
    LogIndex::create(&path, (&log.metadata().unwrap()).into()).unwrap();
    fs::write(&path, [&fs::read(&path).unwrap(), bytes].concat()).unwrap();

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
