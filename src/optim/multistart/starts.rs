//! Random starting points: near the best, or far away, where a signal is more often smooth than noise.

use crate::optim::budget::Budgeted;
use crate::optim::oracle::Oracle;
use crate::optim::space::Axis;
use std::f64::consts::PI;

/// Looks elsewhere than at the start, which has been evaluated, for as long as nothing can be simulated.
pub fn find_start(oracle: &mut Oracle, start: Vec<f64>) -> Budgeted<()> {
    let is_usable = |oracle: &Oracle| oracle.best().is_some_and(|best| !best.result.rows.is_empty());
    if is_usable(oracle) {
        return Ok(());
    }
    oracle.search(vec![start.clone()])?;
    let (batch, tries) = if oracle.structure().is_expensive { (2, 24) } else { (oracle.structure().batch, 1024) };
    let zero = oracle.space.to_scaled(&vec![0.0; start.len()]);
    let began = oracle.work;
    for round in 0..tries / batch {
        if is_usable(oracle) || oracle.work - began > 2e9 {
            break;
        }
        let mut point = |k: usize| match k % 4 {
            0 | 1 => far(oracle, &start, k / 2),
            2 => near(oracle, &start, 0.2),
            // Small inputs are the likeliest not to blow a model up.
            _ => near(oracle, &zero, 0.1f64.powi((k / 4 % 8) as i32 + 1)),
        };
        let points = (round * batch..(round + 1) * batch).map(&mut point).collect();
        oracle.search(points)?;
    }
    Ok(())
}

pub fn near(oracle: &mut Oracle, centre: &[f64], spread: f64) -> Vec<f64> {
    let (dependent, integers) = (oracle.structure().dependent.clone(), oracle.space.free(true).len() as f64);
    let mut point = centre.to_vec();
    for (i, axis) in oracle.space.axes.iter().enumerate().filter(|(i, _)| !dependent.contains(i)) {
        let step = spread * oracle.random.normal();
        // Rounding would undo a small step, so a few integers move by a whole unit instead.
        let jumps = axis.is_integer && oracle.random.uniform() < spread.max(2.0 / integers);
        let moved = point[i] + if jumps { step.abs().max(axis.unit()).copysign(step) } else { step };
        point[i] = if jumps && axis.clamp(moved) == point[i] { 2.0 * point[i] - moved } else { moved };
    }
    point
}

/// `style` cycles through smooth signals, constant ones, a few jumps, and noise.
pub fn far(oracle: &mut Oracle, centre: &[f64], style: usize) -> Vec<f64> {
    let (sequences, dependent) = (oracle.structure().sequences.clone(), oracle.structure().dependent.clone());
    let random = &mut oracle.random;
    let mut shares: Vec<f64> = centre.iter().map(|_| random.uniform()).collect();
    for sequence in sequences {
        let (count, level) = (sequence.len() as f64, random.uniform());
        let amplitude = random.between(0.1, 0.6);
        let waves: Vec<f64> = (1..=5).map(|k| amplitude * random.normal() / f64::from(k).sqrt()).collect();
        let cuts: Vec<f64> = (0..=random.below(3)).map(|_| random.uniform()).collect();
        for (k, i) in sequence.enumerate() {
            let at = (k as f64 + 0.5) / count;
            shares[i] = match style % 5 {
                0 | 3 => {
                    0.25 + level / 2.0
                        + (1..).zip(&waves).map(|(k, wave)| wave * (PI * f64::from(k) * at).cos()).sum::<f64>() / 2.0
                }
                1 => level,
                2 => {
                    ((cuts.iter().filter(|&&cut| cut < at).count() + usize::from(level < 0.5)) % 2) as f64 * 0.9 + 0.05
                }
                _ => shares[i],
            };
        }
    }
    let widening = [0.5, 2.0, 0.5, 10.0][style % 4];
    let place = |(i, axis): (usize, &Axis)| {
        let (low, high) = axis.reach(widening);
        let slack = if axis.is_integer { axis.unit() / 2.0 } else { 0.0 };
        if dependent.contains(&i) { centre[i] } else { low - slack + shares[i] * (high - low + 2.0 * slack) }
    };
    oracle.space.axes.iter().enumerate().map(place).collect()
}
