//! Reads and edits `config.toml` in the home folder, which holds daemon-wide log settings.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use serde_json::Value;
use toml::Spanned;

use super::atomic_file::AtomicFile;
use super::home::Home;
use crate::spec::{SETTINGS, SettingDef, Settings};
use crate::{Context, Error, Result, text};

/// The settings that the file may contain. Its `transports` get every app's lines. The other keys
/// are defaults that an app can override.
const ALLOWED_KEYS: [&str; 6] =
    ["log_max_size", "log_retain", "log_rotate", "log_compress", "log_max_total", "transports"];

const DAEMON_LOG_LEVEL_KEY: &str = "daemon_log_level";

/// How much the daemon writes to its own log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DaemonLogLevel {
    /// Events, warnings and errors.
    #[default]
    Info,
    /// Also every input of the engine, and every decision that it makes.
    Debug,
}

#[derive(Default)]
struct ConfigFile {
    log_settings: Settings,
    daemon_log_level: DaemonLogLevel,
}

/// Reads the log settings in the file. A missing file counts as an empty one.
///
/// The error lists every invalid key with its line number. It never quotes a line, because the
/// file may hold passwords.
pub fn load(home: &Home) -> Result<Settings> {
    read(home).map(|config| config.log_settings)
}

/// Reads the level of the daemon's own log. Fails like [`load`] if any key is invalid.
pub fn daemon_log_level(home: &Home) -> Result<DaemonLogLevel> {
    read(home).map(|config| config.daemon_log_level)
}

fn read(home: &Home) -> Result<ConfigFile> {
    let path = home.config();
    let text = text::read(&path)?.unwrap_or_default();
    let message_at = |offset: usize, message: &str| {
        format!("{}:{}: {message}", path.display(), text::line_at(&text, offset))
    };

    let entries: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        Error::new(message_at(offset, error.message()))
    })?;

    let mut config = ConfigFile::default();
    let mut errors = Vec::new();
    for (key, value) in &entries {
        let name = key.get_ref();
        if let Err(error) = assign(&mut config, name, value) {
            errors.push(message_at(key.span().start, &format!("{name}: {error}")));
        }
    }
    Error::all(errors)?;
    Ok(config)
}

fn assign(config: &mut ConfigFile, key: &str, value: &Value) -> Result<(), String> {
    if key == DAEMON_LOG_LEVEL_KEY {
        config.daemon_log_level = match value.as_str() {
            Some("info") => DaemonLogLevel::Info,
            Some("debug") => DaemonLogLevel::Debug,
            _ => return Err(r#"expected "info" or "debug""#.to_owned()),
        };
        return Ok(());
    }
    match SETTINGS.iter().find(|setting| setting.key == key) {
        Some(setting) if ALLOWED_KEYS.contains(&key) => {
            setting.assign(&mut config.log_settings, value)
        }
        _ => Err(format!(
            "unknown key; expected one of {}, {DAEMON_LOG_LEVEL_KEY}",
            ALLOWED_KEYS.join(", ")
        )),
    }
}

/// Sets a key that has a scalar value, or removes the key if `value` is `None`. The other lines
/// of the file are kept as they are.
///
/// Fails without writing if the existing file or the new value is invalid.
pub fn set(home: &Home, key: &str, value: Option<&str>) -> Result<()> {
    load(home)?;
    if let Some(value) = value
        && let Some(setting) = SettingDef::named(key)
    {
        setting
            .assign(&mut Settings::default(), &value.into())
            .map_err(|error| Error::new(format!("{key}: {error}")))?;
    }

    let path = home.config();
    let old_text = text::read(&path)?.unwrap_or_default();
    // The key goes on the first line, where it cannot become part of a TOML table.
    let mut new_text = match value {
        Some(value) => format!("{key} = {}\n", Value::from(value)),
        None => String::new(),
    };
    new_text.extend(old_text.split_inclusive('\n').filter(|line| !line_sets_key(line, key)));

    let mode = path.metadata().map_or(0o600, |metadata| metadata.mode());
    AtomicFile::write(&path, new_text.as_bytes(), mode)
        .and_then(AtomicFile::commit)
        .cannot(format_args!("write {}", path.display()))
}

fn line_sets_key(line: &str, key: &str) -> bool {
    line.split_once('=').is_some_and(|(name, _)| name.trim().trim_matches(['"', '\'']) == key)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::Bytes;

    fn load_from(bytes: &[u8]) -> Result<Settings> {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::at(folder.path()).unwrap();
        std::fs::write(home.config(), bytes).unwrap();
        load(&home)
    }

    #[test]
    fn utf8_and_utf16_give_the_same_settings() {
        let text = "\u{feff}log_max_size = '1M'\r\n\
                    [[transports]]\r\nurl = 'journald://'\r\nlevel = 'warn'\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            let settings = load_from(bytes).unwrap();
            assert_eq!(settings.log_max_size, Some(Bytes(1 << 20)));
            assert_eq!(settings.transports.unwrap()[0].options, [("level".into(), "warn".into())]);
        }
    }

    #[test]
    fn all_errors_are_reported_with_line_numbers_and_without_secrets() {
        let bad_values = b"log_retain = 'many'\nscript = 'x'\ntransports = ['hunter2']\n";
        let cause = load_from(bad_values).unwrap_err().cause;
        assert!(cause.contains(":1: log_retain: expected a whole number"), "{cause}");
        assert!(cause.contains(":2: script: unknown key"), "{cause}");
        assert!(cause.contains(":3: transports"), "{cause}");
        assert!(!cause.contains("hunter2"), "{cause}");

        let bad_syntax = b"\ntransports = ['smtp://me:hunter2@host]";
        let cause = load_from(bad_syntax).unwrap_err().cause;
        assert!(cause.contains("config.toml:2:"), "{cause}");
        assert!(!cause.contains("hunter2"), "{cause}");
    }
}
