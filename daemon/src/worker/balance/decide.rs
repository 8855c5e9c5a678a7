//! Works out weights and moves from counts of connections. Nothing here does I/O or keeps state.

use crate::ports::Weight;

/// How many times more new connections one worker may get than another. Counts are always somewhat
/// out of date, so a burst must still reach every worker.
const MAX_WEIGHT_RATIO: f64 = 3.0;

/// A short-lived connection in a sample stands for this many that come and go unseen.
const ARRIVALS_PER_SHORT_LIVED: f64 = 16.0;

/// The most clients that one worker tells to reconnect in one round, to limit the burst.
const MAX_MOVES: u32 = 1000;

/// Returns weights that favour the workers that hold fewer connections.
///
/// `short_lived` is the usual number of short-lived connections in a sample. Where those make up
/// the traffic, a few lasting connections say little about the load, and the weights stay even.
pub(super) fn steady_weights(held: &[u32], short_lived: f64) -> Vec<Weight> {
    // A difference that is small beside the total gives only a small preference.
    let lasting_arrivals = (f64::from(held.iter().sum::<u32>()) / 2.0).max(1.0);
    let arrivals = lasting_arrivals + short_lived * ARRIVALS_PER_SHORT_LIVED;
    weights_that_level(held, arrivals, MAX_WEIGHT_RATIO)
}

/// Returns weights that send the clients of `moves` to the workers that lack busy connections.
pub(super) fn weights_for_moves(busy: &[u32], moves: &[u32], short_lived: f64) -> Vec<Weight> {
    let remaining: Vec<u32> = busy.iter().zip(moves).map(|(busy, moved)| busy - moved).collect();
    let arrivals = f64::from(moves.iter().sum::<u32>()) + short_lived * ARRIVALS_PER_SHORT_LIVED;
    // With this ratio, a single worker that lacks connections gets two in three, or slightly more.
    weights_that_level(&remaining, arrivals, 2.0 * busy.len() as f64)
}

/// Returns the weights with which `arrivals` new connections would raise the lowest of the `counts`
/// to one level. No weight is more than `max_ratio` times another.
fn weights_that_level(counts: &[u32], arrivals: f64, max_ratio: f64) -> Vec<Weight> {
    let mut ascending: Vec<f64> = counts.iter().copied().map(f64::from).collect();
    ascending.sort_by(f64::total_cmp);

    let mut level = f64::INFINITY;
    let mut total = arrivals;
    for (raised, &count) in (1..).zip(&ascending) {
        if count >= level {
            break;
        }
        total += count;
        level = total / f64::from(raised);
    }

    let largest_gap = level - ascending.first().copied().unwrap_or_default();
    let weight_of = |&count| {
        let fraction = (level - f64::from(count)) / largest_gap;
        Weight::from_fraction(fraction.max(1.0 / max_ratio))
    };
    counts.iter().map(weight_of).collect()
}

/// Returns how many of its `busy` clients each worker should tell to reconnect.
///
/// Nobody moves while the counts differ by one, or by a quarter of their mean.
pub(super) fn plan_moves(busy: &[u32], can_move: &[bool]) -> Vec<u32> {
    let mut moves = vec![0; busy.len()];

    // An excess that cannot be moved must not keep the other workers from becoming even.
    let overall_mean = busy.iter().sum::<u32>() / busy.len().max(1) as u32;
    let mut fullest_first: Vec<usize> =
        (0..busy.len()).filter(|&index| can_move[index] || busy[index] <= overall_mean).collect();
    fullest_first.sort_by_key(|&index| std::cmp::Reverse(busy[index]));
    let (Some(&fullest), Some(&emptiest)) = (fullest_first.first(), fullest_first.last()) else {
        return moves;
    };

    let total: u32 = fullest_first.iter().map(|&index| busy[index]).sum();
    let workers = fullest_first.len() as u32;
    let mean = total / workers;
    if busy[fullest] - busy[emptiest] <= (mean / 4).max(1) {
        return moves;
    }

    for (rank, &index) in (0..).zip(&fullest_first) {
        // The fullest workers keep the remainder, which takes the fewest moves.
        let share = mean + u32::from(rank < total % workers);
        if can_move[index] {
            moves[index] = busy[index].saturating_sub(share).min(MAX_MOVES);
        }
    }
    moves
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(weights: Vec<Weight>) -> Vec<u32> {
        weights.into_iter().map(Weight::get).collect()
    }

    fn moves(busy: &[u32]) -> Vec<u32> {
        plan_moves(busy, &vec![true; busy.len()])
    }

    #[test]
    fn equal_counts_give_equal_weights() {
        assert_eq!(steady_weights(&[], 0.0), []);
        assert_eq!(steady_weights(&[0, 0, 0], 0.0), [Weight::FULL; 3]);
        assert_eq!(steady_weights(&[7, 7], 2.5), [Weight::FULL; 2]);
    }

    #[test]
    fn fewer_connections_give_more_weight_but_never_all_of_it() {
        assert_eq!(numbers(steady_weights(&[4, 3, 1, 0], 0.0)), [333, 333, 600, 1000]);
        assert_eq!(numbers(steady_weights(&[50_000, 0], 0.0)), [333, 1000]);
    }

    #[test]
    fn a_difference_counts_for_little_beside_a_large_total_or_many_short_connections() {
        assert_eq!(numbers(steady_weights(&[1010, 1000], 0.0)), [980, 1000]);
        assert_eq!(numbers(steady_weights(&[6, 4], 10.0)), [976, 1000]);
    }

    #[test]
    fn moved_clients_are_steered_to_where_they_are_lacking() {
        let weights = weights_for_moves(&[8, 4, 3, 1], &[4, 0, 0, 0], 0.0);
        assert_eq!(numbers(weights), [125, 125, 333, 1000]);
    }

    #[test]
    fn workers_give_up_what_exceeds_their_share() {
        assert_eq!(moves(&[16, 0, 0, 0]), [12, 0, 0, 0]);
        assert_eq!(moves(&[4, 3, 1, 0]), [2, 1, 0, 0]);
        assert_eq!(moves(&[0, 5, 4]), [0, 2, 1]);
        assert_eq!(moves(&[0, 2, 0, 0]), [0, 1, 0, 0]);
        assert_eq!(moves(&[50_000, 0]), [MAX_MOVES, 0]);
    }

    #[test]
    fn nearly_even_counts_stay_put() {
        for busy in [&[][..], &[9], &[1, 0, 0], &[4, 4, 4, 4], &[5, 4, 4], &[110, 90]] {
            assert_eq!(moves(busy), vec![0; busy.len()], "{busy:?}");
        }
    }

    #[test]
    fn the_others_become_even_beside_a_worker_whose_clients_cannot_move() {
        assert_eq!(plan_moves(&[10, 4, 0], &[false, true, true]), [0, 2, 0]);
        assert_eq!(plan_moves(&[6, 0], &[true, false]), [3, 0]);
        assert_eq!(plan_moves(&[6, 0], &[false, false]), [0, 0]);
    }
}
