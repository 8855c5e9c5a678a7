//! Generations, and the way in which records refer to them.
//!
//! Every slot and every worker refers to a generation, and a generation is large because it holds
//! two environments. A [`Generation`] is therefore serialised as its serial number alone. The code
//! that stores a record must also store the [`GenerationData`] that the record refers to.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use pmr_core::plan::Plan;
use pmr_core::spec::{ExecMode, Spec};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::ResolveId;

/// An app's spec as it resolved at one moment. Clones share their data.
#[derive(Clone, Debug)]
pub struct Generation(Arc<GenerationData>);

/// The contents of a [`Generation`].
#[derive(Debug, Serialize, Deserialize)]
pub struct GenerationData {
    /// Identifies the generation among those of all apps.
    pub serial: u64,
    /// The number that users see. Each app counts from 1.
    pub number: u32,
    pub spec: Spec,
    pub plan: Plan,
    /// The cached result of [`AppSpec::digest`].
    #[serde(skip)]
    spec_digest: OnceLock<u64>,
}

// These are thread-local because derived serde code cannot pass a context to a field.
thread_local! {
    /// The generations that a serial number can stand for during deserialisation.
    static KNOWN: RefCell<BTreeMap<u64, Generation>> = const { RefCell::new(BTreeMap::new()) };
    /// The generations whose serial numbers have been written or read.
    static REFERENCED: RefCell<BTreeMap<u64, Generation>> = const { RefCell::new(BTreeMap::new()) };
}

impl Generation {
    pub(crate) fn new(request: ResolveId, number: u32, spec: Spec, plan: Plan) -> Self {
        let serial = request.serial;
        GenerationData { serial, number, spec, plan, spec_digest: OnceLock::new() }.into()
    }

    pub(crate) fn is_cluster(&self) -> bool {
        self.plan.command.mode == ExecMode::Cluster
    }

    /// Whether the generation runs from a copy of the app's folder that nothing changes.
    pub fn is_frozen(&self) -> bool {
        self.plan.command.frozen_from.is_some()
    }

    /// Calls `serialize`. Returns its result, and the generations that the serialised values refer
    /// to.
    pub fn collect_referenced<T>(serialize: impl FnOnce() -> T) -> (T, Vec<Self>) {
        let result = serialize();
        let referenced = REFERENCED.take().into_values().collect();
        (result, referenced)
    }

    /// Calls `deserialize`, during which serial numbers are looked up in `known`. Returns its
    /// result, and the generations that the deserialised values refer to.
    ///
    /// `known` is only borrowed for the call, and is unchanged afterwards.
    pub fn deserialize_with_known<T>(
        known: &mut BTreeMap<u64, Self>,
        deserialize: impl FnOnce() -> T,
    ) -> (T, Vec<Self>) {
        KNOWN.set(std::mem::take(known));
        let result = Self::collect_referenced(deserialize);
        *known = KNOWN.take();
        result
    }

    fn mark_referenced(&self) {
        REFERENCED.with_borrow_mut(|referenced| referenced.insert(self.serial, self.clone()));
    }
}

impl From<GenerationData> for Generation {
    fn from(data: GenerationData) -> Self {
        Self(Arc::new(data))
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
        self.mark_referenced();
        serializer.serialize_u64(self.serial)
    }
}

impl<'de> Deserialize<'de> for Generation {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let serial = u64::deserialize(deserializer)?;
        let Some(generation) = KNOWN.with_borrow(|known| known.get(&serial).cloned()) else {
            return Err(D::Error::custom(format_args!("generation {serial} is missing")));
        };
        generation.mark_referenced();
        Ok(generation)
    }
}

/// An app's current spec.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum AppSpec {
    /// The spec of a generation. This is the usual case, and saves a copy.
    Shared(Generation),
    /// A spec that has not been resolved yet, or that was changed since, for example by `scale`.
    Owned(Box<Spec>),
}

impl AppSpec {
    /// Returns a hash of the spec, for noticing changes.
    pub(crate) fn digest(&self) -> u64 {
        match self {
            Self::Shared(generation) => {
                *generation.spec_digest.get_or_init(|| hash_spec(&generation.spec))
            }
            Self::Owned(spec) => hash_spec(spec),
        }
    }

    /// Returns the spec for editing. A shared spec is copied first.
    pub(crate) fn to_mut(&mut self) -> &mut Spec {
        match self {
            Self::Owned(spec) => spec,
            Self::Shared(generation) => {
                *self = generation.spec.clone().into();
                self.to_mut()
            }
        }
    }
}

impl From<Spec> for AppSpec {
    fn from(spec: Spec) -> Self {
        Self::Owned(Box::new(spec))
    }
}

impl Deref for AppSpec {
    type Target = Spec;

    fn deref(&self) -> &Spec {
        match self {
            Self::Shared(generation) => &generation.spec,
            Self::Owned(spec) => spec,
        }
    }
}

fn hash_spec(spec: &Spec) -> u64 {
    let hasher = BuildHasherDefault::<DefaultHasher>::new();
    hasher.hash_one(serde_json::to_vec(spec).ok())
}
