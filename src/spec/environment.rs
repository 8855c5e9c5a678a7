//! A set of environment variables, whose names and values need not be UTF-8.
//!
//! Variables are most of the data that the daemon holds for an app. Each app has several sets of
//! them, and most apps are started from the same shell. To save memory, sets share their equal
//! variables through an [`Arc`].

use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use jiff::tz::TimeZone;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Error;

/// Why a `${NAME}` in a setting could not be replaced by the variable's value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum VariableError {
    /// The environment has no variable with this name.
    NotSet { name: String },
    /// A `${` has no matching `}`.
    UnclosedBrace,
}

impl fmt::Display for VariableError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotSet { name } => write!(f, "the variable {name} is not set"),
            Self::UnclosedBrace => f.write_str("a ${ is not closed"),
        }
    }
}

impl std::error::Error for VariableError {}

impl From<VariableError> for Error {
    fn from(error: VariableError) -> Self {
        Self::new(error)
    }
}

impl From<VariableError> for String {
    fn from(error: VariableError) -> Self {
        error.to_string()
    }
}

#[derive(Debug, PartialEq)]
struct EnvVariable {
    name: OsString,
    value: OsString,
}

/// A set of environment variables, sorted by name. The JSON form is a list of `[name, value]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Environment(Vec<Arc<EnvVariable>>);

impl Environment {
    /// Sorts `variables`. If a name occurs several times, its last value is kept.
    fn from_unsorted(mut variables: Vec<Arc<EnvVariable>>) -> Self {
        // The sort is stable and `dedup_by` keeps the first duplicate, so reverse the list first.
        variables.reverse();
        variables.sort_by(|a, b| a.name.cmp(&b.name));
        variables.dedup_by(|a, b| a.name == b.name);
        variables.shrink_to_fit();
        Self(variables)
    }

    /// Returns the variable's index, or as an error the index at which to insert it.
    fn search(&self, name: &OsStr) -> Result<usize, usize> {
        self.0.binary_search_by(|variable| variable.name.as_os_str().cmp(name))
    }

    fn find(&self, name: &OsStr) -> Option<&Arc<EnvVariable>> {
        let index = self.search(name).ok()?;
        Some(&self.0[index])
    }

    pub fn get(&self, name: &str) -> Option<&OsStr> {
        let variable = self.find(name.as_ref())?;
        Some(&variable.value)
    }

    /// Returns a variable's value, or [`VariableError::NotSet`].
    pub fn require(&self, name: &str) -> Result<&OsStr, VariableError> {
        self.get(name).ok_or_else(|| VariableError::NotSet { name: name.to_owned() })
    }

    /// Returns a variable's value, if the variable is set and is a whole number.
    pub fn number(&self, name: &str) -> Option<u32> {
        self.get(name)?.to_str()?.trim().parse().ok()
    }

    pub fn set(&mut self, name: &str, value: impl Into<OsString>) {
        let variable = Arc::new(EnvVariable { name: name.into(), value: value.into() });
        match self.search(&variable.name) {
            Ok(index) => self.0[index] = variable,
            Err(index) => self.0.insert(index, variable),
        }
    }

    /// Keeps only the variables whose names pass `keep_name`.
    pub(crate) fn retain(&mut self, keep_name: impl Fn(&OsStr) -> bool) {
        self.0.retain(|variable| keep_name(&variable.name));
    }

    /// Returns the time zone that `TZ` names, or else the machine's time zone.
    pub fn time_zone(&self) -> TimeZone {
        self.time_zone_from_tz().unwrap_or_else(TimeZone::system)
    }

    /// Returns `None` if `TZ` is not set, or is neither a known zone nor a POSIX rule.
    pub(crate) fn time_zone_from_tz(&self) -> Option<TimeZone> {
        let name = self.get("TZ")?.to_str()?.trim_start_matches(':');
        TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok()
    }

    /// Returns each name and its value, sorted by name.
    pub fn iter(&self) -> impl Iterator<Item = (&OsStr, &OsStr)> {
        self.0.iter().map(|variable| (variable.name.as_os_str(), variable.value.as_os_str()))
    }
}

impl FromIterator<(OsString, OsString)> for Environment {
    fn from_iter<I: IntoIterator<Item = (OsString, OsString)>>(pairs: I) -> Self {
        let variables =
            pairs.into_iter().map(|(name, value)| Arc::new(EnvVariable { name, value }));
        Self::from_unsorted(variables.collect())
    }
}

impl Serialize for Environment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let pairs =
            self.iter().map(|(name, value)| (JsonOsStr(name.into()), JsonOsStr(value.into())));
        serializer.collect_seq(pairs)
    }
}

thread_local! {
    /// The set that this thread deserialized last. The next set shares its equal variables with it.
    static LAST_DESERIALIZED: RefCell<Environment> =
        const { RefCell::new(Environment(Vec::new())) };
}

impl<'de> Deserialize<'de> for Environment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let pairs = Vec::<(JsonOsStr, JsonOsStr)>::deserialize(deserializer)?;
        let previous = LAST_DESERIALIZED.take();

        let mut variables = Vec::with_capacity(pairs.len());
        for (JsonOsStr(name), JsonOsStr(value)) in pairs {
            let variable = match previous.find(&name) {
                Some(shared) if shared.value == value => Arc::clone(shared),
                _ => Arc::new(EnvVariable { name: name.into_owned(), value: value.into_owned() }),
            };
            variables.push(variable);
        }

        let env = Self::from_unsorted(variables);
        LAST_DESERIALIZED.set(env.clone());
        Ok(env)
    }
}

/// The JSON form of an `OsStr`: a string if it is UTF-8, and otherwise an array of bytes.
struct JsonOsStr<'a>(Cow<'a, OsStr>);

impl Serialize for JsonOsStr<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.to_str() {
            Some(text) => serializer.serialize_str(text),
            None => serializer.collect_seq(self.0.as_bytes()),
        }
    }
}

impl<'de> Deserialize<'de> for JsonOsStr<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(JsonOsStrVisitor).map(Self)
    }
}

struct JsonOsStrVisitor;

impl<'de> Visitor<'de> for JsonOsStrVisitor {
    type Value = Cow<'de, OsStr>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string, or an array of bytes")
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Self::Value, E> {
        Ok(OsStr::new(text).into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(OsString::from(text).into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let mut bytes = Vec::new();
        while let Some(byte) = array.next_element::<u8>()? {
            bytes.push(byte);
        }
        Ok(OsString::from_vec(bytes).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_json(json: &str) -> Environment {
        serde_json::from_str(json).unwrap()
    }

    #[test]
    fn a_set_round_trips_and_shares_variables_with_the_previous_set() {
        let first = from_json(r#"[["B","old"],["A",[255]],["B","a\nb"]]"#);
        assert_eq!(serde_json::to_string(&first).unwrap(), r#"[["A",[255]],["B","a\nb"]]"#);

        let second = from_json(r#"[["A","1"],["B","a\nb"]]"#);
        assert_eq!(second.number("A"), Some(1));
        assert!(Arc::ptr_eq(&first.0[1], &second.0[1]));
    }
}
