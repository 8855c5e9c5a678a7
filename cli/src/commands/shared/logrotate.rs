//! Maps the commands and keys of the pm2-logrotate module onto `config.toml`.

use pmr_core::store::config;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};
use serde_json::{Map, Value, json};

use crate::client;
use crate::view::{EarlyExit, Output};

const MODULE: &str = "pm2-logrotate";

const KEYS: [(&str, &str); 4] = [
    ("max_size", "log_max_size"),
    ("retain", "log_retain"),
    ("compress", "log_compress"),
    ("rotateInterval", "log_rotate"),
];

const NEEDLESS: [(&str, &str); 4] = [
    ("dateFormat", "archives are named so that they sort in order"),
    ("TZ", "archives are named in UTC"),
    ("workerInterval", "sizes are checked at each write"),
    ("rotateModule", "there are no modules"),
];

pub(crate) fn install(home: &Home, output: &Output, module: &str) -> Result<(), EarlyExit> {
    if module.split('@').next() != Some(MODULE) {
        return Err(Error::new(format!("pmr has no modules, so it cannot install {module}"))
            .next("Rotation is built in, and --transport ships logs and alerts; run anything else as an app")
            .into());
    }
    if config::load(home)?.log_rotate.is_none() {
        store(home, "log_rotate", Some("0 0 * * *"))?;
    }
    output.print_success("Rotation is built in, and now runs daily as well as by size.")
}

/// The module's key that `word` names.
fn module_key(word: &str) -> Result<&str> {
    let rest = word.strip_prefix(MODULE).ok_or_else(|| {
        Error::new(format!("only the keys of {MODULE} can be set this way"))
            .next("Give an app its variables in a process file, or with `NAME=value pmr restart APP --update-env`")
    })?;
    Ok(rest.trim_start_matches([':', '.']))
}

fn own_key(key: &str) -> Result<&'static str> {
    let known = || KEYS.map(|(theirs, _)| theirs).join(", ");
    let found = KEYS.iter().find(|(theirs, _)| *theirs == key).map(|&(_, ours)| ours);
    found.ok_or_else(|| {
        Error::new(format!("{MODULE} has no key {key:?}")).next(format!("Use one of {}", known()))
    })
}

pub(crate) fn set(
    home: &Home,
    output: &Output,
    word: &str,
    value: Option<&str>,
) -> Result<(), EarlyExit> {
    let key = module_key(word)?;
    if let Some((_, why)) = NEEDLESS.iter().find(|(needless, _)| *needless == key) {
        output.note(&format!("{key} has no effect: {why}."));
        return Ok(());
    }
    // To the module, any `retain` that is no number means all.
    let (key, all) = (own_key(key)?, u32::MAX.to_string());
    let value =
        value.map(
            |value| if key == "log_retain" && value.parse::<f64>().is_err() { &all } else { value },
        );
    store(home, key, value)?;
    output.print_success(&format!(
        "{key} is now {} in {}.",
        value.unwrap_or("unset"),
        home.config().display()
    ))
}

fn store(home: &Home, key: &str, value: Option<&str>) -> Result<()> {
    home.prepare()?;
    config::set(home, key, value)?;
    client::reload_logs(home).map(drop)
}

pub(crate) fn get(home: &Home, output: &Output, word: Option<&str>) -> Result<(), EarlyExit> {
    let settings = config::load(home)?;
    let values = [
        settings.log_max_size().to_string(),
        settings.log_retain().to_string(),
        settings.log_compress().to_string(),
        settings.log_rotate.map_or_else(|| "0".to_owned(), |schedule| schedule.0),
    ];
    let key = word.map(module_key).transpose()?.filter(|key| !key.is_empty());
    key.map(own_key).transpose()?;
    let mut chosen = KEYS
        .iter()
        .map(|(theirs, _)| *theirs)
        .zip(values)
        .filter(|(theirs, _)| key.is_none_or(|key| key == *theirs));
    if output.json {
        return output.print_json(&Map::<String, Value>::from_iter(
            chosen.map(|(key, value)| (key.to_owned(), json!(value))),
        ));
    }
    chosen.try_for_each(|(key, value)| output.print_line(format_args!("{MODULE}:{key} {value}")))
}
