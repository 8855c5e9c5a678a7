//! Adds to the engine's reports what it cannot know. Measuring blocks, so that is a second step.

use pmr_core::Result;
use pmr_core::protocol::report::{AppReport, WorkerRow};

use super::Supervisor;
use crate::ports::watch;
use crate::process::{
    ProcScanner, UsageSampler, {self},
};
use crate::support::clock;

/// For each slot in turn, the means to measure its worker.
type Gauges = Vec<Option<UsageSampler>>;

#[derive(Default)]
pub(crate) struct Snapshot {
    pub(crate) apps: Vec<AppReport>,
    gauges: Gauges,
}

#[derive(Default)]
pub(crate) struct Rows {
    rows: Vec<WorkerRow>,
    gauges: Gauges,
}

impl Snapshot {
    /// This blocks.
    pub(crate) fn measured(
        mut self,
        census: &ProcScanner,
        with_connections: bool,
    ) -> Vec<AppReport> {
        let slots = self.apps.iter_mut().flat_map(|app| &mut app.slots);
        let (mut slots, gauges) = running(slots, self.gauges);
        for (slot, usage) in slots.iter_mut().zip(process::measure(census, &gauges)) {
            slot.usage = usage;
        }
        if with_connections {
            let workers: Vec<_> = gauges
                .iter()
                .zip(&slots)
                .map(|(gauge, slot)| (gauge.tree(), &*slot.addresses))
                .collect();
            let counts = watch::count_connections(census, &workers);
            slots.iter_mut().zip(counts).for_each(|(slot, count)| slot.usage.connections = count);
        }
        self.apps
    }
}

impl Rows {
    /// This blocks.
    pub(crate) fn measured(mut self, census: &ProcScanner) -> Vec<WorkerRow> {
        let (rows, gauges) = running(&mut self.rows, self.gauges);
        for (row, usage) in rows.into_iter().zip(process::measure(census, &gauges)) {
            (row.cpu, row.memory) = (usage.cpu, usage.memory);
        }
        self.rows
    }
}

fn running<T>(slots: impl IntoIterator<Item = T>, gauges: Gauges) -> (Vec<T>, Vec<UsageSampler>) {
    slots.into_iter().zip(gauges).filter_map(|(slot, gauge)| Some((slot, gauge?))).unzip()
}

impl Supervisor {
    pub(super) fn snapshot(
        &self,
        targets: &[String],
        with_env: bool,
        with_history: bool,
    ) -> Result<Snapshot> {
        let mut snapshot = Snapshot::default();
        for (mut app, gauges) in self.reports(targets, with_env)? {
            for slot in app.slots.iter_mut().filter(|_| with_history) {
                slot.history = self.history.of(app.created_at, slot.id);
            }
            snapshot.apps.push(app);
            snapshot.gauges.extend(gauges);
        }
        Ok(snapshot)
    }

    /// Each report is dropped before the next is made, which takes a fraction of the time.
    pub(super) fn rows(&self, targets: &[String]) -> Result<Rows> {
        let mut table = Rows::default();
        for (app, gauges) in self.reports(targets, false)? {
            table.rows.extend(app.rows());
            table.gauges.extend(gauges);
        }
        Ok(table)
    }

    fn reports(
        &self,
        targets: &[String],
        with_env: bool,
    ) -> Result<impl Iterator<Item = (AppReport, Gauges)>> {
        Ok(self.engine.report(targets, with_env, clock::now())?.map(|(mut app, workers)| {
            self.services.logs.fill_report(&mut app);
            if app.settings.cron_restart.is_some() && app.slots.iter().any(|slot| !slot.is_held) {
                app.next_run_at =
                    self.engine.find_by_name(&app.name).and_then(|id| self.triggers.next_run(id));
            }
            for (slot, worker) in app.slots.iter_mut().zip(&workers) {
                if let Some(metrics) = worker.and_then(|worker| self.workers.metrics(worker)) {
                    slot.metrics = metrics;
                }
            }
            (app, workers.into_iter().map(|worker| self.workers.sampler(worker?)).collect())
        }))
    }
}
