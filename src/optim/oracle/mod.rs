//! The only way to the function: it rounds points to the mesh, caches, counts, and offers results to the barriers.

mod barrier;
mod cache;
mod frame;
mod trial;

use super::effort::{Descent, Effort, WorkLimit};
use super::multistart::is_same_optimum;
pub use barrier::{Barrier, IterationOutcome};
pub use frame::{Frame, Mesh};
pub use trial::{Evaluated, Trial, by_rank};

use super::blackbox::{Blackbox, Evaluation, Purpose, Structure};
use super::budget::{Budget, Budgeted, Meter, Progress};
use super::nlp::Costates;
use super::random::Random;
use super::settings::{Search, Settings, SqpPlan};
use super::space::Space;
use crate::halt::{Halt, Stop};
use crate::timings::Phase;
use cache::Cache;
use std::sync::Arc;

/// The start, or where a search had got to, may be evaluated this long after a halt, so that even a tiny budget has a result.
const GRACE_FOR_THE_START: std::time::Duration = std::time::Duration::from_millis(300);

/// A smooth problem with fewer unknowns has no coarser grid to look on, and restarts as a dense one does.
const FEW_UNKNOWNS: usize = 50;

/// What the run's first continuation has shown, which its restarts go by.
#[derive(Clone, Debug, Default)]
pub struct SmoothPath {
    /// Of the guards.
    pub ranges: Vec<f64>,
    /// At the width where they are compared, and where the exact descent ended, if that was feasible.
    pub smooth_cost: Option<f64>,
    pub exact_cost: Option<f64>,
}

pub struct Oracle<'a> {
    pub blackbox: &'a mut dyn Blackbox,
    pub space: &'a Space,
    pub settings: &'a Settings,
    pub random: Random,
    pub mesh: Mesh,
    /// The run's own barrier, then that of the descent, if this oracle serves one. Every point is offered to both.
    pub barriers: Vec<Barrier>,
    /// While set, integer unknowns may be fractional, and no point is offered to any barrier.
    pub is_relaxed: bool,
    /// The relative noise in the results, once it has been estimated.
    pub noise: Option<f64>,
    /// That of the cost, as a share of the cost alone.
    pub cost_noise: f64,
    /// How much errors grow along the NLP, at a solution that one simulation could not reproduce.
    pub growth: f64,
    /// That of the settings, until the dense SQP takes over.
    pub sqp: SqpPlan,
    /// The work of the run's first stage-wise descent, by which those of its restarts are limited.
    pub usual_work: Option<f64>,
    pub smooth_path: SmoothPath,
    /// Those of the last relaxation that was feasible.
    pub costates: Costates,
    /// That with which the stage-wise SQP last reached an optimum, or 0.
    pub penalty: f64,
    /// The optimum with the integers free to lie between their levels, once that has been found.
    pub relaxed_cost: Option<f64>,
    /// Whether the schedule search has led to a feasible point, so that restarts repeat that search.
    pub is_scheduled: bool,
    /// The cost of the optimum at which a restart's descent ended, or for which it was heading when it was given up.
    pub optimum: Option<f64>,
    pub budget: Budget,
    /// Like `Blackbox::work`, with the searches' own arithmetic added.
    pub work: f64,
    pub work_limit: WorkLimit,
    pub halt: &'a Halt,
    observer: &'a mut dyn FnMut(&Progress),
    cache: Cache,
    is_salvaging: bool,
}

impl Meter for Oracle<'_> {
    fn spend(&mut self, simulations: u64) -> Budgeted<()> {
        self.check_halt()?;
        self.budget.spend(simulations)?;
        self.report();
        Ok(())
    }

    fn add_work(&mut self, work: f64) {
        self.work += work;
    }

    fn halt(&self) -> &Halt {
        self.halt
    }
}

impl<'a> Oracle<'a> {
    pub fn new(
        blackbox: &'a mut dyn Blackbox,
        space: &'a Space,
        settings: &'a Settings,
        halt: &'a Halt,
        observer: &'a mut dyn FnMut(&Progress),
    ) -> Oracle<'a> {
        let (mesh, cache) = Default::default();
        let random = Random::new(settings.seed);
        Oracle {
            sqp: settings.sqp,
            blackbox,
            space,
            settings,
            random,
            mesh,
            barriers: Vec::new(),
            is_relaxed: false,
            noise: None,
            cost_noise: 0.0,
            budget: Budget::new(settings.max_simulations),
            work: 0.0,
            work_limit: WorkLimit::default(),
            halt,
            observer,
            cache,
            is_salvaging: false,
            growth: 0.0,
            optimum: None,
            usual_work: None,
            smooth_path: SmoothPath::default(),
            costates: Costates::default(),
            penalty: 0.0,
            relaxed_cost: None,
            is_scheduled: false,
        }
    }

    pub fn structure(&self) -> &Structure {
        self.blackbox.structure()
    }

    /// Keeps the best optimum of the relaxation.
    pub fn note_relaxed_cost(&mut self, cost: f64) {
        self.relaxed_cost = Some(self.relaxed_cost.map_or(cost, |known| known.min(cost)));
    }

    /// The continuous axes, without those that are off at a point.
    pub fn movable_axes(&self, point: &[f64]) -> Vec<usize> {
        let is_off = |axis: usize| {
            let mut ranges = self.structure().on_ranges.iter().filter(|_| self.settings.has_schedule);
            ranges.any(|(axes, (low, high))| {
                axes.contains(&axis) && !(*low..=*high).contains(&self.space.axes[axis].to_value(point[axis]))
            })
        };
        self.space.free(false).into_iter().filter(|&axis| !is_off(axis)).collect()
    }

    /// Whether the best point is within a relative gap of a relaxation's cost.
    pub fn is_within(&self, relaxed_cost: f64, gap: f64) -> bool {
        self.barriers[0].feasible.as_ref().map(|best| best.result.cost).is_some_and(|cost| {
            is_same_optimum(cost, relaxed_cost, self.settings.least_gain)
                || (cost - relaxed_cost).abs() <= gap * cost.abs()
        })
    }

    /// Once there is a feasible point, limits the further work of the run itself by its effort. `is_stationary` says how the
    /// first descent has ended.
    pub fn limit_work(&mut self, is_stationary: bool) {
        if self.barriers.len() == 1 && self.barriers[0].feasible.is_some() {
            let is_proved =
                self.settings.is_relaxation_convex && self.relaxed_cost.is_some_and(|bound| self.is_within(bound, 0.0));
            let effort = if is_proved { Effort::Quick } else { self.settings.effort };
            // The restarts of a schedule are descents of its relaxation.
            let work = self.usual_work.filter(|_| self.is_scheduled).unwrap_or(self.work);
            let kind = if self.is_scheduled {
                Descent::Schedule
            } else if !self.sqp.is_stagewise_first() || (self.is_smooth_and_staged() && self.has_few_unknowns()) {
                Descent::Dense
            } else if !self.is_smooth_and_staged() {
                Descent::AmongCorners
            } else if is_stationary {
                Descent::Smooth
            } else {
                Descent::Failed
            };
            self.work_limit.begin(effort, kind, (work, self.work));
        }
    }

    pub fn has_few_unknowns(&self) -> bool {
        self.space.axes.len() < FEW_UNKNOWNS
    }

    pub fn is_smooth_and_staged(&self) -> bool {
        self.sqp.is_stagewise_first() && self.structure().is_smooth && self.space.free(true).is_empty()
    }

    pub fn work_left(&self) -> f64 {
        self.work_limit.left(self.work)
    }

    pub fn is_out_of_work(&self) -> bool {
        self.work_left() <= 0.0
    }

    /// Takes in what a separate descent found and spent.
    pub fn absorb(&mut self, best: Option<&Trial>, spent: Progress, work: f64) {
        best.into_iter().for_each(|best| self.barrier().offer(best));
        self.budget.spent = self.budget.spent.then(Progress { steps: 0, ..spent });
        self.work += work;
        self.report();
    }

    /// Evaluates what a search had reached when it was halted.
    pub fn salvage(&mut self, point: Vec<f64>) {
        self.is_salvaging = true;
        let _ = self.evaluate(vec![point], Purpose::Candidate);
        self.is_salvaging = false;
    }

    /// Takes the end of a search that could not pay for its next step as `otherwise`, since a poll may still be affordable.
    pub fn unless_short_of_simulations<R>(&self, outcome: Budgeted<R>, otherwise: R) -> Budgeted<R> {
        match outcome {
            Err(Stop::MaxSimulations) if self.budget.left() > 0 => Ok(otherwise),
            outcome => outcome,
        }
    }

    /// So that a run that is halted before its first point still has one.
    pub fn salvage_if_empty(&mut self, start: &[f64]) {
        if self.barriers[0].best.is_none() {
            self.salvage(start.to_vec());
        }
    }

    fn report(&mut self) {
        self.budget.spent.best =
            self.barriers[0].best.as_ref().map(|best| (best.result.cost, best.result.is_feasible()));
        (self.observer)(&self.budget.spent);
    }

    /// The innermost barrier.
    pub fn barrier(&mut self) -> &mut Barrier {
        let last = self.barriers.len() - 1;
        &mut self.barriers[last]
    }

    pub fn best(&self) -> Option<Trial> {
        self.barriers.last()?.best.clone()
    }

    /// A relaxation is worth nothing until it has been rounded, so it is not cut short.
    pub fn allow_step(&self) -> Budgeted<()> {
        if self.is_relaxed || self.budget.spent.steps < self.settings.most_steps {
            Ok(())
        } else {
            Err(Stop::MaxIterations)
        }
    }

    pub fn check_halt(&self) -> Budgeted<()> {
        self.halt.reason().map_or(Ok(()), Err)
    }

    /// Evaluates the points of a search step, after moving them onto the constraints that cost nothing to test.
    pub fn search(&mut self, mut points: Vec<Vec<f64>>) -> Budgeted<Vec<Trial>> {
        for point in &mut points {
            self.mesh.snap(point, self.space, self.is_relaxed);
            let mut values = self.space.to_values(point);
            if self.blackbox.repair(&mut values) {
                *point = self.space.to_scaled(&values);
            }
        }
        self.evaluate(points, Purpose::Candidate)
    }

    fn check_target(&self) -> Budgeted<()> {
        match self.budget.spent.best.zip(self.settings.target) {
            Some(((cost, true), target)) if cost <= target => Err(Stop::Target),
            _ => Ok(()),
        }
    }

    fn simulate(&mut self, values: &[Vec<f64>], purpose: Purpose) -> Vec<Evaluation> {
        if values.is_empty() {
            return Vec::new();
        }
        let _timed = if purpose == Purpose::Difference { Phase::Differences } else { Phase::Simulation }.begin();
        let is_start = self.barriers[0].best.is_none() && self.budget.spent.simulations == 0;
        let halt = if self.is_salvaging || is_start { &self.halt.with_grace(GRACE_FOR_THE_START) } else { self.halt };
        let results = self.blackbox.evaluate(values, purpose, halt);
        for result in results.iter().filter(|result| result.simulated) {
            self.budget.spent.simulations += 1;
            self.budget.spent.failed += u64::from(result.has_failed());
        }
        results
    }

    pub fn evaluate(&mut self, mut points: Vec<Vec<f64>>, purpose: Purpose) -> Budgeted<Vec<Trial>> {
        points.iter_mut().for_each(|point| self.mesh.snap(point, self.space, self.is_relaxed));
        // Difference points never recur, and would only push others out of the cache.
        let cached = purpose == Purpose::Candidate;
        let mut values: Vec<Vec<f64>> = points.iter().map(|point| self.space.to_values(point)).collect();
        let keys: Vec<u64> = values.iter().map(|values| if cached { cache::key(values) } else { 0 }).collect();
        let known =
            |(values, &key): (&Vec<f64>, &u64)| if cached { self.cache.get(key, values, self.space) } else { None };
        let mut trials: Vec<Option<Trial>> = values.iter().zip(&keys).map(known).collect();
        let twin = |i: usize| {
            (if cached { i.saturating_sub(64) } else { i }..i).find(|&j| keys[j] == keys[i] && values[j] == values[i])
        };
        let twins: Vec<Option<usize>> = (0..points.len()).map(twin).collect();
        let mut wanted: Vec<usize> = (0..points.len()).filter(|&i| trials[i].is_none() && twins[i].is_none()).collect();
        let affordable = usize::try_from(self.budget.left()).unwrap_or(usize::MAX);
        let over_budget = wanted.len() > affordable;
        // Differences are of no use in part, or with no trial after them, and sampling can use their simulations.
        if !cached && wanted.len() >= affordable && self.settings.uses(Search::Sampling) {
            return Err(Stop::MaxSimulations);
        }
        wanted.truncate(affordable);

        let values: Vec<Vec<f64>> = wanted.iter().map(|&i| std::mem::take(&mut values[i])).collect();
        let work_before = self.blackbox.work();
        let results = self.simulate(&values, purpose);
        for (i, result) in wanted.into_iter().zip(results) {
            let trial = Arc::new(Evaluated { point: std::mem::take(&mut points[i]), result });
            if cached {
                self.cache.insert(keys[i], trial.clone());
            }
            trials[i] = Some(trial);
        }
        for i in 0..trials.len() {
            if let Some(twin) = twins[i] {
                trials[i] = trials[twin].clone();
            }
            if let Some(trial) = trials[i].as_ref().filter(|_| !self.is_relaxed) {
                self.barriers.iter_mut().for_each(|barrier| barrier.offer(trial));
            }
        }
        self.work += (self.blackbox.work() - work_before) + (trials.len() * (300 + 10 * self.space.axes.len())) as f64;
        self.report();
        self.check_target()?;
        self.check_halt()?;
        if over_budget { Err(Stop::MaxSimulations) } else { Ok(trials.into_iter().flatten().collect()) }
    }
}
