//! Tracks which parts of a format exist, and which of them have occurred in a sample.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

/// Maps each field, variant, optional value and collection to whether a sample has filled it.
///
/// The keys contain Rust type names. They are never stored, so renaming a type changes nothing.
#[derive(Default)]
pub(super) struct Coverage(RefCell<BTreeMap<String, bool>>);

impl Coverage {
    /// Records that `item` is part of the format, and whether the current sample contains it.
    pub(super) fn record(&self, item: String, is_present: bool) {
        *self.0.borrow_mut().entry(item).or_default() |= is_present;
    }

    /// Returns every item recorded so far, whether or not a sample contained it.
    pub(super) fn possible(&self) -> BTreeSet<String> {
        self.0.borrow().keys().cloned().collect()
    }

    pub(super) fn has_seen(&self, item: &str) -> bool {
        self.0.borrow().get(item) == Some(&true)
    }
}
