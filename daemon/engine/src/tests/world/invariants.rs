//! The rules that the engine must keep in every test.

use std::collections::BTreeSet;

use super::World;
use super::effects::hook_line;
use crate::{App, SeatState, WorkerLaunch};

impl World {
    pub(super) fn check_launch(&self, launch: &WorkerLaunch) {
        if hook_line(launch).is_some() {
            let is_hook_of_app = |other: &WorkerLaunch| {
                other.worker.app == launch.worker.app && hook_line(other).is_some()
            };
            let has_hook = self.workers.values().any(|other| is_hook_of_app(&other.launch));
            assert!(!has_hook, "two hooks of one app run at once");
            return;
        }

        let seat_state = self.seat_state(launch.seat);
        assert!(seat_state.is_some(), "a launch into a seat that was not announced");

        for other in self.workers.values() {
            if other.launch.seat == launch.seat {
                // A worker that only answers a closing seat's queue need not wait for the children
                // of the worker before it.
                let may_share_seat = other.has_exited && seat_state == Some(SeatState::Retiring);
                assert!(may_share_seat, "two workers in one seat");
            }
            if other.launch.slot == launch.slot && hook_line(&other.launch).is_none() {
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
        self.check_standby_matches_routing();
    }

    fn check_workers_are_tracked(&self) {
        let workers = self.engine.apps.values().flat_map(App::workers);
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

    /// A slot may have one live worker of its own, one live candidate and one worker on probation.
    fn check_no_slot_is_doubled(&self) {
        let on_probation = self.engine.slots().flat_map(|slot| &slot.on_probation);
        let on_probation: BTreeSet<_> = on_probation.map(|worker| worker.id).collect();

        let mut filled = BTreeSet::new();
        for worker in self.workers.values() {
            let launch = &worker.launch;
            if worker.has_exited || worker.is_ending || hook_line(launch).is_some() {
                continue;
            }
            let is_candidate = self.seat_state(launch.seat) == Some(SeatState::Candidate);
            let role =
                if on_probation.contains(&launch.worker) { None } else { Some(is_candidate) };
            assert!(filled.insert((launch.slot, role)), "a slot is doubled");
        }
    }

    /// A worker that gets traffic must not send its clients away.
    fn check_standby_matches_routing(&self) {
        for worker in self.workers.values().filter(|worker| worker.is_on_standby) {
            let seat_state = self.seat_state(worker.launch.seat);
            assert_ne!(seat_state, Some(SeatState::Serving), "a worker on standby gets traffic");
        }
    }

    fn check_serving_seats_have_workers(&self) {
        for &(seat, state) in self.routings.values().flat_map(|routing| &routing.seats) {
            if matches!(state, SeatState::Serving | SeatState::Canary | SeatState::Standby) {
                let mut workers = self.workers.values();
                let has_worker =
                    workers.any(|worker| worker.launch.seat == seat && !worker.has_exited);
                assert!(has_worker, "traffic goes to an empty seat");
            }
        }
    }
}
