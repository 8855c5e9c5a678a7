//! Chooses which sockets of a group get new connections.
//!
//! The functions here take the roles of a group's listening sockets, in the order of the kernel's
//! array. They return indexes into that array.

use pmr_engine::{Routing, SeatId, SeatState};
use serde::{Deserialize, Serialize};

use super::lease::Lease;
use super::program::CanaryTargets;
use super::weight::Weight;

/// What a socket in a group is used for.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum SocketRole {
    Leased(Lease),
    /// The socket only fills its index, until a seat needs a socket.
    Spare,
    /// The socket drops every packet. See [`SteeringTargets::Sink`].
    Sink,
}

impl SocketRole {
    pub(super) fn lease(&self) -> Option<&Lease> {
        match self {
            Self::Leased(lease) => Some(lease),
            Self::Spare | Self::Sink => None,
        }
    }

    pub(super) fn is_leased_to(&self, seat: SeatId) -> bool {
        self.lease().is_some_and(|lease| lease.seat == seat)
    }
}

/// Where a group's new connections go.
#[derive(Debug, PartialEq)]
pub(super) enum SteeringTargets {
    /// Connections go to the sockets at these indexes. The list is never empty, and an index that
    /// occurs twice gets two shares.
    Sockets(Vec<u32>),
    /// No worker may get a connection, so they go to a socket that drops the SYN. The client sends
    /// the SYN again a second later, and is steered by the rules of that moment.
    Sink,
}

/// How suitable a seat is for new connections, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SeatRank {
    Healthy,
    /// The worker is old, and gets connections only if no new worker is healthy.
    Standby,
    /// The worker is in service, but fails its health check or seems to have stopped accepting.
    Degraded,
    /// The worker is new. It gets its share in any case, and more only if no old worker serves.
    Canary,
    /// No worker is ready on the socket. Connections can queue there for the next one.
    Waiting,
    Candidate,
    Retiring,
}

impl SeatRank {
    fn of(state: SeatState, lease: &Lease, is_sticky: bool) -> Self {
        match state {
            SeatState::Serving | SeatState::Unhealthy if !lease.is_held() => Self::Waiting,
            SeatState::Canary | SeatState::Standby if !lease.is_held() => Self::Candidate,
            SeatState::Canary => Self::Canary,
            SeatState::Standby => Self::Standby,
            // For a sticky client, a short wait is better than a move to another worker.
            SeatState::Serving if lease.seems_stalled && !is_sticky => Self::Degraded,
            SeatState::Serving => Self::Healthy,
            SeatState::Unhealthy => Self::Degraded,
            SeatState::Waiting => Self::Waiting,
            SeatState::Candidate => Self::Candidate,
            SeatState::Retiring => Self::Retiring,
        }
    }

    /// Whether a worker that is in service has the socket open.
    fn is_serving(self) -> bool {
        self <= Self::Canary
    }
}

struct RankedSocket {
    index: u32,
    rank: SeatRank,
}

/// Chooses the sockets of the best-ranked seats in the group that listens on `port`.
pub(super) fn choose_targets(
    roles: &[SocketRole],
    routing: &Routing,
    port: u16,
) -> SteeringTargets {
    if routing.is_closing {
        return SteeringTargets::Sink;
    }

    let ranked = rank_sockets(roles, routing);
    let best_rank = ranked.iter().map(|socket| socket.rank).min().unwrap_or(SeatRank::Waiting);
    let best: Vec<u32> = ranked
        .iter()
        .filter(|socket| socket.rank == best_rank)
        .map(|socket| socket.index)
        .collect();

    if !best_rank.is_serving() && is_health_checked(routing, port) {
        // A queued connection would be accepted by a worker that has not passed its check yet.
        SteeringTargets::Sink
    } else if best.is_empty() {
        // No seat listens yet, but the program must return some index.
        SteeringTargets::Sockets(vec![0])
    } else if routing.sticky && best_rank.is_serving() {
        SteeringTargets::Sockets(sticky_targets(&ranked, best_rank, &best))
    } else {
        SteeringTargets::Sockets(best)
    }
}

/// Returns the sockets that get the canary's share of the connections, if there are any.
pub(super) fn canary_targets(roles: &[SocketRole], routing: &Routing) -> Option<CanaryTargets> {
    let percent = routing.canary_percent?;
    let ranked = rank_sockets(roles, routing).into_iter();
    let canaries = ranked.filter(|socket| socket.rank == SeatRank::Canary);
    let targets: Vec<u32> = canaries.map(|socket| socket.index).collect();
    (!targets.is_empty()).then_some(CanaryTargets { percent, targets })
}

/// Ranks the socket of each seat that has one, in the order of the seats in `routing`.
fn rank_sockets(roles: &[SocketRole], routing: &Routing) -> Vec<RankedSocket> {
    let mut ranked = Vec::new();
    for &(seat, state) in &routing.seats {
        if let Some(index) = index_of(roles, seat)
            && let Some(lease) = roles[index as usize].lease()
        {
            ranked.push(RankedSocket { index, rank: SeatRank::of(state, lease, routing.sticky) });
        }
    }
    ranked
}

fn is_health_checked(routing: &Routing, port: u16) -> bool {
    const ALL_PORTS: u16 = 0;
    routing.health_checked_port.is_some_and(|checked| checked == ALL_PORTS || checked == port)
}

/// Returns one target for each slot, in slot order.
///
/// A client's address selects a position in this list. A slot that is down keeps its position, and
/// one of the `best` sockets substitutes for it. Only that slot's clients change workers.
fn sticky_targets(ranked: &[RankedSocket], best_rank: SeatRank, best: &[u32]) -> Vec<u32> {
    // On probation a slot has two workers, and only one of them has the slot's position.
    let slots = ranked.iter().filter(|socket| match socket.rank {
        SeatRank::Healthy | SeatRank::Degraded | SeatRank::Waiting => true,
        SeatRank::Standby | SeatRank::Canary => socket.rank == best_rank,
        SeatRank::Candidate | SeatRank::Retiring => false,
    });
    let substitutes = best.iter().cycle();

    let mut targets = Vec::new();
    for (slot, &substitute) in slots.zip(substitutes) {
        targets.push(if slot.rank == best_rank { slot.index } else { substitute });
    }
    targets
}

/// Returns the weight of each of the `targets`, or none if they are to get equal shares.
///
/// Weights apply only among the targets, so no weight can attract connections to a seat of a worse
/// rank. Sticky steering has none, because a change of weights would move clients.
pub(super) fn weights_of(roles: &[SocketRole], routing: &Routing, targets: &[u32]) -> Vec<Weight> {
    let weight_at = |&index: &u32| {
        let lease = roles.get(index as usize).and_then(SocketRole::lease);
        lease.map_or(Weight::FULL, |lease| lease.weight)
    };
    let weights: Vec<Weight> = targets.iter().map(weight_at).collect();
    let are_equal = weights.windows(2).all(|pair| pair[0] == pair[1]);
    if routing.sticky || are_equal { Vec::new() } else { weights }
}

/// Returns the index of the seat's socket.
pub(super) fn index_of(roles: &[SocketRole], seat: SeatId) -> Option<u32> {
    roles.iter().position(|role| role.is_leased_to(seat)).map(|index| index as u32)
}

/// Returns how many spares must be appended so that the `targets` keep their indexes.
///
/// Many servers call `shutdown` on their listener as they stop. The kernel then moves the last
/// socket into the gap, before the daemon can update the program. So for each socket that a worker
/// holds and that is not a target, there must be one socket after the last target.
pub(super) fn missing_spares(roles: &[SocketRole], targets: &[u32]) -> usize {
    let may_shut_down = (0..)
        .zip(roles)
        .filter(|(index, role)| {
            role.lease().is_some_and(Lease::is_held) && !targets.contains(index)
        })
        .count();
    if may_shut_down == 0 {
        return 0;
    }

    let last_target = targets.iter().max().map_or(0, |&index| index as usize);
    let required_length = last_target + 1 + may_shut_down;
    required_length.saturating_sub(roles.len())
}
