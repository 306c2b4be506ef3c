//! Searches, checks the answer, and tightens and polishes it until the check agrees.

use super::chain::{Setting, is_dense_possible, preference};
use super::check::{explain, unchecked};
use super::depth::deepen;
use super::gauge::Gauge;
use super::reach::find_scales;
use super::scaling::{error_growth, fill_joints, sample_plans, state_sizes, surveyed_sizes};
use super::screen::Screen;
use super::structure::structure;
use super::transcription::Transcription;
use super::{Checked, Encoding, Fleet, Judge, Window, check, survey};
use crate::error::{Error, Result, brief};
use crate::mads::{self, Halt, Iteration, Memory, Poll, Preference, Progress, Settings, Stop};
use crate::model::{End, Model, Plan, TOLERANCE};
use crate::problem::{PollName, SearchName, limits};
use crate::sim::{Accuracy, Survey};
use crate::solution::Solution;
use std::ops::Range;
use std::time::{Duration, Instant};

/// An unknown this many times its scale from the guess has probably not stopped at an optimum.
const RUNAWAY: f64 = 1e9;
const MOST_POLISHES: usize = 3;
/// Past this growth of errors, the last digits of the unknowns decide where the trajectory ends.
const HOPELESS: f64 = 1e7;

/// After a halt, what must come before the first simulation may go on for this long, and the final check for this long.
const GRACE_FOR_SCALES: Duration = Duration::from_millis(200);
const GRACE_FOR_A_POLISH: Duration = Duration::from_millis(500);
const GRACE_FOR_THE_CHECK: Duration = Duration::from_millis(750);
/// The final check takes about this many times as long as the survey. A slow one has time kept for it.
const CHECK_IN_SURVEYS: u32 = 40;

/// What is known of a model's scales.
#[derive(Clone, Debug)]
pub struct Scales {
    pub surveys: Vec<Survey>,
    pub gauge: Gauge,
    unknowns: Vec<(Range<usize>, f64)>,
}

/// Whether the solver is free to use multiple shooting, and can.
fn may_split(model: &Model) -> bool {
    model.solver.shooting.is_none() && model.external.is_none() && !matches!(model.end, End::Event(_))
}

/// A segment for each tenfold growth of errors.
pub fn segments_for(growth: f64) -> usize {
    growth.log10().ceil().min(100.0) as usize
}

pub fn settings(model: &Model) -> Settings {
    let (solver, defaults) = (&model.solver, Settings::default());
    let search = |name: &SearchName| match name {
        SearchName::Model => mads::Search::Model,
        SearchName::Covariance => mads::Search::Covariance,
        SearchName::Discrete => mads::Search::Discrete,
        SearchName::Intervals => mads::Search::Intervals,
    };
    let is_expensive = model.external.is_some();
    Settings {
        seed: solver.seed.map_or(0, |seed| seed.0),
        max_simulations: solver
            .max_simulations
            .map_or(if solver.max_time.is_some() { u64::MAX } else { defaults.max_simulations }, |most| most.0),
        target: solver.target.map(|target| model.sign * target),
        initial_frame: solver.initial_frame.unwrap_or(defaults.initial_frame),
        min_frame: solver.min_frame.unwrap_or(if is_expensive { 1e-3 } else { defaults.min_frame }),
        tau: solver.tau.unwrap_or(defaults.tau),
        poll: match solver.poll {
            None | Some(PollName::Ortho2n) => Poll::Ortho2n,
            Some(PollName::OrthoNPlus1) => Poll::OrthoNPlus1,
            Some(PollName::Ltmads) => Poll::Ltmads,
            Some(PollName::Coordinate) => Poll::Coordinate,
        },
        opportunistic: solver.opportunistic.unwrap_or(defaults.opportunistic),
        searches: solver.searches.as_ref().map_or(defaults.searches, |names| names.iter().map(search).collect()),
        restarts: solver.restarts.map(|most| most.0 as usize),
        precision: if is_expensive { 1e-6 } else { defaults.precision },
        most_growth: if may_split(model) { HOPELESS } else { f64::INFINITY },
        ..Settings::default()
    }
}

/// Checks a plan, given the scales and how much the tolerances have been tightened.
type Check = dyn Fn(&mut Fleet, &Plan, &Scales, f64) -> Result<Checked>;

/// One search from a plan, with its polishing.
pub struct Search<'a> {
    pub window: Window,
    pub settings: Settings,
    pub memory: Memory,
    /// The scales from an earlier search of the same model. With none, the start is surveyed.
    pub scales: Option<Scales>,
    pub halt: &'a Halt,
    pub check: &'a Check,
    pub observer: &'a mut dyn FnMut(&Progress),
}

pub struct Found {
    /// An error if nothing could be simulated.
    pub checked: Result<Checked>,
    pub stop: Stop,
    pub progress: Progress,
    pub iterations: u64,
    pub history: Vec<Iteration>,
    pub seconds: f64,
    pub memory: Memory,
    pub scales: Scales,
    /// How much errors grow, if the search ended because that was too much for single shooting.
    pub growth: Option<f64>,
    /// Whether the search ended while its slopes still promised a gain.
    pub has_stalled: bool,
}

fn is_deep(surveys: &[Survey]) -> bool {
    surveys.iter().flat_map(|survey| &survey.extents).any(|extent| extent.depth < 1.0)
}

fn least_gain(gauge: &Gauge) -> f64 {
    Settings::default().least_gain * if gauge.cost_spread > 0.0 { gauge.cost_spread.min(1.0) } else { 1.0 }
}

impl Search<'_> {
    pub fn run(mut self, fleet: &mut Fleet, mut plan: Plan) -> Found {
        let (model, mut began) = (&fleet.compiled.model, Instant::now());
        fleet.obey(self.halt.with_grace(GRACE_FOR_SCALES));
        fill_joints(fleet, &mut plan);
        let mut encoding = Encoding::new(model, &fleet.scenarios[0], plan.clone(), self.window);
        let (mut point, mut halt) = (encoding.encode(&plan), self.halt.clone());
        let scales = self.scales.take().unwrap_or_else(|| {
            encoding.scales = find_scales(fleet, &encoding, &point);
            let (plans, surveying) = (sample_plans(&encoding, &point), Instant::now());
            let mut surveys = survey(fleet, &plans, self.halt);
            if model.external.is_none() {
                halt = halt.leaving((surveying.elapsed() * CHECK_IN_SURVEYS).saturating_sub(GRACE_FOR_THE_CHECK / 2));
            }
            deepen(fleet, &plans[0], &mut surveys);
            let gauge = Gauge::new(model, &fleet.scenarios[0], &plans, &surveys);
            Scales { surveys, gauge, unknowns: encoding.scales.clone() }
        });
        encoding.scales.clone_from(&scales.unknowns);
        fleet.obey(self.halt.with_grace(GRACE_FOR_THE_CHECK));
        let (progress, history, memory) = Default::default();
        let checked = Err(Error::simulation(""));
        let mut found = Found {
            checked,
            stop: Stop::Converged,
            progress,
            iterations: 0,
            history,
            seconds: 0.0,
            memory,
            scales,
            growth: None,
            has_stalled: false,
        };
        let (mut tightening, mut caution, mut is_overtime) = (1.0, 0.0, false);
        for round in 0..=MOST_POLISHES {
            let best = self.descend(fleet, &encoding, &point, (tightening, caution, &halt), &mut found);
            found.seconds += began.elapsed().as_secs_f64();
            found.stop = if is_overtime { Stop::MaxTime } else { found.stop };
            let (best_point, best) = match best {
                Ok(best) => best,
                _ if found.growth.is_some() => break,
                Err(_) if round > 0 => break,
                Err(error) => return Found { checked: Err(error), ..found },
            };
            let plan = encoding.decode(&best_point);
            let mut checked = (self.check)(fleet, &plan, &found.scales, tightening);
            if let Some(stop) = fleet.halt().reason().filter(|_| checked.is_err() && !best.rows.is_empty()) {
                let judge = Judge { compiled: fleet.compiled, gauge: &found.scales.gauge, caution };
                (checked, found.stop) = (Ok(unchecked(fleet, &plan, &best.rows, judge)), stop);
            }
            let is_deeper =
                checked.as_ref().is_ok_and(|checked| is_deep(&checked.surveys) && !is_deep(&found.scales.surveys));
            let is_confirmed = checked.as_ref().is_ok_and(|checked| {
                let gauge = &found.scales.gauge;
                let misses_target =
                    found.stop == Stop::Target && self.settings.target.is_some_and(|target| checked.cost > target);
                let is_mistaken = round == 0
                    && !self.settings.is_real_time
                    && (checked.cost - best.cost).abs()
                        > 1e-5 * (checked.cost - gauge.cost_origin).abs() + least_gain(gauge);
                !is_deeper && (!best.is_feasible() || (checked.feasible && !misses_target && !is_mistaken))
            });
            if let Ok(checked) = &checked {
                found.scales.surveys.clone_from(&checked.surveys);
                found.scales.gauge.clone_from(&checked.gauge);
                let broken = checked
                    .constraints
                    .values()
                    .filter(|constraint| constraint.barrier.is_enforced() && !constraint.satisfied);
                caution += if round > 0 {
                    2.0 * broken.fold(0.0f64, |most, constraint| most.max(constraint.residual)).min(1e-5)
                } else {
                    0.0
                };
            }
            let is_worse = |old: &Checked| {
                checked.as_ref().map_or(true, |new| {
                    (old.feasible && !(new.feasible && new.cost <= old.cost))
                        || new.surveys.is_empty() && !old.surveys.is_empty()
                })
            };
            if !found.checked.as_ref().is_ok_and(is_worse) {
                found.checked = checked;
            }
            // A plan that only just fails its check is a step or two from one that passes.
            let earns_overtime = found.stop == Stop::MaxTime
                && !is_overtime
                && !self.settings.is_real_time
                && found.checked.as_ref().is_ok_and(|checked| !checked.feasible && !checked.surveys.is_empty());
            if earns_overtime {
                (halt, is_overtime) = (self.halt.with_grace(GRACE_FOR_A_POLISH), true);
            }
            if is_confirmed
                || !(earns_overtime || matches!(found.stop, Stop::Converged | Stop::Target))
                || found.progress.simulations >= self.settings.max_simulations
            {
                break;
            }
            // Where errors grow, so does what the search's own simulation got wrong, and that shows how much tighter it must be.
            let missed = found
                .checked
                .iter()
                .flat_map(|checked| checked.constraints.values())
                .filter(|constraint| !constraint.satisfied && constraint.barrier.is_enforced());
            let factor =
                missed.fold(30.0f64, |most, constraint| most.max(constraint.residual / (0.1 * TOLERANCE))).min(1e4);
            (point, tightening, began) = (best_point, tightening * factor, Instant::now());
            (self.settings.is_warm, self.settings.most_growth) = (true, f64::INFINITY);
            (self.settings.restarts, self.memory) = (Some(0), found.memory.clone());
            self.memory.frame = Some(1e-3f64.max(self.settings.min_frame));
        }
        found
    }

    /// One run of MADS, added to `found`.
    fn descend(
        &mut self,
        fleet: &mut Fleet,
        encoding: &Encoding,
        start: &[f64],
        (tightening, caution, halt): (f64, f64, &Halt),
        found: &mut Found,
    ) -> Result<(Vec<f64>, mads::Evaluation)> {
        let (compiled, scenarios, before) = (fleet.compiled, fleet.scenarios, found.progress);
        let Scales { surveys, gauge, .. } = &found.scales;
        let (judge, sizes, origin) =
            (Judge { compiled, gauge, caution }, state_sizes(&compiled.model, surveys), gauge.cost_origin);
        let space = encoding.space(start, &sizes);
        let (surveyed, preference) = (
            surveyed_sizes(&compiled.model, surveys),
            preference(compiled, encoding.joints.start, self.settings.is_real_time),
        );
        let mut blackbox = Transcription {
            setting: Setting { encoding, scenarios, judge, sizes: &surveyed },
            accuracy: Accuracy::for_search(&compiled.model, surveys, tightening),
            structure: structure(judge, scenarios, encoding, &sizes, preference),
            screen: Screen::new(encoding, &space, scenarios, judge),
            fleet: &mut *fleet,
            compiled,
            encoding,
            judge,
            first_failure: None,
        };
        let settings = Settings {
            max_simulations: self.settings.max_simulations - before.simulations,
            target: self.settings.target.map(|target| target - origin),
            least_gain: least_gain(gauge),
            ..self.settings.clone()
        };
        let total = |now: &Progress| Progress {
            simulations: before.simulations + now.simulations,
            failed: before.failed + now.failed,
            best: now.best.map(|(cost, is_feasible)| (cost + origin, is_feasible)),
        };
        let memory = std::mem::take(&mut self.memory);
        let report =
            mads::run(&mut blackbox, (&space, start), &settings, memory, halt, &mut |now| (self.observer)(&total(now)));
        let continued = |row: Iteration| Iteration {
            number: found.iterations + row.number,
            simulations: before.simulations + row.simulations,
            feasible_cost: row.feasible_cost.map(|cost| cost + origin),
            infeasible: row.infeasible.map(|(cost, violation)| (cost + origin, violation)),
            ..row
        };
        found.history.extend(report.history.into_iter().map(continued));
        (found.stop, found.progress, found.memory) = (report.stop, total(&report.progress), report.memory);
        found.iterations += report.iterations;
        (found.growth, found.has_stalled) =
            (Some(report.growth).filter(|&growth| growth > settings.most_growth), report.has_stalled);
        let best = report.best.map(|(point, best)| (point, mads::Evaluation { cost: best.cost + origin, ..best }));
        best.ok_or_else(|| match &blackbox.first_failure {
            Some((scenario, failure)) => Error::simulation(format!(
                "none of the {} points tried could be simulated; at the first, {}",
                report.progress.simulations,
                explain(blackbox.fleet, *scenario, failure)
            )),
            None => Error::simulation("the search was stopped before any point had been simulated"),
        })
    }
}

/// The file's guess, with its grids laid over the final time that it gives.
pub fn guess(model: &Model, scenario: &crate::model::Scenario) -> Plan {
    let mut plan = model.guess();
    let encoding = Encoding::new(model, scenario, plan.clone(), Window::default());
    plan.clone_from(&encoding.template);
    model.planned_inputs().for_each(|input| encoding.lay_grid(input, &mut plan));
    plan
}

/// A solve, and what it has shown about shooting.
pub struct Attempt {
    /// An error if nothing could be simulated, or if the search ended early for the horizon to be split.
    pub solution: Result<Solution>,
    /// How much errors grow over the horizon, if multiple shooting should be tried for that reason.
    pub growth: Option<f64>,
    pub simulations: u64,
    pub seconds: f64,
}

fn refuse_too_many(fleet: &Fleet, unknowns: usize) -> Result<()> {
    if is_dense_possible(fleet.compiled, unknowns)
        || preference(fleet.compiled, unknowns, false) == Preference::StagesOnly
    {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{unknowns} unknowns with {} results per simulation are past the limit of {} unknowns, or {} for their product, \
         since this problem cannot be searched stage by stage; use fewer scenarios or intervals",
        fleet.width(),
        limits::UNKNOWNS,
        limits::DIFFERENCES
    )))
}

/// `with_rows` keeps the trajectories and the history.
pub fn solve(
    fleet: &mut Fleet,
    (start, is_warm): (Plan, bool),
    halt: &Halt,
    observer: &mut dyn FnMut(&Progress),
    with_rows: bool,
) -> Result<Attempt> {
    let model = &fleet.compiled.model;
    let mut encoding = Encoding::new(model, &fleet.scenarios[0], start.clone(), Window::default());
    let (unknowns, first) = (encoding.joints.start, encoding.encode(&start));
    refuse_too_many(fleet, unknowns)?;
    let check = &|fleet: &mut Fleet, plan: &Plan, scales: &Scales, tightening: f64| {
        check(fleet, plan, Some(&scales.gauge), tightening)
    };
    let settings = Settings { is_warm, ..settings(model) };
    let found =
        Search { window: Window::default(), settings, memory: Memory::default(), scales: None, halt, check, observer }
            .run(fleet, start);
    let (mut growth, simulations, seconds) = (found.growth, found.progress.simulations, found.seconds);
    let solution = found.checked.map(|checked| {
        let mut solution = checked.describe(model, fleet.scenarios, with_rows);
        (solution.stop, solution.simulations, solution.failed_simulations) = (found.stop, simulations, found.progress.failed);
        (solution.iterations, solution.seconds, solution.details.history) = (found.iterations, seconds, found.history);
        encoding.scales = found.scales.unknowns;
        let space = encoding.space(&first, &vec![1.0; model.states.len()]);
        if space.to_scaled(&encoding.encode(&checked.plan))[..unknowns].iter().any(|z| z.abs() > RUNAWAY) {
            solution.warnings.push("an unknown has run far away from its guess, so the cost may have no optimum; give it bounds".into());
        }
        if found.has_stalled && found.stop == Stop::Converged && checked.feasible && (unknowns > mads::COVARIANCE_UNKNOWNS || (model.is_smooth() && model.may_be_chained())) {
            solution.warnings.push(
                "the search stalled while its slopes still promised a gain, so this may not be an optimum; try another \
                 guess, or guesses for the states".into(),
            );
        }
        if model.layout.segments == 1 && model.external.is_none() && unknowns > 0 && !checked.surveys.is_empty() {
            let found = Some(error_growth(fleet, &checked.plan, &checked.surveys)).filter(|growth| *growth > HOPELESS && growth.is_finite());
            solution.warnings.extend(found.map(|growth| format!(
                "single shooting is too sensitive here: a small error grows {} times over the horizon, so this may be far \
                 from the optimum; split the horizon with solver.shooting, for example --set solver.shooting={}",
                brief(10f64.powf(growth.log10().round())),
                segments_for(growth)
            )));
            growth = found.filter(|_| may_split(model) && solution.stop == Stop::Converged);
        }
        solution
    });
    Ok(Attempt { solution, growth, simulations, seconds })
}

pub fn simulate(fleet: &mut Fleet, plan: &Plan, with_rows: bool) -> Result<Solution> {
    let began = Instant::now();
    let solution = check(fleet, plan, None, 1.0)?.describe(&fleet.compiled.model, fleet.scenarios, with_rows);
    Ok(Solution { seconds: began.elapsed().as_secs_f64(), ..solution })
}
