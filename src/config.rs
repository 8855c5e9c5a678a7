//! `config.toml` in the home: log settings for the whole daemon.

use std::collections::BTreeMap;

use serde_json::Value;
use toml::Spanned;

use crate::home::Home;
use crate::spec::{SETTINGS, Settings};
use crate::{Error, Result, text};

/// The transports get every app's lines. The other keys are defaults that an app can override.
const KEYS: [&str; 6] =
    ["log_max_size", "log_retain", "log_rotate", "log_compress", "log_max_total", "transports"];

/// Reports every fault at once. It never quotes the file, which may hold passwords.
pub fn load(home: &Home) -> Result<Settings> {
    let path = home.config();
    let text = text::read(&path)?.unwrap_or_default();
    let fault = |offset: usize, what: &str| {
        let line = text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        format!("{}:{line}: {what}", path.display())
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
