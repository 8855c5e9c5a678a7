//! Records what each app is waiting for, so that a wait that lasts too long becomes visible.
//!
//! Any thread can wrap a call that may hang in a [`WaitGuard`]:
//!
//! ```ignore
//! let label = WaitLabel::new("web", "a write to /mnt/nfs/out.log");
//! let guard = label.begin();
//! file.write_all(lines)?;
//! drop(guard);
//! ```
//!
//! A wait that has lasted for [`STALL_TIME`] is a *stall*. A guard costs two uses of a mutex that is
//! never held during I/O. [`watch`] wakes twice a second while waits occur, and otherwise not at all.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// How long a wait must last to count as a stall.
pub(crate) const STALL_TIME: Duration = Duration::from_millis(1500);
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

static WAITS: Mutex<WaitTable> =
    Mutex::new(WaitTable { waits: BTreeMap::new(), last_id: 0, is_watched: false });
/// Wakes [`watch`] when a wait begins after a time without any.
static WAIT_BEGUN: Notify = Notify::const_new();

struct WaitTable {
    waits: BTreeMap<u64, (WaitLabel, Instant)>,
    last_id: u64,
    /// Whether [`watch`] is going to check the table without being woken.
    is_watched: bool,
}

fn lock_table() -> MutexGuard<'static, WaitTable> {
    WAITS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Names an app and something that it may wait for. Cloning a label does not allocate.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WaitLabel {
    pub(crate) app: Arc<str>,
    /// Completes the sentence "the app is waiting for ...".
    pub(crate) waits_for: Arc<str>,
}

impl WaitLabel {
    pub(crate) fn new(app: impl Into<Arc<str>>, waits_for: impl Into<Arc<str>>) -> Self {
        Self { app: app.into(), waits_for: waits_for.into() }
    }

    /// Counts the waits with this label that are in progress.
    pub(crate) fn count(&self) -> usize {
        lock_table().waits.values().filter(|(label, _)| label == self).count()
    }

    /// Records a wait that begins now, and ends when the guard is dropped.
    pub(crate) fn begin(&self) -> WaitGuard {
        self.begun_at(Instant::now())
    }

    /// Works like [`Self::begin`], for a wait that began earlier.
    pub(crate) fn begun_at(&self, since: Instant) -> WaitGuard {
        let mut table = lock_table();
        table.last_id += 1;
        let id = table.last_id;
        table.waits.insert(id, (self.clone(), since));
        let was_watched = std::mem::replace(&mut table.is_watched, true);
        drop(table);

        if !was_watched {
            WAIT_BEGUN.notify_one();
        }
        WaitGuard(id)
    }
}

/// A wait that is in progress. The guard can be sent to another thread.
#[must_use]
pub(crate) struct WaitGuard(u64);

impl Drop for WaitGuard {
    fn drop(&mut self) {
        lock_table().waits.remove(&self.0);
    }
}

/// Returns every stall, with the time at which it began. Waits with equal labels are one stall.
pub(crate) fn current() -> BTreeMap<WaitLabel, Instant> {
    find_stalls(|_| true)
}

/// Returns what one app has been waiting for, and since when.
pub(crate) fn of_app(app: &str) -> impl Iterator<Item = (Arc<str>, Instant)> + use<> {
    let stalls = find_stalls(|label| *label.app == *app);
    stalls.into_iter().map(|(label, since)| (label.waits_for, since))
}

fn find_stalls(matches: impl Fn(&WaitLabel) -> bool) -> BTreeMap<WaitLabel, Instant> {
    let mut stalls = BTreeMap::new();
    for (label, since) in lock_table().waits.values() {
        if matches(label) && since.elapsed() >= STALL_TIME {
            let earliest = stalls.entry(label.clone()).or_insert(*since);
            *earliest = (*earliest).min(*since);
        }
    }
    stalls
}

#[derive(Debug, PartialEq)]
pub(crate) enum StallChange {
    Began,
    /// The stall has ended, after about this long.
    Ended(Duration),
}

/// Calls `report` whenever a stall begins or ends. Only one task may run this function.
pub(crate) async fn watch(mut report: impl AsyncFnMut(&WaitLabel, StallChange)) {
    let mut reported = BTreeMap::<WaitLabel, Instant>::new();
    loop {
        let is_idle = {
            let mut table = lock_table();
            table.is_watched = !table.waits.is_empty() || !reported.is_empty();
            !table.is_watched
        };
        if is_idle {
            WAIT_BEGUN.notified().await;
        }
        tokio::time::sleep(CHECK_INTERVAL).await;

        let mut stalls = current();
        for (label, since) in &mut stalls {
            match reported.remove(label) {
                Some(first_since) => *since = first_since,
                None => report(label, StallChange::Began).await,
            }
        }
        for (label, since) in std::mem::replace(&mut reported, stalls) {
            report(&label, StallChange::Ended(since.elapsed())).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_long_waits_are_stalls_and_equal_labels_are_merged() {
        let label = WaitLabel::new("stalls-test", "a disk");
        let long_ago = Instant::now() - STALL_TIME * 2;

        let _short = label.begin();
        assert_eq!(current().get(&label), None);

        let long = label.begun_at(long_ago + STALL_TIME);
        let longest = label.begun_at(long_ago);
        assert_eq!(current().get(&label), Some(&long_ago));

        drop((long, longest));
        assert_eq!(current().get(&label), None);
    }
}
