//! Runs blocking work off the main thread.
//!
//! The pool has no limit that work could fill, because jobs that hang would then stop all others.
//! Instead a [`JobThrottle`] limits the jobs that are making progress, and each caller limits how
//! many jobs one app can have.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::timeout;

/// Without this limit, a burst of quick jobs would start dozens of threads.
static QUICK_JOBS: JobThrottle = JobThrottle::new(3, Duration::from_millis(10));
/// On a busy machine or disk every job is slow, and more threads would not help.
static SLOW_JOBS: JobThrottle = JobThrottle::new(40, Duration::from_secs(10));
/// Jobs on apps' paths are the ones that hang, so they are kept out of the two queues above.
static QUICK_APP_JOBS: JobThrottle = JobThrottle::new(3, Duration::from_millis(10));
static SLOW_APP_JOBS: JobThrottle = JobThrottle::new(32, Duration::from_millis(250));

/// Limits how many jobs run at once. A job that has run for some time no longer counts.
pub(crate) struct JobThrottle {
    permits: Semaphore,
    counted_time: Duration,
}

impl JobThrottle {
    pub(crate) const fn new(max_jobs: usize, counted_time: Duration) -> Self {
        Self { permits: Semaphore::const_new(max_jobs), counted_time }
    }

    pub(crate) async fn run<T>(&self, job: impl Future<Output = T>) -> T {
        let permit = self.permits.acquire().await;
        let mut job = pin!(job);
        if let Ok(result) = timeout(self.counted_time, &mut job).await {
            return result;
        }
        drop(permit);
        job.await
    }
}

/// Runs `work` on tokio's blocking pool. Returns `None` if the daemon is exiting.
pub(crate) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    SLOW_JOBS.run(QUICK_JOBS.run(run_blocking_now(work))).await
}

/// Like [`run_blocking`], for work on an app's paths, which may hang for ever.
pub(crate) async fn run_blocking_for_app<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    SLOW_APP_JOBS.run(QUICK_APP_JOBS.run(run_blocking_now(work))).await
}

/// Like [`run_blocking`], but never waits for other jobs. Use it for urgent or slow work.
pub(crate) async fn run_blocking_now<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}
