//! Describes apps and slots for commands such as `pmr list`.
//!
//! The fields that the engine does not know, such as resource usage, are left for the caller to
//! fill in.

use pmr_core::Result;
use pmr_core::protocol::releases::{GenerationSummary, ProbationReport};
use pmr_core::protocol::report::{AppReport, LogReport, ResourceUsage, SlotReport, SlotStatus};
use pmr_core::spec::Spec;
use serde::{Deserialize, Serialize};

use crate::policy::restart;
use crate::slot::{DesiredState, Slot, SlotSelection};
use crate::worker::Worker;
use crate::{App, AppId, Engine, Generation, Now, WorkerId};

/// The numbers of the generations that an app has now.
pub struct LiveGenerations {
    pub app: String,
    pub serving: Option<u32>,
    /// The new generation whose rollout is in progress.
    pub in_progress: Option<u32>,
}

/// Identifies one period in which two generations of an app run side by side.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ProbationId {
    pub started_at: u64,
    pub old_serial: u64,
    pub new_serial: u64,
}

impl Engine {
    /// Returns the generations of the apps that `targets` name. An empty list means all apps.
    pub fn live_generations(&self, targets: &[String]) -> Result<Vec<LiveGenerations>> {
        let selected = self.select(targets)?;
        let apps = selected.keys().filter_map(|id| self.apps.get(id));
        let of_app = |app: &App| LiveGenerations {
            app: app.name().to_owned(),
            serving: app.serving.as_ref().map(|generation| generation.number),
            in_progress: app.release().map(|rollout| rollout.generation().number),
        };
        Ok(apps.map(of_app).collect())
    }

    /// Returns an app's spec, and every generation that it runs or may launch. Returns `None` while
    /// it has an operation, which may bring in another generation.
    pub fn generations_if_idle(&self, app: AppId) -> Option<(&Spec, Vec<&Generation>)> {
        let app = self.apps.get(&app).filter(|app| app.operations.is_empty())?;
        let of_slots = app.slots.iter().filter_map(|slot| slot.generation.as_ref());
        let of_workers = app.workers().map(|worker| &worker.generation);
        Some((&app.spec, app.serving.iter().chain(of_slots).chain(of_workers).collect()))
    }

    /// Describes the apps that `targets` name. An empty list means all apps.
    ///
    /// Each report comes with the worker of each of its slots, so that the caller can measure them.
    pub fn report(
        &self,
        targets: &[String],
        with_env: bool,
        now: Now,
    ) -> Result<impl Iterator<Item = (AppReport, Vec<Option<WorkerId>>)> + use<'_>> {
        let selected = self.select(targets)?;
        Ok(selected.into_iter().filter_map(move |(id, slots)| {
            let app = self.apps.get(&id)?;
            Some(app.report(&slots, with_env, now))
        }))
    }
}

impl App {
    /// Returns the period that [`AppReport::probation`] describes, if the app is in one.
    pub fn probation_id(&self) -> Option<ProbationId> {
        let rollout = self.release()?;
        Some(ProbationId {
            started_at: rollout.overlapping_probation()?.started_at.wall,
            old_serial: self.serving.as_ref()?.serial,
            new_serial: rollout.generation().serial,
        })
    }

    fn report(
        &self,
        selection: &SlotSelection,
        with_env: bool,
        now: Now,
    ) -> (AppReport, Vec<Option<WorkerId>>) {
        let slots: Vec<&Slot> =
            self.slots.iter().filter(|slot| selection.includes(slot.id)).collect();
        let plan = self.serving.as_ref().map(|generation| &generation.plan);
        let waits_for = match self.dependency_wait() {
            Some((_, wait)) => wait.names.clone(),
            None => Vec::new(),
        };

        let report = AppReport {
            name: self.spec.name.clone(),
            settings: self.spec.settings.clone().into(),
            instances: self.instance_count(),
            command: plan.map(|plan| plan.command.clone()),
            env: plan.filter(|_| with_env).map(|plan| plan.env.clone()),
            logs: LogReport::default(),
            next_run_at: None,
            waits_for,
            stalls: Vec::new(),
            is_busy: self.is_busy(),
            probation: self.probation_report(now).map(Box::new),
            rejected_on_disk: self.rejected_on_disk,
            caller: with_env.then(|| self.spec.caller.clone()),
            file: self.spec.file.clone(),
            env_name: self.spec.env_name.clone(),
            created_at: self.created_at,
            slots: slots.iter().map(|slot| slot.report(now)).collect(),
        };
        let workers = slots.iter().map(|slot| slot.worker_id()).collect();
        (report, workers)
    }

    fn probation_report(&self, now: Now) -> Option<ProbationReport> {
        let rollout = self.release()?;
        let period = rollout.overlapping_probation()?;
        let new_generation = rollout.generation();

        let on_probation = self.slots.iter().flat_map(|slot| &slot.on_probation);
        let (new, old): (Vec<&Worker>, Vec<&Worker>) = on_probation
            .chain(self.live_workers())
            .partition(|worker| worker.generation.serial == new_generation.serial);
        let on_standby =
            self.slots.iter().filter(|slot| slot.is_on_standby && slot.has_live_worker());
        let with_traffic = (new.len() + old.len()).saturating_sub(on_standby.count());
        let share_by_count = (new.len() * 100 / with_traffic.max(1)) as u8;
        let percent = rollout.partial_share().unwrap_or(share_by_count);

        let summary = |generation: u32, percent: u8, workers: &[&Worker], restarts: u32| {
            let pids = workers.iter().filter_map(|worker| worker.pid).collect();
            GenerationSummary { generation, percent, pids, restarts, error_lines: 0 }
        };
        let old_restarts = Slot::total_restarts(&self.slots).saturating_sub(period.restarts_before);
        Some(ProbationReport {
            started_at: period.started_at.wall,
            ends_at: period.ends_at.map(|tick| now.wall.saturating_add(tick.since(now.tick).0)),
            old: summary(
                self.serving.as_ref()?.number,
                100u8.saturating_sub(percent),
                &old,
                old_restarts,
            ),
            // The exit of a new worker ends the probation, so none has been restarted.
            new: summary(new_generation.number, percent, &new, 0),
        })
    }
}

impl Slot {
    fn report(&self, now: Now) -> SlotReport {
        let running = self.worker.as_ref().filter(|worker| worker.exit.is_none());
        let log_plan = self.generation.as_ref().map(|generation| &generation.plan.logs);

        // The stored count is reset only at the next exit, but a crash loop is over before that.
        let has_reached_min_uptime = running
            .is_some_and(|worker| !restart::is_quick_exit(worker.settings(), worker.uptime(now)));
        let quick_exits = if has_reached_min_uptime { 0 } else { self.quick_exits };

        let next_launch_at = match self.desired {
            DesiredState::RespawnAt(tick) => Some(now.wall.saturating_add(tick.since(now.tick).0)),
            _ => None,
        };

        SlotReport {
            id: self.id,
            instance: self.instance,
            status: self.status(),
            is_held: self.stopped_by_user,
            pid: running.and_then(|worker| worker.pid),
            generation: self.generation.as_ref().map(|generation| generation.number),
            launched_at: self.launched_at,
            next_launch_at,
            restarts: self.restarts,
            quick_deaths: quick_exits,
            is_crash_looping: self.wants_to_run() && quick_exits >= restart::CRASH_LOOP_EXITS,
            addresses: running.map(|worker| worker.addresses.clone()).unwrap_or_default(),
            exits: self.exits.iter().cloned().collect(),
            usage: ResourceUsage::default(),
            health: running.and_then(|worker| worker.health.status()),
            metrics: Default::default(),
            history: Vec::new(),
            stop_targets: Vec::new(),
            pid_file: log_plan.and_then(|logs| logs.pid_file(self.id)),
            logs: log_plan.map(|logs| logs.paths(self.id)),
        }
    }

    fn status(&self) -> SlotStatus {
        match &self.worker {
            Some(worker) if worker.is_starting() => SlotStatus::Launching,
            Some(worker) if worker.is_online() => SlotStatus::Online,
            Some(_) => SlotStatus::Stopping,
            None => match self.desired {
                DesiredState::Running | DesiredState::Reserved => SlotStatus::Launching,
                DesiredState::RespawnAt(_) => SlotStatus::WaitingRestart,
                DesiredState::Stopped => SlotStatus::Stopped,
                DesiredState::Errored => SlotStatus::Errored,
                DesiredState::Removed => SlotStatus::Stopping,
            },
        }
    }
}
