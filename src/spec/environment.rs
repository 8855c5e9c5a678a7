//! Environment variables. They need not be UTF-8.
//!
//! They are most of what is known of an app, each app has several sets, and most apps come from the
//! same shell. So a variable is stored once, and shared by all the sets that have it.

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

/// Sorted by name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Environment(Vec<Arc<(OsString, OsString)>>);

impl Environment {
    fn find(&self, name: &OsStr) -> Result<usize, usize> {
        self.0.binary_search_by(|variable| variable.0.as_os_str().cmp(name))
    }

    fn put(&mut self, variable: Arc<(OsString, OsString)>) {
        match self.find(&variable.0) {
            Ok(index) => self.0[index] = variable,
            Err(index) => self.0.insert(index, variable),
        }
    }

    pub fn get(&self, name: &str) -> Option<&OsStr> {
        Some(&self.0[self.find(name.as_ref()).ok()?].1)
    }

    /// Returns a variable's value, or [`VariableError::NotSet`].
    pub fn require(&self, name: &str) -> Result<&OsStr, VariableError> {
        self.get(name).ok_or_else(|| VariableError::NotSet { name: name.to_owned() })
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        self.get(name)?.to_str()?.trim().parse().ok()
    }

    pub fn set(&mut self, name: &str, value: impl Into<OsString>) {
        self.put(Arc::new((name.into(), value.into())));
    }

    pub(crate) fn retain(&mut self, is_kept: impl Fn(&OsStr) -> bool) {
        self.0.retain(|variable| is_kept(&variable.0));
    }

    /// The zone that `TZ` names, or else the machine's.
    pub fn time_zone(&self) -> TimeZone {
        self.named_zone().unwrap_or_else(TimeZone::system)
    }

    pub(crate) fn named_zone(&self) -> Option<TimeZone> {
        let name = self.get("TZ")?.to_str()?.trim_start_matches(':');
        TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&OsStr, &OsStr)> {
        self.0.iter().map(|variable| (variable.0.as_os_str(), variable.1.as_os_str()))
    }

    /// Of several with one name, the last counts.
    fn sorted(mut variables: Vec<Arc<(OsString, OsString)>>) -> Self {
        variables.reverse();
        variables.sort_by(|a, b| a.0.cmp(&b.0));
        variables.dedup_by(|a, b| a.0 == b.0);
        variables.shrink_to_fit();
        Self(variables)
    }
}

impl FromIterator<(OsString, OsString)> for Environment {
    fn from_iter<I: IntoIterator<Item = (OsString, OsString)>>(variables: I) -> Self {
        Self::sorted(variables.into_iter().map(Arc::new).collect())
    }
}

impl Serialize for Environment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer
            .collect_seq(self.iter().map(|(name, value)| (Text(name.into()), Text(value.into()))))
    }
}

impl<'de> Deserialize<'de> for Environment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        thread_local! {
            static LAST: RefCell<Environment> = const { RefCell::new(Environment(Vec::new())) };
        }
        let pairs = Vec::<(Text, Text)>::deserialize(deserializer)?;
        Ok(LAST.with_borrow_mut(|last| {
            let share = |(Text(name), Text(value)): (Text, Text)| {
                let known = last.find(&name).ok().map(|index| &last.0[index]);
                let same = known.filter(|known| known.1 == value).cloned();
                same.unwrap_or_else(|| Arc::new((name.into_owned(), value.into_owned())))
            };
            *last = Self::sorted(pairs.into_iter().map(share).collect());
            last.clone()
        }))
    }
}

/// How an `OsStr` travels in JSON: as a string where it can, else as an array of bytes.
struct Text<'a>(Cow<'a, OsStr>);

impl Serialize for Text<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.to_str() {
            Some(text) => serializer.serialize_str(text),
            None => serializer.collect_seq(self.0.as_bytes()),
        }
    }
}

impl<'de> Deserialize<'de> for Text<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextVisitor).map(Self)
    }
}

struct TextVisitor;

impl<'de> Visitor<'de> for TextVisitor {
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

    fn visit_seq<A: SeqAccess<'de>>(self, mut bytes: A) -> Result<Self::Value, A::Error> {
        let bytes = std::iter::from_fn(|| bytes.next_element::<u8>().transpose());
        Ok(OsString::from_vec(bytes.collect::<Result<_, _>>()?).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_back_as_it_was_and_shares_with_the_one_before() {
        let read = |json: &str| serde_json::from_str::<Environment>(json).unwrap();
        let first = read(r#"[["B","old"],["A",[255]],["B","a\nb"]]"#);
        assert_eq!(serde_json::to_string(&first).unwrap(), r#"[["A",[255]],["B","a\nb"]]"#);
        let second = read(r#"[["A","1"],["B","a\nb"]]"#);
        assert_eq!(second.number("A"), Some(1));
        assert!(Arc::ptr_eq(&first.0[1], &second.0[1]));
    }
}
