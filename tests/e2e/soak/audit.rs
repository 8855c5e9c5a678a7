//! Checks that an injected fault explains every failed request and every missing log line.
//!
//! A worker logs one numbered line for each request, and responds with that number. The responses
//! therefore show which lines must be in the log. Where pmr has dropped lines, the log has a *drop
//! marker*: a line that starts with `[pmr] ` and gives their number.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::clients::RecordedRequest;
use crate::harness::Process;

/// Killing the daemon may lose one read from a pipe. A read is at most 64 KiB, and a line is at
/// least 42 bytes.
const MAX_LINES_PER_READ: usize = (64 << 10) / 42;

/// Under the soak's load, a read has only a few lines, or somewhat more after a pause.
const TYPICAL_MAX_LINES_PER_READ: usize = 30;

/// How long a line may wait in its pipe on a busy machine, or until the next daemon has started.
pub(super) const MAX_LAG: Duration = Duration::from_secs(3);

/// A log line, identified by the worker that printed it and by its number.
type LineId = (Process, u32);

/// The injected faults that may fail requests or lose lines.
#[derive(Default)]
pub(super) struct InjectedFaults {
    pub(super) worker_kills: Vec<WorkerKill>,
    pub(super) daemon_kills: Vec<Instant>,
    /// The periods in which the disk was full.
    pub(super) full_disk: Vec<Range<Instant>>,
}

pub(super) struct WorkerKill {
    pub(super) app: String,
    pub(super) worker: Process,
    /// The time from the kill until pmr knew of it. Meanwhile, the kernel kept sending connections
    /// to the worker's socket.
    pub(super) span: Range<Instant>,
}

/// Consecutive lines that one worker has printed, and that are in no log file.
#[derive(Debug)]
struct LogGap {
    worker: Process,
    last_number: u32,
    line_count: usize,
    /// The time from the start of the first of these lines' requests to the end of the last.
    span: Range<Instant>,
}

impl InjectedFaults {
    /// Asserts that the kill of a worker explains each failed request. Returns how many failed.
    pub(super) fn account_for_requests(&self, app: &str, requests: &[RecordedRequest]) -> usize {
        let is_explained = |request: &RecordedRequest| {
            let mut kills = self.worker_kills.iter().filter(|kill| kill.app == app);
            request.was_cut_off() && kills.any(|kill| kill.may_have_hit(request))
        };

        let failed: Vec<_> = requests.iter().filter(|request| request.result.is_err()).collect();
        let unexplained: Vec<_> = failed.iter().filter(|request| !is_explained(request)).collect();
        assert!(unexplained.is_empty(), "requests failed: {unexplained:#?}");
        failed.len()
    }

    /// Asserts that a full disk or a kill of the daemon explains each line that is missing from
    /// `log`, and that pmr has counted the lines that a full disk cost. Returns how many lines were
    /// lost to kills.
    ///
    /// `reported` is how many lines pmr says that it has dropped from `log` and `error_log`
    /// together.
    pub(super) fn account_for_lines(
        &mut self,
        requests: &[RecordedRequest],
        log: &str,
        error_log: &str,
        reported: usize,
    ) -> usize {
        let (min_counted, max_counted) = self.dropped_line_bounds(log, error_log, reported);

        let gaps = find_gaps(requests, &stored_lines(log));
        let (full_disk_gaps, other_gaps): (Vec<&LogGap>, Vec<&LogGap>) = gaps
            .iter()
            .partition(|gap| self.full_disk.iter().any(|period| overlap(period, &gap.span)));
        for gap in other_gaps {
            let kill = self.take_daemon_kill_for(gap);
            assert!(
                kill.is_some() && gap.line_count <= MAX_LINES_PER_READ,
                "nothing explains {gap:?}"
            );
        }

        // pmr must not count more lines than are missing. A worker may be killed between printing a
        // line and responding, so each failed request may stand for one more missing line.
        let missing: usize = gaps.iter().map(|gap| gap.line_count).sum();
        let unanswered = requests.iter().filter(|request| request.result.is_err()).count();
        assert!(
            min_counted <= missing + unanswered,
            "{min_counted} reported, and {missing} missing"
        );

        // pmr must count every line that a full disk has cost, except for one read for each daemon
        // that was killed at that time.
        let lost_to_disk: usize = full_disk_gaps.iter().map(|gap| gap.line_count).sum();
        let concurrent_kills = self
            .daemon_kills
            .iter()
            .filter(|&&kill| full_disk_gaps.iter().any(|gap| gap.may_be_due_to(kill)))
            .count();
        let allowance = TYPICAL_MAX_LINES_PER_READ * concurrent_kills;
        assert!(
            lost_to_disk <= max_counted + allowance,
            "{lost_to_disk} gone, {max_counted} counted"
        );

        missing.saturating_sub(max_counted)
    }

    /// Returns the smallest and the largest share of `reported` that can belong to `log`, according
    /// to the drop markers in both logs. Panics if the markers cannot add up to `reported`.
    fn dropped_line_bounds(&self, log: &str, error_log: &str, reported: usize) -> (usize, usize) {
        let markers = drop_markers(log);
        let error_markers = drop_markers(error_log);
        let totals = possible_totals(&markers, self.daemon_kills.len());
        let error_totals = possible_totals(&error_markers, self.daemon_kills.len());

        // The error log has only the errors of bad releases, so its lines are not checked.
        let shares: Vec<usize> = error_totals
            .keys()
            .filter_map(|error_total| reported.checked_sub(*error_total))
            .filter(|share| totals.contains_key(share))
            .collect();
        let (Some(&min), Some(&max)) = (shares.iter().min(), shares.iter().max()) else {
            panic!("the marks say {markers:?} and {error_markers:?}, but {reported} are reported");
        };
        (min, max)
    }

    /// Removes and returns a kill of the daemon that can explain `gap`. Each kill can explain only
    /// one gap in the whole run.
    fn take_daemon_kill_for(&mut self, gap: &LogGap) -> Option<Instant> {
        let index = self.daemon_kills.iter().position(|&kill| gap.may_be_due_to(kill))?;
        Some(self.daemon_kills.remove(index))
    }
}

impl WorkerKill {
    fn may_have_hit(&self, request: &RecordedRequest) -> bool {
        match request.worker {
            Some(worker) => worker == self.worker && request.span.end >= self.span.start,
            // No worker has accepted the connection, so it may have been on this worker's socket.
            None => overlap(&request.span, &self.span),
        }
    }
}

impl LogGap {
    fn may_be_due_to(&self, daemon_kill: Instant) -> bool {
        (self.span.start..self.span.end + MAX_LAG).contains(&daemon_kill)
    }

    /// Returns whether a missing line belongs to this gap, which it does if no stored line of the
    /// same worker lies in between.
    ///
    /// The numbers need not be adjacent, because the line of a failed request has no known number.
    fn is_continued_by(&self, (worker, number): LineId, stored: &BTreeSet<LineId>) -> bool {
        self.worker == worker
            && stored.range((worker, self.last_number)..(worker, number)).next().is_none()
    }
}

fn overlap(a: &Range<Instant>, b: &Range<Instant>) -> bool {
    a.start <= b.end && b.start <= a.end
}

/// Returns the number of dropped lines in each drop marker of a log.
fn drop_markers(log: &str) -> Vec<usize> {
    let count = |line: &str| line.strip_prefix("[pmr] ")?.split(' ').next()?.parse::<usize>().ok();
    log.lines().filter_map(count).collect()
}

/// Returns each total that `markers` can stand for, with the fewest daemon kills that it requires.
///
/// The total can be less than the sum. If a daemon is killed just after it has written a marker,
/// the next marker counts those lines again.
fn possible_totals(markers: &[usize], kills: usize) -> BTreeMap<usize, usize> {
    let mut totals = BTreeMap::from([(markers.iter().sum(), 0)]);
    for pair in markers.windows(2).filter(|pair| pair[0] <= pair[1]) {
        for (total, kills_used) in totals.clone() {
            if kills_used < kills {
                let fewest_kills = totals.entry(total - pair[0]).or_insert(kills);
                *fewest_kills = (kills_used + 1).min(*fewest_kills);
            }
        }
    }
    totals
}

/// Returns the workers' lines in a log, and asserts that each is intact and occurs once.
fn stored_lines(log: &str) -> BTreeSet<LineId> {
    let mut stored = BTreeSet::new();
    for line in log.lines().filter(|line| !line.starts_with("[pmr] ")) {
        let id = parse_line(line).expect(line);
        assert!(stored.insert(id), "{line:?} is there twice");
    }
    stored
}

fn parse_line(line: &str) -> Option<LineId> {
    let id = line.strip_suffix(" is a line that has to be accounted for")?;
    let (pid, number) = id.split_once(' ')?;
    Some((Process(pid.parse().ok()?), number.parse().ok()?))
}

/// Groups the lines that were printed but not stored into gaps, in order of time.
fn find_gaps(requests: &[RecordedRequest], stored: &BTreeSet<LineId>) -> Vec<LogGap> {
    let mut missing = BTreeMap::new();
    for request in requests {
        if let (Some(worker), Ok(number)) = (request.worker, &request.result)
            && !stored.contains(&(worker, *number))
        {
            missing.insert((worker, *number), request.span.clone());
        }
    }

    let mut gaps: Vec<LogGap> = Vec::new();
    for ((worker, number), span) in missing {
        match gaps.last_mut() {
            Some(gap) if gap.is_continued_by((worker, number), stored) => {
                gap.last_number = number;
                gap.line_count += 1;
                gap.span = gap.span.start.min(span.start)..gap.span.end.max(span.end);
            }
            _ => gaps.push(LogGap { worker, last_number: number, line_count: 1, span }),
        }
    }
    gaps.sort_by_key(|gap| gap.span.start);
    gaps
}
