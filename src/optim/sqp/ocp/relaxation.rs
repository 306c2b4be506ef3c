//! Solves the relaxation of a schedule, and keeps what that shows about the cost to go from each stage.

use super::approach::begin;
use super::initialisation::Initialisation;
use super::iterate::OcpSqp;
use super::{ONE_OF_MANY, OcpSqpStart, allowance};
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::nlp::{Costates, Discretisation, Form, OcpDims, OcpNlp, Origin};
use crate::optim::oracle::Oracle;
use crate::optim::qp::Riccati;
use crate::optim::sqp::verdict::Verdict;
use std::time::Duration;

/// At the optimum, the curvature is all in the constraints that are active there. A schedule strays further than that, so it
/// is taken on the way, at this relative gap.
const GAP_FOR_CURVATURE: f64 = 1e-2;
/// The defects and violations of a relaxation that counts as solved.
const MOST_SHORTFALL: f64 = 1e-4;

/// The factors of a QP whose cost is multiplied by `Relaxation::cost_weight`, and the weight of its barrier.
pub struct Curvature {
    pub riccati: Riccati,
    pub barrier: f64,
}

pub struct Relaxation {
    pub dims: OcpDims,
    pub variables: Vec<f64>,
    pub point: Vec<f64>,
    pub cost: f64,
    pub is_feasible: bool,
    pub is_solved: bool,
    /// For each output that is a state, the derivative of the cost to go.
    pub costates: Vec<f64>,
    pub curvature: Curvature,
    /// That of the first step. It reaches furthest, and so holds a schedule closest to the relaxation.
    pub first_curvature: Curvature,
    pub cost_weight: f64,
}

/// `None` if no start can be evaluated. Within a budget, it leaves half of that for the schedule itself.
pub fn relax(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<Option<Relaxation>> {
    let first = descend(oracle, start)?;
    if start.origin == Origin::Line || first.as_ref().is_some_and(|first| first.is_feasible || start.is_warm) {
        return Ok(first);
    }
    let second = descend(oracle, OcpSqpStart { origin: Origin::Line, is_warm: false, ..start })?;
    Ok(if second.as_ref().is_some_and(|second| second.is_feasible) { second } else { first.or(second) })
}

fn curvature(sqp: &OcpSqp<dyn OcpNlp + '_>, barrier: f64) -> Curvature {
    Curvature { riccati: sqp.qp.riccati.clone(), barrier }
}

fn descend(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<Option<Relaxation>> {
    let (half_time, reserve, most_work) =
        (oracle.halt.leaving(Duration::MAX), oracle.budget.left() / 2, allowance(oracle, start.is_rough));
    oracle.spend(1)?;
    let Some((nlp, place)) = start.nlp(oracle, Discretisation::of(Form::Relaxed, start.origin)) else {
        return Ok(None);
    };
    let initialisation = match start.is_warm {
        true => Initialisation { costates: oracle.costates.stages().to_vec(), ..Initialisation::nearby(&*nlp) },
        false => Initialisation::afar(&*nlp, start.perturbation, &mut oracle.random),
    };
    let Some(mut sqp) = begin(oracle, nlp, initialisation)? else { return Ok(None) };
    let (mut verdict, mut first, mut on_the_way, mut barrier) = (Verdict::Unfinished, None, None, sqp.barrier);
    while verdict == Verdict::Unfinished && sqp.steps < ONE_OF_MANY.most_steps {
        barrier = sqp.barrier;
        verdict = sqp.step(oracle, ONE_OF_MANY.precision)?;
        first.get_or_insert_with(|| curvature(&sqp, barrier));
        if on_the_way.is_none() && sqp.optimality_gap() < GAP_FOR_CURVATURE {
            on_the_way = Some(curvature(&sqp, barrier));
        }
        if half_time.reason().is_some() || oracle.budget.left() < reserve || oracle.work > most_work {
            break;
        }
    }
    let is_feasible = sqp.infeasibility() < MOST_SHORTFALL;
    let costates: Vec<f64> = sqp.qp.weights.iter().map(|weight| weight / sqp.at.cost_weight).collect();
    if is_feasible && !start.is_rough {
        oracle.costates = Costates::of(&sqp.dims, &costates);
    }
    Ok((sqp.steps > 0 && costates.iter().all(|costate| costate.is_finite())).then(|| Relaxation {
        point: place(&sqp.at.variables),
        cost: sqp.cost(),
        is_feasible,
        is_solved: verdict == Verdict::Stationary && is_feasible,
        costates,
        curvature: on_the_way.unwrap_or_else(|| curvature(&sqp, barrier)),
        first_curvature: first.unwrap_or_else(|| curvature(&sqp, barrier)),
        cost_weight: sqp.at.cost_weight,
        dims: sqp.dims,
        variables: sqp.at.variables,
    }))
}
