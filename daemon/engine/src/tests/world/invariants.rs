//! The rules that the engine must keep in every test.

use std::collections::BTreeSet;

use super::World;
use crate::slot::Slot;
use crate::{SeatState, WorkerLaunch};

impl World {
    pub(super) fn check_launch(&self, launch: &WorkerLaunch) {
        let seat_state = self.seat_state(launch.seat);
        assert!(seat_state.is_some(), "a launch into a seat that was not announced");

        for other in self.workers.values() {
            if other.launch.seat == launch.seat {
                // A worker that only answers a closing seat's queue need not wait for the children
                // of the worker before it.
                let may_share_seat = other.has_exited && seat_state == Some(SeatState::Retiring);
                assert!(may_share_seat, "two workers in one seat");
            }
            if other.launch.slot == launch.slot {
                assert!(launch.generation.is_cluster(), "overlap in fork mode");
            }
        }
    }

    /// Checks what must hold after the effects of every input.
    pub(super) fn check_invariants(&self) {
        self.check_workers_are_tracked();
        self.check_slots_are_distinct();
        self.check_no_slot_is_doubled();
        self.check_serving_seats_have_workers();
    }

    fn check_workers_are_tracked(&self) {
        let workers = self.engine.slots().flat_map(Slot::workers);
        let tracked: BTreeSet<_> = workers.map(|worker| worker.id).collect();
        assert!(tracked.iter().eq(self.workers.keys()), "the engine has lost track of a worker");
    }

    fn check_slots_are_distinct(&self) {
        let slot_ids: BTreeSet<u32> = self.engine.slots().map(|slot| slot.id).collect();
        assert_eq!(slot_ids.len(), self.engine.slots().count(), "two slots share an id");

        for app in self.engine.apps.values() {
            let is_increasing = app.slots.is_sorted_by(|a, b| a.instance < b.instance);
            assert!(is_increasing, "two slots share an instance number");
        }
    }

    /// A slot may have one live worker of its own and one live candidate.
    fn check_no_slot_is_doubled(&self) {
        let mut filled = BTreeSet::new();
        for worker in self.workers.values() {
            if worker.has_exited || worker.is_ending {
                continue;
            }
            let is_candidate = self.seat_state(worker.launch.seat) == Some(SeatState::Candidate);
            assert!(filled.insert((worker.launch.slot, is_candidate)), "a slot is doubled");
        }
    }

    fn check_serving_seats_have_workers(&self) {
        for &(seat, state) in self.routings.values().flat_map(|routing| &routing.seats) {
            if state == SeatState::Serving {
                let mut workers = self.workers.values();
                let has_worker =
                    workers.any(|worker| worker.launch.seat == seat && !worker.has_exited);
                assert!(has_worker, "traffic goes to an empty seat");
            }
        }
    }
}
