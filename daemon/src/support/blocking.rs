//! Runs blocking work off the main thread.

use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::timeout;

/// How many quick jobs run at once. Without a limit, a burst would start dozens of threads.
const MAX_QUICK_JOBS: usize = 3;
/// A job that runs longer than this no longer counts against [`MAX_QUICK_JOBS`].
const QUICK_JOB_TIME: Duration = Duration::from_millis(10);

/// Runs `work` on tokio's blocking pool. Returns `None` if the daemon is exiting.
pub(crate) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    static PERMITS: Semaphore = Semaphore::const_new(MAX_QUICK_JOBS);
    let permit = PERMITS.acquire().await;
    let mut job = tokio::task::spawn_blocking(work);
    if let Ok(result) = timeout(QUICK_JOB_TIME, &mut job).await {
        return result.ok();
    }
    drop(permit);
    job.await.ok()
}

/// Like [`run_blocking`], but never waits for other jobs. Use it for urgent or slow work.
pub(crate) async fn run_blocking_now<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}
