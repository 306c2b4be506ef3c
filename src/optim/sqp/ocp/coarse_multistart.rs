//! Cheap descents on a coarse grid, which show whether there is more than one optimum to restart for.

use super::initialisation::Initialisation;
use super::iterate::OcpSqp;
use super::{EXTRA_WORK, NEAR, ONE_OF_MANY, random_perturbation, regularity};
use crate::optim::budget::Budgeted;
use crate::optim::multistart::{far, is_same_rough_optimum};
use crate::optim::nlp::{Discretisation, OcpNlp, Origin};
use crate::optim::oracle::{Oracle, Trial};
use crate::optim::sqp::verdict::Verdict;

/// The relative gain that a coarse descent no longer pursues.
const PRECISION: f64 = 1e-5;

/// The share by which a coarse cost may be off, since its stages are simulated loosely.
const COST_ERROR: f64 = 2e-4;
/// A grid that costs the best optimum more than this share is no guide to the others.
const MOST_LOSS: f64 = 0.03;
/// The descents that must find the best optimum again, and the most that may be tried for that.
const CONFIRMATIONS: usize = 2;
const MOST_DESCENTS: usize = 6;

/// The cost at the optimum that a descent reaches, if any.
fn settle(oracle: &mut Oracle, nlp: Box<dyn OcpNlp + '_>, initialisation: Initialisation) -> Budgeted<Option<f64>> {
    let allowance =
        oracle.work + oracle.usual_work.map_or(f64::INFINITY, |usual| usual + EXTRA_WORK).min(oracle.work_left());
    let regularity = regularity(oracle);
    let Some(mut sqp) = OcpSqp::new(oracle, nlp, initialisation, regularity)? else { return Ok(None) };
    let mut verdict = Verdict::Unfinished;
    while verdict == Verdict::Unfinished && sqp.steps < ONE_OF_MANY.most_steps && oracle.work < allowance {
        verdict = sqp.step(oracle, PRECISION)?;
    }
    let (defect, violation) = sqp.shortfall(&sqp.at.variables, &sqp.at.outputs);
    Ok((verdict == Verdict::Stationary && defect.max(violation) < NEAR).then(|| sqp.cost()))
}

/// Whether descents from afar find the optimum of `best` again, and no other.
pub fn finds_no_rival(oracle: &mut Oracle, best: &Trial) -> Budgeted<bool> {
    match search_coarsely(oracle, best) {
        // What is too little for a step may still be enough for a poll.
        Err(crate::halt::Stop::MaxSimulations) if oracle.budget.left() > 0 => Ok(false),
        outcome => outcome,
    }
}

fn search_coarsely(oracle: &mut Oracle, best: &Trial) -> Budgeted<bool> {
    let (axes, discretisation) =
        (oracle.space.free(false), Discretisation { is_coarse: true, ..Discretisation::new(Origin::Simulation) });
    let Some((nlp, _)) = oracle.blackbox.ocp_nlp(oracle.space, (&axes, &best.point), discretisation, oracle.halt)
    else {
        return Ok(false);
    };
    let (initialisation, is_near) =
        (Initialisation::nearby(&*nlp), |cost: &f64| (cost / best.result.cost - 1.0).abs() < MOST_LOSS);
    let Some(known) = settle(oracle, nlp, initialisation)?.filter(is_near) else { return Ok(false) };
    let mut confirmations = 0;
    for number in 0..MOST_DESCENTS {
        let mut point = far(oracle, &best.point, number);
        // Every other start is drawn towards the best point, since an unstable plant may not survive a wild one.
        let pull = if number % 2 == 1 { oracle.random.uniform() } else { 0.0 };
        for ((z, best), axis) in point.iter_mut().zip(&best.point).zip(&oracle.space.axes) {
            *z = axis.clamp(*z + pull * (best - *z));
        }
        let discretisation = Discretisation { origin: Origin::Line, ..discretisation };
        let Some((nlp, _)) = oracle.blackbox.ocp_nlp(oracle.space, (&axes, &point), discretisation, oracle.halt) else {
            continue;
        };
        let initialisation =
            Initialisation::perturbed(&*nlp, random_perturbation(&mut oracle.random), &mut oracle.random);
        match settle(oracle, nlp, initialisation)? {
            Some(cost) if !is_same_rough_optimum(cost, known, COST_ERROR * known.abs()) => return Ok(false),
            Some(_) => confirmations += 1,
            None => {}
        }
        if confirmations == CONFIRMATIONS {
            return Ok(true);
        }
    }
    Ok(false)
}
