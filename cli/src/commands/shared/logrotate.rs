//! Maps the keys of the pm2-logrotate module onto the log settings in `config.toml`.

use pmr_core::spec::Settings;
use pmr_core::store::config;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use crate::client;
use crate::view::{EarlyExit, Output};

pub(crate) const MODULE_NAME: &str = "pm2-logrotate";

/// A key of pm2-logrotate that pmr supports.
pub(crate) struct LogrotateKey {
    pub(crate) name: &'static str,
    /// The key in `config.toml` that has the same meaning.
    config_key: &'static str,
    /// Returns the current value as text.
    pub(crate) value: fn(&Settings) -> String,
}

pub(crate) const KEYS: &[LogrotateKey] = &[
    LogrotateKey {
        name: "max_size",
        config_key: "log_max_size",
        value: |settings| settings.log_max_size().to_string(),
    },
    LogrotateKey {
        name: "retain",
        config_key: "log_retain",
        value: |settings| settings.log_retain().to_string(),
    },
    LogrotateKey {
        name: "compress",
        config_key: "log_compress",
        value: |settings| settings.log_compress().to_string(),
    },
    LogrotateKey {
        name: "rotateInterval",
        config_key: "log_rotate",
        value: |settings| match &settings.log_rotate {
            Some(schedule) => schedule.0.clone(),
            None => "0".to_owned(),
        },
    },
];

/// Returns the key's name from an argument such as `pm2-logrotate:max_size`.
///
/// The name is empty if the argument is only the module's name.
pub(crate) fn strip_module_name(qualified_key: &str) -> Result<&str> {
    let Some(rest) = qualified_key.strip_prefix(MODULE_NAME) else {
        let error = Error::new(format!("only the keys of {MODULE_NAME} can be set this way"));
        return Err(error.next(
            "Give an app its variables in a process file, or with `NAME=value pmr restart APP \
             --update-env`",
        ));
    };
    Ok(rest.trim_start_matches([':', '.']))
}

/// Returns the key called `name`, or an error that lists the supported keys.
pub(crate) fn find_key(name: &str) -> Result<&'static LogrotateKey> {
    KEYS.iter().find(|key| key.name == name).ok_or_else(|| {
        let names: Vec<&str> = KEYS.iter().map(|key| key.name).collect();
        Error::new(format!("{MODULE_NAME} has no key {name:?}"))
            .next(format!("Use one of {}", names.join(", ")))
    })
}

/// Implements `set` and `unset`. A `value` of `None` restores the default.
pub(crate) fn set_key(
    home: &Home,
    output: &Output,
    qualified_key: &str,
    value: Option<&str>,
) -> Result<(), EarlyExit> {
    let name = strip_module_name(qualified_key)?;
    if let Some(reason) = why_key_is_ignored(name) {
        output.note(&format!("{name} has no effect: {reason}."));
        return Ok(());
    }
    let config_key = find_key(name)?.config_key;

    // pm2-logrotate keeps every archive if `retain` is not a number.
    let unlimited = u32::MAX.to_string();
    let value = match value {
        Some(text) if name == "retain" && text.parse::<f64>().is_err() => Some(unlimited.as_str()),
        value => value,
    };

    update_config(home, config_key, value)?;
    output.print_success(&format!(
        "{config_key} is now {} in {}.",
        value.unwrap_or("unset"),
        home.config().display()
    ))
}

/// If `name` is a key of pm2-logrotate that pmr accepts and does not need, returns the reason.
fn why_key_is_ignored(name: &str) -> Option<&'static str> {
    match name {
        "dateFormat" => Some("archives are named so that they sort in order"),
        "TZ" => Some("archives are named in UTC"),
        "workerInterval" => Some("sizes are checked at each write"),
        "rotateModule" => Some("there are no modules"),
        _ => None,
    }
}

/// Changes one key of `config.toml`, and makes a running daemon read the file again.
pub(crate) fn update_config(home: &Home, config_key: &str, value: Option<&str>) -> Result<()> {
    home.prepare()?;
    config::set(home, config_key, value)?;
    client::reload_logs(home)?;
    Ok(())
}
