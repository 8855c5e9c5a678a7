//! One worker, from its launch until its whole tree is gone.

use pmr_core::Error;
use pmr_core::event::{Address, EventKind, ExitKind, ExitReason, WorkerExit};
use pmr_core::spec::{Millis, Settings};
use serde::{Deserialize, Serialize};

use super::health::Vitals;
use super::turn::Turn;
use super::{Effect, Generation, Now, SeatId, Tick, WorkerEvent, WorkerId, WorkerLaunch, restart};

/// How long SIGKILL may take. Only a process stuck in the kernel, or another user's, outlasts it.
const KILL_PATIENCE: Millis = Millis(10_000);
/// A worker may have ended while no daemon ran. No deadline counts until that can be known.
const TIME_FOR_NEWS: Millis = Millis(1000);

#[derive(Serialize, Deserialize)]
pub(super) struct Worker {
    pub(super) id: WorkerId,
    pub(super) seat: SeatId,
    pub(super) generation: Generation,
    slot: u32,
    phase: Phase,
    pub(super) pid: Option<u32>,
    pub(super) launched: Option<Now>,
    pub(super) addresses: Vec<Address>,
    pub(super) has_listened: bool,
    pub(super) said_ready: bool,
    /// Set once the main process has ended. Others in its tree may still run.
    pub(super) exit: Option<WorkerExit>,
    #[serde(default)]
    pub(super) vitals: Vitals,
    /// Whether it was told to drain a queue that it had yet to listen to.
    #[serde(default)]
    is_awaited: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Phase {
    Starting,
    Online,
    Draining { until: Tick, reason: ExitReason },
    Stopping { kill_at: Tick, reason: ExitReason },
    Killed { abandon_at: Tick, reason: ExitReason },
    Gone,
    Abandoned,
}

impl Worker {
    pub(super) fn launch(launch: WorkerLaunch, turn: &mut Turn) -> Self {
        let WorkerLaunch { worker: id, seat, slot, generation, .. } = launch.clone();
        turn.effects.push(Effect::Launch(launch));
        Self {
            id,
            seat,
            generation,
            slot,
            phase: Phase::Starting,
            pid: None,
            launched: None,
            addresses: Vec::new(),
            has_listened: false,
            said_ready: false,
            exit: None,
            vitals: Vitals::default(),
            is_awaited: false,
        }
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.generation.spec.settings
    }

    pub(super) fn is_starting(&self) -> bool {
        self.phase == Phase::Starting
    }

    pub(super) fn is_online(&self) -> bool {
        self.phase == Phase::Online
    }

    /// Whether it is alive and has not been told to go.
    pub(super) fn is_wanted(&self) -> bool {
        self.is_starting() || self.is_online()
    }

    pub(super) fn is_over(&self) -> bool {
        self.phase == Phase::Gone || self.is_abandoned()
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.phase == Phase::Abandoned
    }

    pub(super) fn uptime(&self, now: Now) -> Millis {
        self.launched.map_or(Millis(0), |launched| now.tick.since(launched.tick))
    }

    /// Whether it has been up for `span`. If not, the app is woken when it has.
    pub(super) fn has_run_for(&self, span: Millis, turn: &mut Turn) -> bool {
        self.launched.is_some_and(|launched| turn.reached(launched.tick + span))
    }

    /// Whether `fact` can happen only once, and has.
    pub(super) fn has_heard(&self, fact: &WorkerEvent) -> bool {
        match fact {
            WorkerEvent::Launched { .. } => self.pid.is_some(),
            WorkerEvent::Exited(_) => self.exit.is_some(),
            WorkerEvent::Listening(_)
            | WorkerEvent::ReportedReady
            | WorkerEvent::Probed(_)
            | WorkerEvent::Stalled(_)
            | WorkerEvent::Drained
            | WorkerEvent::TreeExited => false,
        }
    }

    pub(super) fn observe(&mut self, fact: WorkerEvent, turn: &mut Turn) {
        // One that was told to drain before it had got this far has missed the cue.
        let is_further = match &fact {
            WorkerEvent::Listening(addresses) => !self.has_listened && !addresses.is_empty(),
            fact => matches!(fact, WorkerEvent::Launched { .. }),
        };
        if is_further && matches!(self.phase, Phase::Draining { .. }) {
            turn.effects.push(Effect::Drain(self.id));
        }
        match fact {
            WorkerEvent::Launched { pid } => {
                self.pid = Some(pid);
                self.launched = Some(turn.now);
                self.emit(EventKind::Launched { generation: self.generation.number }, turn);
            }
            WorkerEvent::Listening(mut addresses) if self.exit.is_none() => {
                addresses.sort();
                for address in addresses.iter().filter(|new| !self.addresses.contains(new)) {
                    if self.is_starting()
                        && self
                            .settings()
                            .health_check()
                            .is_some_and(|it| it.probe.needs_own_port())
                    {
                        // What it has passed so far may have been asked of a lesser port.
                        self.vitals = Vitals::default();
                    }
                    self.emit(EventKind::Listening { address: address.clone() }, turn);
                }
                self.has_listened |= !addresses.is_empty();
                self.addresses = addresses;
            }
            WorkerEvent::Listening(_) => {}
            WorkerEvent::ReportedReady => self.said_ready = true,
            WorkerEvent::Probed(_) | WorkerEvent::Stalled(_) if !self.is_wanted() => {}
            WorkerEvent::Probed(result) => {
                let check = self.generation.spec.settings.health_check();
                check
                    .and_then(|check| self.vitals.note(result, check))
                    .into_iter()
                    .for_each(|news| self.emit(news, turn));
            }
            WorkerEvent::Stalled(is_stalled) => {
                let news = self.vitals.note_stall(is_stalled).filter(|_| self.is_online());
                news.into_iter().for_each(|news| self.emit(news, turn));
            }
            WorkerEvent::Drained => {
                if let Phase::Draining { reason, .. } = self.phase {
                    self.stop(reason, turn);
                }
            }
            WorkerEvent::Exited(ending) => self.exited(ending, turn),
            WorkerEvent::TreeExited => self.phase = Phase::Gone,
        }
    }

    fn exited(&mut self, ending: ExitKind, turn: &mut Turn) {
        let forced = matches!(self.phase, Phase::Killed { .. });
        let reason = match self.phase {
            Phase::Stopping { reason, .. } | Phase::Killed { reason, .. } => reason,
            Phase::Starting | Phase::Online | Phase::Draining { .. } => {
                let deliberate = restart::is_deliberate(self.settings(), &ending);
                let reason = if deliberate { ExitReason::Finished } else { ExitReason::Crash };
                // What it leaves behind has been asked to stop, and gets the usual time for that.
                self.phase = self.stopping(reason, turn);
                reason
            }
            Phase::Gone | Phase::Abandoned => return,
        };
        let exit = WorkerExit { ending, reason, forced, uptime: self.uptime(turn.now) };
        self.emit(EventKind::Exited(exit.clone()), turn);
        self.addresses.clear();
        self.exit = Some(exit);
    }

    /// Whether it has come as far as a worker with no health check must.
    pub(super) fn has_come_up(&self, turn: &mut Turn) -> bool {
        match self.settings().wait_ready() {
            true => self.pid.is_some() && self.said_ready,
            false => {
                self.pid.is_some()
                    && (!self.addresses.is_empty()
                        || self.has_run_for(self.settings().settle_time(), turn))
            }
        }
    }

    fn named_port(&self) -> Option<u32> {
        // With `increment_var` it is another for each worker.
        let is_counted =
            self.settings().increment_var.as_ref().is_some_and(|name| name.0 == "PORT");
        self.generation.plan.env.number("PORT").filter(|&port| port > 0 && !is_counted)
    }

    /// One that never listens is probed in the end, and so found to fail.
    fn may_be_probed(&self, turn: &mut Turn) -> bool {
        let Some(check) = self.settings().health_check() else { return false };
        let named = self.named_port();
        let has_port = self.addresses.iter().any(|address| address.is_tcp_on(named));
        self.has_come_up(turn)
            && (has_port
                || !check.probe.needs_own_port()
                || self.has_run_for(self.settings().listen_timeout(), turn))
    }

    pub(super) fn is_fit(&self) -> bool {
        self.settings().health_check().is_none() || self.vitals.is_passing()
    }

    /// Acts on the deadlines that have come.
    pub(super) fn advance(&mut self, turn: &mut Turn) {
        if self.is_starting() && self.vitals.since.is_none() && self.may_be_probed(turn) {
            self.vitals.since = Some(turn.now.tick);
            turn.effects.push(Effect::StartProbing(self.id));
        }
        if let Phase::Draining { until, reason } = self.phase
            && turn.reached(until)
        {
            self.stop(reason, turn);
        }
        if let Phase::Stopping { kill_at, reason } = self.phase
            && turn.reached(kill_at)
        {
            self.phase = Phase::Killed { abandon_at: turn.now.tick + KILL_PATIENCE, reason };
            turn.effects.push(Effect::Kill(self.id));
            self.emit(EventKind::ForcedKill, turn);
        }
        if let Phase::Killed { abandon_at, .. } = self.phase
            && turn.reached(abandon_at)
        {
            self.phase = Phase::Abandoned;
            turn.effects.push(Effect::Abandon(self.id));
            let message = format!("a process of worker {} has outlived SIGKILL", self.slot);
            self.emit(EventKind::Notice { message: message.clone() }, turn);
            turn.trouble = Some(Error::new(message).next(
                "It is stuck in the kernel or belongs to another user: find it with `ps axo pid,user,stat,cmd`",
            ));
        }
    }

    /// See [`super::Input::Resume`].
    pub(super) fn resume(&mut self, instance: u32, turn: &mut Turn) {
        let Self { id, seat, slot, .. } = *self;
        if self.pid.is_none() && self.exit.is_none() {
            let generation = self.generation.clone();
            turn.effects.push(Effect::Launch(WorkerLaunch {
                worker: id,
                seat,
                slot,
                instance,
                generation,
            }));
        }
        let not_before = turn.now.tick + TIME_FOR_NEWS;
        match &mut self.phase {
            Phase::Draining { .. } => turn.effects.push(Effect::Drain(id)),
            Phase::Stopping { kill_at, .. } => {
                *kill_at = not_before.max(*kill_at);
                turn.effects.extend(self.exit.is_none().then_some(Effect::Stop(id)));
            }
            Phase::Killed { abandon_at, .. } => {
                *abandon_at = not_before.max(*abandon_at);
                turn.effects.push(Effect::Kill(id));
            }
            Phase::Starting | Phase::Online => {
                turn.effects.extend(self.vitals.since.map(|_| Effect::StartProbing(id)))
            }
            Phase::Gone | Phase::Abandoned => {}
        }
    }

    pub(super) fn go_online(&mut self, turn: &mut Turn) {
        if self.is_starting() {
            self.phase = Phase::Online;
            self.emit(EventKind::Online, turn);
        }
    }

    /// Lets it finish its connections, then stops it.
    pub(super) fn drain(&mut self, reason: ExitReason, patience: Millis, turn: &mut Turn) {
        if self.is_wanted() {
            self.phase = Phase::Draining { until: turn.now.tick + patience, reason };
            turn.effects.push(Effect::Drain(self.id));
            self.emit(EventKind::Draining, turn);
        }
    }

    /// The same, and one that drains already has no longer than that either.
    pub(super) fn drain_within(&mut self, reason: ExitReason, patience: Millis, turn: &mut Turn) {
        match &mut self.phase {
            Phase::Draining { until, .. } => *until = (*until).min(turn.now.tick + patience),
            _ => self.drain(reason, patience, turn),
        }
    }

    /// Drains it for a seat that is given up. If connections may wait there for it to listen, it gets
    /// the time for that too.
    pub(super) fn retire(&mut self, reason: ExitReason, may_be_awaited: bool, turn: &mut Turn) {
        let (settings, uptime) = (self.settings(), self.uptime(turn.now));
        let mut patience = settings.drain_timeout();
        if may_be_awaited && self.is_wanted() && !self.has_listened {
            let to_listen = settings.listen_timeout().0.saturating_sub(uptime.0);
            (patience.0, self.is_awaited) = (patience.0.saturating_add(to_listen), true);
        }
        self.drain(reason, patience, turn);
    }

    /// Whether it has ended by itself, with those who waited for it still in their queue.
    pub(super) fn has_let_down(&self) -> bool {
        let by_itself =
            |exit: &WorkerExit| matches!(exit.reason, ExitReason::Crash | ExitReason::Finished);
        self.is_awaited && !self.has_listened && self.exit.as_ref().is_some_and(by_itself)
    }

    pub(super) fn stop(&mut self, reason: ExitReason, turn: &mut Turn) {
        match self.phase {
            Phase::Starting | Phase::Online | Phase::Draining { .. } => {
                self.phase = self.stopping(reason, turn);
                turn.effects.push(Effect::Stop(self.id));
                self.emit(EventKind::Stopping, turn);
            }
            Phase::Stopping { .. } | Phase::Killed { .. } | Phase::Gone | Phase::Abandoned => {}
        }
    }

    fn stopping(&self, reason: ExitReason, turn: &Turn) -> Phase {
        Phase::Stopping { kill_at: turn.now.tick + self.settings().kill_timeout(), reason }
    }

    pub(super) fn emit(&self, change: EventKind, turn: &mut Turn) {
        turn.emit_about(Some(self.id), Some(self.slot), self.pid, change);
    }
}
