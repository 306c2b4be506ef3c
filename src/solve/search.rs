//! Searches, checks the answer, and tightens and polishes it until the check agrees.

use super::verify::{Checked, explain, unchecked};
use crate::error::{Error, Result};
use crate::halt::{Halt, Stop};
use crate::model::{Plan, TOLERANCE};
use crate::ocp::{
    Encoding, Objective, Scaling, Screen, ShootingContext, SingleShooting, Window, deepen, estimate_ranges,
    estimated_state_sizes, fill_node_states, find_scales, preference, sample_plans, state_sizes, structure,
};
use crate::optim;
use crate::optim::{Evaluation, Iteration, Memory, Progress, Settings};
use crate::sim::BatchSimulator;
use crate::sim::{Accuracy, RangeEstimate};
use std::ops::Range;
use std::time::{Duration, Instant};

const MOST_POLISHES: usize = 3;
/// Each polish divides the tolerances by at least this.
const LEAST_TIGHTENING: f64 = 30.0;
/// After a halt, what must come before the first simulation may go on for this long, and the final check for this long.
const GRACE_FOR_SCALES: Duration = Duration::from_millis(200);
const GRACE_FOR_A_POLISH: Duration = Duration::from_millis(500);
const GRACE_FOR_THE_CHECK: Duration = Duration::from_millis(750);
/// The final check takes about this many times as long as the range estimate. A slow one has time kept for it.
const CHECK_IN_ESTIMATES: u32 = 40;

/// What is known of a model's scales.
#[derive(Clone, Debug)]
pub struct Scales {
    pub estimates: Vec<RangeEstimate>,
    pub scaling: Scaling,
    pub(super) unknowns: Vec<(Range<usize>, f64)>,
}

impl Scales {
    /// About a point. Also returns how long the range estimate took.
    pub fn find(batch: &mut BatchSimulator, encoding: &mut Encoding, point: &[f64], halt: &Halt) -> (Scales, Duration) {
        encoding.scales = match &encoding.model.estimation.data {
            // A fit has found its variables already, so their values are their scales.
            Some(data)
                if data.is_plain && point.iter().all(|value| *value != 0.0) && encoding.node_states.is_empty() =>
            {
                point.iter().enumerate().map(|(axis, value)| (axis..axis + 1, value.abs())).collect()
            }
            _ => find_scales(batch, encoding, point),
        };
        let (plans, began) = (sample_plans(encoding, point), Instant::now());
        let (mut estimates, estimating) = (estimate_ranges(batch, &plans, halt), began.elapsed());
        deepen(batch, &plans[0], &mut estimates);
        let scaling = Scaling::new(encoding.model, &batch.scenarios[0], &plans, &estimates);
        (Scales { estimates, scaling, unknowns: encoding.scales.clone() }, estimating)
    }
}

/// Checks a plan, given the scales and how much the tolerances have been tightened.
type Check = dyn Fn(&mut BatchSimulator, &Plan, &Scales, f64) -> Result<Checked>;

/// One search from a plan, with its polishing.
pub struct Search<'a> {
    pub window: Window,
    pub settings: Settings,
    pub memory: Memory,
    /// The scales from an earlier search of the same model. With none, the start is surveyed.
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
    pub progress: Progress,
    pub iterations: u64,
    pub history: Vec<Iteration>,
    pub seconds: f64,
    pub memory: Memory,
    pub scales: Scales,
    /// How much errors grow, if the search ended because that was too much for single shooting.
    pub growth: Option<f64>,
    /// Whether the search ended while its derivatives still promised a gain.
    pub has_stalled: bool,
}

fn is_deep(estimates: &[RangeEstimate]) -> bool {
    estimates.iter().flat_map(|estimate| &estimate.extents).any(|extent| extent.depth < 1.0)
}

fn least_gain(scaling: &Scaling) -> f64 {
    Settings::default().least_gain * if scaling.cost_spread > 0.0 { scaling.cost_spread.min(1.0) } else { 1.0 }
}

fn is_worse(new: &Result<Checked>, old: &Checked) -> bool {
    new.as_ref().map_or(true, |new| {
        (old.feasible && !(new.feasible && new.cost <= old.cost))
            || new.estimates.is_empty() && !old.estimates.is_empty()
    })
}

/// Where errors grow, so does what the search's own simulation got wrong, and that shows how much tighter it must be.
fn tightening_for(checked: &Checked) -> f64 {
    let missed =
        checked.constraints.values().filter(|constraint| !constraint.satisfied && constraint.barrier.is_enforced());
    missed.fold(LEAST_TIGHTENING, |most, constraint| most.max(constraint.residual / (0.1 * TOLERANCE))).min(1e4)
}

impl Search<'_> {
    /// Whether the check leaves nothing of the search's `best` to polish.
    fn confirms(&self, checked: &Checked, best: &Evaluation, found: &Found, is_first: bool) -> bool {
        let (scaling, is_deeper) =
            (&found.scales.scaling, is_deep(&checked.estimates) && !is_deep(&found.scales.estimates));
        let misses_target =
            found.stop == Stop::Target && self.settings.target.is_some_and(|target| checked.cost > target);
        let is_mistaken = is_first
            && !self.settings.is_real_time
            && (checked.cost - best.cost).abs()
                > 1e-5 * (checked.cost - scaling.cost_origin).abs() + least_gain(scaling);
        !is_deeper && (!best.is_feasible() || (checked.feasible && !misses_target && !is_mistaken))
    }

    pub fn run(mut self, batch: &mut BatchSimulator, mut plan: Plan) -> Found {
        let (model, mut began) = (&batch.compiled.model, Instant::now());
        batch.obey(self.halt.with_grace(GRACE_FOR_SCALES));
        fill_node_states(batch, &mut plan);
        let mut encoding = Encoding::new(model, &batch.scenarios[0], plan.clone(), self.window);
        let (mut point, mut halt) = (encoding.encode(&plan), self.halt.clone());
        let scales = self.scales.take().unwrap_or_else(|| {
            let (scales, estimating) = Scales::find(batch, &mut encoding, &point, self.halt);
            if model.external.is_none() {
                halt = halt.leaving((estimating * CHECK_IN_ESTIMATES).saturating_sub(GRACE_FOR_THE_CHECK / 2));
            }
            scales
        });
        encoding.scales.clone_from(&scales.unknowns);
        batch.obey(self.halt.with_grace(GRACE_FOR_THE_CHECK));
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
        let (mut tightening, mut caution, mut is_overtime) = (1.0, self.margin, false);
        for round in 0..=MOST_POLISHES {
            let best = self.descend(batch, &encoding, &point, (tightening, caution, &halt), &mut found);
            found.seconds += began.elapsed().as_secs_f64();

            let (best_point, best) = match best {
                Ok(best) => best,
                _ if found.growth.is_some() => break,
                Err(_) if round > 0 => break,
                Err(error) => return Found { checked: Err(error), ..found },
            };
            let plan = encoding.decode(&best_point);
            let mut checked = (self.check)(batch, &plan, &found.scales, tightening);
            if let Some(stop) = batch.halt().reason().filter(|_| checked.is_err() && !best.rows.is_empty()) {
                let objective = Objective { compiled: batch.compiled, scaling: &found.scales.scaling, caution };
                (checked, found.stop) = (Ok(unchecked(batch, &plan, &best.rows, objective)), stop);
            }
            let is_confirmed = checked.as_ref().is_ok_and(|checked| self.confirms(checked, &best, &found, round == 0));
            if let Ok(checked) = &checked {
                found.scales.estimates.clone_from(&checked.estimates);
                found.scales.scaling.clone_from(&checked.scaling);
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
            if !found.checked.as_ref().is_ok_and(|old| is_worse(&checked, old)) {
                found.checked = checked;
            }
            // A plan that only just fails its check is a step or two from one that passes.
            let earns_overtime = found.stop == Stop::MaxTime
                && !is_overtime
                && !self.settings.is_real_time
                && found.checked.as_ref().is_ok_and(|checked| !checked.feasible && !checked.estimates.is_empty());
            if earns_overtime {
                (halt, is_overtime) = (self.halt.with_grace(GRACE_FOR_A_POLISH), true);
            }
            if is_confirmed
                || !(earns_overtime || matches!(found.stop, Stop::Converged | Stop::Target))
                || found.progress.simulations >= self.settings.max_simulations
            {
                break;
            }
            let factor = found.checked.as_ref().map_or(LEAST_TIGHTENING, tightening_for);
            (point, tightening, began) = (best_point, tightening * factor, Instant::now());
            (self.settings.is_warm, self.settings.most_growth) = (true, f64::INFINITY);
            (self.settings.restarts, self.memory) = (Some(0), found.memory.clone());
            self.memory.frame = Some(1e-3f64.max(self.settings.min_frame));
        }
        Found { stop: if is_overtime { Stop::MaxTime } else { found.stop }, ..found }
    }

    /// One run of MADS, added to `found`.
    fn descend(
        &mut self,
        batch: &mut BatchSimulator,
        encoding: &Encoding,
        start: &[f64],
        (tightening, caution, halt): (f64, f64, &Halt),
        found: &mut Found,
    ) -> Result<(Vec<f64>, Evaluation)> {
        let (compiled, scenarios, before) = (batch.compiled, batch.scenarios, found.progress);
        let Scales { estimates, scaling, .. } = &found.scales;
        let (objective, sizes, origin) =
            (Objective { compiled, scaling, caution }, state_sizes(&compiled.model, estimates), scaling.cost_origin);
        let space = encoding.space(start, &sizes);
        let (estimated_sizes, preference) = (
            estimated_state_sizes(&compiled.model, estimates),
            preference(compiled, encoding.node_states.start, self.settings.is_real_time),
        );
        let mut blackbox = SingleShooting {
            setting: ShootingContext { encoding, scenarios, objective, sizes: &estimated_sizes, prediction: None },
            accuracy: Accuracy::for_search(&compiled.model, estimates, tightening),
            structure: structure(objective, scenarios, encoding, &sizes, preference),
            screen: Screen::new(encoding, &space, scenarios, objective),
            batch: &mut *batch,
            compiled,
            first_failure: None,
        };
        let settings = Settings {
            max_simulations: self.settings.max_simulations - before.simulations,
            target: self.settings.target.map(|target| target - origin),
            least_gain: least_gain(scaling),
            ..self.settings.clone()
        };
        let total = |now: &Progress| Progress {
            simulations: before.simulations + now.simulations,
            failed: before.failed + now.failed,
            steps: before.steps + now.steps,
            best: now.best.map(|(cost, is_feasible)| (cost + origin, is_feasible)),
        };
        let memory = std::mem::take(&mut self.memory);
        let report = optim::run(&mut blackbox, (&space, start), &settings, memory, halt, &mut |now| {
            (self.observer)(&total(now))
        });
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
        let best = report.best.map(|(point, best)| (point, Evaluation { cost: best.cost + origin, ..best }));
        best.ok_or_else(|| match &blackbox.first_failure {
            Some((scenario, failure)) => Error::simulation(format!(
                "none of the {} points tried could be simulated; at the first, {}",
                report.progress.simulations,
                explain(blackbox.batch, *scenario, failure)
            )),
            None => Error::simulation("the search was stopped before any point had been simulated"),
        })
    }
}
