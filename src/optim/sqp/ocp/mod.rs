//! The stage-wise search: Newton steps on differences of single stages, in time linear in the horizon.
//!
//! The states between the stages are unknowns of its own, so it needs no start that can be simulated to the end. What it
//! finds is offered to the barrier as any other point is.

mod coarse_multistart;
mod drift;
mod initialisation;
mod iterate;
mod line_search;
mod merit;
mod projection;
mod step;
mod tracking;
mod update;

pub use coarse_multistart::finds_no_rival;
pub use iterate::Terrain;
pub use tracking::Pursuit;

use super::verdict::Verdict;
use crate::halt::Stop;
use crate::optim::linalg::largest;
use crate::optim::nlp::{Chain, Cut, Origin, Placement};
use crate::optim::oracle::{Budgeted, Meter, Oracle, Trial};
use initialisation::Outset;
use iterate::Descent;
use projection::growth;

/// The relative gain that a descent no longer pursues, and that for one of many.
const PRECISION: (f64, f64) = (1e-8, 1e-6);
const MOST_STEPS: (usize, usize) = (600, 200);
/// One of many may take this many times the work of the first, and this much more.
const ALLOWANCE: (f64, f64) = (3.0, 3e7);
/// One of many is given up when it is this many times further from the best known cost than from its own optimum.
const HOPELESS: f64 = 10.0;
const SETTLED: f64 = 3e-4;
/// Past this growth of errors, a simulated start that has gone this many units is no guide to where the states should be.
const UNSTABLE: f64 = 1e6;
const RUNAWAY: f64 = 1e3;
/// The least and the most that a restart moves the states off their course, in their own units.
pub const SHAKING: (f64, f64) = (0.1, 0.6);
/// Gaps and violations below this are closed by corrections alone.
const NEAR: f64 = 1e-3;

#[derive(Clone, Copy)]
pub struct Brief<'b> {
    pub axes: &'b [usize],
    pub point: &'b [f64],
    pub origin: Origin,
    /// How far, in their units, the states are moved off their course before it starts.
    pub shaking: f64,
    pub is_warm: bool,
    /// Whether it is one descent of many.
    pub is_rough: bool,
}

pub struct Outcome {
    pub verdict: Verdict,
    pub end: Option<Trial>,
    /// The cost at an optimum that was not worth offering.
    pub abandoned: Option<f64>,
}

impl Outcome {
    const BLIND: Outcome = Outcome { verdict: Verdict::Blind, end: None, abandoned: None };
}

fn terrain(oracle: &Oracle) -> Terrain {
    let structure = oracle.structure();
    Terrain { may_jump: structure.may_jump, has_corners: !structure.is_smooth, least_cost: oracle.settings.least_cost }
}

/// Descends from a point.
pub fn search(oracle: &mut Oracle, brief: Brief) -> Budgeted<Outcome> {
    let outcome = attempts(oracle, brief);
    oracle.usual_work.get_or_insert(oracle.work);
    match outcome {
        // What is too little for a step may still be enough for a poll.
        Err(Stop::MaxSimulations) if oracle.budget() > 0 => Ok(Outcome { verdict: Verdict::Stalled, ..Outcome::BLIND }),
        outcome => outcome,
    }
}

/// Corners are lifted first, and left as they are if that proves to change the problem.
fn attempts(oracle: &mut Oracle, brief: Brief) -> Budgeted<Outcome> {
    let (mut outcome, was_lifted) = attempt(oracle, brief, true)?;
    if outcome.verdict != Verdict::Stationary && was_lifted {
        outcome = attempt(oracle, brief, false)?.0;
    }
    // An unstable plant may not be able to follow the states that were guessed for it, but it can follow its own.
    let is_feasible = outcome.end.as_ref().is_some_and(|end| end.result.is_feasible());
    if outcome.verdict != Verdict::Stationary
        && !is_feasible
        && (brief.origin != Origin::Simulation || brief.shaking > 0.0)
        && !brief.is_warm
    {
        let second = attempt(oracle, Brief { origin: Origin::Simulation, shaking: 0.0, ..brief }, true)?.0;
        outcome = if second.verdict == Verdict::Blind { outcome } else { second };
    }
    Ok(outcome)
}

fn attempt(oracle: &mut Oracle, brief: Brief, lifted: bool) -> Budgeted<(Outcome, bool)> {
    let on_a_line = |oracle: &mut Oracle| match brief.origin {
        Origin::Line => Ok((Outcome::BLIND, false)),
        _ => attempt(oracle, Brief { origin: Origin::Line, is_warm: false, ..brief }, lifted),
    };
    oracle.spend(1)?;
    let Some((chain, place)) = oracle.blackbox.chain(
        oracle.space,
        (brief.axes, brief.point),
        Cut { origin: brief.origin, is_lifted: lifted, is_coarse: false },
        oracle.halt,
    ) else {
        return on_a_line(oracle);
    };
    let is_lifted = chain.is_lifted();
    let outset = match brief.is_warm {
        true => Outset::warm(&*chain),
        false if brief.shaking > 0.0 => Outset::shaken(&*chain, brief.shaking, &mut oracle.random),
        false => Outset::cold(&*chain),
    };
    let terrain = terrain(oracle);
    let Some(mut descent) = Descent::new(oracle, chain, outset, terrain)? else {
        return if brief.shaking > 0.0 {
            attempt(oracle, Brief { shaking: 0.0, ..brief }, lifted)
        } else {
            on_a_line(oracle)
        };
    };
    let has_run_away = largest(&descent.at.variables) > RUNAWAY;
    if brief.origin != Origin::Line
        && !brief.is_warm
        && has_run_away
        && growth(&descent.links, &descent.at.slopes) > UNSTABLE
    {
        return on_a_line(oracle);
    }
    let outcome = descend(oracle, (&mut descent, &place), brief.is_rough);
    if matches!(outcome, Err(Stop::MaxTime | Stop::MaxSimulations | Stop::MaxIterations | Stop::Interrupted))
        && descent.steps > 0
        && !brief.is_rough
    {
        oracle.salvage(place(&descent.at.variables));
    }
    Ok((outcome?, is_lifted))
}

fn descend(
    oracle: &mut Oracle,
    (descent, place): (&mut Descent<dyn Chain + '_>, &Placement),
    is_rough: bool,
) -> Budgeted<Outcome> {
    let (precision, most_steps) = if is_rough { (PRECISION.1, MOST_STEPS.1) } else { (PRECISION.0, MOST_STEPS.0) };
    let precision = precision.max(oracle.settings.precision);
    let known =
        oracle.barriers[0].feasible.as_ref().filter(|_| is_rough && !oracle.is_relaxed).map(|known| known.result.cost);
    let (mut verdict, wants_any) = (Verdict::Unfinished, oracle.structure().costs.is_empty());
    let allowance = oracle
        .usual_work
        .filter(|_| is_rough)
        .map_or(f64::INFINITY, |usual| oracle.work + ALLOWANCE.0 * usual + ALLOWANCE.1);
    while verdict == Verdict::Unfinished && descent.steps < most_steps && oracle.work < allowance {
        oracle.allow_step()?;
        verdict = descent.step(oracle, precision)?;
        oracle.progress.steps += 1;
        let (cost, doubt, (gap, violation)) =
            (descent.cost(), descent.doubt(), descent.shortfall(&descent.at.variables, &descent.at.outputs));
        let is_near = gap.max(violation) < NEAR;
        if let Some(known) = known.filter(|_| is_near && doubt < SETTLED && descent.is_undamped()) {
            let lead = (cost - known) / known.abs();
            if lead > HOPELESS * doubt || (lead > 0.0 && doubt < SETTLED / HOPELESS) {
                let abandoned = Some(if lead > HOPELESS * doubt { cost } else { known });
                return Ok(Outcome { verdict: Verdict::Stationary, end: None, abandoned });
            }
        }
        // A caller that asked for no more than this need not wait for the last digits.
        let is_enough = wants_any || oracle.settings.target.is_some_and(|target| cost <= target);
        if is_near && is_enough && verdict == Verdict::Unfinished && !oracle.is_relaxed {
            let end = descent.deliver(oracle, place, false)?;
            if wants_any && end.as_ref().is_some_and(|end| end.result.is_feasible()) {
                return Ok(Outcome { verdict: Verdict::Stationary, end, abandoned: None });
            }
        }
    }
    let mut end = descent.deliver(oracle, place, true)?;
    let (gap, violation) = descent.shortfall(&descent.at.variables, &descent.at.outputs);
    if gap.max(violation) < NEAR && violation > 0.0 && !end.as_ref().is_some_and(|end| end.result.is_feasible()) {
        end = descent.retreat(oracle, place)?.or(end);
    }
    let is_faithful = end.as_ref().is_some_and(|end| descent.is_faithful(oracle, end));
    if verdict == Verdict::Stationary && !is_rough && oracle.settings.most_growth.is_finite() {
        oracle.growth = growth(&descent.links, &descent.at.slopes);
        if oracle.growth > oracle.settings.most_growth {
            return Err(Stop::Converged);
        }
    }
    let verdict = if verdict == Verdict::Stationary && is_faithful { verdict } else { Verdict::Stalled };
    Ok(Outcome { verdict, end, abandoned: None })
}
