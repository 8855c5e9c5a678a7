//! What became of every request and every line, and whether the run's own faults explain it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Instant;

use super::clients::Request;
use crate::harness::Process;

/// A kill of the daemon may lose one read of 64 KiB.
const LINES_IN_A_READ: usize = (64 << 10) / 42;

/// The faults that may cost something.
#[derive(Default)]
pub(super) struct Faults {
    pub(super) killed_workers: Vec<(Process, Range<Instant>)>,
    pub(super) daemon_kills: Vec<Instant>,
    pub(super) full_disk: Vec<Range<Instant>>,
}

/// Lines that one worker has printed in a row, and that are in no file.
#[derive(Debug)]
struct Gap {
    worker: Process,
    numbers: Range<u32>,
    span: Range<Instant>,
}

fn overlap(a: &Range<Instant>, b: &Range<Instant>) -> bool {
    a.start <= b.end && b.start <= a.end
}

impl Faults {
    /// Returns how many have failed.
    pub(super) fn account_for_requests(&self, requests: &[Request]) -> usize {
        let is_excused = |request: &Request| {
            self.killed_workers.iter().any(|(victim, dying)| match request.worker {
                Some(worker) => worker == *victim && request.span.end >= dying.start,
                None => overlap(&request.span, dying),
            })
        };
        let failed: Vec<_> = requests.iter().filter(|request| request.result.is_err()).collect();
        let unexplained: Vec<_> = failed.iter().filter(|request| !is_excused(request)).collect();
        assert!(unexplained.is_empty(), "requests failed: {unexplained:#?}");
        failed.len()
    }

    /// `reported` is how many pmr says that it has dropped. Returns how many were lost to kills,
    /// each of which can explain one gap in the whole run and is then used up.
    pub(super) fn account_for_lines(
        &mut self,
        requests: &[Request],
        log: &str,
        reported: usize,
    ) -> usize {
        // A daemon that is killed just after it has written a mark leaves it to be written again.
        let mut marks = marks(log);
        let at_most = marks.iter().sum();
        marks.dedup();
        assert!((marks.iter().sum()..=at_most).contains(&reported), "{marks:?}, but {reported}");
        let gaps = gaps(requests, &stored(log));
        let (on_full_disk, others): (Vec<&Gap>, Vec<_>) =
            gaps.iter().partition(|gap| self.full_disk.iter().any(|it| overlap(it, &gap.span)));
        for gap in &others {
            let kill = self.daemon_kills.iter().position(|&kill| kill >= gap.span.start);
            let kill = kill.map(|index| self.daemon_kills.remove(index));
            let is_near = kill.is_some_and(|kill| kill.duration_since(gap.span.end).as_secs() < 2);
            assert!(is_near && gap.numbers.len() <= LINES_IN_A_READ, "nothing explains {gap:?}");
        }

        let missing: usize = gaps.iter().map(|gap| gap.numbers.len()).sum();
        // A worker may be killed between a line and its answer.
        let unanswered = requests.iter().filter(|request| request.result.is_err()).count();
        assert!(reported <= missing + unanswered, "{reported} reported, and {missing} missing");
        let uncounted = on_full_disk.iter().map(|gap| gap.numbers.len()).sum::<usize>();
        let kills_meanwhile = self
            .daemon_kills
            .iter()
            .filter(|kill| on_full_disk.iter().any(|gap| gap.span.contains(kill)))
            .count();
        // Under this load a read that is under way holds a few lines.
        assert!(
            uncounted <= reported + 4 * kills_meanwhile,
            "{uncounted} gone, {reported} counted"
        );
        missing.saturating_sub(reported)
    }
}

/// How many lines each mark says are not there.
pub(super) fn marks(log: &str) -> Vec<usize> {
    let count = |line: &str| line.strip_prefix("[pmr] ")?.split(' ').next()?.parse::<usize>().ok();
    log.lines().filter_map(count).collect()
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
            Some(gap) if gap.worker == worker && gap.numbers.end == number => {
                gap.numbers.end += 1;
                gap.span = gap.span.start.min(span.start)..gap.span.end.max(span.end);
            }
            _ => gaps.push(Gap { worker, numbers: number..number + 1, span }),
        }
    }
    gaps.sort_by_key(|gap| gap.span.start);
    gaps
}
