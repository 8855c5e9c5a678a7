//! Decides how long a new worker counts as still loading its code.
//!
//! Time alone says little about a worker, because a program may import modules for many seconds and
//! only then fail. So the caller watches the worker's processes, and reports when they have gone
//! idle. `settle_time` counts from then. A worker that listens needs no `settle_time` to be online,
//! but a command still waits for it to load: Next.js listens first, and then looks for its build.
//!
//! A worker that has a better way to show that it is up, `wait_ready` or a health check, is not
//! watched. Nor is one with a `settle_time` of zero.

use pmr_core::event::EventKind;
use pmr_core::spec::Millis;

use crate::context::UpdateContext;
use crate::worker::Worker;
use crate::{Effect, LoadingWatch, Tick};

/// How long a worker that does not listen must be idle. A shorter pause is most likely a wait for a
/// database or another server.
const IDLE_TIME: Millis = Millis(500);

/// How long a worker that listens must be idle. Every start of a server takes this much longer.
const IDLE_TIME_AFTER_LISTENING: Millis = Millis(40);

/// A shorter `listen_timeout` does not limit loading, because even a quick worker would exceed it.
const MIN_LOADING_TIMEOUT: Millis = Millis(1000);

/// How far a worker is in loading. This is not stored: a new daemon watches the worker afresh.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum LoadingState {
    Loading,
    /// The worker does not listen, and its `settle_time` runs from this moment.
    IdleSince(Tick),
    /// The worker has loaded and settled, or is not watched.
    #[default]
    Finished,
}

impl Worker {
    /// Whether the worker has finished loading. If it does not listen, it has also stayed up for
    /// `settle_time` since.
    pub(crate) fn has_loaded(&self) -> bool {
        self.loading == LoadingState::Finished
    }

    /// Whether the worker is online and has finished loading.
    pub(crate) fn is_up(&self) -> bool {
        self.is_online() && self.has_loaded()
    }

    fn loading_timeout(&self) -> Millis {
        self.settings().listen_timeout().max(MIN_LOADING_TIMEOUT)
    }

    /// Asks the caller to report when the worker has loaded, if the worker may still be loading.
    pub(crate) fn watch_loading(&mut self, ctx: &mut UpdateContext) {
        let settings = self.settings();
        let is_watched = settings.settle_time().0 > 0
            && !settings.wait_ready()
            && settings.health_check().is_none();
        let is_recent = self.pid.is_some() && self.uptime(ctx.now) < self.loading_timeout();
        if !is_watched || !is_recent || !self.is_live() {
            return;
        }

        let max_idle_time = if self.has_listened { IDLE_TIME_AFTER_LISTENING } else { IDLE_TIME };
        ctx.effects.push(Effect::WatchLoading(LoadingWatch {
            worker: self.id,
            idle_time: settings.settle_time().min(max_idle_time),
            timeout: Millis(self.loading_timeout().0 - self.uptime(ctx.now).0),
            addresses: self.addresses.clone(),
        }));
        self.loading = LoadingState::Loading;
    }

    /// Watches a worker that has just begun to listen by the rules for a server.
    pub(crate) fn watch_loading_after_listening(&mut self, ctx: &mut UpdateContext) {
        if !self.has_loaded() {
            self.loading = LoadingState::Finished;
            self.watch_loading(ctx);
        }
    }

    pub(crate) fn handle_loaded(&mut self, idle_for: Millis, ctx: &UpdateContext) {
        if self.loading != LoadingState::Loading {
            return;
        }
        self.loading = if self.has_listened || self.is_online() {
            LoadingState::Finished
        } else {
            LoadingState::IdleSince(Tick(ctx.now.tick.0.saturating_sub(idle_for.0)))
        };
    }

    /// Ends the wait for a worker that has settled, or that has been busy for too long.
    pub(crate) fn advance_loading(&mut self, ctx: &mut UpdateContext) {
        if !self.is_live() {
            return;
        }
        let timeout = self.loading_timeout();
        match self.loading {
            LoadingState::Loading if self.has_run_for(timeout, ctx) => {
                self.loading = LoadingState::Finished;
                if self.is_starting() {
                    let message =
                        format!("still busy after {timeout}, and no longer taken to be loading");
                    self.emit(EventKind::Notice { message }, ctx);
                }
            }
            LoadingState::IdleSince(since)
                if ctx.reached(since + self.settings().settle_time()) =>
            {
                self.loading = LoadingState::Finished;
            }
            LoadingState::Loading | LoadingState::IdleSince(_) | LoadingState::Finished => {}
        }
    }
}
