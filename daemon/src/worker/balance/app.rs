//! Gives one app's samples to its policy, and carries out the decisions.

use std::collections::BTreeSet;
use std::rc::Rc;

use pmr_core::event::Address;
use pmr_core::spec::Millis;
use pmr_engine::{AppId, SeatId, Tick};

use super::member::{BalancedWorker, WorkersOfApp};
use super::policy::{BalancePolicy, WorkerLoad};
use crate::ports::census::{CensusSample, ConnectionCensus};
use crate::ports::{PoolHandle, Weight};

/// How long every worker must have served before clients are moved. A worker in a crash loop must
/// not take clients away from those that work.
const MIN_TIME_SERVING: Millis = Millis(2000);

#[derive(Default)]
pub(super) struct AppBalance {
    pub(super) census: ConnectionCensus,
    pub(super) policy: BalancePolicy,
    /// The weights that the pool was last given.
    weights: Vec<(SeatId, Weight)>,
}

impl AppBalance {
    /// Notes which workers have begun to serve. Returns whether any has.
    pub(super) fn notice_new_workers(
        &mut self,
        app: AppId,
        workers: &WorkersOfApp,
        ports: &PoolHandle,
        now: Tick,
    ) -> bool {
        let mut new: Vec<&Rc<BalancedWorker>> =
            workers.values().filter(|worker| worker.serving_since.get().is_none()).collect();
        if new.is_empty() {
            return false;
        }
        let accepting = ports.accepting_seats(app);
        new.retain(|worker| accepting.contains(&worker.launch.seat));

        for worker in &new {
            worker.serving_since.set(Some(now));
            // The pool has reset the weight of a seat whose worker was replaced.
            self.weights.clear();
        }
        if new.iter().any(|worker| worker.is_addition) {
            self.policy.handle_worker_added(now);
            for worker in workers.values() {
                worker.failed_tracers.set(0);
            }
        }
        !new.is_empty()
    }

    /// Returns the addresses whose connections are to be counted.
    ///
    /// A Unix socket cannot be steered, and its connections all look busy. They are therefore moved
    /// only after an addition, when the new worker would otherwise get none.
    pub(super) fn addresses(&self, workers: &WorkersOfApp, now: Tick) -> BTreeSet<Address> {
        let is_counted = |address: &Address| match address {
            Address::Tcp(_) => true,
            Address::Unix(_) => self.policy.is_after_addition(now),
            Address::Udp(_) => false,
        };
        let addresses = workers.values().flat_map(|worker| worker.sockets.addresses());
        addresses.filter(is_counted).collect()
    }

    pub(super) fn handle_sample(
        &mut self,
        app: AppId,
        workers: &WorkersOfApp,
        sample: &CensusSample,
        ports: &PoolHandle,
        now: Tick,
    ) {
        let accepting_seats = ports.accepting_seats(app);
        let (accepting, others): (Vec<&Rc<BalancedWorker>>, Vec<_>) =
            workers.values().partition(|worker| accepting_seats.contains(&worker.launch.seat));
        for worker in others {
            worker.request_moves(None, &[]);
        }

        let has_served_long_enough = |worker: &&Rc<BalancedWorker>| {
            worker.serving_since.get().is_some_and(|since| since + MIN_TIME_SERVING <= now)
        };
        let (percent, canary_seats) = ports.canary(app).unzip();
        self.policy.set_canary(percent, now);
        // A canary that crashes is rolled back at once, so it need not prove itself first.
        let are_settled = percent.is_some() || accepting.iter().all(has_served_long_enough);
        let may_move = are_settled && !ports.is_changing_workers(app);

        let canary_seats = canary_seats.unwrap_or_default();
        let loads: Vec<WorkerLoad> =
            accepting.iter().map(|worker| load_of(worker, sample, &canary_seats)).collect();
        let Some(decision) = self.policy.handle_sample(&loads, sample.short_lived, may_move, now)
        else {
            return;
        };

        // The weights go first, because a client reconnects at once.
        let seats = accepting.iter().map(|worker| worker.launch.seat);
        let weights: Vec<(SeatId, Weight)> = seats.zip(decision.weights).collect();
        if weights != self.weights {
            ports.set_weights(app, &weights);
            self.weights = weights;
        }

        for ((worker, load), moves) in accepting.iter().zip(&loads).zip(decision.moves) {
            if let Some((method, count)) = moves {
                let pid = worker.tree.leader().as_raw();
                tracing::debug!(pid, ?method, "moving {count} of {} busy clients", load.busy);
            }
            let held = sample.workers.get(&load.worker);
            worker.request_moves(moves, held.map_or(&[], |held| &held.busy));
        }
    }
}

fn load_of(
    worker: &BalancedWorker,
    sample: &CensusSample,
    canary_seats: &BTreeSet<SeatId>,
) -> WorkerLoad {
    let held = sample.workers.get(&worker.launch.worker);
    let queued = worker.sockets.queued_connections().unwrap_or(0);
    WorkerLoad {
        worker: worker.launch.worker,
        connections: held.map_or(0, |held| held.count) + queued,
        busy: held.map_or(0, |held| held.busy.len() as u32),
        busy_closed: held.map_or(0, |held| held.busy_closed),
        is_canary: canary_seats.contains(&worker.launch.seat),
        takes_messages: worker.takes_messages(),
        is_traceable: worker.is_traceable(),
        is_traced: worker.is_traced(),
    }
}
