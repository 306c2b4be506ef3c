//! The check of a final answer: a much tighter simulation, then a second one by other means.

use super::explain::Scene;
use crate::error::{Error, Result, brief};
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Model, Plan, TOLERANCE};
use crate::ocp::{Gauge, Judge, deepen, survey, worst_cases};
use crate::problem::{Barrier, Method, limits};
use crate::sim::{Accuracy, Failure, Job, Recording, Survey, second_opinion, segment_start};
use crate::sim::{Ending, Fleet};
use crate::solution::ConstraintResult;
use indexmap::IndexMap;

pub const DEFECTS: &str = "solver.shooting";

/// A verdict stands if it is this many times further from its limit than the two simulations are from each other.
const DOUBT: f64 = 10.0;
/// Otherwise the check is repeated, with these factors on its tightening.
const CLOSER_CHECKS: [f64; 2] = [1e3, 1e6];

/// One scenario of a plan, simulated tightly.
#[derive(Clone)]
pub struct Flight {
    pub results: Vec<f64>,
    pub recording: Recording,
    pub steps: f64,
    /// The results by the second method, if it was asked for and succeeded.
    second: Option<Vec<f64>>,
}

#[derive(Clone)]
pub struct Checked {
    pub plan: Plan,
    pub flights: Vec<Flight>,
    /// To be minimised.
    pub cost: f64,
    pub feasible: bool,
    pub constraints: IndexMap<String, ConstraintResult>,
    pub warnings: Vec<String>,
    pub surveys: Vec<Survey>,
    pub gauge: Gauge,
}

pub fn explain(fleet: &Fleet, scenario: usize, failure: &Failure) -> String {
    let place = if fleet.scenarios.len() > 1 {
        format!("in scenario {}, ", fleet.scenarios[scenario].name)
    } else {
        String::new()
    };
    format!("{place}{}", failure.describe(&fleet.compiled.model))
}

/// Simulates every scenario tightly, and if `twice`, again by other means.
fn record(fleet: &mut Fleet, plan: &Plan, accuracy: &Accuracy, twice: bool) -> Result<Vec<Flight>> {
    let lineup = fleet.lineup(std::slice::from_ref(plan));
    let (compiled, mut jobs) = (fleet.compiled, lineup.jobs());
    let samples = fleet.sample(&jobs, &Halt::default());
    let cannot = |fleet: &Fleet, job: &Job, failure: &Failure| {
        Error::simulation(format!("the model cannot be simulated: {}", explain(fleet, job.scenario, failure)))
    };
    for (job, samples) in jobs.iter_mut().zip(&samples) {
        match samples {
            Ok(samples) => job.samples = Some(samples),
            Err(Ending::Failed(failure)) => return Err(cannot(fleet, job, failure)),
            Err(_) => return Err(Error::simulation("the external model was not run")),
        }
    }
    let mut flights = Vec::new();
    for jobs in jobs.chunks(LANES) {
        let mut results = vec![0.0; jobs.len() * compiled.shape.width];
        let recordings = fleet.simulator().record(jobs, accuracy, &mut results);
        for (lane, (recording, results)) in
            recordings.into_iter().zip(results.chunks_exact(compiled.shape.width)).enumerate()
        {
            if let Some(failure) = fleet.simulator().failure(lane).cloned() {
                return Err(cannot(fleet, &jobs[lane], &failure));
            }
            flights.push(Flight {
                results: results.to_vec(),
                recording,
                steps: fleet.simulator().steps(lane),
                second: None,
            });
        }
        let first = flights.len() - jobs.len();
        if twice {
            repeat(fleet, jobs, accuracy, &mut flights[first..]);
        }
    }
    Ok(flights)
}

/// Explicit models go to `ode_solvers`. It cannot repeat the others, which get the implicit stepper on other steps.
fn repeat(fleet: &mut Fleet, jobs: &[Job], accuracy: &Accuracy, flights: &mut [Flight]) {
    let (compiled, width) = (fleet.compiled, fleet.compiled.shape.width);
    let mut special = vec![0.0; jobs.len() * width];
    if flights.iter().any(|flight| flight.recording.is_special) {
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
        fleet.simulator().run(jobs, &other, &mut special);
    }
    for (lane, job) in jobs.iter().enumerate() {
        let flight = &flights[lane];
        // An override can make scenarios the same.
        let twin =
            (0..lane).find(|&other| jobs[other].constants == job.constants && flights[other].results == flight.results);
        flights[lane].second = if let Some(twin) = twin {
            flights[twin].second.clone()
        } else if flight.recording.is_special {
            fleet.simulator().failure(lane).is_none().then(|| special[lane * width..][..width].to_vec())
        } else {
            let mut results = flight.results.clone();
            second_opinion(compiled, job, &flight.recording, (accuracy, fleet.halt()), &mut results).map(|()| results)
        };
    }
}

/// A constraint holds only if it does in both simulations. An error means that the plan cannot be simulated.
///
/// `gauge` is the search's, if there was one.
pub fn check(fleet: &mut Fleet, plan: &Plan, gauge: Option<&Gauge>, tightening: f64) -> Result<Checked> {
    let (model, plans) = (&fleet.compiled.model, std::slice::from_ref(plan));
    let mut surveys = survey(fleet, plans, &Halt::default());
    let lost = deepen(fleet, plan, &mut surveys);
    let own = Gauge::new(model, &fleet.scenarios[0], plans, &surveys);
    let gauge = gauge.map_or_else(|| own.clone().lenient(), |gauge| gauge.with_resolution_of(&own));
    let mut accuracy = Accuracy::for_check(model, &surveys, tightening);
    let mut checked = check_with(fleet, plan, (surveys.clone(), gauge.clone()), &accuracy, true)?;
    for closer in CLOSER_CHECKS.map(|factor| Accuracy::for_check(model, &surveys, tightening * factor)) {
        if closer.rtol < accuracy.rtol && is_in_doubt(model, &checked) {
            let again = check_with(fleet, plan, (surveys.clone(), gauge.clone()), &closer, true);
            let Some(again) = again.ok().filter(|again| again.flights.iter().all(|flight| flight.second.is_some()))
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
    let pairs = checked.flights.iter().filter_map(|flight| Some((&flight.results, flight.second.as_ref()?)));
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
    fleet: &mut Fleet,
    plan: &Plan,
    scales: (Vec<Survey>, Gauge),
    accuracy: &Accuracy,
    twice: bool,
) -> Result<Checked> {
    let flights = record(fleet, plan, accuracy, twice)?;
    Ok(judge_flights(fleet, plan, flights, scales, twice))
}

/// For a plan that there was no time to check: what the search found, with nothing called feasible.
pub fn unchecked(fleet: &Fleet, plan: &Plan, rows: &[f64], judge: Judge) -> Checked {
    let model = &fleet.compiled.model;
    let flight = |results: &[f64]| {
        let mut results = results.to_vec();
        results[Model::COST] += judge.cost_set_aside(&results);
        let recording = Recording::blank(model, results[Model::FINAL_TIME]);
        Flight { results, recording, steps: 0.0, second: None }
    };
    let flights = rows.chunks_exact(fleet.compiled.shape.width).map(flight).collect();
    let mut checked = judge_flights(fleet, plan, flights, (Vec::new(), judge.gauge.clone()), false);
    checked.feasible = false;
    checked.warnings.push(
        "the run was stopped before the final check could finish, so this plan is not confirmed, and its figures are the \
         search's own; check it with `simulate --plan`, or go on with --warm-start"
            .into(),
    );
    checked
}

fn judge_flights(
    fleet: &Fleet,
    plan: &Plan,
    flights: Vec<Flight>,
    (surveys, gauge): (Vec<Survey>, Gauge),
    twice: bool,
) -> Checked {
    let (compiled, model) = (fleet.compiled, &fleet.compiled.model);
    let (mut constraints, mut warnings) = (IndexMap::<String, ConstraintResult>::new(), Vec::new());
    let mut raise = |name: &str, case: ConstraintResult| match constraints.get_mut(name) {
        Some(worst) => worst.raise(case),
        None => drop(constraints.insert(name.into(), case)),
    };
    for (index, (flight, scenario)) in flights.iter().zip(fleet.scenarios).enumerate() {
        for (results, is_second) in
            [(&flight.results, false)].into_iter().chain(flight.second.iter().map(|second| (second, true)))
        {
            let cases = worst_cases(model, (&scenario.name, &gauge), results, &flight.recording.peaks);
            cases
                .filter(|(_, case)| !(is_second && case.satisfied))
                .for_each(|(constraint, case)| raise(&constraint.name, case));
            if model.layout.segments > 1 {
                let ((largest, segment), _) =
                    Judge { compiled, gauge: &gauge, caution: 0.0 }.defects(plan, index, results);
                let time = segment_start(model, segment, plan.start(), results[Model::FINAL_TIME]);
                let defect = ConstraintResult::new(largest, TOLERANCE, Barrier::Progressive, &scenario.name, time);
                // It is always tight, and holds nothing back.
                raise(DEFECTS, ConstraintResult { active: false, ..defect });
            }
        }
        let (cost, running) = (flight.results[Model::COST], flight.results[Model::RUNNING_COST]);
        let other = flight.second.as_ref().map(|second| second[Model::COST]);
        if let Some(other) = other.filter(|other| (other - cost).abs() > 1e-5 * (cost.abs() + running.abs()) + 1e-7) {
            let (cost, other) = (brief(model.sign * cost), brief(model.sign * other));
            warnings.push(format!(
                "two integrators disagree on the cost in scenario {}: {cost} and {other}",
                scenario.name
            ));
        }
    }
    let unconfirmed = flights.iter().position(|flight| twice && flight.second.is_none());
    if let Some(index) = unconfirmed {
        let cause = if fleet.halt().reason().is_some() { "had no time to" } else { "could not" };
        warnings.push(format!(
            "a second integrator {cause} repeat scenario {}, so the result is not confirmed",
            fleet.scenarios[index].name
        ));
    }
    for constraint in &model.constraints {
        let Some(result) = constraints.get_mut(&constraint.name) else { continue };
        let index = fleet.scenarios.iter().position(|scenario| scenario.name == result.scenario).unwrap_or(0);
        if !result.satisfied {
            let (scenario, recording) = ((index, &fleet.scenarios[index]), &flights[index].recording);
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
    let cost = model.total(flights.iter().map(|flight| flight.results[Model::COST]));
    Checked { plan: plan.clone(), flights, cost, feasible, constraints, warnings, surveys, gauge }
}
