//! Cheap descents on a coarse grid, which look for other optima.

use super::approach::{Course, Nlp, Termination, begin};
use super::initialisation::Initialisation;
use super::{EXTRA_WORK, NEAR, OcpSqpStart, finish, random_perturbation};
use crate::optim::budget::Budgeted;
use crate::optim::effort::Effort;
use crate::optim::multistart::{far, is_same_rough_optimum};
use crate::optim::nlp::{Discretisation, Form, Origin};
use crate::optim::oracle::{Oracle, Trial};
use crate::optim::sqp::verdict::Verdict;

const UNTIL: Termination = Termination { precision: 1e-5, most_steps: 200 };

/// The share by which a coarse cost may be off, since its stages are simulated loosely.
const COST_ERROR: f64 = 2e-4;
/// A grid that costs the best optimum more than this share is no guide to the others.
const MOST_LOSS: f64 = 0.03;
/// The descents that must find the best optimum again, and the most that may be tried for that.
const CONFIRMATIONS: usize = 2;
const MOST_DESCENTS: usize = 6;

struct Optimum {
    cost: f64,
    course: Course,
}

fn settle(
    oracle: &mut Oracle,
    start: OcpSqpStart,
    initialise: impl FnOnce(&Nlp, &mut Oracle) -> Initialisation,
) -> Budgeted<Option<Optimum>> {
    let most_work =
        oracle.work + oracle.usual_work.map_or(f64::INFINITY, |usual| usual + EXTRA_WORK).min(oracle.work_left());
    let Some((nlp, place)) = start.nlp(oracle, Discretisation::of(Form::Coarse, start.origin)) else { return Ok(None) };
    let initialisation = initialise(&nlp, oracle);
    let Some(mut sqp) = begin(oracle, nlp, initialisation)? else { return Ok(None) };
    let is_optimum = sqp.run(oracle, &UNTIL, most_work)? == Verdict::Stationary && sqp.infeasibility() < NEAR;
    Ok(is_optimum.then(|| Optimum { cost: sqp.cost(), course: sqp.course(&place) }))
}

/// Every other start is drawn towards the best point, since an unstable plant may not survive a wild one.
fn rival_start(oracle: &mut Oracle, best: &Trial, number: usize) -> Vec<f64> {
    let mut point = far(oracle, &best.point, number);
    let pull = if number % 2 == 1 { oracle.random.uniform() } else { 0.0 };
    for ((z, best), axis) in point.iter_mut().zip(&best.point).zip(&oracle.space.axes) {
        *z = axis.clamp(*z + pull * (best - *z));
    }
    point
}

/// Whether descents from afar find the optimum of `best` again, and no other. A better one is followed on the full grid.
pub fn finds_no_rival(oracle: &mut Oracle, best: &Trial) -> Budgeted<bool> {
    let found = search(oracle, best);
    oracle.unless_short_of_simulations(found, false)
}

fn search(oracle: &mut Oracle, best: &Trial) -> Budgeted<bool> {
    let (axes, cost) = (oracle.space.free(false), best.result.cost);
    let (mut known, mut confirmations, mut has_rival) = (None, 0, false);
    for number in 0..MOST_DESCENTS {
        // A thorough search has the work for restarts on the full grid, which miss less.
        if oracle.is_out_of_work() || (has_rival && oracle.settings.effort == Effort::Thorough) {
            break;
        }
        let point = rival_start(oracle, best, number);
        let start = OcpSqpStart { is_rough: true, ..OcpSqpStart::cold(&axes, &point, Origin::Line) };
        let perturbed = |nlp: &Nlp, oracle: &mut Oracle| {
            Initialisation::perturbed(&**nlp, random_perturbation(&mut oracle.random), &mut oracle.random)
        };
        let Some(own) = settle(oracle, start, perturbed)? else { continue };
        // The best optimum costs more on this grid too, but by how much matters only now.
        if known.is_none() && own.cost > cost - COST_ERROR * cost.abs() {
            let start = OcpSqpStart::cold(&axes, &best.point, Origin::Simulation);
            known = settle(oracle, start, |nlp, _| Initialisation::nearby(&**nlp))?.map(|own| own.cost);
            if !known.is_some_and(|known| (known / cost - 1.0).abs() < MOST_LOSS) {
                break;
            }
        }
        let known = known.unwrap_or(cost);
        if is_same_rough_optimum(own.cost, known, COST_ERROR * known.abs()) {
            confirmations += 1;
        } else if own.cost < known {
            oracle.work_limit.renew(oracle.work);
            return finish(oracle, start, &own.course).map(|_| false);
        } else {
            has_rival = true;
        }
        if confirmations == CONFIRMATIONS && !has_rival {
            return Ok(true);
        }
    }
    Ok(false)
}
