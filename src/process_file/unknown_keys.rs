//! Decides how to treat a key of an app that is not a setting. All keys here are in snake case.

use crate::spec::{SETTINGS, SettingDef};

/// A setting is only suggested if its key is at least this similar, on a scale from 0 to 1.
const MIN_SIMILARITY: f64 = 0.5;

/// pm2's keys for features that play no part in how pmr supervises an app.
const IGNORED_PM2_KEYS: [&str; 18] = [
    "automation",
    "deep_monitoring",
    "disable_source_map_support",
    "disable_trace",
    "event_loop_inspector",
    "force",
    "install_url",
    "io",
    "kill_retry_time",
    "name_prefix",
    "pmx",
    "post_update",
    "source_map_support",
    "trace",
    "v8",
    "vizion",
    "windows_hide",
    "write",
];

/// Whether `key` is ignored without a warning.
pub(super) fn is_silently_ignored(key: &str) -> bool {
    IGNORED_PM2_KEYS.contains(&key)
}

/// Whether users often write `key` when they mean a setting with a different name.
pub(super) fn is_common_mistake(key: &str) -> bool {
    correct_common_mistake(key).is_some()
}

/// Returns the key of the setting that the user probably meant.
pub(super) fn suggest(key: &str) -> Option<&'static str> {
    correct_common_mistake(key).or_else(|| most_similar_key(key))
}

/// Corrects the mistakes that differ too much from the real key to be found by their spelling.
fn correct_common_mistake(key: &str) -> Option<&'static str> {
    match key {
        "compress" => Some("log_compress"),
        "env_vars" | "environment" => Some("env"),
        "error_log" => Some("error_file"),
        "ignore" => Some("ignore_watch"),
        "max_memory" => Some("max_memory_restart"),
        "max_size" => Some("log_max_size"),
        "mode" => Some("exec_mode"),
        "retain" => Some("log_retain"),
        "username" => Some("user"),
        _ => None,
    }
}

fn most_similar_key(key: &str) -> Option<&'static str> {
    let similarity = |known_key: &str| strsim::normalized_damerau_levenshtein(key, known_key);
    let known_keys = SETTINGS.iter().flat_map(SettingDef::key_and_aliases);
    let best = known_keys.max_by(|a, b| similarity(a).total_cmp(&similarity(b)))?;
    (similarity(best) >= MIN_SIMILARITY).then_some(best)
}
