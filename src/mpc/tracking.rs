//! A step on the stage-wise search: shift, difference, solve the chain's programme, and check, within the allowance.

use super::outcome::{Allowance, Outcome, Present, Standing};
use crate::mads::{Budgeted, Chain, Halt, Meter, Stop, Verdict};
use crate::model::{Plan, Scenario};
use crate::shooting::{Prediction, Start, Tracker};
use crate::sim::Compiled;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The model steps after which a step is left to the whole search: from the last optimum, and from afar.
const MOST_STEPS: (u64, u64) = (30, 150);
/// An estimate of how long something takes rises at once, and falls by this factor each time.
const FORGETTING: f64 = 0.9;
/// The share of the time left at which the programme is cut short, so that its step can still be tried.
const SHARE_FOR_THE_PROGRAMME: f64 = 0.6;
/// A violation that begins within this share of the horizon, and ends before it does, is put down to the start.
const EARLY: f64 = 0.1;
/// So many steps in a row must overrun before the budget is blamed, and not the machine.
const OVERRUNS: u32 = 3;

self_cell::self_cell!(
    struct Cell {
        owner: Arc<Compiled>,
        #[not_covariant]
        dependent: Tracker,
    }
);

struct Tally {
    spent: u64,
    most: u64,
    halt: Halt,
}

impl Meter for Tally {
    fn spend(&mut self, simulations: u64) -> Budgeted<()> {
        if simulations > 0 && self.spent + simulations >= self.most {
            return Err(Stop::MaxSimulations);
        }
        self.spent += simulations;
        Ok(())
    }

    fn add_work(&mut self, _: f64) {}

    fn halt(&self) -> &Halt {
        &self.halt
    }
}

/// What has been spent on the present step, and what its parts have lately taken, in seconds.
struct Ledger {
    tally: Tally,
    differences: f64,
    programme: f64,
    check: f64,
    overruns: u32,
}

fn timed<R>(estimate: &mut f64, work: impl FnOnce() -> R) -> R {
    let (began, result) = (Instant::now(), work());
    *estimate = began.elapsed().as_secs_f64().max(FORGETTING * *estimate);
    result
}

pub struct Tracking {
    cell: Cell,
    ledger: Ledger,
    /// Whether the slopes are those of the coming step.
    is_prepared: bool,
}

impl Tracking {
    /// `None` if the start cannot be evaluated. `halt` has no deadline.
    pub fn new(compiled: Arc<Compiled>, start: Start, (most, halt): (u64, Halt)) -> Option<Tracking> {
        let mut tally = Tally { spent: 0, most, halt };
        let cell =
            Cell::try_new(compiled, |compiled| Tracker::new(compiled, start, &mut tally).ok().flatten().ok_or(()))
                .ok()?;
        Some(Tracking {
            cell,
            ledger: Ledger { tally, differences: 0.0, programme: 0.0, check: 0.0, overruns: 0 },
            is_prepared: true,
        })
    }

    pub fn fits(&self, compiled: &Arc<Compiled>, window: crate::shooting::Window) -> bool {
        Arc::ptr_eq(self.cell.borrow_owner(), compiled) && self.cell.with_dependent(|_, tracker| tracker.fits(window))
    }

    /// The simulations since the last call.
    pub fn take_spent(&mut self) -> u64 {
        std::mem::take(&mut self.ledger.tally.spent)
    }

    /// Shifts to the time at which the next measurement is expected, and takes the slopes about the predicted state.
    pub fn prepare(&mut self, time: f64, applied: &[Option<f64>], most: u64) {
        let Ledger { tally, differences, .. } = &mut self.ledger;
        tally.most = most;
        let pose = |_: &_, tracker: &mut Tracker| tracker.pose(tally, (time, None, applied), true) == Ok(true);
        self.is_prepared = timed(differences, || self.cell.with_dependent_mut(pose));
    }

    /// Slopes that were taken with the old constants are kept only if these `are_close`.
    pub fn set_constants(&mut self, scenarios: &[Scenario], are_close: bool) {
        self.cell.with_dependent_mut(|_, tracker| tracker.set_constants(scenarios));
        self.is_prepared &= are_close;
    }

    /// Descends towards the optimum of the problem as it stands, so that the next step starts with its multipliers.
    pub fn settle(&mut self, allowance: &Allowance) {
        let ledger = &mut self.ledger;
        ledger.tally.most = allowance.simulations;
        self.cell.with_dependent_mut(|_, tracker| {
            tracker.pursuit.begin(0.0, false);
            if allowance.seconds_left() > 0.0 {
                ledger.descend(tracker, allowance);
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
    ) -> Option<Outcome> {
        let (ledger, is_prepared) = (&mut self.ledger, std::mem::take(&mut self.is_prepared));
        ledger.tally.most = allowance.simulations;
        self.cell.with_dependent_mut(|_, tracker| {
            let differences = !is_prepared || tracker.is_far(now.time - tracker.time());
            // Slopes that the budget cannot pay for are taken in the next step.
            if tracker.pose(&mut ledger.tally, (now.time, Some(now.state), now.applied), differences) == Ok(false) {
                return None;
            }
            tracker.pursuit.begin(now.least_cost, now.is_outside);
            let stop = ledger.descend(tracker, allowance)?;
            let (standing, cost) = ledger.conclude(tracker, (now, allowance, stop), plan, prediction)?;
            let needed = ledger.differences + ledger.programme;
            ledger.overruns = if allowance.seconds_left() < 0.0 { ledger.overruns + 1 } else { 0 };
            let shortage = (ledger.overruns >= OVERRUNS).then_some(("max_time", needed));
            Some(Outcome {
                standing,
                cost: Some((cost, tracker.cost_origin())),
                stop,
                simulations: std::mem::take(&mut ledger.tally.spent),
                shortage,
            })
        })
    }
}

impl Ledger {
    /// Takes at least one model step. `None` if the descent fails.
    fn descend(&mut self, tracker: &mut Tracker, allowance: &Allowance) -> Option<Stop> {
        let most = if tracker.pursuit.has_arrived() { MOST_STEPS.0 } else { MOST_STEPS.1 };
        for done in 0..allowance.iterations.unwrap_or(most) {
            let (left, is_fresh) = (allowance.seconds_left(), done == 0);
            if !is_fresh && left < self.differences + self.programme + self.check {
                return Some(Stop::MaxTime);
            }
            let grace = Duration::try_from_secs_f64(
                SHARE_FOR_THE_PROGRAMME * left.max(0.0) + if is_fresh { 0.0 } else { self.differences },
            );
            // A budget that is spent already is no reason to take half a step.
            let deadline = grace.ok().filter(|_| left > 0.0).and_then(|grace| Instant::now().checked_add(grace));
            self.tally.halt = self.tally.halt.until(deadline);
            let verdict = if is_fresh {
                timed(&mut self.programme, || tracker.step(&mut self.tally))
            } else {
                tracker.step(&mut self.tally)
            };
            match verdict {
                _ if self.tally.halt.reason() == Some(Stop::Interrupted) => return Some(Stop::Interrupted),
                Err(stop) => return Some(stop),
                Ok(Verdict::Stationary) => return Some(Stop::Converged),
                Ok(Verdict::Unfinished) => {}
                Ok(_) => return tracker.pursuit.is_strained().then_some(Stop::Converged),
            }
        }
        allowance.iterations.map(|_| Stop::MaxIterations)
    }

    /// Delivers the plan, checked if there is time, with its cost. `None` if the whole search may do better.
    fn conclude(
        &mut self,
        tracker: &mut Tracker,
        (now, allowance, stop): (&Present, &Allowance, Stop),
        plan: &mut Plan,
        prediction: &mut Prediction,
    ) -> Option<(Standing, f64)> {
        let (is_strained, is_final) =
            (tracker.pursuit.is_strained(), stop != Stop::Converged || allowance.iterations.is_some());
        if is_strained && !is_final && !now.is_outside && !is_early(tracker) {
            return None;
        }
        if (allowance.iterations.is_some() && !is_strained && !now.is_outside) || allowance.seconds_left() < self.check
        {
            self.check *= FORGETTING;
            tracker.deliver(plan, prediction);
            return Some((
                Standing::Unchecked { is_clear: !now.is_outside && tracker.pursuit.is_clear() },
                tracker.cost(),
            ));
        }
        let tally = &mut self.tally;
        timed(&mut self.check, || {
            for attempt in 0.. {
                let is_short = !is_strained && tracker.pursuit.close_gaps(tally, attempt).is_err();
                tracker.deliver(plan, prediction);
                if attempt == 0 {
                    tracker.put_on_bounds(plan);
                }
                tally.spent += 1;
                let cost = tracker.check(plan)?;
                let is_last = is_strained
                    || is_short
                    || now.is_outside
                    || tally.spent >= tally.most
                    || allowance.seconds_left() < 0.0;
                if tracker.broken(plan).next().is_none() {
                    return Some((Standing::Feasible, cost));
                } else if is_last || (attempt > 0 && is_final) {
                    return Some((Standing::Broken(tracker.broken(plan).collect::<Vec<_>>().join(", ")), cost));
                } else if attempt > 0 {
                    break;
                }
            }
            None
        })
    }
}

/// Whether the state is on its way out of its limits, and no plan can stop it in time.
fn is_early(tracker: &Tracker) -> bool {
    let links = tracker.pursuit.chain().links().links.len();
    let first = tracker.pursuit.broken_links().next().unwrap_or(0);
    first as f64 <= 2.0 + EARLY * links as f64 && tracker.pursuit.broken_links().all(|link| link + 2 < links)
}
