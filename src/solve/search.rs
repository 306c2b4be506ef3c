//! Searches, checks the answer, and tightens and polishes it until the check agrees.

use super::verify::{Checked, explain, unchecked};
use crate::error::{Error, Result};
use crate::halt::{Halt, Stop};
use crate::model::{Plan, TOLERANCE};
use crate::ocp::{
    Encoding, Gauge, Judge, Screen, Setting, Transcription, Window, deepen, fill_joints, find_scales, preference,
    sample_plans, state_sizes, structure, survey, surveyed_sizes,
};
use crate::optim;
use crate::optim::{Evaluation, Iteration, Memory, Progress, Settings};
use crate::sim::Fleet;
use crate::sim::{Accuracy, Survey};
use std::ops::Range;
use std::time::{Duration, Instant};

const MOST_POLISHES: usize = 3;
/// Each polish divides the tolerances by at least this.
const LEAST_TIGHTENING: f64 = 30.0;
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
    pub(super) unknowns: Vec<(Range<usize>, f64)>,
}

impl Scales {
    /// About a point. Also returns how long the survey took.
    pub fn find(fleet: &mut Fleet, encoding: &mut Encoding, point: &[f64], halt: &Halt) -> (Scales, Duration) {
        encoding.scales = match &encoding.model.data {
            // A fit has found its variables already, so their values are their scales.
            Some(data) if data.is_plain && point.iter().all(|value| *value != 0.0) && encoding.joints.is_empty() => {
                point.iter().enumerate().map(|(axis, value)| (axis..axis + 1, value.abs())).collect()
            }
            _ => find_scales(fleet, encoding, point),
        };
        let (plans, began) = (sample_plans(encoding, point), Instant::now());
        let (mut surveys, surveying) = (survey(fleet, &plans, halt), began.elapsed());
        deepen(fleet, &plans[0], &mut surveys);
        let gauge = Gauge::new(encoding.model, &fleet.scenarios[0], &plans, &surveys);
        (Scales { surveys, gauge, unknowns: encoding.scales.clone() }, surveying)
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
    /// Whether the search ended while its slopes still promised a gain.
    pub has_stalled: bool,
}

fn is_deep(surveys: &[Survey]) -> bool {
    surveys.iter().flat_map(|survey| &survey.extents).any(|extent| extent.depth < 1.0)
}

fn least_gain(gauge: &Gauge) -> f64 {
    Settings::default().least_gain * if gauge.cost_spread > 0.0 { gauge.cost_spread.min(1.0) } else { 1.0 }
}

fn is_worse(new: &Result<Checked>, old: &Checked) -> bool {
    new.as_ref().map_or(true, |new| {
        (old.feasible && !(new.feasible && new.cost <= old.cost)) || new.surveys.is_empty() && !old.surveys.is_empty()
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
        let (gauge, is_deeper) = (&found.scales.gauge, is_deep(&checked.surveys) && !is_deep(&found.scales.surveys));
        let misses_target =
            found.stop == Stop::Target && self.settings.target.is_some_and(|target| checked.cost > target);
        let is_mistaken = is_first
            && !self.settings.is_real_time
            && (checked.cost - best.cost).abs() > 1e-5 * (checked.cost - gauge.cost_origin).abs() + least_gain(gauge);
        !is_deeper && (!best.is_feasible() || (checked.feasible && !misses_target && !is_mistaken))
    }

    pub fn run(mut self, fleet: &mut Fleet, mut plan: Plan) -> Found {
        let (model, mut began) = (&fleet.compiled.model, Instant::now());
        fleet.obey(self.halt.with_grace(GRACE_FOR_SCALES));
        fill_joints(fleet, &mut plan);
        let mut encoding = Encoding::new(model, &fleet.scenarios[0], plan.clone(), self.window);
        let (mut point, mut halt) = (encoding.encode(&plan), self.halt.clone());
        let scales = self.scales.take().unwrap_or_else(|| {
            let (scales, surveying) = Scales::find(fleet, &mut encoding, &point, self.halt);
            if model.external.is_none() {
                halt = halt.leaving((surveying * CHECK_IN_SURVEYS).saturating_sub(GRACE_FOR_THE_CHECK / 2));
            }
            scales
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
        let (mut tightening, mut caution, mut is_overtime) = (1.0, self.margin, false);
        for round in 0..=MOST_POLISHES {
            let best = self.descend(fleet, &encoding, &point, (tightening, caution, &halt), &mut found);
            found.seconds += began.elapsed().as_secs_f64();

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
            let is_confirmed = checked.as_ref().is_ok_and(|checked| self.confirms(checked, &best, &found, round == 0));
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
            if !found.checked.as_ref().is_ok_and(|old| is_worse(&checked, old)) {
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
        fleet: &mut Fleet,
        encoding: &Encoding,
        start: &[f64],
        (tightening, caution, halt): (f64, f64, &Halt),
        found: &mut Found,
    ) -> Result<(Vec<f64>, Evaluation)> {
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
            setting: Setting { encoding, scenarios, judge, sizes: &surveyed, prediction: None },
            accuracy: Accuracy::for_search(&compiled.model, surveys, tightening),
            structure: structure(judge, scenarios, encoding, &sizes, preference),
            screen: Screen::new(encoding, &space, scenarios, judge),
            fleet: &mut *fleet,
            compiled,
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
                explain(blackbox.fleet, *scenario, failure)
            )),
            None => Error::simulation("the search was stopped before any point had been simulated"),
        })
    }
}
