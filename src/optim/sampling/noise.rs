//! Random moves that vary smoothly along each input. Noise from node to node would mostly cancel in the plant.

use crate::optim::random::Random;
use crate::optim::space::Space;
use std::ops::Range;

/// The nodes over which a move keeps its course are drawn afresh for each, evenly in their logarithm, from this many to this share of
/// all.
const SHORTEST_CORRELATION: f64 = 0.5;
const LONGEST_CORRELATION: f64 = 0.5;

/// A move along `axes`, with the standard deviation `spread`.
pub fn draw(
    random: &mut Random,
    (space, axes): (&Space, &[usize]),
    sequences: &[Range<usize>],
    spread: f64,
) -> Vec<f64> {
    let mut noise: Vec<f64> = space.axes.iter().map(|_| random.normal()).collect();
    let smoothness = random.uniform();
    for sequence in sequences {
        let ratio = (LONGEST_CORRELATION * sequence.len() as f64 / SHORTEST_CORRELATION).max(1.0);
        let kept = (-1.0 / (SHORTEST_CORRELATION * ratio.powf(smoothness))).exp();
        for node in sequence.clone().skip(1) {
            noise[node] = kept * noise[node - 1] + (1.0 - kept * kept).sqrt() * noise[node];
        }
    }
    let mut step = vec![0.0; noise.len()];
    for &i in axes {
        // An integer is rounded at random, so that even a short move changes some.
        let rounding = if space.axes[i].is_integer { random.between(-0.5, 0.5) * space.axes[i].unit() } else { 0.0 };
        step[i] = spread * noise[i] + rounding;
    }
    step
}

/// Moves each sequence earlier by a share of its length, and holds its last value.
pub fn advance(step: &mut [f64], sequences: &[Range<usize>], share: f64) {
    for sequence in sequences {
        let (nodes, ahead) = (&mut step[sequence.clone()], share.clamp(0.0, 1.0) * sequence.len() as f64);
        for node in 0..nodes.len() {
            let [near, far] = [0, 1].map(|further| nodes[(node + ahead as usize + further).min(nodes.len() - 1)]);
            nodes[node] = near + ahead.fract() * (far - near);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::optim::Axis;

    #[test]
    fn moves_have_the_spread_and_are_correlated_along_a_sequence_alone() {
        let (space, mut random) = (Space { axes: vec![Axis::new(0.0, 1.0, 0.5, false); 22] }, Random::new(1));
        let axes: Vec<usize> = (0..21).collect();
        let draws: Vec<_> = (0..4000).map(|_| draw(&mut random, (&space, &axes), &[0..10, 10..20], 0.5)).collect();
        let covariance = |i: usize, j: usize| draws.iter().map(|own| own[i] * own[j]).sum::<f64>() / 4000.0 / 0.25;
        assert!([0, 9, 20].iter().all(|&i| (covariance(i, i) - 1.0).abs() < 0.1) && covariance(21, 21) == 0.0);
        // The mean of exp(-1 / L), for L from 0.5 to 5 and even in its logarithm, is 0.51.
        assert!((covariance(4, 5) - 0.51).abs() < 0.07 && covariance(9, 10).abs() < 0.07);
    }

    #[test]
    fn a_move_advances_with_the_horizon() {
        let mut step = [9.0, 0.0, 2.0, 4.0, 8.0];
        advance(&mut step, std::slice::from_ref(&(1..5)), 0.375);
        assert_eq!(step, [9.0, 3.0, 6.0, 8.0, 8.0]);
    }
}
