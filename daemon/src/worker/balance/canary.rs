//! Decides how many busy clients move, so that a canary gets its share of the keep-alive traffic.
//!
//! Steering alone gives a canary its share of the new connections. It stays as it is here, and a client
//! that reconnects lands on the canary with that probability. Nothing here does I/O or reads a clock.

use pmr_engine::Tick;

/// How far the canary's connections may be from its share, as a fraction of the share.
const TOLERANCE: f64 = 0.15;

/// The limit for [`CanaryShare::shortfall`], so that an old error does not have to be made up for.
const MAX_SHORTFALL: f64 = 30.0;

/// A share that lies between two whole numbers of connections changes from one to the other when the
/// shortfall has reached this, in either direction.
const ALTERNATE_AT_SHORTFALL: f64 = 1.0;

#[derive(Default)]
pub(super) struct CanaryShare {
    /// How much less than its share the canary has had so far, in connections times seconds.
    shortfall: f64,
    sampled_at: Option<Tick>,
}

/// The busy connections of an app that has a canary.
#[derive(Clone, Copy)]
pub(super) struct CanaryLoad {
    pub(super) percent: u8,
    pub(super) on_canary: u32,
    pub(super) on_old: u32,
}

/// How many clients of each generation are to reconnect.
#[derive(Debug, Default, PartialEq)]
pub(super) struct CanaryMoves {
    pub(super) from_canary: u32,
    pub(super) from_old: u32,
}

impl CanaryLoad {
    fn fraction(self) -> f64 {
        f64::from(self.percent) / 100.0
    }

    /// Returns how many connections the canary should have.
    fn share(self) -> f64 {
        f64::from(self.on_canary + self.on_old) * self.fraction()
    }

    fn lack(self) -> f64 {
        self.share() - f64::from(self.on_canary)
    }
}

impl CanaryShare {
    pub(super) fn record(&mut self, load: CanaryLoad, now: Tick) {
        let millis = self.sampled_at.replace(now).map_or(0, |earlier| now.since(earlier).0);
        self.shortfall += load.lack() * millis as f64 / 1000.0;
        self.shortfall = self.shortfall.clamp(-MAX_SHORTFALL, MAX_SHORTFALL);
    }

    pub(super) fn plan_moves(&self, load: CanaryLoad) -> CanaryMoves {
        let lack = load.lack();
        if lack.abs() <= load.share() * TOLERANCE {
            return CanaryMoves::default();
        }

        // With few connections the share is met on average, by alternating between two numbers.
        let is_due = self.shortfall * lack.signum() >= ALTERNATE_AT_SHORTFALL;
        let wanted = if is_due { lack.abs().ceil() } else { lack.abs().floor() };
        if lack > 0.0 {
            let from_old = (wanted / load.fraction()).round() as u32;
            CanaryMoves { from_canary: 0, from_old: from_old.min(load.on_old) }
        } else {
            let from_canary = (wanted / (1.0 - load.fraction())).round() as u32;
            CanaryMoves { from_canary: from_canary.min(load.on_canary), from_old: 0 }
        }
    }
}

/// Divides `count` moves among workers with these numbers of `busy` clients, fullest first.
pub(super) fn spread_moves(count: u32, busy: &[u32]) -> Vec<u32> {
    let total: u64 = busy.iter().copied().map(u64::from).sum();
    let mut fullest_first: Vec<usize> = (0..busy.len()).collect();
    fullest_first.sort_by_key(|&index| std::cmp::Reverse(busy[index]));

    let mut moves = vec![0; busy.len()];
    let mut remaining = count;
    for index in fullest_first {
        let share = (u64::from(count) * u64::from(busy[index])).div_ceil(total.max(1)) as u32;
        moves[index] = share.min(remaining).min(busy[index]);
        remaining -= moves[index];
    }
    moves
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Moves `total` clients as planned for `seconds`, and returns the canary's mean share in percent.
    fn simulate(percent: u8, total: u32, seconds: u64, seed: u64) -> f64 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut share = CanaryShare::default();
        let mut on_canary = 0;
        let mut sum = 0;
        for second in 0..seconds {
            let load = CanaryLoad { percent, on_canary, on_old: total - on_canary };
            share.record(load, Tick(second * 1000));
            let CanaryMoves { from_canary, from_old } = share.plan_moves(load);
            let landed = (0..from_canary + from_old).filter(|_| rng.u8(..100) < percent).count();
            on_canary = on_canary - from_canary + landed as u32;
            sum += on_canary;
        }
        f64::from(sum) * 100.0 / f64::from(total) / seconds as f64
    }

    #[test]
    fn the_canary_gets_its_share_on_average_of_few_or_many_clients() {
        for (percent, total) in [(10, 1), (10, 4), (10, 16), (10, 1000), (50, 3), (90, 25)] {
            for seed in 0..10 {
                let mean = simulate(percent, total, 600, seed);
                let error = (mean / f64::from(percent) - 1.0).abs();
                assert!(error <= 0.2, "{mean}% of {total} in place of {percent}%, seed {seed}");
            }
        }
    }

    #[test]
    fn nobody_moves_while_the_share_is_about_right() {
        for (on_canary, on_old) in [(0, 0), (2, 18), (110, 890)] {
            let load = CanaryLoad { percent: 10, on_canary, on_old };
            assert_eq!(CanaryShare::default().plan_moves(load), CanaryMoves::default());
        }
    }

    #[test]
    fn moves_are_divided_by_the_workers_loads() {
        assert_eq!(spread_moves(5, &[2, 8, 0]), [1, 4, 0]);
        assert_eq!(spread_moves(1, &[3, 4]), [0, 1]);
        assert_eq!(spread_moves(9, &[0, 2]), [0, 2]);
    }
}
