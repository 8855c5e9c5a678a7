//! The apps that must be ready before another starts.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{
    Display, {self},
};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::{SettingValue, texts};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AppNames(pub Vec<String>);

impl SettingValue for AppNames {
    const PLACEHOLDER: &'static str = "APPS";
    const FORMS: &'static str = "names of apps, in a list or with commas between";
    const JSON_TYPES: &'static [&'static str] = &["string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        Some(Self(
            text.split(',')
                .map(str::trim)
                .filter(|name| !name.is_empty())
                .map(str::to_owned)
                .collect(),
        ))
    }

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_text(&texts(value)?.join(","))
    }
}

impl Display for AppNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join(", "))
    }
}

/// For each app, those that it depends on.
pub struct DependencyGraph<'a>(pub BTreeMap<&'a str, &'a [String]>);

impl<'a> DependencyGraph<'a> {
    /// The apps along a shortest way from `from` to `to`, both included, if the one depends on the other.
    pub fn path(&self, from: &'a str, to: &str) -> Option<Vec<&'a str>> {
        let (mut seen, mut ways) =
            (BTreeSet::new(), std::collections::VecDeque::from([vec![from]]));
        while let Some(way) = ways.pop_front() {
            for next in self.0.get(way.last()?).copied().unwrap_or_default() {
                if seen.insert(next) {
                    let longer = [&way[..], &[next.as_str()]].concat();
                    if next == to {
                        return Some(longer);
                    }
                    ways.push_back(longer);
                }
            }
        }
        None
    }

    pub fn errors_for(&self, name: &'a str) -> Vec<String> {
        let unknown = self
            .0
            .get(name)
            .copied()
            .unwrap_or_default()
            .iter()
            .filter(|it| !self.0.contains_key(it.as_str()));
        let cycle = self
            .path(name, name)
            .map(|way| format!("depends_on goes round in a circle: {}", way.join(" -> ")));
        unknown
            .map(|name| format!("depends_on names {name:?}, and there is no such app"))
            .chain(cycle)
            .collect()
    }
}
