//! Queues the jobs for each disk apart, so that a job that hangs holds up only the jobs behind it.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// How long a job may hold up the log thread before another thread takes over.
const JOB_TIMEOUT: Duration = Duration::from_millis(100);
/// Replaces [`JOB_TIMEOUT`] for a job that is likely to be slow, so that a slow disk or many paths
/// on a stuck disk do not cost the other apps that much time again and again.
const SLOW_JOB_TIMEOUT: Duration = Duration::from_millis(2);
/// A disk counts as slow while its latest job has taken this long.
const SLOW_JOB_TIME: Duration = Duration::from_millis(20);
/// How many jobs an empty queue keeps memory for.
const IDLE_CAPACITY: usize = 8;

/// Names what the jobs of one queue wait for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum QueueKey {
    /// A file system, by its device number.
    Device(u64),
    /// A path whose file system is not known yet.
    Path(PathBuf),
}

struct JobQueue<T> {
    /// A job stays at the front while it runs.
    jobs: VecDeque<T>,
    running_since: Option<Instant>,
    /// Whether the latest job took [`SLOW_JOB_TIME`] or longer.
    is_slow: bool,
}

/// The jobs of one queue run in order, and one at a time.
pub(super) struct JobQueues<T> {
    /// The queue of a path is removed when it is empty. That of a device stays for the next write.
    queues: BTreeMap<QueueKey, JobQueue<T>>,
    /// The queues that have jobs, none of which is running.
    ready: VecDeque<QueueKey>,
    running_count: usize,
}

impl<T> JobQueues<T> {
    pub(super) fn new() -> Self {
        Self { queues: BTreeMap::new(), ready: VecDeque::new(), running_count: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.running_count == 0 && self.ready.is_empty()
    }

    pub(super) fn push(&mut self, key: QueueKey, job: T) {
        let new_queue = || JobQueue { jobs: VecDeque::new(), running_since: None, is_slow: false };
        let queue = self.queues.entry(key.clone()).or_insert_with(new_queue);
        if queue.jobs.is_empty() {
            self.ready.push_back(key);
        }
        queue.jobs.push_back(job);
    }

    /// Marks the next job as running. Returns its queue, the job, and how long the job may hold up
    /// the log thread.
    pub(super) fn start_next(&mut self) -> Option<(QueueKey, &T, Duration)> {
        let key = self.ready.pop_front()?;
        let queue = self.queues.get_mut(&key)?;
        let may_be_on_stuck_disk = matches!(key, QueueKey::Path(_)) && self.running_count > 0;
        let is_likely_slow = queue.is_slow || may_be_on_stuck_disk;
        let timeout = if is_likely_slow { SLOW_JOB_TIMEOUT } else { JOB_TIMEOUT };

        self.running_count += 1;
        queue.running_since = Some(Instant::now());
        Some((key, queue.jobs.front()?, timeout))
    }

    /// Removes and returns the running job of a queue.
    pub(super) fn finish(&mut self, key: QueueKey) -> Option<T> {
        let queue = self.queues.get_mut(&key)?;
        queue.is_slow = queue.running_since.take()?.elapsed() >= SLOW_JOB_TIME;
        self.running_count -= 1;
        let job = queue.jobs.pop_front();

        if !queue.jobs.is_empty() {
            self.ready.push_back(key);
        } else if matches!(key, QueueKey::Path(_)) {
            self.queues.remove(&key);
        } else {
            queue.jobs.shrink_to(IDLE_CAPACITY);
        }
        job
    }

    /// Removes the jobs that `is_obsolete` selects from a queue, except for its first job.
    pub(super) fn cancel(&mut self, key: &QueueKey, is_obsolete: impl Fn(&T) -> bool) {
        let Some(queue) = self.queues.get_mut(key) else { return };
        let mut is_first = true;
        queue.jobs.retain(|job| std::mem::take(&mut is_first) || !is_obsolete(job));
    }

    /// Returns when the running job of a queue began.
    pub(super) fn running_since(&self, key: &QueueKey) -> Option<Instant> {
        self.queues.get(key)?.running_since
    }

    /// Returns when each running job began.
    pub(super) fn start_times(&self) -> impl Iterator<Item = Instant> {
        self.queues.values().filter_map(|queue| queue.running_since)
    }

    /// Iterates over all jobs, including those that are running.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&QueueKey, &T)> {
        self.queues.iter().flat_map(|(key, queue)| queue.jobs.iter().map(move |job| (key, job)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start(queues: &mut JobQueues<&'static str>) -> Option<(&'static str, Duration)> {
        queues.start_next().map(|(_, job, timeout)| (*job, timeout))
    }

    #[test]
    fn a_running_job_holds_up_only_its_own_queue() {
        let mut queues = JobQueues::new();
        queues.push(QueueKey::Device(1), "stuck");
        queues.push(QueueKey::Device(1), "behind it");
        queues.push(QueueKey::Device(2), "elsewhere");
        queues.push(QueueKey::Path("/new".into()), "unknown");

        assert_eq!(start(&mut queues), Some(("stuck", JOB_TIMEOUT)));
        assert_eq!(start(&mut queues), Some(("elsewhere", JOB_TIMEOUT)));
        assert_eq!(start(&mut queues), Some(("unknown", SLOW_JOB_TIMEOUT)));
        assert_eq!(start(&mut queues), None);

        assert_eq!(queues.finish(QueueKey::Device(1)), Some("stuck"));
        assert_eq!(start(&mut queues).unwrap().0, "behind it");
    }

    #[test]
    fn the_running_job_cannot_be_cancelled() {
        let mut queues = JobQueues::new();
        queues.push(QueueKey::Device(1), "running");
        queues.push(QueueKey::Device(1), "waiting");
        start(&mut queues);

        queues.cancel(&QueueKey::Device(1), |_| true);
        assert_eq!(queues.finish(QueueKey::Device(1)), Some("running"));
        assert!(queues.is_empty());
    }
}
