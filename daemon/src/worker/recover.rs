//! Takes over the workers of the daemon before.
//!
//! It may have died between any two records. A launch is recorded by the engine, then here, then
//! with the process; an end by the process, then here, then by the engine. So the engine's word
//! decides which workers there are, and the record of the process decides whether one was launched.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use pmr_core::Result;
use pmr_core::event::Ending;
use pmr_engine::{AppId, Belief, Engine, Fact, Input, Seating, WorkerId};

use super::Workers;
use super::handle::{Ends, Live, Outfit};
use super::node_ipc::Talk;
use crate::journal::{Changes, Pages, Record};
use crate::logs::Taps;
use crate::ports::PortsRecord;
use crate::ports::intercept::Dealings;
use crate::process::{Family, Filter, Gauge, Mark, Tree};
use crate::reporter::ReporterRecord;

/// Each by its worker's serial, or its app's.
pub(crate) struct Heirlooms {
    ports: BTreeMap<u64, PortsRecord>,
    outfits: BTreeMap<u64, Outfit>,
    families: BTreeMap<u64, Family>,
    tenancies: BTreeMap<u64, ReporterRecord>,
    talks: BTreeMap<u64, Talk>,
    filters: BTreeMap<u64, Filter>,
    dealings: BTreeMap<u64, Dealings>,
    taps: Taps,
}

impl Heirlooms {
    pub(crate) fn take(pages: &mut Pages, taps: Taps) -> Result<Self> {
        Ok(Self {
            ports: pages.take()?,
            outfits: pages.take()?,
            families: pages.take()?,
            tenancies: pages.take()?,
            talks: pages.take()?,
            filters: pages.take()?,
            dealings: pages.take()?,
            taps,
        })
    }
}

impl Workers {
    /// Returns the facts that nobody else is going to report.
    pub(crate) fn inherit(&mut self, mut left: Heirlooms, engine: &Engine) -> Vec<Input> {
        for (app, record) in std::mem::take(&mut left.ports) {
            self.services.ports.inherit(AppId(app), record);
            if !engine.has(AppId(app)) {
                self.services.ports.arrange(AppId(app), Seating::default());
            }
        }

        let (mut families, mut unlaunched, mut facts) =
            (BTreeMap::new(), BTreeSet::new(), Vec::new());
        for (worker, belief) in engine.beliefs() {
            let family = left.families.remove(&worker.serial);
            if let Some(outfit) = left.outfits.remove(&worker.serial) {
                self.revive(outfit, family.as_ref().map(|family| &family.tree), belief, &mut left);
            }
            match family {
                Some(family) => drop(families.insert(worker, family)),
                None if belief.has_begun => {
                    facts.extend(
                        [Fact::Exited(Ending::Unknown), Fact::Gone]
                            .map(|fact| Input::Worker(worker, fact)),
                    );
                }
                // The engine will ask for it again.
                None => drop(unlaunched.insert(worker)),
            }
        }

        // What is still filtered belongs to no worker, and must have its answers all the same.
        for (serial, Filter(listener)) in std::mem::take(&mut left.filters) {
            let dealings = left.dealings.remove(&serial).unwrap_or_default();
            let (reporter, sockets) = self.connect(
                WorkerId { serial, ..WorkerId::default() },
                Default::default(),
                ReporterRecord::default(),
            );
            sockets.release();
            reporter.remove_record();
            if let Some(listener) = listener.claim() {
                self.intercept(serial, listener, sockets, Tree::marked(Mark::unique()), dealings);
            }
        }
        let pid_of =
            |worker| self.live.get(&worker)?.tree().map(|tree| tree.leader().as_raw() as u32);
        self.services.logs.inherit(left.taps, |worker| unlaunched.contains(&worker), pid_of);
        let strays =
            unlaunched.iter().map(|worker| self.services.lineage.mark(worker.serial)).collect();
        self.services.processes.adopt(families, strays);

        let mut changes = Changes::default();
        discard(left.outfits, &mut changes);
        discard(left.families, &mut changes);
        discard(left.tenancies, &mut changes);
        discard(left.talks, &mut changes);
        discard(left.dealings, &mut changes);
        self.services.journal.commit(&changes);
        facts
    }

    /// Without a tree there is nothing to attend to, and the seat is free again.
    fn revive(
        &mut self,
        outfit: Outfit,
        tree: Option<&Tree>,
        belief: Belief,
        left: &mut Heirlooms,
    ) {
        let (worker, serial) = (outfit.launch.worker, outfit.launch.worker.serial);
        let tenancy = left.tenancies.remove(&serial).unwrap_or_default();
        let (reporter, sockets) = self.connect(worker, outfit.launch.seat, tenancy);
        let Some((tree, ends)) = tree.zip(Ends::inherit(&outfit)) else {
            self.services.journal.remove::<Outfit>(serial);
            sockets.release();
            reporter.remove_record();
            return;
        };
        let mut live =
            Live::new(outfit.launch, reporter, Rc::clone(&sockets), ends, &self.services.journal);
        live.attend(
            Gauge::of_old(tree.clone()),
            belief,
            left.talks.remove(&serial).unwrap_or_default(),
            &self.services,
        );
        live.repeat_facts();
        if let Some(listener) =
            left.filters.remove(&serial).and_then(|Filter(listener)| listener.claim())
        {
            self.intercept(
                serial,
                listener,
                sockets,
                tree.clone(),
                left.dealings.remove(&serial).unwrap_or_default(),
            );
        }
        self.live.insert(worker, live);
    }
}

fn discard<R: Record>(records: BTreeMap<u64, R>, changes: &mut Changes) {
    records.into_keys().for_each(|key| _ = changes.remove::<R>(key));
}
