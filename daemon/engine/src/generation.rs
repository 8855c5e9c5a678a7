//! A spec as it resolved at one moment.
//!
//! Every slot and worker refers to one, and each holds two environments. So a generation is
//! serialised as its serial alone, and whoever keeps a record keeps the generations beside it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use pmr_core::plan::Plan;
use pmr_core::spec::Spec;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::ResolveId;

#[derive(Clone, Debug)]
pub struct Generation(Arc<GenerationData>);

#[derive(Debug, Serialize, Deserialize)]
pub struct GenerationData {
    /// Unique among all apps.
    pub serial: u64,
    /// Counts within the app.
    pub number: u32,
    pub spec: Spec,
    pub plan: Plan,
    #[serde(skip)]
    spec_digest: OnceLock<u64>,
}

// Serde has no other way to give a field its context.
thread_local! {
    static KNOWN: RefCell<BTreeMap<u64, Generation>> = const { RefCell::new(BTreeMap::new()) };
    static MENTIONED: RefCell<BTreeMap<u64, Generation>> = const { RefCell::new(BTreeMap::new()) };
}

impl Generation {
    pub(super) fn new(request: ResolveId, number: u32, spec: Spec, plan: Plan) -> Self {
        GenerationData { serial: request.serial, number, spec, plan, spec_digest: OnceLock::new() }
            .into()
    }

    /// Also returns the generations that were serialised meanwhile.
    pub fn collect_referenced<T>(serialise: impl FnOnce() -> T) -> (T, Vec<Self>) {
        (serialise(), MENTIONED.take().into_values().collect())
    }

    /// The same for reading, where serials stand for those that are `known`.
    pub fn deserialize_with_known<T>(
        known: &mut BTreeMap<u64, Self>,
        deserialise: impl FnOnce() -> T,
    ) -> (T, Vec<Self>) {
        KNOWN.set(std::mem::take(known));
        let result = Self::collect_referenced(deserialise);
        *known = KNOWN.take();
        result
    }

    fn mention(&self) {
        MENTIONED.with_borrow_mut(|mentioned| mentioned.insert(self.serial, self.clone()));
    }
}

impl From<GenerationData> for Generation {
    fn from(resolved: GenerationData) -> Self {
        Self(Arc::new(resolved))
    }
}

impl Deref for Generation {
    type Target = GenerationData;

    fn deref(&self) -> &GenerationData {
        &self.0
    }
}

impl Serialize for Generation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.mention();
        serializer.serialize_u64(self.serial)
    }
}

impl<'de> Deserialize<'de> for Generation {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let serial = u64::deserialize(deserializer)?;
        let known = KNOWN.with_borrow(|known| known.get(&serial).cloned()).inspect(Self::mention);
        known.ok_or_else(|| D::Error::custom(format_args!("generation {serial} is missing")))
    }
}

/// What an app is to be. Mostly that is what its generation was resolved from, and takes no room.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum AppSpec {
    Of(Generation),
    Own(Box<Spec>),
}

impl From<Spec> for AppSpec {
    fn from(spec: Spec) -> Self {
        Self::Own(Box::new(spec))
    }
}

impl Deref for AppSpec {
    type Target = Spec;

    fn deref(&self) -> &Spec {
        match self {
            Self::Of(generation) => &generation.spec,
            Self::Own(spec) => spec,
        }
    }
}

impl AppSpec {
    pub(super) fn digest(&self) -> u64 {
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        let digest = || hasher.hash_one(serde_json::to_vec(&**self).ok());
        match self {
            Self::Of(generation) => *generation.spec_digest.get_or_init(digest),
            Self::Own(_) => digest(),
        }
    }

    pub(super) fn to_mut(&mut self) -> &mut Spec {
        match self {
            Self::Own(spec) => spec,
            Self::Of(generation) => {
                *self = generation.spec.clone().into();
                self.to_mut()
            }
        }
    }
}
