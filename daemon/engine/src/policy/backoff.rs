//! Slows down the replacement of workers for their health or their memory.
//!
//! A new worker may be as bad as the worker that it replaced, and that must not cause a storm of
//! restarts. The backoff for workers that exit by themselves is in [`super::restart`].

use pmr_core::spec::Millis;
use serde::{Deserialize, Serialize};

use crate::Tick;
use crate::context::UpdateContext;
use crate::rollout::RolloutCause;
use crate::slot::Slot;

const INITIAL_REPLACEMENT_DELAY: Millis = Millis(15_000);
const MAX_REPLACEMENT_DELAY: Millis = Millis(300_000);

/// A slot's backoff starts over if the slot needs no replacement for this long after its delay.
const BACKOFF_RESET_AFTER: Millis = Millis(60_000);

/// A slot's run of replacements, each of which came soon after the one before.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SlotRestartBackoff {
    count: u32,
    /// When the latest replacement began.
    latest: Tick,
}

impl Slot {
    /// Whether the backoff allows the slot's worker to be replaced for `cause`, and the workers
    /// that were replaced before have ended. If the backoff is still running, this sets a deadline.
    pub(super) fn may_be_replaced(&self, cause: RolloutCause, ctx: &mut UpdateContext) -> bool {
        if !self.retiring.is_empty() {
            return false;
        }
        let Some(backoff) = self.restart_backoff else { return true };
        let Some(max_delay) = cause.policy().max_slot_backoff else { return true };
        ctx.reached(backoff.latest + replacement_delay(backoff.count).min(max_delay))
    }

    /// Counts a replacement towards the slot's backoff.
    pub(crate) fn record_replacement(&mut self, now: Tick) {
        let mut earlier_count = 0;
        if let Some(backoff) = self.restart_backoff
            && now < backoff.latest + replacement_delay(backoff.count) + BACKOFF_RESET_AFTER
        {
            earlier_count = backoff.count;
        }
        let count = earlier_count.saturating_add(1);
        self.restart_backoff = Some(SlotRestartBackoff { count, latest: now });
    }
}

/// Returns the delay before a replacement: none for the first, and then twice as long each time.
pub(super) fn replacement_delay(earlier_replacements: u32) -> Millis {
    let Some(doublings) = earlier_replacements.checked_sub(1) else { return Millis(0) };
    let delay = INITIAL_REPLACEMENT_DELAY.0.saturating_mul(2u64.saturating_pow(doublings));
    Millis(delay).min(MAX_REPLACEMENT_DELAY)
}
