//! Derives from an app's slots which of its seats may get traffic.

use pmr_core::spec::Millis;
use serde::{Deserialize, Serialize};

use crate::rollout::Rollout;
use crate::slot::{DesiredState, Slot};
use crate::worker::Worker;
use crate::{App, SeatId};

/// The value of [`Routing::health_checked_port`] that stands for every port of the app.
const ALL_PORTS: u16 = 0;

/// Tells the socket pool where an app's new connections may go.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Routing {
    /// Every seat of the app, in slot order. Sticky steering depends on that order.
    pub seats: Vec<(SeatId, SeatState)>,
    /// Whether each client keeps going to the same slot.
    pub sticky: bool,
    /// How long a seat's socket stays open for the next worker to ask for it.
    #[serde(rename = "patience")]
    pub replacement_timeout: Millis,
    /// Whether the app refuses new connections, so that its last workers can drain.
    pub is_closing: bool,
    /// The port whose connections must wait rather than reach a worker that has not passed its
    /// health check yet. 0 stands for all ports.
    #[serde(default, rename = "guarded_port")]
    pub health_checked_port: Option<u16>,
    /// The share of new connections that the [`SeatState::Canary`] seats get together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub canary_percent: Option<u8>,
    /// The serial of the generation that is being judged, whose health is to be checked often.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub judged_generation: Option<u64>,
}

/// Says whether a seat should get new connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SeatState {
    /// The seat's worker is online and has listened.
    Serving,
    /// The seat's worker is new, and gets a part of the traffic.
    Canary,
    /// The seat's worker has given its traffic to a new worker, and takes it back if that one fails.
    Standby,
    /// The seat's worker would be serving, but it fails its health check or accepts no connections.
    #[serde(rename = "Ailing")]
    Unhealthy,
    /// The seat is between workers, or its worker is not ready. Connections may queue here.
    Waiting,
    /// The seat's worker belongs to an overlapping rollout, and traffic has not moved to it yet.
    #[serde(rename = "OnTrial")]
    Candidate,
    /// The seat's worker is draining or stopping, and the seat will be closed after it.
    #[serde(rename = "Leaving")]
    Retiring,
}

impl App {
    /// Recomputes the routing, and returns it if it has changed since the last call.
    pub(crate) fn update_routing(&mut self) -> Option<Routing> {
        let release = self.release();
        let canary_percent = release.and_then(Rollout::partial_share);
        let judged = release.filter(|it| it.is_judging_new_workers() && !it.is_held());
        let routing = Routing {
            seats: self
                .slots
                .iter()
                .flat_map(|slot| slot.seats(canary_percent.is_some()))
                .collect(),
            canary_percent,
            judged_generation: judged.map(|rollout| rollout.generation().serial),
            sticky: self.spec.settings.sticky(),
            replacement_timeout: self.replacement_timeout(),
            is_closing: self.is_closing,
            health_checked_port: self.health_checked_port(),
        };
        if routing == self.routing {
            return None;
        }
        self.routing = routing.clone();
        Some(routing)
    }

    /// Returns the port that the health check connects to, if it connects to one.
    ///
    /// Only a probe that the daemon steers can reach a worker that gets no traffic. Traffic is
    /// therefore not held back for a probe that is a command, or on other ports than the one in a
    /// probe's URL, which may lead through a proxy. Such a probe would never pass.
    fn health_checked_port(&self) -> Option<u16> {
        let generation = match self.slots.iter().find_map(|slot| slot.candidate.as_ref()) {
            Some(candidate) => &candidate.generation,
            None => self.serving.as_ref()?,
        };
        let check = generation.spec.settings.health_check()?;
        let Ok(Some(address)) = check.probe.resolve_address(&generation.plan.env) else {
            return None;
        };
        Some(address.place.map_or(ALL_PORTS, |(_, port)| port))
    }
}

impl Slot {
    /// Returns the slot's own seat, and then the seats of its new and its retiring workers.
    fn seats(&self, is_canary: bool) -> impl Iterator<Item = (SeatId, SeatState)> {
        let own = self.own_seat_state().map(|state| (self.seat, state));
        let candidate = self.candidate.iter().map(|worker| (worker.seat, SeatState::Candidate));
        let on_probation = self.on_probation.iter();
        let on_probation = on_probation.map(move |new| (new.seat, probation_state(new, is_canary)));
        let retiring = self.retiring.iter().map(|worker| (worker.seat, SeatState::Retiring));
        own.into_iter().chain(candidate).chain(on_probation).chain(retiring)
    }

    /// Returns `None` if the slot has no use for its seat, so that the sockets are closed.
    fn own_seat_state(&self) -> Option<SeatState> {
        if let Some(worker) = &self.worker
            && worker.is_online()
            && worker.has_listened
        {
            return Some(if worker.health.is_failing_or_stalled() {
                SeatState::Unhealthy
            } else if self.is_on_standby {
                SeatState::Standby
            } else {
                SeatState::Serving
            });
        }

        match self.desired {
            DesiredState::Running | DesiredState::RespawnAt(_) | DesiredState::Reserved => {
                Some(SeatState::Waiting)
            }
            DesiredState::Stopped | DesiredState::Errored | DesiredState::Removed => {
                self.worker.is_some().then_some(SeatState::Retiring)
            }
        }
    }
}

fn probation_state(worker: &Worker, is_canary: bool) -> SeatState {
    if !worker.is_live() || !worker.has_listened {
        SeatState::Candidate
    } else if worker.health.is_failing_or_stalled() {
        SeatState::Unhealthy
    } else if is_canary {
        SeatState::Canary
    } else {
        SeatState::Serving
    }
}
