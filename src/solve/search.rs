//! Runs MADS, checks its answer, and tightens and polishes that until the check agrees.

use super::scales::Scales;
use super::verify::{Checked, explain, unchecked};
use crate::error::{Error, Result};
use crate::halt::{Halt, Stop};
use crate::model::{Plan, TOLERANCE};
use crate::ocp::{
    Encoding, Objective, Scaling, ShootingContext, SingleShooting, Window, estimated_state_sizes, fill_node_states,
    find_tiny_scales, state_sizes, structure,
};
use crate::optim::{self, Evaluation, Evidence, Memory, Progress, Record, Restarts, Settings};
use crate::sim::{Accuracy, BatchSimulator, RangeEstimate};
use crate::timings::Phase;
use std::time::{Duration, Instant};

const MOST_POLISHES: usize = 3;
/// Each polish divides the tolerances by between these factors, and aims at this share of a constraint's tolerance.
const LEAST_TIGHTENING: f64 = 30.0;
const MOST_TIGHTENING: f64 = 1e4;
const SHARE_OF_TOLERANCE: f64 = 0.1;
/// A polish starts at its answer, so its frame is small.
const POLISHING_FRAME: f64 = 1e-3;
/// The search was misled if the check finds a cost that differs by more than this share.
const COST_ERROR: f64 = 1e-5;
/// From the second failed check on, the search aims twice a miss inside each limit. A larger miss has another cause.
const LARGEST_MISS: f64 = 1e-5;
/// After a halt, what must come before the first simulation may go on for this long, and the final check for this long.
const GRACE_FOR_SCALES: Duration = Duration::from_millis(200);
const GRACE_FOR_A_POLISH: Duration = Duration::from_millis(500);
const GRACE_FOR_THE_CHECK: Duration = Duration::from_millis(750);
/// The final check takes about this many times as long as the range estimate. A slow one has time kept for it.
const CHECK_IN_ESTIMATES: u32 = 40;
/// A search that was stopped for the check goes on if there is time left for this many more.
const CHECKS_WORTH_RESUMING: u32 = 2;

/// Checks a plan, given the scales and how much the tolerances have been tightened.
type Check = dyn Fn(&mut BatchSimulator, &Plan, &Scales, f64) -> Result<Checked>;

/// One search from a plan, with its polishing.
pub struct Search<'a> {
    pub window: Window,
    pub settings: Settings,
    pub memory: Memory,
    /// What earlier searches have spent of `settings.max_simulations`.
    pub record: Record,
    /// The scales from an earlier search of the same model. With none, they are found at the start.
    pub scales: Option<Scales>,
    /// Kept inside every inequality, in the units of its tolerance.
    pub margin: f64,
    pub halt: &'a Halt,
    pub check: &'a Check,
    pub observer: &'a mut dyn FnMut(&Progress),
}

pub struct Found {
    /// An error if nothing could be simulated.
    pub checked: Result<Checked>,
    pub stop: Stop,
    pub record: Record,
    pub seconds: f64,
    pub memory: Memory,
    pub scales: Scales,
    /// How much errors grow, if the search ended because that was too much for single shooting.
    pub growth: Option<f64>,
    pub evidence: Evidence,
}

/// What changes from one run of MADS to the next.
struct Round {
    number: usize,
    start: Vec<f64>,
    tightening: f64,
    margin: f64,
    halt: Halt,
    /// Whether it runs past `max_time`.
    is_overtime: bool,
    is_magnified: bool,
}

fn is_deep(estimates: &[RangeEstimate]) -> bool {
    estimates.iter().flat_map(|estimate| &estimate.extents).any(|extent| extent.depth < 1.0)
}

pub fn least_gain(scaling: &Scaling) -> f64 {
    Settings::default().least_gain * if scaling.cost_spread > 0.0 { scaling.cost_spread.min(1.0) } else { 1.0 }
}

fn is_worse(new: &Result<Checked>, old: &Checked) -> bool {
    new.as_ref().map_or(true, |new| {
        (old.feasible && !(new.feasible && new.cost <= old.cost))
            || new.estimates.is_empty() && !old.estimates.is_empty()
    })
}

fn largest_miss(checked: &Checked) -> f64 {
    let missed = checked.constraints.values().filter(|own| !own.satisfied && own.barrier.is_enforced());
    missed.fold(0.0, |most, constraint| most.max(constraint.residual))
}

/// Where errors grow, so does what the search's own simulation got wrong, and that shows how much tighter it must be.
fn tightening_for(checked: &Checked) -> f64 {
    (largest_miss(checked) / (SHARE_OF_TOLERANCE * TOLERANCE)).clamp(LEAST_TIGHTENING, MOST_TIGHTENING)
}

impl Search<'_> {
    pub fn run(mut self, batch: &mut BatchSimulator, mut plan: Plan) -> Found {
        let (model, mut began) = (&batch.compiled.model, Instant::now());
        batch.obey(self.halt.with_grace(GRACE_FOR_SCALES));
        fill_node_states(batch, &mut plan);
        let mut encoding = Encoding::new(model, &batch.scenarios[0], plan.clone(), self.window);
        let (start, halt) = (encoding.encode(&plan), self.halt.clone());
        let mut round = Round {
            number: 0,
            start,
            tightening: 1.0,
            margin: self.margin,
            halt,
            is_overtime: false,
            is_magnified: false,
        };
        let mut found = self.begin(batch, &mut encoding, &mut round);
        while round.number <= MOST_POLISHES {
            let best = self.descend(batch, &encoding, &round, &mut found);
            found.seconds += began.elapsed().as_secs_f64();
            let (point, best, evidence) = match best {
                Ok(best) => best,
                _ if found.growth.is_some() || round.number > 0 || found.checked.is_ok() => break,
                Err(error) => return Found { checked: Err(error), ..found },
            };
            let checking = Instant::now();
            let is_confirmed =
                self.check_round(batch, (&encoding.decode(&point), &best, evidence), &mut round, &mut found);
            if self.resumes(&mut round, &found, checking.elapsed()) {
                (round.start, began) = (point, Instant::now());
                continue;
            }
            if self.magnifies(batch, (&mut encoding, &point, best.is_feasible()), &round, &mut found) {
                (round.start, round.is_magnified, began) = (point, true, Instant::now());
                continue;
            }
            if !self.goes_on(&mut round, &found) || is_confirmed {
                break;
            }
            round.tightening *= found.checked.as_ref().map_or(LEAST_TIGHTENING, tightening_for);
            (round.number, round.start, began) = (round.number + 1, point, Instant::now());
            self.settings =
                Settings { is_warm: true, most_growth: f64::INFINITY, restarts: Restarts::NONE, ..self.settings };
            self.memory = found.memory.clone();
            self.memory.frame = Some(POLISHING_FRAME.max(self.settings.min_frame));
        }
        Found { stop: if round.is_overtime { Stop::MaxTime } else { found.stop }, ..found }
    }

    /// Finds the scales, unless they are known, and keeps time for the final check.
    fn begin(&mut self, batch: &mut BatchSimulator, encoding: &mut Encoding, round: &mut Round) -> Found {
        let scales = self.scales.take().unwrap_or_else(|| {
            let (scales, estimating) = Scales::find(batch, encoding, &round.start, self.halt);
            if encoding.model.external.is_none() {
                round.halt =
                    self.halt.leaving((estimating * CHECK_IN_ESTIMATES).saturating_sub(GRACE_FOR_THE_CHECK / 2));
            }
            scales
        });
        self.settings.is_start_wild = scales.is_start_wild;
        encoding.scales.clone_from(&scales.unknowns);
        batch.obey(self.halt.with_grace(GRACE_FOR_THE_CHECK));
        Found {
            checked: Err(Error::simulation("")),
            stop: Stop::Converged,
            record: std::mem::take(&mut self.record),
            seconds: 0.0,
            memory: Memory::default(),
            scales,
            growth: None,
            evidence: Evidence::default(),
        }
    }

    /// Gives the unknowns that have proved tiny a scale of their own. Returns whether the search is to be repeated for that.
    fn magnifies(
        &self,
        batch: &mut BatchSimulator,
        (encoding, end, is_feasible): (&mut Encoding, &[f64], bool),
        round: &Round,
        found: &mut Found,
    ) -> bool {
        let is_first = round.number == 0 && !round.is_magnified && found.stop == Stop::Converged;
        if !is_first || self.settings.is_real_time || self.settings.is_plain() {
            return false;
        }
        let _timed = Phase::Simulation.begin();
        let tiny = find_tiny_scales(batch, encoding, end, is_feasible);
        encoding.scales.extend_from_slice(&tiny);
        found.scales.unknowns.clone_from(&encoding.scales);
        !tiny.is_empty() && found.record.progress.simulations < self.settings.max_simulations
    }

    /// One run of MADS, added to `found`.
    fn descend(
        &mut self,
        batch: &mut BatchSimulator,
        encoding: &Encoding,
        round: &Round,
        found: &mut Found,
    ) -> Result<(Vec<f64>, Evaluation, Evidence)> {
        let (compiled, scenarios, Scales { estimates, scaling, .. }) = (batch.compiled, batch.scenarios, &found.scales);
        let (objective, origin) = (Objective { compiled, scaling, caution: round.margin }, scaling.cost_origin);
        let sizes = state_sizes(&compiled.model, estimates);
        let (space, estimated) =
            (encoding.space(&round.start, &sizes), estimated_state_sizes(&compiled.model, estimates));
        let context =
            ShootingContext { encoding, scenarios, objective, sizes: &estimated, prediction: None, event_times: &[] };
        let accuracy = Accuracy::for_search(&compiled.model, estimates, round.tightening);
        let structure = structure(objective, scenarios, encoding, &sizes, self.settings.sqp);
        let mut blackbox = SingleShooting::new(&mut *batch, context, accuracy, (&space, structure));
        let settings = Settings {
            max_simulations: self.settings.max_simulations - found.record.progress.simulations,
            target: self.settings.target.map(|target| target - origin),
            least_gain: least_gain(scaling),
            cost_spread: scaling.cost_spread,
            ..self.settings.clone()
        };
        let (memory, record) = (std::mem::take(&mut self.memory), &mut found.record);
        let observer = &mut |now: &Progress| (self.observer)(&record.total(now, origin));
        let report = optim::run(&mut blackbox, (&space, &round.start), &settings, memory, &round.halt, observer);
        let simulations = report.record.progress.simulations;
        record.append(report.record, origin);
        (found.stop, found.memory) = (report.stop, report.memory);
        found.growth = Some(report.growth).filter(|&growth| growth > settings.most_growth);
        let evidence =
            Evidence { relaxed_cost: report.evidence.relaxed_cost.map(|cost| cost + origin), ..report.evidence };
        let best = report.best.map(|(point, best)| (point, Evaluation { cost: best.cost + origin, ..best }, evidence));
        best.ok_or_else(|| match &blackbox.first_failure {
            Some((scenario, failure)) => Error::simulation(format!(
                "none of the {simulations} points tried could be simulated; at the first, {}",
                explain(blackbox.batch, *scenario, failure)
            )),
            None => Error::simulation("the search was stopped before any point had been simulated"),
        })
    }

    /// Checks a round's best plan, and keeps it unless an earlier one was better. Returns whether nothing is left to polish.
    fn check_round(
        &self,
        batch: &mut BatchSimulator,
        (plan, best, evidence): (&Plan, &Evaluation, Evidence),
        round: &mut Round,
        found: &mut Found,
    ) -> bool {
        let _timed = Phase::Check.begin();
        let mut checked = (self.check)(batch, plan, &found.scales, round.tightening);
        if let Some(stop) = batch.halt().reason().filter(|_| checked.is_err() && !best.rows.is_empty()) {
            let objective =
                Objective { compiled: batch.compiled, scaling: &found.scales.scaling, caution: round.margin };
            (checked, found.stop) = (Ok(unchecked(batch, plan, &best.rows, objective)), stop);
        }
        let is_confirmed = checked.as_ref().is_ok_and(|checked| self.confirms(checked, best, found, round.number == 0));
        if let Ok(checked) = &checked {
            found.scales.estimates.clone_from(&checked.estimates);
            found.scales.scaling.clone_from(&checked.scaling);
            round.margin += if round.number > 0 { 2.0 * largest_miss(checked).min(LARGEST_MISS) } else { 0.0 };
        }
        if !found.checked.as_ref().is_ok_and(|old| is_worse(&checked, old)) {
            let has_descended = found.evidence.has_descended || evidence.has_descended;
            let is_out_of_work = found.evidence.is_out_of_work || evidence.is_out_of_work;
            let relaxed_cost = found.evidence.relaxed_cost.or(evidence.relaxed_cost);
            // A polish makes no restarts, so it has nothing to add on that.
            let resolution = if round.number > 0 { found.evidence.resolution } else { evidence.resolution };
            (found.checked, found.evidence) =
                (checked, Evidence { has_descended, is_out_of_work, relaxed_cost, resolution, ..evidence });
        }
        is_confirmed
    }

    fn confirms(&self, checked: &Checked, best: &Evaluation, found: &Found, is_first: bool) -> bool {
        let (scaling, is_deeper) =
            (&found.scales.scaling, is_deep(&checked.estimates) && !is_deep(&found.scales.estimates));
        let misses_target =
            found.stop == Stop::Target && self.settings.target.is_some_and(|target| checked.cost > target);
        let allowed = COST_ERROR * (checked.cost - scaling.cost_origin).abs() + least_gain(scaling);
        let is_mistaken = is_first && !self.settings.is_real_time && (checked.cost - best.cost).abs() > allowed;
        !is_deeper && (!best.is_feasible() || (checked.feasible && !misses_target && !is_mistaken))
    }

    /// Whether the search goes on, because far more time was kept for the check than that took.
    fn resumes(&mut self, round: &mut Round, found: &Found, checking: Duration) -> bool {
        let has_time = found.stop == Stop::MaxTime
            && self.halt.time_left() > checking * CHECKS_WORTH_RESUMING
            && found.record.progress.simulations < self.settings.max_simulations;
        if has_time {
            round.halt = self.halt.leaving(checking.saturating_sub(GRACE_FOR_THE_CHECK / 2));
            self.settings.is_warm |= found.checked.as_ref().is_ok_and(|checked| checked.feasible);
        }
        has_time
    }

    /// Whether the budgets leave room for a polish.
    fn goes_on(&self, round: &mut Round, found: &Found) -> bool {
        // A plan that only just fails its check is a step or two from one that passes.
        let earns_overtime = found.stop == Stop::MaxTime
            && !round.is_overtime
            && !self.settings.is_real_time
            && found.checked.as_ref().is_ok_and(|checked| !checked.feasible && !checked.estimates.is_empty());
        if earns_overtime {
            (round.halt, round.is_overtime) = (self.halt.with_grace(GRACE_FOR_A_POLISH), true);
        }
        (earns_overtime || matches!(found.stop, Stop::Converged | Stop::Target))
            && found.record.progress.simulations < self.settings.max_simulations
    }
}
