//! The values of the settings that name parts of an app's folder: `shared` and `disposable`.

use std::path::{Component, Path};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::{SettingValue, string_list};

/// Paths or glob patterns, which start from the app's folder and stay inside it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FolderPatterns(pub Vec<String>);

impl SettingValue for FolderPatterns {
    const PLACEHOLDER: &'static str = "PATH";
    const FORMS: &'static str =
        "relative paths or patterns inside the app's folder, such as uploads/ or data/*.db";
    const JSON_TYPES: &'static [&'static str] = &["string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        Self::from_value(&text.into())
    }

    fn from_value(value: &Value) -> Option<Self> {
        let mut patterns = string_list(value)?;
        // An empty value clears the list.
        patterns.retain(|pattern| !pattern.is_empty());
        patterns.iter().all(|pattern| is_inside_folder(pattern)).then_some(Self(patterns))
    }
}

/// Whether `path` is relative, has no `..`, and names something other than the folder itself.
pub(crate) fn is_inside_folder(path: &str) -> bool {
    let mut has_name = false;
    for component in Path::new(path).components() {
        match component {
            Component::Normal(_) => has_name = true,
            Component::CurDir => {}
            Component::ParentDir | Component::RootDir | Component::Prefix(_) => return false,
        }
    }
    has_name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_must_stay_inside_the_folder() {
        for text in ["uploads/", "./data/*.db", "**/*.log", ""] {
            assert!(FolderPatterns::from_text(text).is_some(), "{text}");
        }
        for text in ["/etc", "../other", "a/../../b", "."] {
            assert!(FolderPatterns::from_text(text).is_none(), "{text}");
        }
    }
}
