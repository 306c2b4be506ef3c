//! A step on the stage-wise SQP: shift, difference, solve the QP, and check, within the allowance.

use super::outcome::{Allowance, Cost, LoopOutcome, Present, Shortage, Standing};
use crate::halt::{Halt, Stop};
use crate::model::{Plan, Scenario};
use crate::ocp::{Prediction, Window};
use crate::optim::{Budget, Budgeted, Meter, OcpNlp, Verdict};
use crate::sim::Compiled;
use crate::solve::{Start, Tracker};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The SQP iterations after which a step is left to the whole search: from the last optimum, and from afar.
const MOST_WARM_STEPS: u64 = 30;
const MOST_COLD_STEPS: u64 = 150;
/// An estimate of how long something takes rises at once, and falls by this factor each time.
const FORGETTING: f64 = 0.9;
/// That of a check that is skipped falls by this, so that under one step in a hundred overruns by trying it again.
const SKIPPED_FORGETTING: f64 = 0.995;
/// The share of the time left at which the QP is cut short, so that its step can still be tried.
const SHARE_FOR_THE_QP: f64 = 0.6;
/// No trial begins after this share of the budget, and what is estimated is allowed this many times as long.
const SHARE_FOR_TRIALS: f64 = 0.85;
const MARGIN: f64 = 2.0;
/// The whole search takes at least as long as this many SQP iterations.
const WHOLE_SEARCH: f64 = 100.0;
/// A violation that no plan can avoid gets this many SQP iterations. The next measurement will have moved it anyway.
const RECOVERY_STEPS: u64 = 3;
/// A violation that begins within this share of the horizon, and ends before it does, is put down to the start.
const EARLY: f64 = 0.1;
const MOST_CHECKS: i32 = 4;
/// So many recent steps must overrun before the budget is blamed, and not the machine.
const OVERRUNS: f64 = 3.5;

self_cell::self_cell!(
    struct Cell {
        owner: Arc<Compiled>,
        #[not_covariant]
        dependent: Tracker,
    }
);

struct StepBudget {
    budget: Budget,
    halt: Halt,
    /// Past this time, no further trial is begun.
    deadline: Option<Instant>,
}

impl Meter for StepBudget {
    fn spend(&mut self, simulations: u64) -> Budgeted<()> {
        self.budget.spend(simulations)
    }

    fn is_late(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() > deadline)
    }

    fn add_work(&mut self, _: f64) {}

    fn halt(&self) -> &Halt {
        &self.halt
    }
}

/// What has been spent on the present step, and what its parts have lately taken, in seconds.
struct Timing {
    meter: StepBudget,
    differences: f64,
    qp: f64,
    check: f64,
    /// Those of the recent steps, each forgotten by degrees.
    overruns: f64,
    was_cut: bool,
}

fn timed<R>(estimate: &mut f64, work: impl FnOnce() -> R) -> R {
    let (began, result) = (Instant::now(), work());
    *estimate = began.elapsed().as_secs_f64().max(FORGETTING * *estimate);
    result
}

pub struct Tracking {
    cell: Cell,
    timing: Timing,
    /// Whether the Jacobians are those of the coming step.
    is_prepared: bool,
    /// False once a check has shown that its lifted corners change the problem.
    pub is_faithful: bool,
}

impl Tracking {
    /// `None` if the start cannot be evaluated. `halt` has no deadline.
    pub fn new(compiled: Arc<Compiled>, start: Start, (most, halt): (u64, Halt)) -> Option<Tracking> {
        let mut meter = StepBudget { budget: Budget::new(most), halt, deadline: None };
        let cell =
            Cell::try_new(compiled, |compiled| Tracker::new(compiled, start, &mut meter).ok().flatten().ok_or(()))
                .ok()?;
        Some(Tracking {
            cell,
            timing: Timing { meter, differences: 0.0, qp: 0.0, check: 0.0, overruns: 0.0, was_cut: false },
            is_prepared: true,
            is_faithful: true,
        })
    }

    pub fn fits(&self, compiled: &Arc<Compiled>, window: Window) -> bool {
        Arc::ptr_eq(self.cell.borrow_owner(), compiled) && self.cell.with_dependent(|_, tracker| tracker.fits(window))
    }

    /// The most that an error grows along the plan.
    pub fn growth(&self) -> f64 {
        self.cell.with_dependent(|_, tracker| tracker.sqp.growth())
    }

    /// The simulations since the last call.
    pub fn take_spent(&mut self) -> u64 {
        std::mem::take(&mut self.timing.meter.budget.spent.simulations)
    }

    /// Shifts to the time at which the next measurement is expected, and takes the Jacobians about the predicted state.
    pub fn prepare(&mut self, expected: &Present, most: u64) {
        let Timing { meter, differences, .. } = &mut self.timing;
        meter.budget.limit = most;
        let pose = |_: &_, tracker: &mut Tracker| tracker.pose(meter, expected.moment(), true) == Ok(true);
        self.is_prepared = timed(differences, || self.cell.with_dependent_mut(pose));
    }

    /// Jacobians that were taken with the old constants are kept only if these `are_close`.
    pub fn set_constants(&mut self, scenarios: &[Scenario], are_close: bool) {
        self.cell.with_dependent_mut(|_, tracker| tracker.set_constants(scenarios));
        self.is_prepared &= are_close;
    }

    /// Descends towards the optimum of the problem as it stands, so that the next step starts with its multipliers.
    pub fn settle(&mut self, allowance: &Allowance) {
        let timing = &mut self.timing;
        timing.meter.budget.limit = allowance.simulations;
        self.cell.with_dependent_mut(|_, tracker| {
            tracker.sqp.begin(0.0, false);
            if allowance.seconds_left() > 0.0 {
                timing.descend(tracker, allowance, false);
                let cost = timed(&mut timing.check, || tracker.rehearse_check());
                self.is_faithful = cost.is_none_or(|cost| tracker.is_faithful(cost, 0.0));
            }
        });
        self.is_prepared = false;
    }

    /// `None` if the step is left to the whole search.
    pub fn step(
        &mut self,
        now: &Present,
        allowance: &Allowance,
        plan: &mut Plan,
        prediction: &mut Prediction,
    ) -> Option<LoopOutcome> {
        let (timing, is_prepared) = (&mut self.timing, std::mem::take(&mut self.is_prepared));
        timing.meter.budget.limit = allowance.simulations;
        self.cell.with_dependent_mut(|_, tracker| {
            let differences = !is_prepared || tracker.is_far(now.time - tracker.time());
            // Jacobians that the budget cannot pay for are taken in the next step.
            if tracker.pose(&mut timing.meter, now.moment(), differences) == Ok(false) {
                return None;
            }
            tracker.begin(now.least_cost, now.is_outside);
            let mut attempt = 0;
            let (stop, standing, cost) = loop {
                let stop = timing.descend(tracker, allowance, now.is_outside)?;
                let (is_strained, is_final) =
                    (tracker.sqp.is_strained(), stop != Stop::Converged || timing.is_pressed(allowance));
                if is_strained && !is_final && !now.is_outside && !is_early(tracker) {
                    return None;
                }
                let (standing, cost) = timing.conclude(tracker, (allowance, attempt), plan, prediction)?;
                self.is_faithful = stop != Stop::Converged || is_strained || tracker.is_faithful(cost, now.least_cost);
                self.is_faithful.then_some(())?;
                attempt += 1;
                match standing {
                    // A plan that only just fails its check is a step or two from one that passes.
                    Standing::Broken(_) if !(is_strained || is_final || now.is_outside) => {
                        (attempt < MOST_CHECKS).then_some(())?
                    }
                    _ => break (stop, standing, cost),
                }
            };
            let needed = timing.differences + timing.qp;
            timing.overruns = FORGETTING * timing.overruns + f64::from(allowance.seconds_left() < 0.0);
            let shortage = (timing.overruns >= OVERRUNS).then_some(Shortage::Seconds(needed));
            Some(LoopOutcome {
                standing,
                cost: Some(Cost { total: cost, fixed: tracker.cost_origin() }),
                stop,
                simulations: std::mem::take(&mut timing.meter.budget.spent.simulations),
                shortage,
            })
        })
    }
}

impl Timing {
    /// Whether the allowance leaves no room for the whole search.
    fn is_pressed(&self, allowance: &Allowance) -> bool {
        allowance.iterations.is_some() || allowance.seconds_left() < WHOLE_SEARCH * (self.differences + self.qp)
    }

    /// Takes at least one SQP iteration. `None` if the descent fails.
    fn descend(&mut self, tracker: &mut Tracker, allowance: &Allowance, is_outside: bool) -> Option<Stop> {
        let most = if tracker.sqp.has_arrived() { MOST_WARM_STEPS } else { MOST_COLD_STEPS };
        let end = allowance.seconds.and_then(|seconds| {
            allowance.began.checked_add(Duration::try_from_secs_f64(SHARE_FOR_TRIALS * seconds).ok()?)
        });
        // A budget that is too small must still move the plan, so two steps in a row are never both cut short.
        let may_cut = !std::mem::take(&mut self.was_cut);
        self.meter.deadline = end.filter(|_| may_cut);
        for done in 0..allowance.iterations.unwrap_or(most) {
            let is_recovering = is_outside || (tracker.sqp.is_strained() && is_early(tracker));
            if done >= RECOVERY_STEPS && tracker.sqp.has_arrived() && is_recovering {
                return Some(Stop::MaxIterations);
            }
            let (left, is_fresh) = (allowance.seconds_left(), done == 0);
            if !is_fresh && left < MARGIN * (self.differences + self.qp) {
                return Some(Stop::MaxTime);
            }
            let grace = Duration::try_from_secs_f64(
                SHARE_FOR_THE_QP * left.max(0.0) + if is_fresh { 0.0 } else { self.differences },
            );
            let deadline =
                grace.ok().filter(|_| may_cut || !is_fresh).and_then(|grace| Instant::now().checked_add(grace));
            self.meter.halt = self.meter.halt.until(deadline);
            let verdict = if is_fresh {
                timed(&mut self.qp, || tracker.step(&mut self.meter))
            } else {
                tracker.step(&mut self.meter)
            };
            self.was_cut = is_fresh
                && may_cut
                && tracker.sqp.reduction_ratio().is_none()
                && (self.meter.is_late() || self.meter.halt.reason().is_some());
            match verdict {
                _ if self.meter.halt.reason() == Some(Stop::Interrupted) => return Some(Stop::Interrupted),
                Err(stop) => return Some(stop),
                Ok(Verdict::Stationary) => return Some(Stop::Converged),
                Ok(Verdict::Unfinished) => {}
                Ok(_) if tracker.sqp.is_strained() || is_outside => return Some(Stop::Converged),
                // A step with a limit on its iterations leaves what it has not done to the next.
                Ok(_) => break,
            }
        }
        allowance.iterations.map(|_| Stop::MaxIterations)
    }

    /// Delivers the plan, checked if there is time, with its cost. `None` if it cannot be simulated.
    fn conclude(
        &mut self,
        tracker: &mut Tracker,
        (allowance, attempt): (&Allowance, i32),
        plan: &mut Plan,
        prediction: &mut Prediction,
    ) -> Option<(Standing, f64)> {
        let is_strained = tracker.sqp.is_strained();
        let is_out_of_budget = allowance.seconds_left() < MARGIN * self.check || self.meter.budget.left() == 0;
        if (allowance.iterations.is_some() && !is_strained) || is_out_of_budget {
            self.check *= SKIPPED_FORGETTING;
            tracker.deliver(plan, prediction);
            return Some((Standing::Unchecked { is_clear: tracker.sqp.is_clear() }, tracker.cost()));
        }
        let meter = &mut self.meter;
        let cost = timed(&mut self.check, || {
            // With no simulations left to close them, the check shows what the defects do.
            let _ = (!is_strained).then(|| tracker.sqp.close_defects(meter, attempt));
            tracker.deliver(plan, prediction);
            if attempt == 0 {
                tracker.put_on_bounds(plan);
            }
            meter.budget.spent.simulations += 1;
            tracker.check(plan)
        })?;
        let broken: Vec<&str> = tracker.broken(plan).collect();
        Some((if broken.is_empty() { Standing::Feasible } else { Standing::Broken(broken.join(", ")) }, cost))
    }
}

/// Whether the state is on its way out of its limits, and no plan can stop it in time.
fn is_early(tracker: &Tracker) -> bool {
    let (stages, nlp) = (tracker.sqp.nlp().chain().dims().stages.len(), tracker.sqp.nlp());
    let violated = || tracker.sqp.violated_stages().map(|stage| nlp.number(stage));
    violated().min().unwrap_or(0) as f64 <= 2.0 + EARLY * stages as f64 && violated().all(|stage| stage + 2 < stages)
}
