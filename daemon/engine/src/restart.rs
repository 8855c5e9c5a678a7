//! The restart policy: what follows when a worker ends by itself.

use pmr_core::event::ExitKind;
use pmr_core::spec::{Millis, Settings};

/// So many quick deaths in a row are worth an alert of their own.
pub(super) const CRASH_LOOP: u32 = 3;
const FIRST_DELAY: Millis = Millis(100);
const LONGEST_DELAY: Millis = Millis(15_000);

#[derive(Debug, PartialEq)]
pub(super) enum Sequel {
    RestartAfter(Millis),
    StayStopped,
    GiveUp,
}

/// Whether the app means "I am done" by this ending.
pub(super) fn is_deliberate(settings: &Settings, ending: &ExitKind) -> bool {
    *ending == ExitKind::Code(0) || is_stop_code(settings, ending)
}

/// Not even a `min_uptime` of zero lets a broken app restart in a busy loop.
pub(super) fn is_quick(settings: &Settings, uptime: Millis) -> bool {
    uptime < settings.min_uptime().max(FIRST_DELAY)
}

fn is_stop_code(settings: &Settings, ending: &ExitKind) -> bool {
    settings.stop_exit_codes.iter().flatten().any(|&code| *ending == ExitKind::Code(code))
}

/// `quick_deaths` counts the runs in a row that were shorter than `min_uptime`, this one included.
pub(super) fn sequel(settings: &Settings, ending: &ExitKind, quick_deaths: u32) -> Sequel {
    if !settings.autorestart() || is_stop_code(settings, ending) {
        return Sequel::StayStopped;
    }
    if settings.max_restarts.is_some_and(|most| most == 0 || quick_deaths > most) {
        return Sequel::GiveUp;
    }
    // A delay of zero must not turn a broken app into a busy loop.
    let given = |delay: Option<Millis>| delay.filter(|delay| delay.0 > 0);
    Sequel::RestartAfter(
        match (given(settings.exp_backoff_restart_delay), given(settings.restart_delay)) {
            (Some(first), _) => backoff(first, quick_deaths.saturating_sub(1)),
            (None, Some(fixed)) => fixed,
            (None, None) if quick_deaths <= 1 => Millis(0),
            (None, None) => backoff(FIRST_DELAY, quick_deaths - 2),
        },
    )
}

/// The longest that a slot may go without a listening worker while a respawn is on its way.
pub(super) fn longest_absence(settings: &Settings) -> Millis {
    let delay = settings.restart_delay.max(settings.exp_backoff_restart_delay);
    let delay = delay.unwrap_or_default().max(LONGEST_DELAY);
    Millis(delay.0.saturating_add(settings.listen_timeout().0))
}

/// `first`, grown by half at each step.
fn backoff(first: Millis, steps: u32) -> Millis {
    let longest = LONGEST_DELAY.max(first).0;
    let grow = |delay: u64| delay.saturating_add((delay / 2).max(1)).min(longest);
    // Even one millisecond has reached the cap by then.
    Millis((0..steps.min(32)).fold(first.0, |delay, _| grow(delay)))
}
