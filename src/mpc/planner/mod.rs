//! Keeps the plan from step to step, and chooses which search improves it.

mod first_step;
mod reviewing;

use crate::error::Result;
use crate::model::Plan;
use crate::mpc::outcome::{Allowance, LoopOutcome, Present, Shortage};
use crate::mpc::replanning::{Replanning, Unstable};
use crate::mpc::review::Reviews;
use crate::mpc::shift::{Shift, shifted};
use crate::mpc::tracking::Tracking;
use crate::ocp::{Encoding, Prediction};
use crate::optim::Progress;
use crate::problem::Horizon;
use crate::solve;
use crate::solve::{Options, Problem, Scales, Start, StepStart, may_be_tracked, starts_quickly, tracking_cost};

/// Each failure of the stage-wise SQP doubles the steps for which it rests, and each success forgives this share of one.
const FORGIVENESS: f64 = 0.1;
const MOST_FAILURES: f64 = 10.0;
/// A step may take this many times less than its estimate, so only a budget below that rules it out.
const ESTIMATE_ERROR: f64 = 10.0;
/// Jacobians stay good for one step while the constants move by less than this share.
const SLIGHT_CHANGE: f64 = 0.02;
/// A copy starts again from the plan, since the stage-wise SQP cannot be copied.
#[derive(Default)]
struct Track(Option<Box<Tracking>>);

impl Clone for Track {
    fn clone(&self) -> Track {
        Track(None)
    }
}

#[derive(Clone)]
pub struct Planner {
    pub plan: Plan,
    pub prediction: Prediction,
    pub replanning: Replanning,
    track: Track,
    /// The stage-wise SQP's recent failures, and the steps for which it still rests.
    failures: f64,
    rest: u32,
    reviews: Reviews,
    /// Until lifted corners have proved to change the problem.
    may_lift: bool,
    /// Solves every step from the file's guess, to measure what warm starts save.
    pub is_cold: bool,
    /// Whether it has been recalled, and has yet to build its stages again.
    pub is_recalled: bool,
}

/// What is saved of a planner.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct SavedPlanner {
    plan: Plan,
    prediction: Prediction,
    replanning: Replanning,
    failures: f64,
    rest: u32,
    #[serde(default)]
    reviews: Reviews,
}

/// A step by the stage-wise SQP, or else the simulations that it spent in vain.
type Tracked = std::result::Result<LoopOutcome, u64>;

/// The problem and how to run it.
pub type Task<'t> = (&'t Problem, &'t Options);

impl Planner {
    pub fn new(plan: Plan) -> Planner {
        let (prediction, replanning, track, reviews) = Default::default();
        Planner {
            plan,
            prediction,
            replanning,
            track,
            reviews,
            failures: 0.0,
            rest: 0,
            may_lift: true,
            is_cold: false,
            is_recalled: false,
        }
    }

    /// Takes up a problem that differs in the values of its constants, or that has been compiled again.
    pub fn adopt(&mut self, problem: &Problem, is_recompiled: bool) {
        self.track.0.take_if(|_| is_recompiled);
        self.track.0.iter_mut().for_each(|tracking| tracking.set_constants(&problem.scenarios, false));
        self.replanning.scales = None;
    }

    /// Takes up estimated constants that have moved by this share of their size.
    pub fn follow_estimate(&mut self, problem: &Problem, change: f64) {
        self.track.0.iter_mut().for_each(|tracking| tracking.set_constants(&problem.scenarios, change < SLIGHT_CHANGE));
    }

    pub fn prepare(&mut self, problem: &Problem, expected: &Present) {
        self.track.0.take_if(|tracking| !tracking.fits(&problem.compiled, expected.window));
        let most = Allowance::new(problem.model(), std::time::Instant::now(), false).simulations;
        self.track.0.iter_mut().for_each(|tracking| tracking.prepare(expected, most));
    }

    /// The simulations that a stage-wise step needs, if that search suits the problem and can fit the time.
    fn tracking_needs(&self, problem: &Problem) -> Option<u64> {
        let cost = tracking_cost(&problem.compiled).filter(|_| !self.is_cold)?;
        let budget = Allowance::new(problem.model(), std::time::Instant::now(), false).seconds;
        budget.is_none_or(|budget| budget > cost.seconds / ESTIMATE_ERROR).then_some(cost.simulations)
    }

    /// Builds the stages for a step that starts from `plan`.
    fn start_tracking(&mut self, (problem, options): Task, plan: &Plan, now: &Present, most: u64) {
        let (model, halt) = (problem.model(), options.halt(std::time::Instant::now(), None));
        let budget = Allowance::new(model, std::time::Instant::now(), false).simulations;
        if self.rest > 0 || self.tracking_needs(problem).is_none_or(|needed| needed > budget) {
            return;
        }
        let scales = self.replanning.scales.get_or_insert_with(|| {
            let mut encoding = Encoding::new(model, &problem.scenarios[0], plan.clone(), now.window);
            let point = encoding.encode(plan);
            let mut batch = problem.batch(1, None);
            batch.obey(halt.clone());
            Scales::find(&mut batch, &mut encoding, &point, &halt).0
        });
        let prediction = Some(&self.prediction).filter(|prediction| !prediction.is_empty());
        let start = Start {
            scenarios: &problem.scenarios,
            plan,
            window: now.window,
            scales,
            prediction,
            is_lifted: self.may_lift,
        };
        self.track.0 = Tracking::new(problem.compiled.clone(), start, (most, halt)).map(Box::new);
    }

    fn shifted(&self, problem: &Problem, now: &Present) -> Plan {
        let (model, scenario) = (problem.model(), &problem.scenarios[0]);
        let shift = if self.replanning.memory.sampling.has_led { Shift::ByWholeIntervals } else { Shift::Averaged };
        match self.is_cold {
            true => shifted(model, scenario, (&model.guess(), &Prediction::default()), now, Shift::Averaged),
            false => shifted(model, scenario, (&self.plan, &self.prediction), now, shift),
        }
    }

    fn track(&mut self, task: Task, now: &Present, allowance: &Allowance, is_first: bool) -> Tracked {
        let model = task.0.model();
        // Only the whole search looks at the clock inside a simulation, and a first one may be long.
        let is_quick = || starts_quickly(model) && allowance.seconds.is_none();
        // A real-time iteration has no check to show that its lifted corners have changed the problem.
        let is_hasty = || model.settings.mpc.iterations.is_some() && !model.has_lifted_corners();
        let is_single_descent = || now.is_outside || is_hasty() || is_quick();
        if self.track.0.is_none() && (!is_first || is_single_descent()) && may_be_tracked(model) {
            self.start_tracking(task, &self.shifted(task.0, now), now, allowance.simulations);
        }
        let Some(tracking) = &mut self.track.0 else { return Err(0) };
        let outcome = tracking.step(now, allowance, &mut self.plan, &mut self.prediction);
        self.may_lift &= tracking.is_faithful;
        self.failures = (self.failures + if outcome.is_some() { -FORGIVENESS } else { 1.0 }).clamp(0.0, MOST_FAILURES);
        if outcome.is_some() {
            self.replanning.recording = None;
        }
        outcome.ok_or_else(|| {
            self.rest = (self.failures - 1.0).exp2() as u32;
            self.track.0.take().map_or(0, |mut tracking| tracking.take_spent())
        })
    }

    fn start(&self, is_first: bool) -> StepStart {
        match is_first {
            _ if self.is_cold => StepStart::Cold,
            true => StepStart::First,
            false => StepStart::Warm,
        }
    }

    /// Splits the problem's horizon into segments. Returns the plan that single shooting found, if it got that far.
    fn split(&mut self, problem: &mut Problem, unstable: Unstable) -> Result<Option<Plan>> {
        let (scenarios, mut found) = (problem.scenarios.clone(), unstable.plan);
        *problem = Problem { scenarios, ..problem.with_segments(solve::segments_for(unstable.growth))? };
        found
            .iter_mut()
            .chain([&mut self.plan])
            .for_each(|own| own.numbers.resize(problem.model().layout.size, f64::NAN));
        self.prediction = Prediction::default();
        Ok(found)
    }

    /// As `track`, from a plan that has had its restarts already. If that fails, the plan in hand stays.
    fn refine(&mut self, task: Task, now: &Present, allowance: &Allowance, found: Option<Plan>) -> Tracked {
        let before = std::mem::replace(&mut self.plan, found.ok_or(0u64)?);
        self.track(task, now, allowance, false).inspect_err(|_| self.plan = before)
    }

    /// Plans from the present. The problem changes if its horizon has to be split.
    pub fn step(
        &mut self,
        (problem, options): (&mut Problem, &Options),
        (now, allowance): (&Present, &Allowance),
        is_first: bool,
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<LoopOutcome> {
        if is_first {
            return self.first_step((problem, options), (now, allowance), observer);
        }
        let tracked = self.track((problem, options), now, allowance, false);
        let outcome = self.complete((problem, options), (now, allowance), (tracked, false), observer)?;
        Ok(self.review_if_due((problem, options), (now, allowance), outcome, observer))
    }

    /// By the whole search, if the stage-wise SQP could not do it.
    fn complete(
        &mut self,
        (problem, options): (&mut Problem, &Options),
        (now, allowance): (&Present, &Allowance),
        (tracked, is_first): (Tracked, bool),
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<LoopOutcome> {
        let spent = match tracked {
            Ok(outcome) => return Ok(outcome),
            Err(spent) => spent,
        };
        self.rest = self.rest.saturating_sub(1);
        let model = problem.model();
        if model.settings.mpc.horizon == Horizon::Receding {
            let span = model.earliest_end(&self.plan) - self.plan.start();
            self.replanning.memory.shift((now.time - self.plan.start()) / span);
        }
        self.search_whole((problem, options), (now, allowance), (self.start(is_first), spent), observer)
    }

    /// By the whole search, after the step has `spent` some simulations already.
    fn search_whole(
        &mut self,
        (problem, options): (&mut Problem, &Options),
        (now, allowance): (&Present, &Allowance),
        (start, mut spent): (StepStart, u64),
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<LoopOutcome> {
        loop {
            let mut plan = self.shifted(problem, now);
            match self.replanning.step(
                (problem, options),
                (now, &allowance.after(spent), solve::Task::Step { start, is_outside: now.is_outside }),
                (&mut plan, &mut self.prediction),
                observer,
            ) {
                Ok(mut outcome) => {
                    self.plan = plan;
                    if let Some((Shortage::Simulations(needed), staged)) =
                        outcome.shortage.as_mut().zip(self.tracking_needs(problem))
                    {
                        *needed = staged.min(*needed);
                    }
                    return Ok(LoopOutcome { simulations: outcome.simulations + spent, ..outcome });
                }
                Err(unstable) => {
                    spent += unstable.simulations;
                    let found = self.split(problem, unstable)?;
                    match self.refine((problem, options), now, &allowance.after(spent), found) {
                        Ok(outcome) => return Ok(LoopOutcome { simulations: outcome.simulations + spent, ..outcome }),
                        Err(more) => spent += more,
                    }
                }
            }
        }
    }

    /// After a step of the whole search: builds the stages for the next with what is left of this one's allowance, so
    /// that the next is as quick as any. Returns the simulations that this adds to those `spent`.
    pub fn hand_over(&mut self, task: Task, applied: Present, allowance: &Allowance, spent: u64) -> u64 {
        let left = allowance.simulations.saturating_sub(spent);
        self.track.0.take_if(|tracking| !tracking.fits(&task.0.compiled, applied.window));
        if self.track.0.is_some() || allowance.seconds_left() <= 0.0 || !may_be_tracked(task.0.model()) {
            return 0;
        }
        self.start_tracking(task, &self.shifted(task.0, &applied), &applied, left);
        let Some(tracking) = &mut self.track.0 else { return 0 };
        tracking.settle(&Allowance { simulations: left, ..*allowance });
        let settling = tracking.take_spent();
        if tracking.is_faithful {
            return settling;
        }
        (self.may_lift, self.track) = (false, Track(None));
        settling + self.hand_over(task, applied, allowance, spent + settling)
    }

    pub fn saved(&self) -> SavedPlanner {
        SavedPlanner {
            plan: self.plan.clone(),
            prediction: self.prediction.clone(),
            replanning: self.replanning.clone(),
            failures: self.failures,
            rest: self.rest,
            reviews: self.reviews.clone(),
        }
    }

    /// Forgets all else.
    pub fn recall(&mut self, SavedPlanner { plan, prediction, mut replanning, failures, rest, reviews }: SavedPlanner) {
        (replanning.memory, replanning.scales) = Default::default();
        *self = Planner { prediction, replanning, failures, rest, reviews, is_recalled: true, ..Planner::new(plan) };
    }
}
