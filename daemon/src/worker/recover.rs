//! Takes over the workers of the daemon before.
//!
//! It may have died between any two records. A launch is recorded by the engine, then here, then
//! with the process; an end by the process, then here, then by the engine. So the engine's word
//! decides which workers there are, and the record of the process decides whether one was launched.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use pmr_core::Result;
use pmr_core::event::ExitKind;
use pmr_engine::{AppId, Engine, Input, Routing, WorkerEvent, WorkerId, WorkerSummary};

use super::Workers;
use super::handle::{WorkerFds, WorkerHandle, WorkerRecord};
use super::node_ipc::IpcRecord;
use crate::journal::{JournalReader, JournalRecord, Transaction};
use crate::logs::RecoveredPipes;
use crate::ports::PortsRecord;
use crate::ports::intercept::InterceptRecord;
use crate::process::{Mark, ProcessTree, SeccompRecord, TrackedTree, UsageSampler};
use crate::reporter::ReporterRecord;

/// Each by its worker's serial, or its app's.
pub(crate) struct RecoveredWorkers {
    ports: BTreeMap<u64, PortsRecord>,
    outfits: BTreeMap<u64, WorkerRecord>,
    families: BTreeMap<u64, TrackedTree>,
    tenancies: BTreeMap<u64, ReporterRecord>,
    talks: BTreeMap<u64, IpcRecord>,
    filters: BTreeMap<u64, SeccompRecord>,
    dealings: BTreeMap<u64, InterceptRecord>,
    taps: RecoveredPipes,
}

impl RecoveredWorkers {
    pub(crate) fn take(pages: &mut JournalReader, taps: RecoveredPipes) -> Result<Self> {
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
    pub(crate) fn recover(&mut self, mut left: RecoveredWorkers, engine: &Engine) -> Vec<Input> {
        for (app, record) in std::mem::take(&mut left.ports) {
            self.services.ports.recover(AppId(app), record);
            if !engine.contains_app(AppId(app)) {
                self.services.ports.set_routing(AppId(app), Routing::default());
            }
        }

        let (mut families, mut unlaunched, mut facts) =
            (BTreeMap::new(), BTreeSet::new(), Vec::new());
        for (worker, belief) in engine.worker_summaries() {
            let family = left.families.remove(&worker.serial);
            if let Some(outfit) = left.outfits.remove(&worker.serial) {
                self.revive(outfit, family.as_ref().map(|family| &family.tree), belief, &mut left);
            }
            match family {
                Some(family) => drop(families.insert(worker, family)),
                None if belief.is_launch_reported => {
                    facts.extend(
                        [WorkerEvent::Exited(ExitKind::Unknown), WorkerEvent::TreeExited]
                            .map(|fact| Input::Worker(worker, fact)),
                    );
                }
                // The engine will ask for it again.
                None => drop(unlaunched.insert(worker)),
            }
        }

        // What is still filtered belongs to no worker, and must have its answers all the same.
        for (serial, SeccompRecord(listener)) in std::mem::take(&mut left.filters) {
            let dealings = left.dealings.remove(&serial).unwrap_or_default();
            let (reporter, sockets) = self.connect(
                WorkerId { serial, ..WorkerId::default() },
                Default::default(),
                ReporterRecord::default(),
            );
            sockets.release();
            reporter.remove_record();
            if let Some(listener) = listener.claim() {
                self.intercept(
                    serial,
                    listener,
                    sockets,
                    ProcessTree::from_mark(Mark::unique()),
                    dealings,
                );
            }
        }
        let pid_of =
            |worker| self.live.get(&worker)?.tree().map(|tree| tree.leader().as_raw() as u32);
        self.services.logs.recover(left.taps, |worker| unlaunched.contains(&worker), pid_of);
        let strays =
            unlaunched.iter().map(|worker| self.services.mark_prefix.mark(worker.serial)).collect();
        self.services.processes.adopt(families, strays);

        let mut changes = Transaction::default();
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
        outfit: WorkerRecord,
        tree: Option<&ProcessTree>,
        belief: WorkerSummary,
        left: &mut RecoveredWorkers,
    ) {
        let (worker, serial) = (outfit.launch.worker, outfit.launch.worker.serial);
        let tenancy = left.tenancies.remove(&serial).unwrap_or_default();
        let (reporter, sockets) = self.connect(worker, outfit.launch.seat, tenancy);
        let Some((tree, ends)) = tree.zip(WorkerFds::inherit(&outfit)) else {
            self.services.journal.remove::<WorkerRecord>(serial);
            sockets.release();
            reporter.remove_record();
            return;
        };
        let mut live = WorkerHandle::new(
            outfit.launch,
            reporter,
            Rc::clone(&sockets),
            ends,
            &self.services.journal,
        );
        live.attend(
            UsageSampler::for_recovered(tree.clone()),
            belief,
            left.talks.remove(&serial).unwrap_or_default(),
            &self.services,
        );
        live.repeat_facts();
        if let Some(listener) =
            left.filters.remove(&serial).and_then(|SeccompRecord(listener)| listener.claim())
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

fn discard<R: JournalRecord>(records: BTreeMap<u64, R>, changes: &mut Transaction) {
    records.into_keys().for_each(|key| _ = changes.remove::<R>(key));
}
