//! The poll step: positive spanning sets of directions, tried about each incumbent.

use crate::optim::blackbox::Purpose;
use crate::optim::budget::Budgeted;
use crate::optim::linalg::{add_scaled, dot, largest};
use crate::optim::oracle::{Frame, Oracle};
use crate::optim::random::Random;
use crate::optim::settings::{Poll, Search};

/// A whole poll of an NLP takes the square of its length. With more unknowns than this, it tries only so many pairs.
const PARTIAL_POLL: usize = 50;
const PARTIAL_DIRECTIONS: usize = 8;

/// Directions that span the space of `target` positively, each with a largest entry of 1. Of n + 1 directions, n lean
/// towards `target` (Audet, Ianni, Le Digabel and Tribes).
pub fn directions(poll: Poll, target: &[f64], frame_size: f64, random: &mut Random) -> Vec<Vec<f64>> {
    let n = target.len();
    let mut basis = match poll {
        Poll::Coordinate => (0..n).map(|i| (0..n).map(|j| f64::from(i == j)).collect()).collect(),
        Poll::Ortho2n | Poll::OrthoNPlus1 => householder(n, random),
        Poll::Ltmads => lower_triangular(n, frame_size, random),
    };
    if poll == Poll::OrthoNPlus1 && n > 0 {
        for direction in basis.iter_mut().filter(|direction| dot(direction, target) < 0.0) {
            direction.iter_mut().for_each(|d| *d = -*d);
        }
        let mut last = vec![0.0; n];
        basis.iter().for_each(|direction| add_scaled(&mut last, -1.0, direction));
        basis.push(last);
    } else {
        basis.extend(basis.clone().into_iter().map(|direction| direction.iter().map(|d| -d).collect::<Vec<_>>()));
    }
    for direction in &mut basis {
        let size = largest(direction);
        direction.iter_mut().for_each(|d| *d /= size);
    }
    basis
}

/// Random directions and their negatives. They do not span the space, but over the iterations they are dense in it.
fn some_directions(n: usize, random: &mut Random) -> Vec<Vec<f64>> {
    let pair = |_| {
        let direction: Vec<f64> = (0..n).map(|_| random.between(-1.0, 1.0)).collect();
        [direction.iter().map(|d| -d).collect(), direction]
    };
    (0..PARTIAL_DIRECTIONS.min(n)).flat_map(pair).collect()
}

/// The columns of a reflection in a random plane. Over the iterations they become dense in the sphere.
fn householder(n: usize, random: &mut Random) -> Vec<Vec<f64>> {
    let v: Vec<f64> = (0..n).map(|_| random.normal()).collect();
    let factor = 2.0 / dot(&v, &v);
    (0..n).map(|i| (0..n).map(|j| f64::from(i == j) - factor * v[i] * v[j]).collect()).collect()
}

/// Whole numbers up to 1/Δ, largest on the diagonal, with the rows permuted.
fn lower_triangular(n: usize, frame_size: f64, random: &mut Random) -> Vec<Vec<f64>> {
    let top = (1.0 / frame_size).round().max(1.0);
    let mut rows: Vec<usize> = (0..n).collect();
    random.shuffle(&mut rows);
    let mut entry = |row: usize, column: usize| match row.cmp(&column) {
        std::cmp::Ordering::Less => 0.0,
        std::cmp::Ordering::Equal => top * random.sign(),
        std::cmp::Ordering::Greater => random.between(1.0 - top, top).floor(),
    };
    (0..n).map(|column| rows.iter().map(|&row| entry(row, column)).collect()).collect()
}

/// Whether a poll tries only some directions.
pub fn is_partial(oracle: &Oracle) -> bool {
    oracle.space.axes.len() > PARTIAL_POLL && oracle.sqp.is_stagewise_first() && oracle.settings.uses(Search::Model)
}

/// Tries the direction of the last success first.
pub fn poll(oracle: &mut Oracle, frame: &Frame, last_success: Option<&[f64]>) -> Budgeted<()> {
    let (space, settings) = (oracle.space, oracle.settings);
    let (continuous, n) = (space.free(false), space.axes.len());
    let mut steps: Vec<Vec<f64>> = Vec::new();
    let target: Vec<f64> =
        continuous.iter().map(|&i| last_success.map_or(0.0, |step| step[i] / frame.sizes[i])).collect();
    let is_long = is_partial(oracle);
    let (mut integers, random) = (space.free(true), &mut oracle.random);
    let directions = if is_long {
        some_directions(target.len(), random)
    } else {
        directions(settings.poll, &target, frame.size(), random)
    };
    if is_long {
        random.shuffle(&mut integers);
        integers.truncate(PARTIAL_DIRECTIONS);
    }
    for direction in directions {
        let mut step = vec![0.0; n];
        continuous.iter().zip(direction).for_each(|(&i, d)| step[i] = d * frame.sizes[i]);
        steps.push(step);
    }
    for (i, sign) in integers.into_iter().flat_map(|i| [(i, 1.0), (i, -1.0)]) {
        let mut step = vec![0.0; n];
        step[i] = sign * frame.sizes[i].max(space.axes[i].unit());
        steps.push(step);
    }
    if let Some(success) = last_success {
        steps.sort_by_cached_key(|step| {
            (-1e6 * dot(step, success) / (dot(step, step) * dot(success, success)).sqrt()) as i64
        });
    }
    let batch = match oracle.structure() {
        _ if !settings.opportunistic => 1024,
        // Enough to keep a few workers busy, whatever their number: results must not depend on it.
        structure if structure.is_expensive => 4,
        structure => structure.batch * (1 + steps.len() / 64),
    };
    let centres = oracle.barrier().poll_centres();
    let pairs: Vec<_> = centres.iter().flat_map(|centre| steps.iter().map(move |step| (centre, step))).collect();
    for pairs in pairs.chunks(batch) {
        let points = pairs.iter().map(|(centre, step)| centre.point.iter().zip(*step).map(|(z, d)| z + d).collect());
        oracle.evaluate(points.collect(), Purpose::Candidate)?;
        if settings.opportunistic && oracle.barrier().dominating().is_some() {
            break;
        }
    }
    Ok(())
}
