//! The restart policy, which decides what follows when a worker exits by itself.

use pmr_core::event::{ExitKind, ExitReason, WorkerExit};
use pmr_core::spec::{Millis, Settings};

/// The number of quick exits in a row that is reported as a crash loop.
pub(crate) const CRASH_LOOP_EXITS: u32 = 3;

/// The first delay of the default backoff.
const INITIAL_RESTART_DELAY: Millis = Millis(100);

/// The least delay between repeated quick exits. A launch that fails at once then waits for the
/// timer, and cannot keep the daemon from its other work.
const MIN_REPEATED_DELAY: Millis = Millis(1);

/// The delay at which a backoff stops growing.
const MAX_RESTART_DELAY: Millis = Millis(15_000);

/// After this many steps, even a delay that began at 1 ms has reached [`MAX_RESTART_DELAY`].
const MAX_BACKOFF_STEPS: u32 = 32;

#[derive(Debug, PartialEq)]
pub(crate) enum RestartDecision {
    RestartAfter(Millis),
    /// The worker is not meant to be restarted.
    StayStopped,
    /// The slot has used up `max_restarts`.
    GiveUp,
}

/// Decides what follows an exit.
///
/// `quick_exits` counts the runs in a row that were shorter than `min_uptime`, including this one.
pub(crate) fn decide(settings: &Settings, exit: &ExitKind, quick_exits: u32) -> RestartDecision {
    if !settings.autorestart() || is_stop_exit_code(settings, exit) {
        return RestartDecision::StayStopped;
    }
    if settings.max_restarts.is_some_and(|max| max == 0 || quick_exits > max) {
        return RestartDecision::GiveUp;
    }
    RestartDecision::RestartAfter(restart_delay(settings, quick_exits))
}

fn restart_delay(settings: &Settings, quick_exits: u32) -> Millis {
    // A backoff cannot grow from zero, so zero counts as unset.
    if let Some(initial_delay) = settings.exp_backoff_restart_delay.filter(|delay| delay.0 > 0) {
        return backoff(initial_delay, quick_exits.saturating_sub(1));
    }
    if let Some(fixed_delay) = settings.restart_delay {
        return if quick_exits > 1 { fixed_delay.max(MIN_REPEATED_DELAY) } else { fixed_delay };
    }
    // By default the first restart is immediate, and the backoff begins with the second.
    match quick_exits {
        0 | 1 => Millis(0),
        _ => backoff(INITIAL_RESTART_DELAY, quick_exits - 2),
    }
}

/// Returns `initial_delay` after it has grown by half `steps` times.
fn backoff(initial_delay: Millis, steps: u32) -> Millis {
    let max_delay = MAX_RESTART_DELAY.max(initial_delay).0;
    let mut delay = initial_delay.0;
    for _ in 0..steps.min(MAX_BACKOFF_STEPS) {
        let increase = (delay / 2).max(1);
        delay = delay.saturating_add(increase).min(max_delay);
    }
    Millis(delay)
}

/// Returns the reason to record for a worker that exited without being told to stop.
pub(crate) fn classify_exit(settings: &Settings, exit: &ExitKind) -> ExitReason {
    if *exit == ExitKind::Code(0) || is_stop_exit_code(settings, exit) {
        ExitReason::Finished
    } else {
        ExitReason::Crash
    }
}

/// Whether the worker exited without being told to stop.
pub(crate) fn exited_by_itself(exit: &WorkerExit) -> bool {
    matches!(exit.reason, ExitReason::Crash | ExitReason::Finished)
}

/// Whether a run of this length is shorter than `min_uptime`.
pub(crate) fn is_quick_exit(settings: &Settings, uptime: Millis) -> bool {
    // The lower bound keeps a broken app with a `min_uptime` of zero out of a busy loop.
    uptime < settings.min_uptime().max(INITIAL_RESTART_DELAY)
}

fn is_stop_exit_code(settings: &Settings, exit: &ExitKind) -> bool {
    settings.stop_exit_codes.iter().flatten().any(|&code| *exit == ExitKind::Code(code))
}

/// Returns the longest time from a worker's exit until its respawned replacement listens.
pub(crate) fn replacement_timeout(settings: &Settings) -> Millis {
    let configured_delay = settings.restart_delay.max(settings.exp_backoff_restart_delay);
    let max_delay = configured_delay.unwrap_or_default().max(MAX_RESTART_DELAY);
    Millis(max_delay.0.saturating_add(settings.listen_timeout().0))
}
