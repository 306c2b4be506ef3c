//! The stage-wise SQP: Newton steps on differences of single stages, in time linear in the horizon.
//!
//! The states between the stages are unknowns of its own, so it needs no start that can be simulated to the end. What it
//! finds is offered to the barrier as any other point is.

mod approach;
mod coarse;
mod continuation;
mod drift;
mod initialisation;
mod iterate;
mod line_search;
mod merit;
mod preliminary;
mod projection;
mod relaxation;
mod restoration;
mod step;
mod tracking;
mod update;

pub use coarse::finds_no_rival;
pub use iterate::Regularity;
pub use relaxation::{Relaxation, relax};
pub use tracking::TrackingSqp;

use super::verdict::Verdict;
use crate::halt::Stop;
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::effort::Effort;
use crate::optim::evidence::Multiplier;
use crate::optim::nlp::{Discretisation, Form, OcpNlp, Origin, Placement};
use crate::optim::oracle::{Oracle, Trial};
use crate::optim::random::Random;
use approach::{Course, Nlp, Termination};
use continuation::Lead;
use initialisation::Initialisation;
use iterate::OcpSqp;
use projection::growth;
use std::ops::Range;

const ALONE: Termination = Termination { precision: 1e-8, most_steps: 600 };
const ONE_OF_MANY: Termination = Termination { precision: 1e-6, most_steps: 200 };
/// Short of a thorough effort, a smooth descent leaves what is below the error of its simulations.
const USUAL_PRECISION: f64 = 1e-7;
/// Continuation ends near an optimum. An exact descent that takes longer than this from there is creeping along corners.
const MOST_STEPS_AFTER_CONTINUATION: usize = 60;
/// Its last digits come slowly too. Short of a thorough effort, it ends after so many steps in a row that predict a smaller
/// relative gain than this.
const SLOW_STEPS: usize = 3;
const SLOW_GAIN: f64 = 1e-5;
/// One of many may take this many times the work of the first, and this much more.
const WORK_FACTOR: f64 = 3.0;
const EXTRA_WORK: f64 = 3e7;
/// One of many is given up when it is this many times further from the best known cost than from its own optimum.
const HOPELESS: f64 = 10.0;
const SETTLED: f64 = 3e-4;

/// How far a restart moves the states off their trajectory, in their own units.
const PERTURBATIONS: Range<f64> = 0.1..0.6;
/// Defects and violations below this are closed by corrections alone.
const NEAR: f64 = 1e-3;

#[derive(Clone, Copy)]
pub struct OcpSqpStart<'b> {
    pub axes: &'b [usize],
    pub point: &'b [f64],
    pub origin: Origin,
    /// How far, in their units, the states are moved off their course before it starts.
    pub perturbation: f64,
    pub is_warm: bool,
    /// Whether it is one descent of many.
    pub is_rough: bool,
    /// Whether the function's smooth form is followed first.
    pub is_continued: bool,
}

impl<'b> OcpSqpStart<'b> {
    /// The run's own descent, on the exact function.
    pub fn cold(axes: &'b [usize], point: &'b [f64], origin: Origin) -> OcpSqpStart<'b> {
        OcpSqpStart { axes, point, origin, perturbation: 0.0, is_warm: false, is_rough: false, is_continued: false }
    }

    fn nlp<'o>(&self, oracle: &Oracle<'o>, discretisation: Discretisation) -> Option<(Nlp<'o>, Placement<'o>)> {
        let discretisation =
            Discretisation { most_work: allowance(oracle, self.is_rough) - oracle.work, ..discretisation };
        oracle.blackbox.ocp_nlp(oracle.space, (self.axes, self.point), discretisation, oracle.halt)
    }
}

pub struct OcpSqpResult {
    pub verdict: Verdict,
    pub end: Option<Trial>,
    /// The cost at an optimum that was not worth offering.
    pub abandoned: Option<f64>,
    /// At the optimum of a descent that is not one of many.
    pub multipliers: Option<Vec<Multiplier>>,
}

impl OcpSqpResult {
    const BLIND: OcpSqpResult = OcpSqpResult { verdict: Verdict::Blind, end: None, abandoned: None, multipliers: None };

    fn is_feasible(&self) -> bool {
        self.end.as_ref().is_some_and(|end| end.result.is_feasible())
    }
}

pub fn random_perturbation(random: &mut Random) -> f64 {
    random.between(PERTURBATIONS.start, PERTURBATIONS.end)
}

fn regularity(oracle: &Oracle) -> Regularity {
    let structure = oracle.structure();
    Regularity {
        may_jump: structure.may_jump,
        has_corners: !structure.is_smooth,
        is_smooth: structure.is_smooth,
        least_cost: oracle.settings.least_cost,
    }
}

/// The work at which a descent that starts now is given up.
fn allowance(oracle: &Oracle, is_rough: bool) -> f64 {
    let usual = oracle.usual_work.filter(|_| is_rough);
    usual.map_or(f64::INFINITY, |usual| oracle.work + (WORK_FACTOR * usual + EXTRA_WORK).min(oracle.work_left()))
}

/// Descends from a point.
pub fn search(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<OcpSqpResult> {
    let outcome = attempts(oracle, start);
    oracle.usual_work.get_or_insert(oracle.work);
    oracle.unless_short_of_simulations(outcome, OcpSqpResult { verdict: Verdict::Stalled, ..OcpSqpResult::BLIND })
}

/// Easier forms of the function show where its own descent should start.
fn attempts(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<OcpSqpResult> {
    let prepared = if start.is_warm { None } else { preliminary::solve(oracle, start)? };
    let afar = start;
    let start = OcpSqpStart { point: prepared.as_deref().unwrap_or(start.point), ..start };
    match if start.is_continued { continuation::follow(oracle, start)? } else { Lead::Nowhere } {
        Lead::To(course) => return finish(oracle, start, &course),
        Lead::Abandoned(abandoned) => {
            let verdict = if abandoned.is_some() { Verdict::Stationary } else { Verdict::Stalled };
            return Ok(OcpSqpResult { verdict, abandoned, ..OcpSqpResult::BLIND });
        }
        Lead::Nowhere => {}
    }
    if prepared.is_some() {
        let near = OcpSqpStart { origin: Origin::Simulation, perturbation: 0.0, is_warm: true, ..start };
        let outcome = exact_attempts(oracle, near)?;
        if outcome.verdict == Verdict::Stationary || start.is_rough {
            return Ok(outcome);
        }
    }
    let is_own = !afar.is_warm && !afar.is_rough;
    let outcome = exact_attempts(oracle, afar)?;
    if outcome.is_feasible() || !is_own || oracle.settings.is_real_time || oracle.structure().is_expensive {
        return Ok(outcome);
    }
    let restored = restored(oracle, afar)?;
    Ok(restored.filter(OcpSqpResult::is_feasible).unwrap_or(outcome))
}

/// A descent from the course that elastic dynamics lead to.
fn restored(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<Option<OcpSqpResult>> {
    let Some((nlp, place)) = start.nlp(oracle, Discretisation::of(Form::Exact, Origin::Line)) else { return Ok(None) };
    let initialisation = Initialisation::cold(&*nlp);
    let Some((nlp, variables)) = restoration::restore(oracle, (nlp, initialisation), f64::INFINITY)? else {
        return Ok(None);
    };
    finish(oracle, OcpSqpStart { is_continued: false, ..start }, &Course::of(nlp.dims(), &variables, &place)).map(Some)
}

/// Corners are lifted first, and left as they are if that proves to change the problem.
fn exact_attempts(oracle: &mut Oracle, start: OcpSqpStart) -> Budgeted<OcpSqpResult> {
    let (mut outcome, was_lifted) = attempt(oracle, start, true)?;
    if outcome.verdict != Verdict::Stationary && was_lifted {
        outcome = attempt(oracle, start, false)?.0;
    }
    // An unstable plant may not be able to follow the states that were guessed for it, but it can follow its own.
    if outcome.verdict != Verdict::Stationary
        && !outcome.is_feasible()
        && (start.origin != Origin::Simulation || start.perturbation > 0.0)
        && !start.is_warm
    {
        let second = attempt(oracle, OcpSqpStart { origin: Origin::Simulation, perturbation: 0.0, ..start }, true)?.0;
        outcome = if second.verdict == Verdict::Blind { outcome } else { second };
    }
    Ok(outcome)
}

type Started<'o> = (OcpSqp<dyn OcpNlp + 'o>, Placement<'o>);

/// The SQP where its start says, or on a line if the states are better off there. `None` if neither can be evaluated.
fn start_on<'o>(oracle: &mut Oracle<'o>, start: OcpSqpStart, how: Discretisation) -> Budgeted<Option<Started<'o>>> {
    let on_a_line = |oracle: &mut Oracle<'o>| match how.origin {
        Origin::Line => Ok(None),
        _ => start_on(oracle, OcpSqpStart { is_warm: false, ..start }, Discretisation { origin: Origin::Line, ..how }),
    };
    let Some((nlp, place)) = start.nlp(oracle, how) else { return on_a_line(oracle) };
    oracle.spend(1)?;
    let initialisation = match start.is_warm {
        true => Initialisation::warm(&*nlp).with_penalty(oracle.penalty),
        false => Initialisation::afar(&*nlp, start.perturbation, &mut oracle.random),
    };
    let regularity = regularity(oracle);
    let Some(sqp) = OcpSqp::new(oracle, nlp, initialisation, regularity)? else {
        let unperturbed = OcpSqpStart { perturbation: 0.0, ..start };
        return if start.perturbation > 0.0 { start_on(oracle, unperturbed, how) } else { on_a_line(oracle) };
    };
    if how.origin != Origin::Line && !start.is_warm && sqp.has_run_away() {
        return on_a_line(oracle);
    }
    let other = if how.origin == Origin::Guess && sqp.starts_off_balance() { on_a_line(oracle)? } else { None };
    Ok(other.filter(|(other, _)| other.cost() < sqp.cost()).or(Some((sqp, place))))
}

fn attempt(oracle: &mut Oracle, start: OcpSqpStart, is_lifted: bool) -> Budgeted<(OcpSqpResult, bool)> {
    let how = Discretisation { is_lifted, ..Discretisation::of(Form::Exact, start.origin) };
    let Some((mut sqp, place)) = start_on(oracle, start, how)? else { return Ok((OcpSqpResult::BLIND, false)) };
    let outcome = descend_or_salvage(oracle, (&mut sqp, &place), OcpSqpStart { is_continued: false, ..start })?;
    Ok((outcome, sqp.nlp.is_lifted()))
}

/// Descends on the exact function from where an easier form has led.
fn finish(oracle: &mut Oracle, start: OcpSqpStart, course: &Course) -> Budgeted<OcpSqpResult> {
    for is_lifted in [true, false] {
        let discretisation = Discretisation { is_lifted, ..Discretisation::of(Form::Exact, Origin::Line) };
        let Some((nlp, place)) = (OcpSqpStart { point: &course.point, ..start }).nlp(oracle, discretisation) else {
            break;
        };
        let (mut variables, was_lifted, regularity) = (nlp.start().to_vec(), nlp.is_lifted(), regularity(oracle));
        course.impose(nlp.dims(), &mut variables);
        let initialise =
            if course.is_regridded(nlp.dims()) { Initialisation::refined } else { Initialisation::resumed };
        let initialisation = initialise(nlp.dims(), &variables);
        let Some(mut sqp) = OcpSqp::new(oracle, nlp, initialisation, regularity)? else { break };
        let outcome = descend_or_salvage(oracle, (&mut sqp, &place), start)?;
        if let Some(end) =
            outcome.end.as_ref().filter(|end| end.result.is_feasible() && start.is_continued && !start.is_rough)
        {
            oracle.smooth_path.exact_cost = Some(end.result.cost);
        }
        if outcome.verdict == Verdict::Stationary || !was_lifted {
            return Ok(outcome);
        }
    }
    let end = oracle.search(vec![course.point.clone()])?.pop();
    Ok(OcpSqpResult { verdict: Verdict::Stalled, end, ..OcpSqpResult::BLIND })
}

/// If a budget ends the run's own descent, what that had reached is still offered.
fn descend_or_salvage(
    oracle: &mut Oracle,
    (sqp, place): (&mut OcpSqp<dyn OcpNlp + '_>, &Placement),
    start: OcpSqpStart,
) -> Budgeted<OcpSqpResult> {
    let termination = termination(oracle, start, sqp.nlp.is_lifted());
    let outcome = descend(oracle, (sqp, place), start, termination);
    let is_halted =
        matches!(outcome, Err(Stop::MaxTime | Stop::MaxSimulations | Stop::MaxIterations | Stop::Interrupted));
    if is_halted && sqp.steps > 0 && !start.is_rough {
        oracle.salvage(place(&sqp.at.variables));
    }
    outcome
}

fn termination(oracle: &Oracle, start: OcpSqpStart, is_lifted: bool) -> Termination {
    let Termination { precision, most_steps } = if start.is_rough { ONE_OF_MANY } else { ALONE };
    let precision = if oracle.settings.effort == Effort::Thorough || !oracle.is_smooth_and_staged() {
        precision
    } else {
        precision.max(USUAL_PRECISION)
    };
    // A rough barrier keeps each lifted corner a little loose, which adds up to a violation over a long schedule.
    let precision = if is_lifted && start.is_warm { ALONE.precision } else { precision };
    let most_steps = if start.is_continued { MOST_STEPS_AFTER_CONTINUATION } else { most_steps };
    Termination { precision: precision.max(oracle.settings.precision), most_steps }
}

fn descend(
    oracle: &mut Oracle,
    (sqp, place): (&mut OcpSqp<dyn OcpNlp + '_>, &Placement),
    OcpSqpStart { is_rough, is_continued, .. }: OcpSqpStart,
    Termination { precision, most_steps }: Termination,
) -> Budgeted<OcpSqpResult> {
    let known =
        oracle.barriers[0].feasible.as_ref().filter(|_| is_rough && !oracle.is_relaxed).map(|known| known.result.cost);
    let (mut verdict, wants_any) = (Verdict::Unfinished, oracle.structure().costs.is_empty());
    let (allowance, mut slow_steps) = (allowance(oracle, is_rough), 0);
    while verdict == Verdict::Unfinished && sqp.steps < most_steps && oracle.work < allowance {
        oracle.allow_step()?;
        verdict = sqp.step(oracle, precision)?;
        oracle.budget.spent.steps += 1;
        let (cost, optimality_gap, is_near) = (sqp.cost(), sqp.optimality_gap(), sqp.infeasibility() < NEAR);
        // On looser steps, a peak that barely rises above its neighbours is found in another place, with other derivatives.
        if optimality_gap < SETTLED && sqp.reduction_ratio.is_none() && sqp.breaks_a_limit() {
            sqp.nlp.tighten();
        }
        slow_steps = if is_near && optimality_gap < SLOW_GAIN && !sqp.is_jammed() { slow_steps + 1 } else { 0 };
        if is_continued && slow_steps == SLOW_STEPS && oracle.settings.effort != Effort::Thorough {
            verdict = Verdict::Stationary;
        }
        if let Some(known) = known.filter(|_| is_near && optimality_gap < SETTLED && sqp.is_unregularised()) {
            let lead = (cost - known) / known.abs();
            if lead > HOPELESS * optimality_gap || (lead > 0.0 && optimality_gap < SETTLED / HOPELESS) {
                let abandoned = Some(if lead > HOPELESS * optimality_gap { cost } else { known });
                return Ok(OcpSqpResult { verdict: Verdict::Stationary, abandoned, ..OcpSqpResult::BLIND });
            }
        }
        // A caller that asked for no more than this need not wait for the last digits.
        let is_enough = wants_any || oracle.settings.target.is_some_and(|target| cost <= target);
        if is_near && is_enough && verdict == Verdict::Unfinished && !oracle.is_relaxed {
            let end = sqp.project_and_offer(oracle, place, false)?;
            if wants_any && end.as_ref().is_some_and(|end| end.result.is_feasible()) {
                return Ok(OcpSqpResult { verdict: Verdict::Stationary, end, ..OcpSqpResult::BLIND });
            }
        }
    }
    conclude(oracle, (sqp, place), verdict, is_rough)
}

/// Offers the end of a descent to the barrier. Its verdict stands only if a whole simulation agrees with the stages.
fn conclude(
    oracle: &mut Oracle,
    (sqp, place): (&mut OcpSqp<dyn OcpNlp + '_>, &Placement),
    verdict: Verdict,
    is_rough: bool,
) -> Budgeted<OcpSqpResult> {
    if verdict == Verdict::Stationary && !is_rough {
        oracle.penalty = sqp.qp.inequalities.penalty;
    }
    let multipliers = (verdict == Verdict::Stationary && !is_rough).then(|| sqp.multipliers());
    let mut end = sqp.project_and_offer(oracle, place, true)?;
    let (defect, violation) = sqp.shortfall(&sqp.at.variables, &sqp.at.outputs);
    if defect.max(violation) < NEAR && violation > 0.0 && !end.as_ref().is_some_and(|end| end.result.is_feasible()) {
        end = sqp.retreat(oracle, place)?.or(end);
    }
    let is_faithful = end.as_ref().is_some_and(|end| sqp.is_faithful(oracle, end));
    if verdict == Verdict::Stationary && !is_rough && oracle.settings.most_growth.is_finite() {
        oracle.growth = growth(&sqp.dims, &sqp.at.jacobian);
        if oracle.growth > oracle.settings.most_growth {
            return Err(Stop::Converged);
        }
    }
    let verdict = if verdict == Verdict::Stationary && is_faithful { verdict } else { Verdict::Stalled };
    Ok(OcpSqpResult { verdict, end, abandoned: None, multipliers })
}
