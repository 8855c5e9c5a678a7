//! Completes the engine's reports with what the engine does not know: logs, metrics and usage.
//!
//! Measuring CPU and memory reads `/proc`, which can block. The supervisor therefore returns a
//! report together with its samplers, and the client's task measures on the blocking pool.

use pmr_core::Result;
use pmr_core::event::EventKind;
use pmr_core::protocol::report::{AppReport, StallReport, WorkerRow};
use pmr_core::spec::Millis;
use pmr_engine::WorkerId;
use tokio::sync::mpsc;

use super::{Supervisor, SupervisorRequest};
use crate::ports::watch;
use crate::process::{self, ProcScanner, UsageSampler};
use crate::stalls::{self, StallChange, WaitLabel};
use crate::support::clock;

/// One entry for each slot of a report, which is `None` if the slot has no running worker.
type SlotSamplers = Vec<Option<UsageSampler>>;

/// Full reports that still lack the workers' usage.
#[derive(Default)]
pub(crate) struct UnmeasuredApps {
    pub(crate) apps: Vec<AppReport>,
    with_stop_targets: bool,
    samplers: SlotSamplers,
}

/// Rows for `pmr list` that still lack the workers' usage.
#[derive(Default)]
pub(crate) struct UnmeasuredRows {
    rows: Vec<WorkerRow>,
    samplers: SlotSamplers,
}

impl UnmeasuredApps {
    /// Fills in each worker's usage. This blocks.
    pub(crate) fn measured(
        mut self,
        scanner: &ProcScanner,
        with_connections: bool,
    ) -> Vec<AppReport> {
        if self.with_stop_targets {
            self.find_stop_targets(scanner);
        }

        let slots = self.apps.iter_mut().flat_map(|app| &mut app.slots);
        let (mut slots, samplers) = only_running(slots, self.samplers);
        for (slot, usage) in slots.iter_mut().zip(process::measure(scanner, &samplers)) {
            slot.usage = usage;
        }
        if with_connections {
            let workers: Vec<_> = samplers
                .iter()
                .zip(&slots)
                .map(|(sampler, slot)| (sampler.tree(), &*slot.addresses))
                .collect();
            let counts = watch::count_connections(scanner, &workers);
            for (slot, count) in slots.iter_mut().zip(counts) {
                slot.usage.connections = count;
            }
        }
        self.apps
    }

    fn find_stop_targets(&mut self, scanner: &ProcScanner) {
        let mut samplers = self.samplers.iter();
        for app in &mut self.apps {
            for (slot, sampler) in app.slots.iter_mut().zip(&mut samplers) {
                if let Some(sampler) = sampler {
                    slot.stop_targets =
                        process::stop_targets(scanner, sampler.tree(), &app.settings);
                }
            }
        }
    }
}

impl UnmeasuredRows {
    /// Fills in each worker's usage. This blocks.
    pub(crate) fn measured(mut self, scanner: &ProcScanner) -> Vec<WorkerRow> {
        let (rows, samplers) = only_running(&mut self.rows, self.samplers);
        for (row, usage) in rows.into_iter().zip(process::measure(scanner, &samplers)) {
            row.cpu = usage.cpu;
            row.memory = usage.memory;
        }
        self.rows
    }
}

/// Returns the slots that have a sampler, and those samplers in the same order.
fn only_running<T>(
    slots: impl IntoIterator<Item = T>,
    samplers: SlotSamplers,
) -> (Vec<T>, Vec<UsageSampler>) {
    slots.into_iter().zip(samplers).filter_map(|(slot, sampler)| Some((slot, sampler?))).unzip()
}

/// Emits an event whenever a stall begins or ends.
pub(super) async fn report_stalls(requests: mpsc::Sender<SupervisorRequest>) {
    stalls::watch(async |label: &WaitLabel, change| {
        let waits_for = label.waits_for.to_string();
        let event = match change {
            StallChange::Began => EventKind::Stalled { waits_for },
            StallChange::Ended(duration) => {
                EventKind::StallEnded { waits_for, duration: Millis(duration.as_secs() * 1000) }
            }
        };
        let _ = requests.send(SupervisorRequest::Emit(label.app.to_string(), event)).await;
    })
    .await;
}

impl Supervisor {
    pub(super) fn report_apps(
        &self,
        targets: &[String],
        with_env: bool,
        with_history: bool,
    ) -> Result<UnmeasuredApps> {
        let mut report = UnmeasuredApps { with_stop_targets: with_history, ..Default::default() };
        for (mut app, workers) in self.engine.report(targets, with_env, clock::now())? {
            self.complete_report(&mut app, &workers);
            if with_history {
                for slot in &mut app.slots {
                    slot.history = self.history.samples_of(slot.id, app.created_at);
                }
            }
            report.apps.push(app);
            report.samplers.extend(self.samplers_of(&workers));
        }
        Ok(report)
    }

    pub(super) fn report_rows(&self, targets: &[String]) -> Result<UnmeasuredRows> {
        let mut report = UnmeasuredRows::default();
        // Dropping each app's report before the next is made is much faster than collecting them.
        for (mut app, workers) in self.engine.report(targets, false, clock::now())? {
            self.complete_report(&mut app, &workers);
            report.rows.extend(app.rows());
            report.samplers.extend(self.samplers_of(&workers));
        }
        Ok(report)
    }

    /// `workers` has one entry for each of the app's slots.
    fn complete_report(&self, app: &mut AppReport, workers: &[Option<WorkerId>]) {
        self.services.logs.fill_report(app);
        if let Some(probation) = &mut app.probation
            && let Some(id) = self.engine.find_by_name(&app.name)
        {
            self.services.logs.fill_probation_report(id, probation);
        }
        for (waits_for, began) in stalls::of_app(&app.name) {
            let since = clock::wall().saturating_sub(began.elapsed()).as_millis() as u64;
            app.stalls.push(StallReport { waits_for: waits_for.to_string(), since });
        }
        if app.settings.cron_restart.is_some() && app.slots.iter().any(|slot| !slot.is_held) {
            app.next_run_at =
                self.engine.find_by_name(&app.name).and_then(|id| self.triggers.next_run(id));
        }
        for (slot, worker) in app.slots.iter_mut().zip(workers) {
            if let Some(metrics) = worker.and_then(|worker| self.workers.metrics(worker)) {
                slot.metrics = metrics;
            }
        }
    }

    fn samplers_of(
        &self,
        workers: &[Option<WorkerId>],
    ) -> impl Iterator<Item = Option<UsageSampler>> {
        workers.iter().map(|worker| worker.and_then(|worker| self.workers.sampler(worker)))
    }
}
