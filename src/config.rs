//! `config.toml` in the home: log settings for the whole daemon.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use serde_json::Value;
use toml::Spanned;

use crate::draft::Draft;
use crate::home::Home;
use crate::spec::{SETTINGS, Setting, Settings};
use crate::{Context, Error, Result, text};

/// The transports get every app's lines. The other keys are defaults that an app can override.
const KEYS: [&str; 6] =
    ["log_max_size", "log_retain", "log_rotate", "log_compress", "log_max_total", "transports"];

/// Reports every fault at once. It never quotes the file, which may hold passwords.
pub fn load(home: &Home) -> Result<Settings> {
    let path = home.config();
    let text = text::read(&path)?.unwrap_or_default();
    let fault = |offset: usize, what: &str| {
        format!("{}:{}: {what}", path.display(), text::line_at(&text, offset))
    };
    let entries: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
        Error::new(fault(error.span().map_or(0, |span| span.start), error.message()))
    })?;

    let mut settings = Settings::default();
    let faults = entries.iter().filter_map(|(key, value)| {
        let name = key.get_ref();
        let what = match SETTINGS
            .iter()
            .find(|setting| setting.key == name && KEYS.contains(&setting.key))
        {
            Some(setting) => setting.assign(&mut settings, value).err()?,
            None => format!("unknown key; expected one of {}", KEYS.join(", ")),
        };
        Some(fault(key.span().start, &format!("{name}: {what}")))
    });
    Error::all(faults.collect()).map(|()| settings)
}

/// Sets one of the plain keys, or with `None` removes it. The rest of the file stays as it is.
pub fn set(home: &Home, key: &str, value: Option<&str>) -> Result<()> {
    load(home)?;
    if let Some((setting, value)) = Setting::named(key).zip(value) {
        setting
            .assign(&mut Settings::default(), &value.into())
            .map_err(|fault| Error::new(format!("{key}: {fault}")))?;
    }
    let path = home.config();
    let text = text::read(&path)?.unwrap_or_default();
    let sets_key = |line: &&str| {
        line.split_once('=').is_some_and(|(name, _)| name.trim().trim_matches(['"', '\'']) == key)
    };
    // At the very top it cannot fall into a table.
    let own = value.map(|value| format!("{key} = {}\n", Value::from(value))).unwrap_or_default();
    let text = own + &text.split_inclusive('\n').filter(|line| !sets_key(line)).collect::<String>();
    let mode = path.metadata().map_or(0o600, |file| file.mode());
    Draft::write(&path, text.as_bytes(), mode)
        .and_then(Draft::publish)
        .cannot(format_args!("write {}", path.display()))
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
    fn it_reads_the_same_in_any_unicode_encoding() {
        let text = "\u{feff}log_max_size = '1M'\r\n[[transports]]\r\nurl = 'journald://'\r\nlevel = 'warn'\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            let settings = load_from(bytes).unwrap();
            assert_eq!(settings.log_max_size, Some(Bytes(1 << 20)));
            assert_eq!(settings.transports.unwrap()[0].options, [("level".into(), "warn".into())]);
        }
    }

    #[test]
    fn faults_come_together_with_their_lines_and_without_secrets() {
        let cause = load_from(b"log_retain = 'many'\nscript = 'x'\ntransports = ['hunter2']\n")
            .unwrap_err()
            .cause;
        for part in
            [":1: log_retain: expected a whole number", ":2: script: unknown key", ":3: transports"]
        {
            assert!(cause.contains(part), "{cause}");
        }
        let broken = load_from(b"\ntransports = ['smtp://me:hunter2@host]").unwrap_err().cause;
        assert!(broken.contains("config.toml:2:") && !(cause + &broken).contains("hunter2"));
    }
}
