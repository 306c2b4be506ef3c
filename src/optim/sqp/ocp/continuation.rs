//! Follows the optimum of a function's smooth form as its jumps are made ever sharper, to start the exact descent from.

use super::initialisation::Initialisation;
use super::iterate::{OcpSqp, Regularity};
use super::{EXTRA_WORK, OcpSqpStart, allowance, regularity};
use crate::optim::budget::Budgeted;
use crate::optim::nlp::{Discretisation, OcpDims, OcpNlp, Origin, Placement};
use crate::optim::oracle::{Oracle, SmoothPath};
use crate::optim::settings::Continuation;
use crate::optim::sqp::verdict::Verdict;

/// The width of each jump, as a share of its guard's range. A narrower first width loses optima, and a narrower last one
/// makes the stages stiff and brings no better start.
const WIDTHS: [f64; 5] = [0.3, 0.1, 0.03, 0.01, 0.003];
/// A restart is compared with the first descent at the width of this number, where costs within this share are one optimum.
const COMPARED_AT: usize = 2;
const SAME_PATH: f64 = 1e-3;
/// A descent whose defects or violations are still above this has gone astray.
const ASTRAY: f64 = 1e-2;
/// Near rest the widths are tiny and the stages stiff, so a controller allows only this many times the work of its descent.
const MOST_IN_A_LOOP: f64 = 100.0;
/// One width may take this many times the work of all before it.
const MOST_SLOWING: f64 = 3.0;

/// How far a descent goes: only to learn the ranges, at the first width, and at each later one.
pub struct Level {
    pub precision: f64,
    pub most_steps: usize,
}

const MEASURING: Level = Level { precision: 1e-2, most_steps: 30 };
const FIRST: Level = Level { precision: 1e-4, most_steps: 200 };
const LATER: Level = Level { precision: 1e-4, most_steps: 60 };

/// Where continuation has led.
pub struct Course {
    pub point: Vec<f64>,
    /// The states that each stage is handed. The inputs alone may take an unstable plant somewhere else.
    states: Vec<Vec<f64>>,
}

pub enum Lead {
    To(Course),
    /// A restart that cannot gain, with the exact cost that it was heading for, if it had found an optimum.
    Abandoned(Option<f64>),
    /// The function has no smooth form, or that cannot be evaluated.
    Nowhere,
}

impl Course {
    fn of(end: &OcpSqp<dyn OcpNlp + '_>, place: &Placement) -> Course {
        let states = end.dims.stages.iter().map(|stage| end.at.variables[stage.variable..][..stage.states].to_vec());
        Course { point: place(&end.at.variables), states: states.collect() }
    }

    /// Puts its states among the variables of an NLP on the same grid.
    pub fn impose(&self, dims: &OcpDims, variables: &mut [f64]) {
        for (stage, states) in dims.stages.iter().zip(&self.states).filter(|(stage, own)| stage.states == own.len()) {
            variables[stage.variable..][..stage.states].copy_from_slice(states);
        }
    }
}

type Nlp<'a> = Box<dyn OcpNlp + 'a>;

/// Descends at the NLP's present widths, unless the start cannot be evaluated.
pub fn descend<'a>(
    oracle: &mut Oracle,
    (nlp, initialisation): (Nlp<'a>, Initialisation),
    level: &Level,
    most_work: f64,
) -> Budgeted<Option<OcpSqp<dyn OcpNlp + 'a>>> {
    let regularity = Regularity { may_jump: nlp.may_jump(), has_corners: nlp.has_corners(), ..regularity(oracle) };
    let Some(mut sqp) = OcpSqp::new(oracle, nlp, initialisation, regularity)? else { return Ok(None) };
    let mut verdict = Verdict::Unfinished;
    while verdict == Verdict::Unfinished && sqp.steps < level.most_steps && oracle.work < most_work {
        verdict = sqp.step(oracle, level.precision)?;
    }
    Ok(Some(sqp))
}

/// For a restart whose smooth optimum has this cost: its exact cost, if that is likely to be no gain. The first descent
/// has shown how far the two can be apart.
fn hopeless(oracle: &Oracle, cost: f64) -> Option<f64> {
    let SmoothPath { smooth_cost, exact_cost, .. } = oracle.smooth_path;
    let (smooth, exact, best) = (smooth_cost?, exact_cost?, oracle.barriers[0].feasible.as_ref()?.result.cost);
    if (cost - smooth).abs() <= SAME_PATH * smooth.abs() {
        return Some(exact);
    }
    let expected = cost + exact - smooth;
    (expected - (exact - smooth).abs() > best).then_some(expected)
}

pub fn follow(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<Lead> {
    let began = oracle.work;
    let discretisation = Discretisation { is_smoothed: true, ..Discretisation::new(Origin::Line) };
    let built = oracle.blackbox.ocp_nlp(oracle.space, (start.axes, start.point), discretisation, oracle.halt);
    let (Some((mut nlp, place)), most_work) = (built, allowance(oracle, start.is_rough)) else {
        return Ok(Lead::Nowhere);
    };
    let is_in_a_loop = oracle.settings.continuation == Continuation::AfterAWarmDescent;
    let most_work = if is_in_a_loop { most_work.min(MOST_IN_A_LOOP * began + EXTRA_WORK) } else { most_work };
    if oracle.smooth_path.ranges.is_empty() {
        // The NLP starts with infinite widths, at which each jump is replaced by its mean.
        let initialisation = Initialisation::cold(&*nlp);
        let Some(end) = descend(oracle, (nlp, initialisation), &MEASURING, most_work)? else {
            return Ok(Lead::Nowhere);
        };
        nlp = end.nlp;
        oracle.smooth_path.ranges = nlp.guard_ranges(&end.at.variables);
    }

    set_widths(oracle, &mut *nlp, WIDTHS[0]);
    let initialisation = Initialisation::afar(&*nlp, start.perturbation, &mut oracle.random);
    let Some(mut end) = descend(oracle, (nlp, initialisation), &FIRST, most_work)? else { return Ok(Lead::Nowhere) };
    let mut course = Course::of(&end, &place);
    for (number, share) in WIDTHS.into_iter().enumerate().skip(1) {
        if is_astray(&end) && (number == 1 || (start.is_rough && number > COMPARED_AT)) {
            return Ok(if start.is_rough { Lead::Abandoned(None) } else { Lead::Nowhere });
        }
        if number == COMPARED_AT + 1 && !start.is_rough {
            oracle.smooth_path.smooth_cost = Some(end.cost());
        } else if let Some(cost) = hopeless(oracle, end.cost()).filter(|_| number == COMPARED_AT + 1) {
            return Ok(Lead::Abandoned(Some(cost)));
        }
        let (initialisation, mut nlp) = (Initialisation::resumed(&end.dims, &end.at.variables), end.nlp);
        set_widths(oracle, &mut *nlp, share);
        let most_work = most_work.min(oracle.work + MOST_SLOWING * (oracle.work - began) + EXTRA_WORK);
        let Some(next) = descend(oracle, (nlp, initialisation), &LATER, most_work)? else { break };
        (course, end) = (Course::of(&next, &place), next);
        // Narrower jumps would make the stages stiffer still, and the exact ones are not stiff at all.
        if oracle.work >= most_work {
            break;
        }
    }
    Ok(Lead::To(course))
}

fn set_widths(oracle: &Oracle, nlp: &mut dyn OcpNlp, share: f64) {
    nlp.set_widths(&oracle.smooth_path.ranges.iter().map(|range| share * range).collect::<Vec<f64>>());
}

fn is_astray(sqp: &OcpSqp<dyn OcpNlp + '_>) -> bool {
    let (defect, violation) = sqp.shortfall(&sqp.at.variables, &sqp.at.outputs);
    defect.max(violation) > ASTRAY
}
