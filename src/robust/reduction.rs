//! The rounds of a solve over ranges, and the verdict on a plan over all of them.

use super::adversary::{Adversary, Findings};
use super::cases::Cases;
use super::envelope::envelope;
use super::probe::Probe;
use crate::error::{Error, Result};
use crate::external::Pool;
use crate::halt::{Halt, Stop};
use crate::model::{Plan, Range};
use crate::optim::{Budgeted, Progress, Record, Restarts};
use crate::solution::{Optimality, Solution, StoredPlan, Uncertainty, Unconfirmed};
use crate::solve::{Options, Problem, Strategy, Task};
use crate::{ocp, solve};
use std::path::Path;
use std::time::{Duration, Instant};

const MOST_ROUNDS: u64 = 60;
/// The most searches with restarts. Another is made once new cases have raised the cost by this share since the last.
const MOST_THOROUGH: usize = 4;
const THOROUGH_RISE: f64 = 1e-3;
/// The share of `max_time` that is kept for the last search of the ranges, and how long that may go on past it.
const RESERVE: f64 = 0.15;
const GRACE: Duration = Duration::from_millis(700);
const UNCONFIRMED: &str = "the run was stopped before the ranges had been searched and sampled, so this plan is not confirmed \
                           over them; check it with `simulate --plan`, or go on with --warm-start";

struct Reduction<'r> {
    /// With the cases as its scenarios.
    problem: Problem,
    options: &'r Options,
    pool: Option<Pool>,
    cases: Cases,
    plan: Plan,
    adversary: Adversary,
    record: Uncertainty,
    /// For the searches of the ranges.
    halt: Halt,
}

/// The worst cases of a stored plan that still lie in the ranges.
fn stored_points(problem: &Problem, stored: Option<&StoredPlan>) -> Result<Vec<Vec<f64>>> {
    let (ranges, mut points) = (problem.model().constants.ranges(&problem.document, &problem.fixed)?, Vec::new());
    let nominal: Vec<f64> = ranges.iter().map(|range| problem.scenarios[0].constants[range.position]).collect();
    for own in stored.iter().flat_map(|stored| stored.scenarios.values()) {
        let value = |range: &Range| {
            own.constants.get(&range.name).copied().filter(|value| (range.min..=range.max).contains(value))
        };
        let point: Option<Vec<f64>> = ranges.iter().map(value).collect();
        points.extend(point.filter(|point| *point != nominal && !points.contains(point)));
    }
    Ok(points)
}

fn record_of(solution: &Solution) -> Record {
    let progress =
        Progress { simulations: solution.simulations, failed: solution.failed_simulations, ..Progress::default() };
    Record::new(progress, solution.iterations, solution.details.history.clone())
}

/// Gives the last check what the search for its plan has shown. No search of the ranges proves that it found the worst.
fn carry_status(searched: &Solution, solution: &mut Solution) {
    solution.strategy.clone_from(&searched.strategy);
    solution.details.unconfirmed =
        if solution.feasible { searched.details.unconfirmed } else { Some(Unconfirmed::Infeasible) };
    let is_confirmed = solution.details.unconfirmed.is_none();
    solution.optimality = Some(if is_confirmed { Optimality::Local } else { Optimality::Unconfirmed });
    for (name, result) in solution.constraints.iter_mut().filter(|(_, result)| is_confirmed && result.active) {
        result.price = searched.constraints.get(name).and_then(|own| own.price);
    }
}

impl<'r> Reduction<'r> {
    fn new(problem: &Problem, options: &'r Options, (plan, pool): (Plan, Option<Pool>), halt: Halt) -> Self {
        // A stream of its own, whatever the search for a plan draws.
        let adversary = Adversary::new(!problem.model().settings.solver.seed());
        Reduction {
            problem: problem.clone(),
            options,
            pool,
            cases: Cases::default(),
            plan,
            adversary,
            record: Uncertainty::default(),
            halt,
        }
    }

    fn pose(&mut self, points: &[Vec<f64>]) -> Result<()> {
        let posed = self.problem.at_points(points)?;
        self.plan.refit(&self.problem.model().layout, &posed.model().layout);
        self.pool.iter_mut().for_each(|pool| pool.serve(&posed.compiled));
        self.problem = posed;
        Ok(())
    }

    fn attack(&mut self) -> Result<Budgeted<Findings>> {
        let batch = self.problem.batch(self.options.thread_count(), self.pool.as_mut());
        let mut probe = Probe::new(&self.problem, batch, &self.plan, self.halt.clone())?;
        let findings = self.adversary.attack(&mut probe);
        self.record.simulations += probe.simulations;
        Ok(findings)
    }

    /// Seeks a plan for the cases, from the last one. `spent` sums up the rounds so far.
    fn plan(
        &mut self,
        mut strategy: Strategy,
        spent: Option<Solution>,
        halt: &Halt,
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<Solution> {
        let mut record = spent.map_or_else(Record::default, |spent| record_of(&spent));
        strategy.settings.max_simulations -= record.progress.simulations;
        let observer = &mut |now: &Progress| observer(&record.total(now, 0.0));
        let mut batch = self.problem.batch(self.options.thread_count(), self.pool.as_mut());
        let mut solution = solve::solve(&mut batch, (self.plan.clone(), &strategy), halt, observer, false)?.solution?;
        self.plan =
            ocp::replay(self.problem.model(), &self.problem.scenarios, &solution.plan()).map_err(Error::simulation)?;
        self.adversary.narrowed.clone_from(&solution.details.narrowed);
        self.record.rounds += 1;
        record.append(record_of(&solution), 0.0);
        (solution.simulations, solution.failed_simulations) = (record.progress.simulations, record.progress.failed);
        (solution.iterations, solution.details.history) = (record.iterations, record.rows);
        Ok(solution)
    }

    /// Quick rounds until the cases settle, then a thorough one, and so on until that too brings no new case.
    fn run(&mut self, halt: &Halt, observer: &mut dyn FnMut(&Progress)) -> Result<(Solution, Budgeted<Findings>)> {
        let usual = self.problem.strategy(self.options.task()).settings;
        let may_restart = self.problem.model().settings.solver.restarts.is_none_or(|most| most.0 > 0);
        let (mut last, mut is_thorough, mut thorough_costs) = (None, false, Vec::new());
        loop {
            let is_warm = last.is_some() || self.options.warm_start.is_some();
            let mut strategy = self.problem.strategy(Task::Solve { is_warm });
            strategy.settings.restarts = if is_thorough { usual.restarts } else { Restarts::NONE };
            let mut solution = self.plan(strategy, last, halt, observer)?;
            let (attacked, cost) = (self.attack()?, self.problem.model().cost.sign * solution.cost);
            let Ok(findings) = &attacked else { return Ok((solution, attacked)) };
            let is_enough = findings.broken.is_empty() && usual.target.is_some_and(|target| findings.cost <= target);
            if solution.simulations >= usual.max_simulations && !findings.breaches.is_empty() {
                solution.stop = Stop::MaxSimulations;
            }
            let may_go_on =
                matches!(solution.stop, Stop::Converged | Stop::Target) && solution.simulations < usual.max_simulations;
            if !may_go_on
                || (is_enough && solution.feasible)
                || (is_thorough && !solution.feasible)
                || self.record.rounds >= MOST_ROUNDS
            {
                return Ok((solution, attacked));
            }
            thorough_costs.extend(is_thorough.then_some(cost));
            is_thorough = findings.breaches.is_empty() || !solution.feasible;
            let has_risen =
                thorough_costs.last().is_none_or(|last| !solution.feasible || cost - last > THOROUGH_RISE * last.abs());
            if is_thorough && !(has_risen && thorough_costs.len() < MOST_THOROUGH && may_restart) {
                return Ok((solution, attacked));
            }
            self.cases.age(findings);
            if solution.feasible {
                self.cases.add(findings);
            }
            self.cases.drop_idle();
            self.pose(&self.cases.points.clone())?;
            last = Some(solution);
        }
    }

    /// Checks the plan at its worst cases.
    fn conclude(mut self, findings: Option<&Findings>) -> Result<(Solution, Option<Pool>)> {
        findings.map_or(Ok(()), |findings| self.pose(&self.cases.worst(findings)))?;
        let mut batch = self.problem.batch(self.options.thread_count(), self.pool.as_mut());
        let mut solution = solve::simulate(&mut batch, &self.plan, !self.options.is_brief)?;
        let sample = findings.map_or(&[][..], |findings| &findings.sample);
        if !self.options.is_brief && !sample.is_empty() {
            let mut probe = Probe::new(&self.problem, batch, &self.plan, self.halt.clone())?;
            solution.details.trajectories.envelope = Some(envelope(&mut probe, sample, &solution.details.trajectories));
        }
        if findings.is_none() {
            solution.feasible = false;
            solution.warnings.push(UNCONFIRMED.into());
        }
        let note = match sample.len() {
            0 => "The ranges were searched for their worst cases, but not sampled.".into(),
            count => format!(
                "The worst cases come from a search of the ranges and {count} independent random points. That is not a proof: a narrow peak can be missed."
            ),
        };
        solution.uncertainty = Some(Uncertainty { samples: sample.len() as u64, note, ..self.record });
        Ok((solution, self.pool))
    }

    /// For a plan that will not change: adds each breach to the cases, until a search and a sample find no more.
    fn expose(&mut self, mut attacked: Budgeted<Findings>) -> Result<Option<Findings>> {
        for _ in 0..MOST_ROUNDS {
            match attacked {
                Ok(findings) if !findings.breaches.is_empty() => {
                    self.cases = Cases::new(self.cases.worst(&findings));
                    self.pose(&self.cases.points.clone())?;
                    attacked = self.attack()?;
                }
                _ => return Ok(attacked.ok()),
            }
        }
        Ok(None)
    }
}

pub fn solve(problem: &Problem, options: &Options, observer: &mut dyn FnMut(&Progress)) -> Result<Solution> {
    let (mut warnings, began, seconds) = (problem.warnings(), Instant::now(), problem.model().settings.solver.max_time);
    let start = (problem.starting_plan(options, &mut warnings)?, problem.journalled_pool(options, &mut warnings)?);
    let mut reduction = Reduction::new(problem, options, start, options.halt(began, seconds).with_grace(GRACE));
    reduction.cases = Cases::new(stored_points(problem, options.warm_start.as_ref().map(|own| &own.0))?);
    reduction.pose(&reduction.cases.points.clone())?;
    let halt = options.halt(began, seconds.map(|seconds| (1.0 - RESERVE) * seconds));
    let solved = reduction.run(&halt, observer).and_then(|(searched, attacked)| {
        let is_settled = attacked.as_ref().is_ok_and(|findings| findings.breaches.is_empty());
        let (stop, is_broken) = attacked
            .as_ref()
            .map_or_else(|stop| (*stop, false), |findings| (searched.stop, !findings.broken.is_empty()));
        if !is_settled && reduction.record.rounds >= MOST_ROUNDS {
            warnings.push(format!(
                "the worst cases were still moving after {MOST_ROUNDS} rounds, so a better plan may exist"
            ));
        }
        let (findings, seconds) = (reduction.expose(attacked)?, began.elapsed().as_secs_f64());
        let (mut solution, pool) = reduction.conclude(findings.as_ref())?;
        warnings.extend(pool.and_then(|pool| pool.journal.warning()));
        warnings.extend(searched.warnings.iter().filter(|warning| !solution.warnings.contains(warning)).cloned());
        // The last check knows nothing of the tolerances that a search has narrowed.
        solution.feasible &= searched.feasible && (!is_broken || searched.details.narrowed.is_empty());
        carry_status(&searched, &mut solution);
        (solution.details.history, solution.details.narrowed) = (searched.details.history, searched.details.narrowed);
        let Solution { simulations, failed_simulations, iterations, noise, .. } = searched;
        Ok(Solution { stop, simulations, failed_simulations, iterations, seconds, noise, ..solution })
    });
    problem.deliver(solved, warnings)
}

/// Starts from the plan's own worst cases, and searches the ranges anew.
pub fn replay(problem: &Problem, stored: Option<(&StoredPlan, &Path)>, options: &Options) -> Result<Solution> {
    let (began, start) =
        (Instant::now(), (problem.stored_plan(stored)?, problem.pool(options, options.thread_count())?));
    let mut reduction = Reduction::new(problem, options, start, options.halt(began, None));
    reduction.cases = Cases::new(stored_points(problem, stored.map(|own| own.0))?);
    reduction.pose(&reduction.cases.points.clone())?;
    let findings = reduction.attack().and_then(|attacked| reduction.expose(attacked))?;
    let concluded =
        reduction.conclude(findings.as_ref()).map(|own| Solution { seconds: began.elapsed().as_secs_f64(), ..own.0 });
    problem.deliver(concluded, problem.warnings())
}
