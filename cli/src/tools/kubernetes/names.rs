//! Converts and checks names, so that Kubernetes accepts them.

/// The limit for the name of a CronJob. It also leaves room for the hash in the name of a Job.
const MAX_NAME_LEN: usize = 52;

const MAX_SECRET_KEY_LEN: usize = 253;

const FNV_OFFSET_BASIS: u32 = 0x811c_9dc5;
const FNV_PRIME: u32 = 0x0100_0193;

/// Returns the name for an app's objects. It ends with a hash if the app's name had to be changed,
/// and would then collide with that of another app in `all_names`.
pub(super) fn object_name(app_name: &str, all_names: &[String]) -> String {
    let label = dns_label(app_name);
    let collides = all_names.iter().any(|other| other != app_name && dns_label(other) == label);
    if label == app_name || !collides {
        return label;
    }

    let suffix = format!("-{}", stable_hash(app_name));
    let prefix_len = label.len().min(MAX_NAME_LEN - suffix.len());
    format!("{}{suffix}", label[..prefix_len].trim_end_matches('-'))
}

/// Converts `name` to a DNS label that begins with a letter. That is the rule for the name of a
/// Service, which is the strictest among the exported objects.
pub(super) fn dns_label(name: &str) -> String {
    let words: Vec<&str> =
        name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let mut label = words.join("-").to_ascii_lowercase();
    if !label.starts_with(|c: char| c.is_ascii_lowercase()) {
        label.insert_str(0, "app-");
    }
    label.truncate(MAX_NAME_LEN);
    label.trim_end_matches('-').to_owned()
}

/// Returns the FNV-1a hash of `text` as eight hex digits. The standard library's hasher is not
/// used, because its result may change between Rust versions.
pub(super) fn stable_hash(text: &str) -> String {
    let mut hash = FNV_OFFSET_BASIS;
    for byte in text.bytes() {
        hash = (hash ^ u32::from(byte)).wrapping_mul(FNV_PRIME);
    }
    format!("{hash:08x}")
}

/// Whether `name` is valid both for a variable and for a key of a Secret.
pub(super) fn is_valid_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.len() <= MAX_SECRET_KEY_LEN
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use regex_lite::Regex;

    use super::*;

    #[test]
    fn object_names_are_valid_and_unique() {
        let long = "x".repeat(51);
        let long_a = format!("{long} a");
        let long_b = format!("{long} b");
        let app_names =
            ["web", "Web", "web!", "4103", "日本", "中国", &long_a, &long_b].map(str::to_owned);

        let names = app_names.each_ref().map(|name| object_name(name, &app_names));

        let valid = Regex::new("^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$").unwrap();
        assert!(names.iter().all(|name| valid.is_match(name)), "{names:?}");
        assert_eq!(BTreeSet::from_iter(&names).len(), app_names.len());
        assert_eq!(names[0], "web");
        assert_eq!(names[3], "app-4103");
    }

    #[test]
    fn the_hash_is_fnv_1a() {
        assert_eq!(stable_hash("a"), "e40c292c");
    }
}
