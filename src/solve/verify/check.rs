//! The check of a final answer: a much tighter simulation, then a second one by other means.

use super::explain::Scene;
use crate::error::{Error, Result, brief};
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Model, Plan, TOLERANCE};
use crate::ocp::{Objective, Scaling, deepen, estimate_ranges, worst_cases};
use crate::problem::{Barrier, Method, limits};
use crate::sim::{Accuracy, Failure, Job, RangeEstimate, Recording, second_opinion, segment_start};
use crate::sim::{BatchSimulator, Ending};
use crate::solution::ConstraintResult;
use indexmap::IndexMap;

pub const DEFECTS: &str = "solver.shooting";

/// A verdict stands if it is this many times further from its limit than the two simulations are from each other.
const DOUBT: f64 = 10.0;
/// Otherwise the check is repeated, with these factors on its tightening.
const CLOSER_CHECKS: [f64; 2] = [1e3, 1e6];

/// One scenario of a plan, simulated tightly.
#[derive(Clone)]
pub struct Rollout {
    pub results: Vec<f64>,
    pub recording: Recording,
    pub steps: f64,
    /// The results by the second method, if it was asked for and succeeded.
    second: Option<Vec<f64>>,
}

#[derive(Clone)]
pub struct Checked {
    pub plan: Plan,
    pub rollouts: Vec<Rollout>,
    /// To be minimised.
    pub cost: f64,
    pub feasible: bool,
    pub constraints: IndexMap<String, ConstraintResult>,
    pub warnings: Vec<String>,
    pub estimates: Vec<RangeEstimate>,
    pub scaling: Scaling,
}

pub fn explain(batch: &BatchSimulator, scenario: usize, failure: &Failure) -> String {
    let place = if batch.scenarios.len() > 1 {
        format!("in scenario {}, ", batch.scenarios[scenario].name)
    } else {
        String::new()
    };
    format!("{place}{}", failure.describe(&batch.compiled.model))
}

/// Simulates every scenario tightly, and if `twice`, again by other means.
fn record(batch: &mut BatchSimulator, plan: &Plan, accuracy: &Accuracy, twice: bool) -> Result<Vec<Rollout>> {
    let job_list = batch.job_list(std::slice::from_ref(plan));
    let (compiled, mut jobs) = (batch.compiled, job_list.jobs());
    let samples = batch.sample(&jobs, &Halt::default());
    let cannot = |batch: &BatchSimulator, job: &Job, failure: &Failure| {
        Error::simulation(format!("the model cannot be simulated: {}", explain(batch, job.scenario, failure)))
    };
    for (job, samples) in jobs.iter_mut().zip(&samples) {
        match samples {
            Ok(samples) => job.samples = Some(samples),
            Err(Ending::Failed(failure)) => return Err(cannot(batch, job, failure)),
            Err(_) => return Err(Error::simulation("the external model was not run")),
        }
    }
    let mut rollouts = Vec::new();
    for jobs in jobs.chunks(LANES) {
        let mut results = vec![0.0; jobs.len() * compiled.shape.width];
        let recordings = batch.simulator().record(jobs, accuracy, &mut results);
        for (lane, (recording, results)) in
            recordings.into_iter().zip(results.chunks_exact(compiled.shape.width)).enumerate()
        {
            if let Some(failure) = batch.simulator().failure(lane).cloned() {
                return Err(cannot(batch, &jobs[lane], &failure));
            }
            rollouts.push(Rollout {
                results: results.to_vec(),
                recording,
                steps: batch.simulator().steps(lane),
                second: None,
            });
        }
        let first = rollouts.len() - jobs.len();
        if twice {
            repeat(batch, jobs, accuracy, &mut rollouts[first..]);
        }
    }
    Ok(rollouts)
}

/// Explicit models go to `ode_solvers`. It cannot repeat the others, which get the implicit stepper on other steps.
fn repeat(batch: &mut BatchSimulator, jobs: &[Job], accuracy: &Accuracy, rollouts: &mut [Rollout]) {
    let (compiled, width) = (batch.compiled, batch.compiled.shape.width);
    let mut special = vec![0.0; jobs.len() * width];
    if rollouts.iter().any(|rollout| rollout.recording.is_special) {
        let other = Accuracy {
            method: if compiled.model.states.len() > limits::STIFF_STATES {
                Method::Explicit
            } else {
                Method::Implicit
            },
            rtol: accuracy.rtol / 2.0,
            fewest_steps: 0.7 * accuracy.fewest_steps,
            ..accuracy.clone()
        };
        batch.simulator().run(jobs, &other, &mut special);
    }
    for (lane, job) in jobs.iter().enumerate() {
        let rollout = &rollouts[lane];
        // An override can make scenarios the same.
        let twin = (0..lane)
            .find(|&other| jobs[other].constants == job.constants && rollouts[other].results == rollout.results);
        rollouts[lane].second = if let Some(twin) = twin {
            rollouts[twin].second.clone()
        } else if rollout.recording.is_special {
            batch.simulator().failure(lane).is_none().then(|| special[lane * width..][..width].to_vec())
        } else {
            let mut results = rollout.results.clone();
            second_opinion(compiled, job, &rollout.recording, (accuracy, batch.halt()), &mut results).map(|()| results)
        };
    }
}

/// A constraint holds only if it does in both simulations. An error means that the plan cannot be simulated.
///
/// `scaling` is the search's, if there was one.
pub fn check(batch: &mut BatchSimulator, plan: &Plan, scaling: Option<&Scaling>, tightening: f64) -> Result<Checked> {
    let (model, plans) = (&batch.compiled.model, std::slice::from_ref(plan));
    let mut estimates = estimate_ranges(batch, plans, &Halt::default());
    let lost = deepen(batch, plan, &mut estimates);
    let own = Scaling::new(model, &batch.scenarios[0], plans, &estimates);
    let scaling = scaling.map_or_else(|| own.clone().lenient(), |scaling| scaling.with_resolution_of(&own));
    let mut accuracy = Accuracy::for_check(model, &estimates, tightening);
    let mut checked = check_with(batch, plan, (estimates.clone(), scaling.clone()), &accuracy, true)?;
    for closer in CLOSER_CHECKS.map(|factor| Accuracy::for_check(model, &estimates, tightening * factor)) {
        if closer.rtol < accuracy.rtol && is_in_doubt(model, &checked) {
            let again = check_with(batch, plan, (estimates.clone(), scaling.clone()), &closer, true);
            let Some(again) = again.ok().filter(|again| again.rollouts.iter().all(|rollout| rollout.second.is_some()))
            else {
                break;
            };
            (checked, accuracy) = (again, closer);
        }
    }
    for state in lost.into_iter().map(|state| &model.states[state].name) {
        checked.warnings.push(format!(
            "`{state}` sinks further than can be followed and then grows again, so its later values are not to be \
             trusted; make its logarithm the state"
        ));
        checked.feasible &= !checked.constraints.values().any(|constraint| constraint.barrier.is_enforced());
    }
    Ok(checked)
}

/// Whether the two simulations differ by enough to change a verdict, as they do where errors grow.
fn is_in_doubt(model: &Model, checked: &Checked) -> bool {
    let pairs = checked.rollouts.iter().filter_map(|rollout| Some((&rollout.results, rollout.second.as_ref()?)));
    pairs.into_iter().any(|(first, second)| {
        model.constraints.iter().filter(|constraint| constraint.barrier.is_enforced()).any(|constraint| {
            constraint.parts.iter().any(|part| {
                let (value, error) = (first[part.row], (first[part.row] - second[part.row]).abs());
                let excess = if part.is_equality { value.abs() } else { value } - constraint.tolerance;
                error > constraint.tolerance / DOUBT && excess.abs() < DOUBT * error
            })
        })
    })
}

pub fn check_with(
    batch: &mut BatchSimulator,
    plan: &Plan,
    scales: (Vec<RangeEstimate>, Scaling),
    accuracy: &Accuracy,
    twice: bool,
) -> Result<Checked> {
    let rollouts = record(batch, plan, accuracy, twice)?;
    Ok(judge_rollouts(batch, plan, rollouts, scales, twice))
}

/// For one period of a plant, which has been simulated already.
pub fn judge(batch: &BatchSimulator, plan: &Plan, results: Vec<f64>, recording: Recording) -> Checked {
    let rollout = Rollout { results, recording, steps: 0.0, second: None };
    judge_rollouts(batch, plan, vec![rollout], Default::default(), false)
}

/// For a plan that there was no time to check: what the search found, with nothing called feasible.
pub fn unchecked(batch: &BatchSimulator, plan: &Plan, rows: &[f64], objective: Objective) -> Checked {
    let model = &batch.compiled.model;
    let rollout = |results: &[f64]| {
        let mut results = results.to_vec();
        results[Model::COST] += objective.cost_set_aside(&results);
        let recording = Recording::blank(model, results[Model::FINAL_TIME]);
        Rollout { results, recording, steps: 0.0, second: None }
    };
    let rollouts = rows.chunks_exact(batch.compiled.shape.width).map(rollout).collect();
    let mut checked = judge_rollouts(batch, plan, rollouts, (Vec::new(), objective.scaling.clone()), false);
    checked.feasible = false;
    checked.warnings.push(
        "the run was stopped before the final check could finish, so this plan is not confirmed, and its figures are the \
         search's own; check it with `simulate --plan`, or go on with --warm-start"
            .into(),
    );
    checked
}

/// Each constraint's worst case, over the scenarios and both integrators.
fn worst_of_all(
    batch: &BatchSimulator,
    plan: &Plan,
    rollouts: &[Rollout],
    scaling: &Scaling,
) -> IndexMap<String, ConstraintResult> {
    let (compiled, model) = (batch.compiled, &batch.compiled.model);
    let mut constraints = IndexMap::<String, ConstraintResult>::new();
    let mut raise = |name: &str, case: ConstraintResult| match constraints.get_mut(name) {
        Some(worst) => worst.raise(case),
        None => drop(constraints.insert(name.into(), case)),
    };
    for (index, (rollout, scenario)) in rollouts.iter().zip(batch.scenarios).enumerate() {
        for (results, is_second) in
            [(&rollout.results, false)].into_iter().chain(rollout.second.iter().map(|second| (second, true)))
        {
            let cases = worst_cases(model, (&scenario.name, scaling), results, &rollout.recording.peaks);
            cases
                .filter(|(_, case)| !(is_second && case.satisfied))
                .for_each(|(constraint, case)| raise(&constraint.name, case));
            if model.layout.segments > 1 {
                let ((largest, segment), _) =
                    Objective { compiled, scaling, caution: 0.0 }.defects(plan, index, results);
                let time = segment_start(model, segment, plan.start(), results[Model::FINAL_TIME]);
                let defect = ConstraintResult::new(largest, TOLERANCE, Barrier::Progressive, &scenario.name, time);
                // It is always tight, and holds nothing back.
                raise(DEFECTS, ConstraintResult { active: false, ..defect });
            }
        }
    }
    constraints
}

fn judge_rollouts(
    batch: &BatchSimulator,
    plan: &Plan,
    rollouts: Vec<Rollout>,
    (estimates, scaling): (Vec<RangeEstimate>, Scaling),
    twice: bool,
) -> Checked {
    let model = &batch.compiled.model;
    let (mut constraints, mut warnings) = (worst_of_all(batch, plan, &rollouts, &scaling), Vec::new());
    for (rollout, scenario) in rollouts.iter().zip(batch.scenarios) {
        let (cost, running) = (rollout.results[Model::COST], rollout.results[Model::RUNNING_COST]);
        let other = rollout.second.as_ref().map(|second| second[Model::COST]);
        if let Some(other) = other.filter(|other| (other - cost).abs() > 1e-5 * (cost.abs() + running.abs()) + 1e-7) {
            let (cost, other) = (brief(model.cost.sign * cost), brief(model.cost.sign * other));
            warnings.push(format!(
                "two integrators disagree on the cost in scenario {}: {cost} and {other}",
                scenario.name
            ));
        }
    }
    let unconfirmed = rollouts.iter().position(|rollout| twice && rollout.second.is_none());
    if let Some(index) = unconfirmed {
        let cause = if batch.halt().reason().is_some() { "had no time to" } else { "could not" };
        warnings.push(format!(
            "a second integrator {cause} repeat scenario {}, so the result is not confirmed",
            batch.scenarios[index].name
        ));
    }
    for constraint in &model.constraints {
        let Some(result) = constraints.get_mut(&constraint.name) else { continue };
        let index = batch.scenarios.iter().position(|scenario| scenario.name == result.scenario).unwrap_or(0);
        if !result.satisfied {
            let (scenario, recording) = ((index, &batch.scenarios[index]), &rollouts[index].recording);
            Scene { model, plan: &model.branch(plan, index), scenario, recording }.explain(constraint, result);
        } else if result.residual > constraint.tolerance {
            warnings.push(format!(
                "`{}` holds only to within {:.1e}, which is all that the integrator can resolve of so large a quantity; \
                 divide it by its size, or give it a tolerance",
                constraint.name, result.residual
            ));
        }
    }
    warnings.truncate(5);
    let enforced = || constraints.values().filter(|constraint| constraint.barrier.is_enforced());
    let feasible =
        enforced().all(|constraint| constraint.satisfied) && (unconfirmed.is_none() || enforced().next().is_none());
    let cost = model.total(rollouts.iter().map(|rollout| rollout.results[Model::COST]));
    Checked { plan: plan.clone(), rollouts, cost, feasible, constraints, warnings, estimates, scaling }
}
