//! The way down a plane that is fitted to the order of some trials. An order survives jumps, failures and constraints, where
//! the values would not.

use crate::optim::linalg::{add_scaled, dot, norm};
use crate::optim::oracle::{Trial, by_rank};
use crate::optim::space::Space;

const FEWEST_TRIALS: usize = 3;
/// The ridge of the fit, as a share of a trial's mean square distance from the others. There are mostly fewer trials than unknowns.
const RIDGE: f64 = 0.3;
/// With that ridge, conjugate gradients need no more.
const ITERATIONS: usize = 8;

/// The least squares solution of `rows · slope = values`, with a ridge.
fn fit(rows: &[Vec<f64>], values: &[f64]) -> Vec<f64> {
    let ridge = RIDGE * rows.iter().map(|row| dot(row, row)).sum::<f64>() / rows.len() as f64;
    let (mut slope, mut residual) = (vec![0.0; rows[0].len()], vec![0.0; rows[0].len()]);
    rows.iter().zip(values).for_each(|(row, &value)| add_scaled(&mut residual, value, row));
    let (mut direction, first) = (residual.clone(), dot(&residual, &residual));
    for _ in 0..ITERATIONS {
        let square = dot(&residual, &residual);
        if square <= f64::EPSILON * first {
            break;
        }
        let mut image: Vec<f64> = direction.iter().map(|own| ridge * own).collect();
        rows.iter().for_each(|row| add_scaled(&mut image, dot(row, &direction), row));
        let length = square / dot(&direction, &image);
        add_scaled(&mut slope, length, &direction);
        add_scaled(&mut residual, -length, &image);
        let kept = dot(&residual, &residual) / square;
        direction.iter_mut().zip(&residual).for_each(|(own, residual)| *own = residual + kept * *own);
    }
    slope
}

/// A move from `centre` whose root mean square is `spread`. `None` if the trials show no way down.
pub fn descent(space: &Space, trials: &[Trial], centre: &Trial, spread: f64) -> Option<Vec<f64>> {
    let mut sorted: Vec<&Trial> = Some(trials).filter(|all| all.len() >= FEWEST_TRIALS)?.iter().collect();
    sorted.sort_by(|a, b| by_rank(a, b));
    let mut ranks = Vec::with_capacity(sorted.len());
    for tied in sorted.chunk_by(|a, b| by_rank(a, b).is_eq()) {
        ranks.extend(vec![ranks.len() as f64 + (tied.len() as f64 - sorted.len() as f64) / 2.0; tied.len()]);
    }
    let mut mean = vec![0.0; centre.point.len()];
    sorted.iter().for_each(|trial| add_scaled(&mut mean, 1.0 / sorted.len() as f64, &trial.point));
    let centred = |trial: &&Trial| trial.point.iter().zip(&mean).map(|(own, mean)| own - mean).collect();
    let mut slope = fit(&sorted.iter().map(centred).collect::<Vec<_>>(), &ranks);
    for ((slope, axis), &at) in slope.iter_mut().zip(&space.axes).zip(&centre.point) {
        if (at <= axis.lower && *slope > 0.0) || (at >= axis.upper && *slope < 0.0) {
            *slope = 0.0;
        }
    }
    let factor = -spread * (slope.len() as f64).sqrt() / norm(&slope);
    factor.is_finite().then(|| slope.iter().map(|own| factor * own).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fit_solves_its_normal_equations() {
        // The ridge is 0.3 * 7 / 3, the matrix [[2.7, 1], [1, 5.7]] and the right side [4, 7].
        let slope = fit(&[vec![1.0, 0.0], vec![0.0, 2.0], vec![1.0, 1.0]], &[1.0, 2.0, 3.0]);
        assert!((slope[0] - 15.8 / 14.39).abs() < 1e-12 && (slope[1] - 14.9 / 14.39).abs() < 1e-12);
    }
}
