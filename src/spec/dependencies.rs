//! The value of the `depends_on` setting, and the graph that those settings form.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::{SettingValue, string_list};

/// A list of app names. A name may contain spaces, so only commas separate the names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AppNames(pub Vec<String>);

impl SettingValue for AppNames {
    const PLACEHOLDER: &'static str = "APPS";
    const FORMS: &'static str = "names of apps, in a list or with commas between";
    const JSON_TYPES: &'static [&'static str] = &["string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        let names = text.split(',').map(str::trim).filter(|name| !name.is_empty());
        Some(Self(names.map(str::to_owned).collect()))
    }

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_text(&string_list(value)?.join(","))
    }
}

impl Display for AppNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join(", "))
    }
}

/// Maps the name of each app to the names of the apps that it depends on.
pub struct DependencyGraph<'a>(pub BTreeMap<&'a str, &'a [String]>);

impl<'a> DependencyGraph<'a> {
    fn dependencies_of(&self, app: &str) -> &'a [String] {
        self.0.get(app).copied().unwrap_or_default()
    }

    /// Returns a shortest chain of dependencies from `from` to `to`, including both ends.
    ///
    /// Returns `None` if `from` does not depend on `to`, even indirectly. A chain has at least one
    /// step, so `path(app, app)` finds a cycle.
    pub fn path(&self, from: &'a str, to: &str) -> Option<Vec<&'a str>> {
        // This is a breadth-first search, whose queue holds whole paths.
        let mut visited = BTreeSet::new();
        let mut queue = VecDeque::from([vec![from]]);
        while let Some(path) = queue.pop_front() {
            for dependency in self.dependencies_of(path.last()?) {
                if !visited.insert(dependency) {
                    continue;
                }
                let mut longer_path = path.clone();
                longer_path.push(dependency);
                if dependency == to {
                    return Some(longer_path);
                }
                queue.push_back(longer_path);
            }
        }
        None
    }

    /// Returns an error for each unknown dependency of the app `name`, and one if it is in a cycle.
    pub fn errors_for(&self, name: &'a str) -> Vec<String> {
        let mut errors = Vec::new();
        for dependency in self.dependencies_of(name) {
            if !self.0.contains_key(dependency.as_str()) {
                errors.push(format!("depends_on names {dependency:?}, and there is no such app"));
            }
        }
        if let Some(cycle) = self.path(name, name) {
            errors.push(format!("depends_on goes round in a circle: {}", cycle.join(" -> ")));
        }
        errors
    }
}
