//! What became of every request and every line, and whether the run's own faults explain it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::clients::Request;
use crate::harness::Process;

/// A kill of the daemon may lose one read of 64 KiB.
const LINES_IN_A_READ: usize = (64 << 10) / 42;

/// Under this load a read holds a few lines, or some more after a pause.
const LINES_IN_A_BUSY_READ: usize = 30;
/// How long a line may wait in its pipe on a busy machine, or for the next daemon.
pub(super) const LAG: Duration = Duration::from_secs(3);

/// The faults that may cost something.
#[derive(Default)]
pub(super) struct Faults {
    pub(super) killed_workers: Vec<Kill>,
    pub(super) daemon_kills: Vec<Instant>,
    pub(super) full_disk: Vec<Range<Instant>>,
}

pub(super) struct Kill {
    pub(super) app: String,
    pub(super) victim: Process,
    /// Until pmr knows of it, the kernel goes on giving it connections.
    pub(super) span: Range<Instant>,
}

/// Lines that one worker has printed in a row, and that are in no file.
#[derive(Debug)]
struct Gap {
    worker: Process,
    last: u32,
    lines: usize,
    span: Range<Instant>,
}

fn overlap(a: &Range<Instant>, b: &Range<Instant>) -> bool {
    a.start <= b.end && b.start <= a.end
}

impl Faults {
    /// Returns how many have failed.
    pub(super) fn account_for_requests(&self, app: &str, requests: &[Request]) -> usize {
        let is_excused = |request: &Request| {
            let mut kills = self.killed_workers.iter().filter(|kill| kill.app == app);
            request.was_cut_off()
                && kills.any(|Kill { victim, span, .. }| match request.worker {
                    Some(worker) => worker == *victim && request.span.end >= span.start,
                    None => overlap(&request.span, span),
                })
        };
        let failed: Vec<_> = requests.iter().filter(|request| request.result.is_err()).collect();
        let unexplained: Vec<_> = failed.iter().filter(|request| !is_excused(request)).collect();
        assert!(unexplained.is_empty(), "requests failed: {unexplained:#?}");
        failed.len()
    }

    /// `reported` is how many lines pmr says that it has dropped from `log` and `error_log` together.
    /// Returns how many were lost to kills, each of which can explain one read in the whole run and
    /// is then used up.
    pub(super) fn account_for_lines(
        &mut self,
        requests: &[Request],
        [log, error_log]: [&str; 2],
        reported: usize,
    ) -> usize {
        let [marks, error_marks] = [log, error_log].map(marks);
        let [totals, error_totals] =
            [&marks, &error_marks].map(|marks| possible_totals(marks, self.daemon_kills.len()));
        // The error log has only the complaints of bad releases.
        let counts = error_totals.keys().filter_map(|errors| reported.checked_sub(*errors));
        let counts = Vec::from_iter(counts.filter(|count| totals.contains_key(count)));
        let (Some(&most), Some(&least)) = (counts.first(), counts.last()) else {
            panic!("the marks say {marks:?} and {error_marks:?}, but {reported} are reported");
        };

        let gaps = gaps(requests, &stored(log));
        let (on_full_disk, others): (Vec<&Gap>, Vec<_>) =
            gaps.iter().partition(|gap| self.full_disk.iter().any(|it| overlap(it, &gap.span)));
        for gap in &others {
            let kill = self.daemon_kills.iter().position(|&kill| gap.may_be_due_to(kill));
            let kill = kill.map(|index| self.daemon_kills.remove(index));
            assert!(kill.is_some() && gap.lines <= LINES_IN_A_READ, "nothing explains {gap:?}");
        }

        let missing: usize = gaps.iter().map(|gap| gap.lines).sum();
        // A worker may be killed between a line and its answer.
        let unanswered = requests.iter().filter(|request| request.result.is_err()).count();
        assert!(least <= missing + unanswered, "{least} reported, and {missing} missing");
        let gone = on_full_disk.iter().map(|gap| gap.lines).sum::<usize>();
        let is_meanwhile = |kill: &&Instant| on_full_disk.iter().any(|it| it.may_be_due_to(**kill));
        let excused = LINES_IN_A_BUSY_READ * self.daemon_kills.iter().filter(is_meanwhile).count();
        assert!(gone <= most + excused, "{gone} gone, {most} counted");
        missing.saturating_sub(most)
    }
}

impl Gap {
    fn may_be_due_to(&self, kill: Instant) -> bool {
        (self.span.start..self.span.end + LAG).contains(&kill)
    }
}

/// How many lines each mark says are not there.
fn marks(log: &str) -> Vec<usize> {
    let count = |line: &str| line.strip_prefix("[pmr] ")?.split(' ').next()?.parse::<usize>().ok();
    log.lines().filter_map(count).collect()
}

/// What `marks` can add up to, each with the fewest kills that it takes. A daemon that is killed just
/// after it has written a mark leaves those lines to be counted in the next one too.
fn possible_totals(marks: &[usize], kills: usize) -> BTreeMap<usize, usize> {
    let mut totals = BTreeMap::from([(marks.iter().sum(), 0)]);
    for pair in marks.windows(2).filter(|pair| pair[0] <= pair[1]) {
        for (total, used) in totals.clone().into_iter().filter(|&(_, used)| used < kills) {
            let fewest = totals.entry(total - pair[0]).or_insert(kills);
            *fewest = (used + 1).min(*fewest);
        }
    }
    totals
}

fn stored(log: &str) -> BTreeSet<(Process, u32)> {
    let mut stored = BTreeSet::new();
    for line in log.lines().filter(|line| !line.starts_with("[pmr] ")) {
        let key = line.strip_suffix(" is a line that has to be accounted for").and_then(|key| {
            let (pid, number) = key.split_once(' ')?;
            Some((Process(pid.parse().ok()?), number.parse().ok()?))
        });
        assert!(stored.insert(key.expect(line)), "{line:?} is there twice");
    }
    stored
}

fn gaps(requests: &[Request], stored: &BTreeSet<(Process, u32)>) -> Vec<Gap> {
    let printed = |it: &Request| Some(((it.worker?, *it.result.as_ref().ok()?), it.span.clone()));
    let printed: BTreeMap<_, _> = requests.iter().filter_map(printed).collect();
    let mut gaps: Vec<Gap> = Vec::new();
    for ((worker, number), span) in printed.into_iter().filter(|(key, _)| !stored.contains(key)) {
        match gaps.last_mut() {
            // Nothing is known of the line of a request that has failed.
            Some(gap)
                if gap.worker == worker
                    && stored.range((worker, gap.last)..(worker, number)).next().is_none() =>
            {
                (gap.last, gap.lines) = (number, gap.lines + 1);
                gap.span = gap.span.start.min(span.start)..gap.span.end.max(span.end);
            }
            _ => gaps.push(Gap { worker, last: number, lines: 1, span }),
        }
    }
    gaps.sort_by_key(|gap| gap.span.start);
    gaps
}
