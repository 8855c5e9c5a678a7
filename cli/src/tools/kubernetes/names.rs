//! Names that Kubernetes accepts.

/// That of a CronJob. It also leaves a Job room for its suffix.
const LONGEST: usize = 52;

/// For the objects of the app called `name`, one of `all`.
pub(super) fn object(name: &str, all: &[String]) -> String {
    let plain = label(name);
    if plain == name || !all.iter().any(|other| other != name && label(other) == plain) {
        return plain;
    }
    let suffix = digest(name);
    let room = plain.len().min(LONGEST - suffix.len() - 1);
    format!("{}-{suffix}", plain[..room].trim_end_matches('-'))
}

/// A Service has the strictest rule: a DNS label that begins with a letter.
pub(super) fn label(name: &str) -> String {
    let words = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut label = Vec::from_iter(words).join("-").to_ascii_lowercase();
    if !label.starts_with(|c: char| c.is_ascii_lowercase()) {
        label.insert_str(0, "app-");
    }
    label.truncate(LONGEST);
    label.trim_end_matches('-').to_owned()
}

/// FNV-1a, which no version of Rust can change.
pub(super) fn digest(text: &str) -> String {
    let mix = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    format!("{:08x}", text.bytes().fold(0x811c_9dc5, mix))
}

/// Whether it can name both a variable and a key of a Secret.
pub(super) fn is_variable(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.len() <= 253
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_names_become_valid_and_stay_apart() {
        let long = "x".repeat(51);
        let all = [
            "web",
            "Web",
            "web!",
            "4103",
            "日本",
            "中国",
            &format!("{long} a"),
            &format!("{long} b"),
        ]
        .map(str::to_owned);
        let objects = all.each_ref().map(|name| object(name, &all));
        let valid = regex_lite::Regex::new("^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$").unwrap();
        assert!(objects.iter().all(|name| valid.is_match(name)), "{objects:?}");
        assert_eq!(std::collections::BTreeSet::from_iter(&objects).len(), all.len());
        assert_eq!([&objects[0], &objects[3]], ["web", "app-4103"]);
        assert_eq!(digest("a"), "e40c292c");
    }
}
