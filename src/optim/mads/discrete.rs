//! Moves for integer unknowns: relax and round by running sums, then flip, swap and shift.

use crate::optim::budget::Budgeted;
use crate::optim::nlp::Origin;
use crate::optim::oracle::{Oracle, Trial, by_rank};
use crate::optim::settings::Restarts;
use crate::optim::settings::Search;
use crate::optim::space::Axis;
use crate::optim::sqp;
use crate::optim::sqp::{DenseSqp, OcpSqpStart, Verdict};
use std::ops::Range;

/// A move changes a few unknowns, each by a number of units.
type Move = Vec<(usize, f64)>;

/// The most moves of one kind that are tried from one point.
const MOST_MOVES: usize = 2_000;
/// The most numbers in the points of one round of moves.
const MOST_NUMBERS: usize = 4_000_000;
/// Where the integers are most of a long NLP, the few others are quicker to search densely.
const FEW_UNKNOWNS: usize = 30;
/// The most work in one series of moves.
const MOST_WORK: f64 = 2e9;
const POURING_REACH: usize = 3;
/// Steps of the SQP for the continuous unknowns, after a move of the integers.
const REFINING_STEPS: usize = 30;

/// Optimises the continuous unknowns, if there are any, from a trial. Returns where that ends.
pub fn refine(oracle: &mut Oracle, trial: &Trial) -> Budgeted<Option<Trial>> {
    let axes = oracle.movable_axes(&trial.point);
    if axes.is_empty() || !oracle.settings.uses(Search::Model) {
        Ok(None)
    } else if is_staged(oracle, axes.len()) {
        let start =
            OcpSqpStart { is_warm: true, is_rough: true, ..OcpSqpStart::cold(&axes, &trial.point, Origin::Simulation) };
        Ok(sqp::search(oracle, start)?.end)
    } else {
        let mut model = DenseSqp::new(axes, None, true);
        model.move_to(trial.clone());
        model.run(oracle, REFINING_STEPS)?;
        Ok(model.current())
    }
}

/// Whether these many unknowns are for the stage-wise SQP.
fn is_staged(oracle: &Oracle, unknowns: usize) -> bool {
    oracle.sqp.is_stagewise_first() && unknowns >= FEW_UNKNOWNS
}

/// The optimum over `axes` with the integers free to lie between their levels, and how its descent ended.
fn relax(oracle: &mut Oracle, axes: Vec<usize>, start: Trial) -> Budgeted<(Option<Trial>, Verdict)> {
    if is_staged(oracle, axes.len()) {
        let (origin, is_warm) =
            if oracle.settings.is_warm { (Origin::Simulation, true) } else { (Origin::Guess, false) };
        let found = sqp::search(
            oracle,
            OcpSqpStart { is_warm, is_rough: true, ..OcpSqpStart::cold(&axes, &start.point, origin) },
        )?;
        if found.verdict == Verdict::Stationary || !oracle.sqp.has_dense() {
            return Ok((found.end, found.verdict));
        }
    }
    let mut model = DenseSqp::new(axes, None, true);
    model.move_to(start);
    let verdict = model.run(oracle, if oracle.settings.restarts == Restarts::NONE { 8 } else { 60 })?;
    Ok((model.current(), verdict))
}

pub fn relax_and_round(oracle: &mut Oracle) -> Budgeted<()> {
    let (space, integers) = (oracle.space, oracle.space.free(true));
    let Some(start) = oracle.best().filter(|_| !integers.is_empty()) else { return Ok(()) };
    let steps = oracle.budget.spent.steps;
    oracle.is_relaxed = true;
    let relaxed = relax(oracle, [integers, space.free(false)].concat(), start);
    oracle.is_relaxed = false;
    // A limit on the steps is kept for the continuous unknowns of the problem itself.
    if oracle.settings.most_steps < u64::MAX {
        oracle.budget.spent.steps = steps;
    }
    let (Some(relaxed), verdict) = relaxed? else { return Ok(()) };
    // What is proved convex is the mixture of the modes, and this is another relaxation.
    if verdict == Verdict::Stationary && relaxed.result.is_feasible() && !oracle.settings.is_relaxation_convex {
        oracle.note_relaxed_cost(relaxed.result.cost);
    }
    round_by_sums(oracle, &relaxed.point)
}

/// Carrying each rounding error into the next interval keeps a signal's integral close to the relaxed one's.
pub fn round_by_sums(oracle: &mut Oracle, relaxed: &[f64]) -> Budgeted<()> {
    let space = oracle.space;
    let rounded = |bias: f64| {
        let mut point = relaxed.to_vec();
        point
            .iter_mut()
            .zip(&space.axes)
            .filter(|(_, axis)| axis.is_integer)
            .for_each(|(z, axis)| *z += bias * axis.unit());
        for sequence in oracle.structure().sequences.iter().filter(|sequence| space.axes[sequence.start].is_integer) {
            let mut carried = bias * space.axes[sequence.start].unit();
            for i in sequence.clone() {
                point[i] = space.axes[i].round(relaxed[i] + carried);
                carried += relaxed[i] - point[i];
            }
        }
        point
    };
    let biases = [0.0, 0.25, -0.25, 0.45, -0.45, 0.12, -0.12, 0.35, -0.35];
    let points = biases.into_iter().map(rounded).chain([relaxed.to_vec()]).collect();
    let mut trials = oracle.search(points)?;
    trials.sort_by(by_rank);
    trials.dedup_by(|a, b| a.point == b.point);
    trials.iter().take(3).try_for_each(|trial| refine(oracle, trial).map(drop))
}

/// Moves that empty or fill one node from another nearby, and keep their sum. They step over a cost of being on.
fn pours<'a>(axes: &'a [Axis], point: &'a [f64], sequence: &'a Range<usize>) -> impl Iterator<Item = Move> + 'a {
    let near = |i: usize| i.saturating_sub(POURING_REACH).max(sequence.start)..sequence.end.min(i + POURING_REACH + 1);
    sequence.clone().flat_map(move |from| near(from).map(move |to| (from, to))).filter_map(|(from, to)| {
        let (held, room) = (point[from] - axes[from].lower, axes[to].upper - point[to]);
        let units = (held / axes[from].unit()).min(room / axes[to].unit()).round();
        (from != to && units > 1.0).then(|| vec![(from, -units), (to, units)])
    })
}

/// The kinds of move, in order of their number.
fn moves(oracle: &Oracle, point: &[f64], kind: usize) -> Vec<Move> {
    let (axes, integers) = (&oracle.space.axes, oracle.space.free(true));
    let units = |to: f64, i: usize| (i, ((to - point[i]) / axes[i].unit()).round());
    let sequences = || oracle.structure().sequences.iter().filter(|sequence| axes[sequence.start].is_integer);
    let is_inside = |&(i, count): &(usize, f64)| {
        (axes[i].lower - 1e-9..=axes[i].upper + 1e-9).contains(&(point[i] + count * axes[i].unit()))
    };
    let flips = |sizes: &[f64]| -> Vec<Move> {
        let all = integers.iter().flat_map(|&i| sizes.iter().flat_map(move |&size| [(i, size), (i, -size)]));
        all.filter(is_inside).map(|change| vec![change]).collect()
    };
    let edges =
        || sequences().flat_map(|sequence| (sequence.start + 1..sequence.end).filter(|&i| point[i] != point[i - 1]));
    let swaps = || edges().map(|i| vec![units(point[i], i - 1), units(point[i - 1], i)]).collect::<Vec<Move>>();
    let pairs = |singles: &[Move]| {
        // Near pairs first, since only so many are tried.
        let all = (1..singles.len()).flat_map(|gap| singles.iter().zip(&singles[gap..]));
        let apart = all.filter(|(a, b)| a.iter().all(|x| b.iter().all(|y| x.0 != y.0)));
        apart.take(MOST_MOVES).map(|(a, b)| [&a[..], &b[..]].concat()).collect()
    };
    match kind {
        0 => [flips(&[1.0, 2.0, 4.0, 16.0, 64.0, 1024.0]), swaps()].concat(),
        1 => {
            // Everything after an edge, or before it, one interval earlier or later.
            let shifts = |sequence: &Range<usize>, edge: usize| -> [Move; 4] {
                let (before, after) = (sequence.start..edge, edge..sequence.end);
                [
                    after.clone().map(|i| units(point[i - 1], i)).collect(),
                    after.map(|i| units(point[i], i - 1)).collect(),
                    before.clone().map(|i| units(point[i + 1], i)).collect(),
                    before.map(|i| units(point[i], i + 1)).collect(),
                ]
            };
            let shifted = sequences().flat_map(|sequence| {
                edges().filter(|edge| sequence.contains(edge)).flat_map(|edge| shifts(sequence, edge))
            });
            shifted
                .take(MOST_MOVES)
                .chain(sequences().flat_map(|sequence| pours(axes, point, sequence)).take(MOST_MOVES))
                .collect()
        }
        _ => {
            let mut singles = [flips(&[1.0]), swaps()].concat();
            singles.sort_by_key(|single| single[0].0);
            pairs(&singles)
        }
    }
}

/// Takes the best move for as long as one gains. With continuous unknowns too, promising moves are refined.
pub fn descend(oracle: &mut Oracle, is_nested: bool) -> Budgeted<()> {
    let (space, until) = (oracle.space, oracle.work + MOST_WORK.min(oracle.work_left()));
    // A beam search has had the choice of all that the larger moves could do.
    let (kinds, refined) =
        if oracle.structure().is_expensive || (oracle.is_scheduled && oracle.space.free(false).is_empty()) {
            (1, 2)
        } else {
            (3, if is_nested { 3 } else { 12 })
        };
    let mut kind = 0;
    while let Some(centre) =
        oracle.best().filter(|_| kind < kinds && !space.free(true).is_empty() && oracle.work < until)
    {
        let apply = |change: &Move| {
            let mut point = centre.point.clone();
            change.iter().for_each(|&(i, units)| point[i] += units * space.axes[i].unit());
            point
        };
        let mut moves = moves(oracle, &centre.point, kind);
        if moves.len() * centre.point.len() > MOST_NUMBERS {
            oracle.random.shuffle(&mut moves);
            moves.truncate(MOST_NUMBERS / centre.point.len());
        }
        let points = moves.iter().map(apply).collect();
        let mut trials = oracle.search(points)?;
        let has_gained =
            |oracle: &mut Oracle| oracle.best().is_some_and(|best| oracle.barrier().is_gain(&best, &centre));
        trials.sort_by(by_rank);
        trials.retain(|trial| trial.point != centre.point);
        trials.dedup_by(|a, b| a.point == b.point);
        for trial in trials.iter().take(refined) {
            refine(oracle, trial)?;
            if has_gained(oracle) || oracle.is_out_of_work() {
                break;
            }
        }
        kind = if has_gained(oracle) { 0 } else { kind + 1 };
    }
    Ok(())
}
