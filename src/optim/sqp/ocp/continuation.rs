//! Follows the optimum of a function's smooth form as its jumps are made ever sharper, to start the exact descent from.

use super::approach::{Course, Nlp, Termination, descend};
use super::initialisation::Initialisation;
use super::iterate::OcpSqp;
use super::restoration::restore;
use super::{EXTRA_WORK, OcpSqpStart, allowance};
use crate::optim::budget::Budgeted;
use crate::optim::nlp::{Discretisation, Form, OcpNlp, Origin};
use crate::optim::oracle::{Oracle, SmoothPath};
use crate::optim::settings::Continuation;

/// The width of each jump, as a share of its guard's range. A narrower first width loses optima, and a narrower last one
/// makes the stages stiff and brings no better start.
const WIDTHS: [f64; 5] = [0.3, 0.1, 0.03, 0.01, 0.003];
/// The exact descent moves a jump by one stage at a time, so on a long grid it goes on down to the length of one.
const FINER_WIDTHS: [f64; 3] = [1e-3, 3e-4, 1e-4];
/// A restart is compared with the first descent at the width of this number, where costs within this share are one optimum.
const COMPARED_AT: usize = 2;
const SAME_PATH: f64 = 1e-3;

/// Bodies that start in line pass through each other's centres, unless their courses are bent by this much of the states' units.
const ASYMMETRY: f64 = 0.3;

/// Near rest the widths are tiny and the stages stiff, so a controller allows only this many times the work of its descent.
const MOST_IN_A_LOOP: f64 = 100.0;
/// One width may take this many times the work of all before it.
const MOST_SLOWING: f64 = 3.0;

/// How far a descent goes: only to learn the ranges, at the first width, and at each later one.
const MEASURING: Termination = Termination { precision: 1e-2, most_steps: 30 };
const FIRST: Termination = Termination { precision: 1e-4, most_steps: 200 };
const LATER: Termination = Termination { precision: 1e-4, most_steps: 60 };

pub enum Lead {
    To(Course),
    /// A restart that cannot gain, with the exact cost that it was heading for, if it had found an optimum.
    Abandoned(Option<f64>),
    /// The function has no smooth form, or that cannot be evaluated.
    Nowhere,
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

#[derive(Clone, Copy)]
enum Dynamics {
    Rigid,
    Elastic,
}

/// The optimum at the NLP's present widths. Each way is tried from the same start, until one finds a course that the plant can
/// follow.
fn optimum<'a>(
    oracle: &mut Oracle,
    (mut nlp, initialisation): (Nlp<'a>, Initialisation),
    (until, most_work): (&Termination, f64),
    ways: &[Dynamics],
) -> Budgeted<Option<OcpSqp<dyn OcpNlp + 'a>>> {
    let ways = if nlp.dims().own_states > 0 { ways } else { &[Dynamics::Rigid] };
    for (number, way) in ways.iter().enumerate() {
        let end = match way {
            Dynamics::Rigid => descend(oracle, (nlp, initialisation.clone()), until, most_work)?,
            Dynamics::Elastic => elastic_optimum(oracle, (nlp, initialisation.clone()), most_work)?,
        };
        match end {
            Some(end) if end.is_astray() && oracle.work < most_work && number + 1 < ways.len() => nlp = end.nlp,
            end => return Ok(end),
        }
    }
    Ok(None)
}

fn elastic_optimum<'a>(
    oracle: &mut Oracle,
    start: (Nlp<'a>, Initialisation),
    most_work: f64,
) -> Budgeted<Option<OcpSqp<dyn OcpNlp + 'a>>> {
    let Some((nlp, variables)) = restore(oracle, start, most_work)? else { return Ok(None) };
    let initialisation = Initialisation::resumed(nlp.dims(), &variables);
    descend(oracle, (nlp, initialisation), &FIRST, most_work)
}

pub fn follow(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<Lead> {
    let (began, built) = (oracle.work, start.nlp(oracle, Discretisation::of(Form::Smoothed, Origin::Line)));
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
    let (is_own, stages) = (!start.is_rough && !is_in_a_loop, nlp.dims().stages.len() as f64);
    let mut initialisation = Initialisation::afar(&*nlp, start.perturbation, &mut oracle.random);
    if is_own && oracle.settings.starts_elastically && !oracle.settings.has_state_guesses {
        initialisation.add_waves(nlp.dims(), ASYMMETRY, &mut oracle.random);
    }
    // Each way finds optima that the other does not.
    let is_elastic = oracle.settings.starts_elastically && (is_own || (!is_in_a_loop && oracle.random.uniform() < 0.5));
    let (rigid_first, tries) = ([Dynamics::Rigid, Dynamics::Elastic], if is_own { 2 } else { 1 });
    let ways = if is_elastic { [Dynamics::Elastic, Dynamics::Rigid] } else { rigid_first };
    let Some(mut end) = optimum(oracle, (nlp, initialisation), (&FIRST, most_work), &ways[..tries])? else {
        return Ok(Lead::Nowhere);
    };
    if end.is_astray() {
        return Ok(if start.is_rough { Lead::Abandoned(None) } else { Lead::Nowhere });
    }
    let mut course = end.course(&place);
    let finer = FINER_WIDTHS.into_iter().filter(|share| share * stages >= 0.5);
    for (number, share) in WIDTHS.into_iter().chain(finer).enumerate().skip(1) {
        let (initialisation, mut nlp) = (Initialisation::resumed(&end.dims, &end.at.variables), end.nlp);
        set_widths(oracle, &mut *nlp, share);
        let most_work = most_work.min(oracle.work + MOST_SLOWING * (oracle.work - began) + EXTRA_WORK);
        let ways = &rigid_first[..if number == 1 && !is_elastic { tries } else { 1 }];
        let next = optimum(oracle, (nlp, initialisation), (&LATER, most_work), ways);
        // If a budget ends the run's own descent, what that had reached is still offered.
        let Some(next) = next.inspect_err(|_| _ = (!start.is_rough).then(|| oracle.salvage(course.point.clone())))?
        else {
            break;
        };
        (course, end) = (next.course(&place), next);

        // Narrower jumps would make the stages stiffer still, and the exact ones are not stiff at all.
        if oracle.work >= most_work {
            break;
        } else if start.is_rough && (COMPARED_AT..WIDTHS.len() - 1).contains(&number) && end.is_astray() {
            return Ok(Lead::Abandoned(None));
        } else if number == COMPARED_AT && !start.is_rough {
            oracle.smooth_path.smooth_cost = Some(end.cost());
        } else if let Some(cost) = hopeless(oracle, end.cost()).filter(|_| number == COMPARED_AT) {
            return Ok(Lead::Abandoned(Some(cost)));
        }
    }
    Ok(Lead::To(course))
}

fn set_widths(oracle: &Oracle, nlp: &mut dyn OcpNlp, share: f64) {
    nlp.set_widths(&oracle.smooth_path.ranges.iter().map(|range| share * range).collect::<Vec<f64>>());
}
