//! Shares the simulations between sampling and the other searches, in proportion to what each has lately gained from one.

use crate::optim::blackbox::Evaluation;

/// Sampling has at least and at most so many simulations for each of the others', so that either can show when it has become the
/// better.
const LEAST_RATIO: f64 = 1.0 / 32.0;
const MOST_RATIO: f64 = 8.0;
/// What is recent reaches back over the simulations of so many steps on differences.
const MEMORY_IN_STEPS: f64 = 10.0;

#[derive(Clone, Copy)]
pub enum Side {
    Sampling,
    Others,
}

#[derive(Clone, Debug, Default)]
pub struct Shares {
    /// For each side.
    simulations: [f64; 2],
    gains: [f64; 2],
}

/// The share of the violation that has gone, or of the cost once there is none.
pub fn gain(before: &Evaluation, after: &Evaluation, least_cost: f64) -> f64 {
    let pairs = [(before.extreme, after.extreme, 0.0), (before.violation, after.violation, 0.0)];
    let (old, new, least) = pairs.into_iter().find(|own| own.0 > 0.0).unwrap_or((before.cost, after.cost, least_cost));
    Some((old - new) / old.abs().max(new.abs()).max(least)).filter(|gain| *gain > 0.0).unwrap_or(0.0)
}

impl Shares {
    /// The others have spent all that is remembered, and gained nothing.
    pub fn after_failure(step: f64) -> Shares {
        Shares { simulations: [0.0, MEMORY_IN_STEPS * step], gains: [0.0; 2] }
    }

    /// `step` is the simulations of one step on differences.
    pub fn add(&mut self, side: Side, simulations: f64, gain: f64, step: f64) {
        let kept = (-simulations / (MEMORY_IN_STEPS * step)).exp();
        self.simulations.iter_mut().chain(&mut self.gains).for_each(|own| *own *= kept);
        self.simulations[side as usize] += simulations;
        self.gains[side as usize] += gain;
    }

    pub fn is_sampling_due(&self) -> bool {
        let ([own, others], [own_gain, other_gain]) = (self.simulations, self.gains);
        let ratio = if own_gain > 0.0 { (own_gain / own) / (other_gain / others) } else { 0.0 };
        own < others * ratio.clamp(LEAST_RATIO, MOST_RATIO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share that sampling comes to have, if each simulation gains so much on either side.
    fn settled(rates: [f64; 2]) -> f64 {
        let mut shares = Shares::default();
        let mut turn = |_: &usize| {
            let side = if shares.is_sampling_due() { Side::Sampling } else { Side::Others };
            shares.add(side, 1.0, rates[side as usize], 100.0);
            matches!(side, Side::Sampling)
        };
        (0..10_000).filter(&mut turn).count() as f64 / 10_000.0
    }

    #[test]
    fn shares_follow_the_gains_within_their_limits() {
        let cases = [
            ([3.0, 1.0], 0.75),
            ([1.0, 4.0], 0.2),
            ([0.0, 1.0], 1.0 / 33.0),
            ([1.0, 0.0], 8.0 / 9.0),
            ([0.0; 2], 1.0 / 33.0),
        ];
        cases.into_iter().for_each(|(rates, share)| assert!((settled(rates) - share).abs() < 0.005, "{rates:?}"));
    }
}
