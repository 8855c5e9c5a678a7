//! Decides when one app's clients are moved, and by which means. It does no I/O and reads no clock.
//!
//! Clients move in rounds. A round asks some workers to tell some clients to reconnect, and steers
//! those clients to the other workers. Steering is random, so it may take several rounds.

use std::collections::BTreeMap;

use pmr_core::spec::Millis;
use pmr_engine::{Tick, WorkerId};

use super::canary::{CanaryLoad, CanaryShare, spread_moves};
use super::decide::{plan_moves, steady_weights, weights_for_moves};
use crate::ports::Weight;

/// For how long after a worker was added the app's workers may be traced.
const TRACING_PERIOD: Millis = Millis(12_000);
/// How long a round waits for clients that were told by a message.
const ROUND_TIMEOUT: Millis = Millis(2000);
/// How long a worker gets no message after one that has moved nobody.
const MESSAGE_RETRY_DELAY: Millis = Millis(30_000);
/// An app can have this many rounds in quick succession, and earns one for each `ROUND_INTERVAL`.
/// Traffic that is never even therefore causes only a trickle of reconnections.
const MAX_ROUND_BURST: u64 = 24;
const ROUND_INTERVAL: Millis = Millis(10_000);
/// How much of the estimate of short-lived connections is left after a sample with fewer.
const SHORT_LIVED_DECAY: f64 = 0.75;

/// How a worker's clients are told to reconnect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum MoveMethod {
    /// A message to Node's preload, which costs next to nothing.
    Message,
    /// A tracer, which slows the worker down for as long as it is attached.
    Tracer,
}

/// One accepting worker in a sample.
#[derive(Clone, Default)]
pub(super) struct WorkerLoad {
    pub(super) worker: WorkerId,
    /// The connections that the worker holds, and those that wait for it.
    pub(super) connections: u32,
    pub(super) busy: u32,
    /// How many busy connections have closed since the previous sample.
    pub(super) busy_closed: u32,
    pub(super) is_canary: bool,
    pub(super) takes_messages: bool,
    pub(super) is_traceable: bool,
    pub(super) is_traced: bool,
}

/// Both lists are in the order of the sample's workers.
#[derive(Debug, PartialEq)]
pub(super) struct BalanceDecision {
    pub(super) weights: Vec<Weight>,
    /// How many clients each worker is to tell, and how. This replaces all earlier requests.
    pub(super) moves: Vec<Option<(MoveMethod, u32)>>,
}

#[derive(Default)]
pub(super) struct BalancePolicy {
    round: Option<ReconnectRound>,
    tracing_until: Option<Tick>,
    /// When the app will have earned a whole burst of rounds again.
    burst_restored_at: Option<Tick>,
    no_messages_until: BTreeMap<WorkerId, Tick>,
    short_lived: f64,
    has_round_just_ended: bool,
    /// The canary's percentage and what it has had so far, while the app has a canary.
    canary: Option<(u8, CanaryShare)>,
}

struct ReconnectRound {
    deadline: Tick,
    requests: BTreeMap<WorkerId, RoundRequest>,
}

struct RoundRequest {
    method: MoveMethod,
    count: u32,
    closed: u32,
}

impl BalancePolicy {
    pub(super) fn handle_worker_added(&mut self, now: Tick) {
        self.tracing_until = Some(now + TRACING_PERIOD);
        self.burst_restored_at = None;
        self.no_messages_until.clear();
    }

    /// Tells the policy the percentage of the app's canary, if it has one. A canary's workers count
    /// as just added for as long as it lasts.
    pub(super) fn set_canary(&mut self, percent: Option<u8>, now: Tick) {
        let Some(percent) = percent else {
            self.canary = None;
            return;
        };
        if self.canary.is_none() {
            self.handle_worker_added(now);
            self.canary = Some((percent, CanaryShare::default()));
        }
        self.tracing_until = Some(now + ROUND_TIMEOUT);
    }

    pub(super) fn is_after_addition(&self, now: Tick) -> bool {
        self.tracing_until.is_some_and(|until| now < until)
    }

    pub(super) fn is_moving(&self) -> bool {
        self.round.is_some() || self.has_round_just_ended
    }

    /// Takes a sample. Returns `None` while a round goes on, whose weights must stay.
    pub(super) fn handle_sample(
        &mut self,
        loads: &[WorkerLoad],
        short_lived: u32,
        may_move: bool,
        now: Tick,
    ) -> Option<BalanceDecision> {
        self.short_lived = f64::from(short_lived).max(self.short_lived * SHORT_LIVED_DECAY);
        self.no_messages_until.retain(|_, until| now < *until);

        if let Some((percent, share)) = &mut self.canary {
            share.record(canary_load(*percent, loads), now);
        }

        self.has_round_just_ended = false;
        if let Some(mut round) = self.round.take() {
            if round.update(loads, now) && may_move {
                self.round = Some(round);
                return None;
            }
            // The clients that have moved count as busy only from the next sample on.
            self.end_round(round, now);
        } else if may_move && let Some(decision) = self.start_round(loads, now) {
            return Some(decision);
        }

        let connections: Vec<u32> = loads.iter().map(|load| load.connections).collect();
        let weights = steady_weights(&connections, self.short_lived);
        Some(BalanceDecision { weights, moves: vec![None; loads.len()] })
    }

    fn start_round(&mut self, loads: &[WorkerLoad], now: Tick) -> Option<BalanceDecision> {
        let burst_restored_at = self.burst_restored_at.unwrap_or(now).max(now) + ROUND_INTERVAL;
        if burst_restored_at.since(now).0 > MAX_ROUND_BURST * ROUND_INTERVAL.0 {
            return None;
        }

        let methods: Vec<_> = loads.iter().map(|load| self.method_for(load, now)).collect();
        let can_move: Vec<bool> = methods.iter().map(Option::is_some).collect();
        let busy: Vec<u32> = loads.iter().map(|load| load.busy).collect();
        let counts = match &self.canary {
            Some((percent, share)) => plan_canary_moves(*percent, share, loads, &can_move),
            None => plan_moves(&busy, &can_move),
        };

        let mut moves = Vec::new();
        let mut requests = BTreeMap::new();
        for ((load, method), &count) in loads.iter().zip(methods).zip(&counts) {
            let method = method.filter(|_| count > 0);
            moves.push(method.map(|method| (method, count)));
            requests.extend(
                method.map(|method| (load.worker, RoundRequest { method, count, closed: 0 })),
            );
        }
        if requests.is_empty() {
            return None;
        }

        self.burst_restored_at = Some(burst_restored_at);
        self.round = Some(ReconnectRound { deadline: now + ROUND_TIMEOUT, requests });
        Some(BalanceDecision {
            weights: weights_for_moves(&busy, &counts, self.short_lived),
            moves,
        })
    }

    /// A Node worker that ignores messages, as one with an older preload does, is traced instead.
    fn method_for(&self, load: &WorkerLoad, now: Tick) -> Option<MoveMethod> {
        if load.takes_messages && !self.no_messages_until.contains_key(&load.worker) {
            Some(MoveMethod::Message)
        } else if load.is_traceable && self.is_after_addition(now) {
            Some(MoveMethod::Tracer)
        } else {
            None
        }
    }

    fn end_round(&mut self, round: ReconnectRound, now: Tick) {
        self.has_round_just_ended = true;
        for (worker, request) in round.requests {
            if request.method == MoveMethod::Message && request.closed == 0 && now >= round.deadline
            {
                self.no_messages_until.insert(worker, now + MESSAGE_RETRY_DELAY);
            }
        }
    }
}

fn canary_load(percent: u8, loads: &[WorkerLoad]) -> CanaryLoad {
    let busy_on = |is_canary: bool| {
        loads.iter().filter(|load| load.is_canary == is_canary).map(|load| load.busy).sum()
    };
    CanaryLoad { percent, on_canary: busy_on(true), on_old: busy_on(false) }
}

/// Returns how many of its busy clients each worker should tell to reconnect, for a canary's share.
fn plan_canary_moves(
    percent: u8,
    share: &CanaryShare,
    loads: &[WorkerLoad],
    can_move: &[bool],
) -> Vec<u32> {
    let moves = share.plan_moves(canary_load(percent, loads));
    let is_from_canary = moves.from_canary > 0;
    let movable = |(load, &can_move): (&WorkerLoad, &bool)| {
        if can_move && load.is_canary == is_from_canary { load.busy } else { 0 }
    };
    let busy: Vec<u32> = loads.iter().zip(can_move).map(movable).collect();
    spread_moves(moves.from_canary + moves.from_old, &busy)
}

impl ReconnectRound {
    /// Counts the connections that have closed, and returns whether the round still waits for any.
    fn update(&mut self, loads: &[WorkerLoad], now: Tick) -> bool {
        let mut is_waiting = false;
        for load in loads {
            let Some(request) = self.requests.get_mut(&load.worker) else { continue };
            request.closed += load.busy_closed;
            is_waiting |= match request.method {
                MoveMethod::Message => request.closed < request.count && now < self.deadline,
                // A tracer has time limits of its own.
                MoveMethod::Tracer => load.is_traced,
            };
        }
        is_waiting
    }
}

#[cfg(test)]
mod tests {
    use super::MoveMethod::{Message, Tracer};
    use super::*;

    fn loads(busy: &[u32], takes_messages: bool) -> Vec<WorkerLoad> {
        let load = |(serial, &busy)| WorkerLoad {
            worker: WorkerId { serial, ..WorkerId::default() },
            connections: busy,
            busy,
            takes_messages,
            is_traceable: true,
            ..WorkerLoad::default()
        };
        (0..).zip(busy).map(load).collect()
    }

    /// Gives the policy the same sample four times a second, and returns what it asks of worker 0.
    fn requests(
        policy: &mut BalancePolicy,
        loads: &[WorkerLoad],
        millis: std::ops::Range<u64>,
    ) -> Vec<(u64, MoveMethod)> {
        let request_at =
            |now| Some((now, policy.handle_sample(loads, 0, true, Tick(now))?.moves[0]?.0));
        millis.step_by(250).filter_map(request_at).collect()
    }

    #[test]
    fn a_worker_is_traced_only_for_a_while_after_an_addition() {
        let mut policy = BalancePolicy::default();
        let loads = loads(&[8, 0], false);
        assert_eq!(requests(&mut policy, &loads, 0..60_000), []);

        policy.handle_worker_added(Tick(60_000));
        assert_eq!(requests(&mut policy, &loads, 60_000..72_000)[0], (60_000, Tracer));
        assert_eq!(requests(&mut policy, &loads, 72_000..600_000), []);
    }

    #[test]
    fn a_worker_that_ignores_a_message_is_traced_after_an_addition_and_otherwise_left_alone() {
        let loads = loads(&[8, 0], true);
        let mut policy = BalancePolicy::default();
        assert_eq!(requests(&mut policy, &loads, 0..40_000), [(0, Message), (32_000, Message)]);

        policy.handle_worker_added(Tick(40_000));
        assert_eq!(
            requests(&mut policy, &loads, 40_000..42_500),
            [(40_000, Message), (42_250, Tracer)]
        );
    }

    #[test]
    fn a_round_keeps_its_weights_until_its_clients_have_moved() {
        let mut policy = BalancePolicy::default();
        let mut loads = loads(&[8, 0], true);
        let first = policy.handle_sample(&loads, 0, true, Tick(0)).unwrap();
        assert_eq!(first.moves, [Some((Message, 4)), None]);

        loads[0].busy_closed = 2;
        assert_eq!(policy.handle_sample(&loads, 0, true, Tick(250)), None);
        assert_eq!(policy.handle_sample(&loads, 0, true, Tick(500)).unwrap().moves, [None, None]);
    }

    #[test]
    fn traffic_that_never_becomes_even_is_moved_only_now_and_then() {
        let mut policy = BalancePolicy::default();
        let mut loads = loads(&[8, 0], true);
        loads[0].busy_closed = 4;
        requests(&mut policy, &loads, 0..60_000);
        assert_eq!(requests(&mut policy, &loads, 60_000..120_000).len(), 6);
    }

    #[test]
    fn forbidding_moves_ends_a_round_and_leaves_the_weights_on() {
        let mut policy = BalancePolicy::default();
        let loads = loads(&[8, 0], true);
        policy.handle_sample(&loads, 0, true, Tick(0));

        for now in [250, 500] {
            let decision = policy.handle_sample(&loads, 0, false, Tick(now)).unwrap();
            assert_eq!(decision.moves, [None, None]);
            assert!(decision.weights[0] < decision.weights[1]);
        }
    }
}
