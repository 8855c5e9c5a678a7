//! Runs blocking work off the main thread.

use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::timeout;

/// Runs `work` where it cannot hold up the engine. `None` if the daemon is exiting.
///
/// Quick jobs take turns, or a burst of them would start dozens of threads. One that turns out to be
/// slow gives up its turn after a moment.
pub(crate) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    static TURNS: Semaphore = Semaphore::const_new(3);
    let turn = TURNS.acquire().await;
    let mut job = tokio::task::spawn_blocking(work);
    if let Ok(result) = timeout(Duration::from_millis(10), &mut job).await {
        return result.ok();
    }
    drop(turn);
    job.await.ok()
}

/// The same for what must not wait for a turn, or is known to be slow.
pub(crate) async fn run_blocking_now<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}
