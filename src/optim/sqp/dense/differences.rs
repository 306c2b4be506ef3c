//! A linearisation for each term, from simulations at nearby mesh points.

use super::terms::Terms;
use crate::optim::blackbox::{Purpose, Sparsity};
use crate::optim::budget::Budgeted;
use crate::optim::linalg::{dot, largest, norm};
use crate::optim::noise;
use crate::optim::oracle::{Oracle, Trial};
use std::ops::Range;

const SMALLEST_STEP: f64 = 1.0 / (1 << 24) as f64;

pub struct Linearisation {
    pub values: Vec<f64>,
    jacobian: Vec<f64>,
    pub norms: Vec<f64>,
    pub size: usize,
}

impl Linearisation {
    /// `jacobian` holds those of each term in turn.
    pub fn new(values: Vec<f64>, jacobian: Vec<f64>, size: usize) -> Linearisation {
        Linearisation { values, norms: jacobian.chunks_exact(size).map(norm).collect(), jacobian, size }
    }

    pub fn gradient(&self, term: usize) -> &[f64] {
        &self.jacobian[term * self.size..][..self.size]
    }
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Groups positions in `axes` so that no row depends on two of a group, and one simulation serves them all.
fn groups(axes: &[usize], sparsity: Option<&Sparsity>) -> Vec<Vec<usize>> {
    let Some(sparsity) = sparsity else { return (0..axes.len()).map(|j| vec![j]).collect() };
    let reach = sparsity.rows.iter().map(|stages| stages.len()).max().unwrap_or(1).max(1) - 1;
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for (j, &axis) in axes.iter().enumerate() {
        let widened = sparsity.axes[axis].start.saturating_sub(reach)..sparsity.axes[axis].end + reach;
        match groups.iter_mut().find(|group| group.iter().all(|&other| !overlap(&widened, &sparsity.axes[axes[other]])))
        {
            Some(group) => group.push(j),
            None => groups.push(vec![j]),
        }
    }
    groups
}

/// The noise is measured at so many further points, which lie so close that a smooth function is a parabola there.
const NOISE_POINTS: u32 = 6;
const NOISE_SPACING: f64 = 2e-5;

/// The relative noise in the terms, from third differences along a line.
fn estimate_noise(oracle: &mut Oracle, terms: &Terms, axes: &[usize], centre: &Trial) -> Budgeted<f64> {
    let points = noise::line(oracle.space, (axes, &centre.point), NOISE_POINTS, NOISE_SPACING, &mut oracle.random);
    let trials = oracle.evaluate(points, Purpose::Difference)?;
    let Some(table) =
        [centre].into_iter().chain(&trials).map(|trial| terms.of(&trial.result.rows)).collect::<Option<Vec<_>>>()
    else {
        return Ok(0.0);
    };
    let third = noise::weights(&[0.0, 1.0, 2.0, 3.0]);
    let deviation = |values: &[f64]| {
        let draws: Vec<f64> = values.windows(third.len()).map(|own| dot(&third, own)).collect();
        norm(&draws) / (draws.len() as f64).sqrt()
    };
    let costs: Vec<f64> = table.iter().map(|row| terms.cost(row)).collect();
    oracle.cost_noise = Some(deviation(&costs) / largest(&costs)).filter(|noise| noise.is_finite()).unwrap_or(0.0);
    let relative = |term: usize| {
        let values: Vec<f64> = table.iter().map(|row| row[term]).collect();
        let size =
            largest(&values) + (values[values.len() - 1] - values[0]).abs() / (f64::from(NOISE_POINTS) * NOISE_SPACING);
        // A result that does not move at all may be rounded too coarsely to show it.
        if values.iter().all(|&value| value == values[0]) { None } else { Some(deviation(&values) / size) }
    };
    let mut levels: Vec<f64> = (0..terms.count()).filter_map(relative).collect();
    levels.sort_by(f64::total_cmp);
    Ok(levels.get(levels.len() * 3 / 4).copied().unwrap_or(1e-4))
}

/// The terms at a trial that may have moved several axes, as they would be had it moved this one alone.
fn terms_moved_by(
    axis: usize,
    terms: &Terms,
    (centre, trial): (&Trial, &Trial),
    sparsity: Option<&Sparsity>,
) -> Option<Vec<f64>> {
    let Some(sparsity) = sparsity.filter(|_| !trial.result.rows.is_empty()) else {
        return terms.of(&trial.result.rows);
    };
    let own = |(row, stages)| if overlap(stages, &sparsity.axes[axis]) { trial } else { centre }.result.rows[row];
    terms.of(&sparsity.rows.iter().enumerate().map(own).collect::<Vec<f64>>())
}

/// Forward differences, or backward ones at a bound or where the simulation fails. `None` if the centre has no rows.
pub fn linearise(
    oracle: &mut Oracle,
    terms: &Terms,
    axes: &[usize],
    centre: &Trial,
) -> Budgeted<Option<Linearisation>> {
    let Some(values) = terms.of(&centre.result.rows) else { return Ok(None) };
    if oracle.structure().is_expensive && oracle.noise.is_none() {
        oracle.noise = Some(estimate_noise(oracle, terms, axes, centre)?);
    }
    // This step balances the noise against the curvature that a forward difference ignores.
    let step = (2.0 * oracle.noise.unwrap_or(oracle.structure().rounding).sqrt()).clamp(SMALLEST_STEP, 0.03);
    let (size, count, space) = (axes.len(), terms.count(), oracle.space);
    let mut columns = vec![0.0; count * size];
    let mut open = groups(axes, oracle.structure().sparsity.as_ref());
    for direction in [1.0, -1.0] {
        let mut failed = Vec::new();
        // In portions, so that a large problem never holds all its rows twice.
        for portion in open.chunks(256) {
            let moved = |group: &Vec<usize>| {
                let mut point = centre.point.clone();
                for i in group.iter().map(|&j| axes[j]) {
                    let step = step * point[i].abs().max(1.0);
                    point[i] += direction * if point[i] + step > space.axes[i].upper { -step } else { step };
                }
                point
            };
            let trials = oracle.evaluate(portion.iter().map(moved).collect(), Purpose::Difference)?;
            let sparsity = oracle.structure().sparsity.as_ref();
            for (j, trial) in
                portion.iter().zip(&trials).flat_map(|(group, trial)| group.iter().map(move |&j| (j, trial)))
            {
                let run = trial.point[axes[j]] - centre.point[axes[j]];
                let Some(moved_terms) =
                    terms_moved_by(axes[j], terms, (centre, trial), sparsity).filter(|_| run != 0.0)
                else {
                    failed.push(vec![j]);
                    continue;
                };
                let inverse = 1.0 / run;
                for (gradient, (moved, value)) in columns[j * count..].iter_mut().zip(moved_terms.iter().zip(&values)) {
                    // A change in the last digits is rounding, and scaled up it would pass for a constraint.
                    let rise = moved - value;
                    *gradient = if rise.abs() > 4.0 * f64::EPSILON * value.abs() { rise * inverse } else { 0.0 };
                }
            }
        }
        open = failed;
    }
    let mut jacobian = Vec::with_capacity(columns.len());
    (0..count).for_each(|term| jacobian.extend((0..size).map(|j| columns[j * count + term])));
    oracle.work += 4.0 * jacobian.len() as f64;
    Ok(Some(Linearisation::new(values, jacobian, size)))
}
