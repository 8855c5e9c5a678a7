//! Takes over the workers of the previous daemon.
//!
//! That daemon may have died between any two records. A launch is recorded first by the engine,
//! then in a [`WorkerRecord`], and last in a [`TrackedTree`]. So the engine decides which workers
//! exist, and the `TrackedTree` decides whether a worker's process was launched.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use pmr_core::event::ExitKind;
use pmr_engine::{
    App, AppId, Engine, Input, Routing, SeatId, WorkerEvent, WorkerId, WorkerSummary,
};

use super::Workers;
use super::handle::{WorkerFds, WorkerHandle, WorkerRecord};
use super::node_ipc::IpcRecord;
use crate::journal::{JournalProblem, JournalReader, JournalRecord, Transaction};
use crate::logs::{self, RecoveredPipes};
use crate::ports::PortsRecord;
use crate::ports::intercept::InterceptRecord;
use crate::process::{
    Mark, MarkPrefix, ProcessTree, SeccompRecord, StopPolicy, TrackedTree, UsageSampler,
};
use crate::reporter::ReporterRecord;

/// The journal's records about workers. The key of `ports` is an app's id, and the key of the other
/// maps is a worker's serial.
pub(crate) struct RecoveredWorkers {
    ports: BTreeMap<u64, PortsRecord>,
    workers: BTreeMap<u64, WorkerRecord>,
    trees: BTreeMap<u64, TrackedTree>,
    reporters: BTreeMap<u64, ReporterRecord>,
    /// The state of Node's message channel.
    channels: BTreeMap<u64, IpcRecord>,
    /// The descriptor on which intercepted calls arrive.
    filters: BTreeMap<u64, SeccompRecord>,
    /// The sockets that interception has swapped in, and the call that it is answering.
    interceptions: BTreeMap<u64, InterceptRecord>,
    pipes: RecoveredPipes,
    /// The serials of the workers that must be killed, because they cannot be supervised.
    to_kill: BTreeSet<u64>,
}

impl RecoveredWorkers {
    pub(crate) fn take(reader: &mut JournalReader, pipes: RecoveredPipes) -> Self {
        Self {
            ports: reader.take(),
            workers: reader.take(),
            trees: reader.take(),
            reporters: reader.take(),
            channels: reader.take(),
            filters: reader.take(),
            interceptions: reader.take(),
            pipes,
            to_kill: BTreeSet::new(),
        }
    }

    /// Gives up on each worker that lacks one of its records because of `problems`. The caller
    /// must kill those before [`Workers::recover`]. Returns the apps of `engine` that lose a worker.
    pub(crate) fn discard_incomplete(
        &mut self,
        problems: &[JournalProblem],
        engine: &Engine,
    ) -> BTreeSet<AppId> {
        self.to_kill.extend(problems.iter().filter_map(worker_of_unreadable_record));
        let apps_without_sockets: BTreeSet<u64> =
            problems.iter().filter_map(JournalProblem::unreadable_key::<PortsRecord>).collect();

        let mut affected_apps = BTreeSet::new();
        let mut known_serials = BTreeSet::new();
        let has_damaged_line =
            problems.iter().any(|problem| matches!(problem, JournalProblem::DamagedLine { .. }));
        for (worker, summary) in engine.worker_summaries() {
            known_serials.insert(worker.serial);
            let has_records = self.workers.contains_key(&worker.serial)
                && self.trees.contains_key(&worker.serial);
            let has_lost_a_record = has_damaged_line && summary.is_launch_reported && !has_records;
            if has_lost_a_record
                || self.to_kill.contains(&worker.serial)
                || apps_without_sockets.contains(&worker.app.0)
            {
                self.to_kill.insert(worker.serial);
                affected_apps.insert(worker.app);
            }
        }
        if problems.iter().any(JournalProblem::may_affect::<App>) {
            let recorded = self.trees.keys().chain(self.workers.keys());
            self.to_kill.extend(recorded.filter(|serial| !known_serials.contains(serial)));
        }
        affected_apps
    }

    /// Returns the marks of the workers that the previous daemon may have launched and not recorded.
    pub(crate) fn unrecorded_marks(&self, engine: &Engine, prefix: MarkPrefix) -> Vec<Mark> {
        let mut marks = Vec::new();
        for (worker, summary) in engine.worker_summaries() {
            if !summary.is_launch_reported && !self.trees.contains_key(&worker.serial) {
                marks.push(prefix.mark(worker.serial));
            }
        }
        marks
    }

    /// Returns the marks of the workers that [`Self::discard_incomplete`] has given up on.
    pub(crate) fn marks_to_kill(&self, prefix: MarkPrefix) -> Vec<Mark> {
        self.to_kill.iter().map(|&serial| prefix.mark(serial)).collect()
    }
}

/// Returns the worker's serial, if `problem` is an unreadable record about a single worker.
fn worker_of_unreadable_record(problem: &JournalProblem) -> Option<u64> {
    problem
        .unreadable_key::<WorkerRecord>()
        .or(problem.unreadable_key::<TrackedTree>())
        .or(problem.unreadable_key::<ReporterRecord>())
        .or(problem.unreadable_key::<IpcRecord>())
        .or(problem.unreadable_key::<SeccompRecord>())
        .or(problem.unreadable_key::<InterceptRecord>())
        .or(logs::worker_of_unreadable_pipe(problem))
}

impl Workers {
    /// Returns the exits that the engine must be told about, and that no process event will report.
    pub(crate) fn recover(&mut self, mut records: RecoveredWorkers, engine: &Engine) -> Vec<Input> {
        self.recover_ports(std::mem::take(&mut records.ports), engine);

        let mut trees = BTreeMap::new();
        let mut unlaunched = BTreeSet::new();
        let mut missed_exits = Vec::new();
        for (worker, summary) in engine.worker_summaries() {
            let mut tracked = if records.to_kill.contains(&worker.serial) {
                None
            } else {
                records.trees.remove(&worker.serial)
            };
            if let Some(record) = records.workers.remove(&worker.serial) {
                if let Some(tracked) = &mut tracked {
                    tracked.policy =
                        StopPolicy::from_settings(&record.launch.generation.spec.settings);
                }
                let tree = tracked.as_ref().map(|tracked| &tracked.tree);
                self.recover_worker(record, tree, summary, &mut records);
            }

            if let Some(tracked) = tracked {
                trees.insert(worker, tracked);
            } else if summary.is_launch_reported {
                missed_exits.push(Input::Worker(worker, WorkerEvent::Exited(ExitKind::Unknown)));
                missed_exits.push(Input::Worker(worker, WorkerEvent::TreeExited));
            } else {
                // The engine will ask for this launch again.
                unlaunched.insert(worker);
            }
        }
        self.recover_leftover_filters(&mut records);

        let pid_of = |worker| {
            let tree = self.handles.get(&worker)?.tree()?;
            Some(tree.leader().as_raw() as u32)
        };
        self.services.logs.recover(records.pipes, |worker| unlaunched.contains(&worker), pid_of);

        // The previous daemon may have launched a worker and died before recording it. Kill any such
        // process, so that the worker does not run twice.
        let mark_prefix = self.services.mark_prefix;
        let strays = unlaunched.iter().map(|worker| mark_prefix.mark(worker.serial)).collect();
        self.services.processes.adopt(trees, strays);

        // The remaining records are about workers that are gone.
        let mut transaction = Transaction::default();
        remove_all(records.workers, &mut transaction);
        remove_all(records.trees, &mut transaction);
        remove_all(records.reporters, &mut transaction);
        remove_all(records.channels, &mut transaction);
        remove_all(records.interceptions, &mut transaction);
        self.services.journal.commit(&transaction);
        missed_exits
    }

    fn recover_ports(&self, records: BTreeMap<u64, PortsRecord>, engine: &Engine) {
        for (app, record) in records {
            let app = AppId(app);
            self.services.ports.recover(app, record);
            if !engine.contains_app(app) {
                // The app has been deleted. An empty routing closes its sockets.
                self.services.ports.set_routing(app, Routing::default());
            }
        }
    }

    /// Restarts a worker's tasks. If it has no process `tree`, this only frees its seat.
    fn recover_worker(
        &mut self,
        record: WorkerRecord,
        tree: Option<&ProcessTree>,
        summary: WorkerSummary,
        records: &mut RecoveredWorkers,
    ) {
        let worker = record.launch.worker;
        let serial = worker.serial;
        let reporter_record = records.reporters.remove(&serial).unwrap_or_default();
        let (reporter, sockets) = self.create_reporter_and_sockets(
            worker,
            record.launch.seat,
            Some(&record.launch.generation),
            reporter_record,
        );
        // Claiming the descriptors also closes them if there is no tree.
        let Some((tree, fds)) = tree.zip(WorkerFds::claim(&record)) else {
            self.services.journal.remove::<WorkerRecord>(serial);
            sockets.release();
            reporter.remove_record();
            return;
        };

        let journal = &self.services.journal;
        let mut handle =
            WorkerHandle::new(record.launch, reporter, Rc::clone(&sockets), fds, journal);
        let channel = records.channels.remove(&serial).unwrap_or_default();
        handle.spawn_tasks(
            UsageSampler::for_recovered(tree.clone()),
            summary,
            channel,
            &self.services,
        );
        handle.resend_recorded_events();

        if let Some(SeccompRecord(listener)) = records.filters.remove(&serial)
            && let Some(listener) = listener.claim()
        {
            let interception = records.interceptions.remove(&serial).unwrap_or_default();
            self.spawn_interceptor(serial, listener, sockets, tree.clone(), interception);
        }
        self.handles.insert(worker, handle);
    }

    /// Serves the seccomp filters whose workers are gone. A process that a worker has left behind
    /// still has the filter, and its system calls would hang if nobody answered them.
    fn recover_leftover_filters(&self, records: &mut RecoveredWorkers) {
        for (serial, SeccompRecord(listener)) in std::mem::take(&mut records.filters) {
            let interception = records.interceptions.remove(&serial).unwrap_or_default();
            let worker = WorkerId { serial, ..WorkerId::default() };
            let (reporter, sockets) = self.create_reporter_and_sockets(
                worker,
                SeatId::default(),
                None,
                ReporterRecord::default(),
            );
            sockets.release();
            reporter.remove_record();
            if let Some(listener) = listener.claim() {
                let empty_tree = ProcessTree::from_mark(Mark::unique());
                self.spawn_interceptor(serial, listener, sockets, empty_tree, interception);
            }
        }
    }
}

fn remove_all<R: JournalRecord>(records: BTreeMap<u64, R>, transaction: &mut Transaction) {
    for key in records.into_keys() {
        transaction.remove::<R>(key);
    }
}
