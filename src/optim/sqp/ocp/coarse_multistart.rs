//! Cheap descents on a coarse grid, which show whether there is more than one optimum to restart for.

use super::initialisation::Outset;
use super::iterate::Descent;
use super::{ALLOWANCE, MOST_STEPS, NEAR, SHAKING, terrain};
use crate::optim::multistart::far;
use crate::optim::nlp::{Chain, Cut, Origin};
use crate::optim::oracle::{Budgeted, Oracle, Trial};
use crate::optim::sqp::verdict::Verdict;

/// The relative gain that a coarse descent no longer pursues.
const PRECISION: f64 = 1e-5;
/// Coarse costs within this share of each other are those of one optimum.
const SAME: f64 = 2e-4;
/// A grid that costs the best optimum more than this share is no guide to the others.
const MOST_LOSS: f64 = 0.03;
/// The descents that must find the best optimum again, and the most that may be tried for that.
const CONFIRMATIONS: usize = 2;
const MOST_DESCENTS: usize = 6;

/// The cost at the optimum that a descent reaches, if any.
fn settle(oracle: &mut Oracle, chain: Box<dyn Chain + '_>, outset: Outset) -> Budgeted<Option<f64>> {
    let allowance = oracle.work + oracle.usual_work.map_or(f64::INFINITY, |usual| usual + ALLOWANCE.1);
    let terrain = terrain(oracle);
    let Some(mut descent) = Descent::new(oracle, chain, outset, terrain)? else { return Ok(None) };
    let mut verdict = Verdict::Unfinished;
    while verdict == Verdict::Unfinished && descent.steps < MOST_STEPS.1 && oracle.work < allowance {
        verdict = descent.step(oracle, PRECISION)?;
    }
    let (gap, violation) = descent.shortfall(&descent.at.variables, &descent.at.outputs);
    Ok((verdict == Verdict::Stationary && gap.max(violation) < NEAR).then(|| descent.cost()))
}

/// Whether descents from afar find the optimum of `best` again, and no other.
pub fn finds_no_rival(oracle: &mut Oracle, best: &Trial) -> Budgeted<bool> {
    match scout(oracle, best) {
        // What is too little for a step may still be enough for a poll.
        Err(crate::halt::Stop::MaxSimulations) if oracle.budget() > 0 => Ok(false),
        outcome => outcome,
    }
}

fn scout(oracle: &mut Oracle, best: &Trial) -> Budgeted<bool> {
    let (axes, cut) = (oracle.space.free(false), Cut { origin: Origin::Simulation, is_lifted: true, is_coarse: true });
    let Some((chain, _)) = oracle.blackbox.chain(oracle.space, (&axes, &best.point), cut, oracle.halt) else {
        return Ok(false);
    };
    let (outset, is_near) = (Outset::nearby(&*chain), |cost: &f64| (cost / best.result.cost - 1.0).abs() < MOST_LOSS);
    let Some(known) = settle(oracle, chain, outset)?.filter(is_near) else { return Ok(false) };
    let mut confirmations = 0;
    for number in 0..MOST_DESCENTS {
        let mut point = far(oracle, &best.point, number);
        // Every other start is drawn towards the best point, since an unstable plant may not survive a wild one.
        let pull = if number % 2 == 1 { oracle.random.uniform() } else { 0.0 };
        for ((z, best), axis) in point.iter_mut().zip(&best.point).zip(&oracle.space.axes) {
            *z = axis.clamp(*z + pull * (best - *z));
        }
        let cut = Cut { origin: Origin::Line, ..cut };
        let Some((chain, _)) = oracle.blackbox.chain(oracle.space, (&axes, &point), cut, oracle.halt) else { continue };
        let outset = Outset::shaken(&*chain, oracle.random.between(SHAKING.0, SHAKING.1), &mut oracle.random);
        match settle(oracle, chain, outset)? {
            Some(cost) if (cost / known - 1.0).abs() > SAME => return Ok(false),
            Some(_) => confirmations += 1,
            None => {}
        }
        if confirmations == CONFIRMATIONS {
            return Ok(true);
        }
    }
    Ok(false)
}
