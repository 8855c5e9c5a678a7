//! Derives the number of an app's workers from their CPU load.

use pmr_core::protocol::ScaleAmount;
use pmr_core::spec::Autoscale;
use serde::{Deserialize, Serialize};

use crate::commands::AppCommand;
use crate::context::UpdateContext;
use crate::{App, Tick};

/// Workers are removed only if the rest would stay within this fraction of the CPU target. The gap
/// to the full target prevents flapping.
const SCALE_DOWN_FRACTION: f32 = 0.8;

/// A saturated worker does not show how far the load exceeds its capacity, so an app grows in steps
/// of at most this factor.
const MAX_GROWTH_FACTOR: u32 = 2;

/// A number of workers that every reading since some moment has asked for, or has gone beyond.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ScaleProposal {
    count: u32,
    since: Tick,
}

impl App {
    /// Handles a reading of the workers' average load, in percent of one CPU.
    ///
    /// The app is scaled when all readings during `up_after` or `down_after` point the same way.
    pub(crate) fn autoscale(&mut self, cpu_percent: f32, ctx: &mut UpdateContext) {
        // Every early return below ends the run of readings.
        let earlier = self.scale_proposal.take();
        let Some(&rule) = self.spec.settings.autoscale() else { return };
        // Workers that are starting or draining say nothing about the load.
        if !self.operations.is_empty() || !self.has_live_worker() {
            return;
        }

        let current = self.instance_count();
        let wanted = self.wanted_instance_count(&rule, cpu_percent);
        if wanted == current {
            return;
        }
        let is_growth = wanted > current;
        // Scaling down removes the last slots, and those may be the only ones that have a worker.
        if !is_growth && self.idle_slot_count() > 0 {
            return;
        }

        // A run of readings leads to the smallest change that any of them asked for.
        let proposal = match earlier {
            Some(earlier) if is_growth && earlier.count > current => {
                ScaleProposal { count: earlier.count.min(wanted), ..earlier }
            }
            Some(earlier) if !is_growth && earlier.count < current => {
                ScaleProposal { count: earlier.count.max(wanted), ..earlier }
            }
            _ => ScaleProposal { count: wanted, since: ctx.now.tick },
        };
        let delay = if is_growth { rule.up_after } else { rule.down_after };
        if ctx.now.tick.since(proposal.since) < delay {
            self.scale_proposal = Some(proposal);
            return;
        }

        ctx.emit_notice(format!(
            "scaling from {current} to {} workers, as they use {cpu_percent:.0}% CPU and the \
             target is {}%",
            proposal.count, rule.cpu
        ));
        self.submit(None, AppCommand::Scale(ScaleAmount::Exactly(proposal.count)), ctx);
    }

    /// Returns the number of slots that one reading asks for.
    fn wanted_instance_count(&self, rule: &Autoscale, cpu_percent: f32) -> u32 {
        let current = self.instance_count();
        let idle_slots = self.idle_slot_count();
        let total_load = cpu_percent * (current - idle_slots) as f32;
        let slots_needed_at = |load_per_worker: f32| {
            let workers = (total_load / load_per_worker).ceil() as u32;
            idle_slots.saturating_add(workers)
        };

        let target = rule.cpu as f32;
        let min_slots = slots_needed_at(target);
        let max_slots = slots_needed_at(target * SCALE_DOWN_FRACTION);
        let wanted = current.clamp(min_slots, max_slots).min(MAX_GROWTH_FACTOR * current);
        rule.clamp(wanted, self.spec.caller.cpus)
    }

    /// Counts the slots that have no live worker.
    fn idle_slot_count(&self) -> u32 {
        self.kept_slots().filter(|slot| !slot.has_live_worker()).count() as u32
    }
}
