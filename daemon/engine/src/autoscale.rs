//! From an app's load to the number of its workers.

use pmr_core::event::EventKind;
use pmr_core::protocol::ScaleAmount;
use serde::{Deserialize, Serialize};

use super::Tick;
use super::app::App;
use super::operation::Job;
use super::slot::Slot;
use super::turn::Turn;

/// Workers go only if the rest would stay this far under the target. The gap prevents flapping.
const HEADROOM: f32 = 0.8;

/// A number of workers that every reading for some time has asked for, or has gone beyond.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Demand {
    count: u32,
    since: Tick,
}

impl App {
    /// Takes the percent of a CPU that the workers in service have lately used, on average.
    pub(super) fn weigh(&mut self, cpu: f32, turn: &mut Turn) {
        let earlier = self.demand.take();
        // Starting and draining workers say nothing about the load.
        let is_steady = self.operations.is_empty() && self.slots.iter().any(Slot::is_running);
        let Some(&rule) = self.spec.settings.autoscale().filter(|_| is_steady) else { return };

        let present = self.lasting_slots().count() as u32;
        let idle = self.lasting_slots().filter(|slot| !slot.is_running()).count() as u32;
        let load = cpu * (present - idle) as f32;
        let needed_at =
            |share: f32| idle.saturating_add((load / (rule.cpu as f32 * share)).ceil() as u32);
        // A worker at its limit does not show how far past it the load is, so growth goes in steps.
        let wanted = present.clamp(needed_at(1.0), needed_at(HEADROOM)).min(2 * present);
        let wanted = rule.clamp(wanted, self.spec.caller.cpus);
        let (demand, patience) = match earlier {
            // It is the last slots that go, and they may be the only ones that serve.
            _ if wanted == present || (wanted < present && idle > 0) => return,
            Some(Demand { count, since }) if wanted > present && count > present => {
                (Demand { count: count.min(wanted), since }, rule.up_after)
            }
            Some(Demand { count, since }) if wanted < present && count < present => {
                (Demand { count: count.max(wanted), since }, rule.down_after)
            }
            _ => (
                Demand { count: wanted, since: turn.now.tick },
                if wanted > present { rule.up_after } else { rule.down_after },
            ),
        };
        if turn.now.tick.since(demand.since) < patience {
            self.demand = Some(demand);
            return;
        }
        let message = format!(
            "scaling from {present} to {} workers, as they use {cpu:.0}% CPU and the target is {}%",
            demand.count, rule.cpu
        );
        turn.emit(None, EventKind::Notice { message });
        self.submit(None, Job::Scale(ScaleAmount::Exactly(demand.count)), turn);
    }
}
