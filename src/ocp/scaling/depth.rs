//! Finds the states that matter far below their usual size, as a population does that nearly dies out and recovers.
//!
//! Following every decay to its end would be slow, and mostly pointless. So a plan is simulated both ways, and the
//! states that sank are followed from then on only if that changed a result.

use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Model, Plan};
use crate::sim::BatchSimulator;
use crate::sim::{Accuracy, DEEPEST, Extent, Job, RangeEstimate};

/// A state has sunk when its absolute tolerance is this share of its size.
const SUNK: f64 = 1e-4;
/// How far to follow it. A state that starts at 0, or ends as rounding noise, cannot be followed all the way.
const DEPTHS: [f64; 3] = [DEEPEST, 1e-40, 1e-10];
/// The steps allowed for that: enough to decay to the deepest and return, and a multiple of the usual number.
const EXTRA_STEPS: f64 = 10_000.0;
const STEPS_FACTOR: f64 = 10.0;
/// A relative change in a result that is more than the integrator's usual error.
const MATERIAL: f64 = 2e-5;

fn differ(model: &Model, usual: &RangeEstimate, deep: &RangeEstimate) -> bool {
    let changed = |row: usize, size: f64| {
        let (a, b) = (usual.readings[row], deep.readings[row]);
        (a - b).abs() > MATERIAL * size.max(a.abs())
    };
    let parts = model.constraints.iter().flat_map(|constraint| &constraint.parts);
    (0..model.states.len()).any(|i| changed(Model::FINAL_STATE + i, deep.extents[i].largest()))
        || changed(Model::COST, deep.readings[Model::RUNNING_COST].abs())
        || (usual.span - deep.span).abs() > MATERIAL * deep.span
        || parts.into_iter().any(|part| changed(part.row, 0.01))
}

/// Notes in `estimates` how deep each state must be followed. Returns the states that cannot be followed far enough.
pub fn deepen(batch: &mut BatchSimulator, plan: &Plan, estimates: &mut [RangeEstimate]) -> Vec<usize> {
    let model = &batch.compiled.model;
    let usual = Accuracy::for_search(model, estimates, 1.0);
    let has_sunk = |&i: &usize| {
        let is_low = |estimate: &RangeEstimate| estimate.extents[i].valley * SUNK < usual.atol[i];
        usual.cap[i].is_infinite() && !model.contacts.may_hold(i) && estimates.iter().any(is_low)
    };
    let sunk: Vec<usize> = (0..model.states.len()).filter(has_sunk).collect();
    if sunk.is_empty() || model.settings.integrator.atol.is_some() {
        return Vec::new();
    }
    let job_list = batch.job_list(std::slice::from_ref(plan));
    let mut jobs = job_list.jobs();
    jobs.truncate(LANES);
    let samples = batch.sample(&jobs, &Halt::default());
    Job::attach(&mut jobs, &samples);
    let mut results = vec![0.0; jobs.len() * batch.compiled.shape.width];
    let before = batch.simulator().estimate_ranges(&jobs, &usual, &mut results);
    let steps = before.iter().map(|estimate| estimate.steps).fold(0.0, f64::max);
    for depth in DEPTHS {
        let mut deep = Accuracy { most_steps: EXTRA_STEPS + STEPS_FACTOR * steps, ..usual.clone() };
        sunk.iter().for_each(|&i| deep.atol[i] *= depth);
        let after = batch.simulator().estimate_ranges(&jobs, &deep, &mut results);
        if after.len() < jobs.len() {
            continue;
        }
        if before.len() == after.len() && !before.iter().zip(&after).any(|(usual, deep)| differ(model, usual, deep)) {
            return Vec::new();
        }
        for (estimate, found) in estimates.iter_mut().zip(&after) {
            estimate.clone_from(found);
        }
        // The tolerances follow the sizes, which have just been corrected.
        let corrected = Accuracy::for_search(model, estimates, 1.0);
        for estimate in estimates.iter_mut() {
            sunk.iter().for_each(|&i| estimate.extents[i].depth = (deep.atol[i] / corrected.atol[i]).min(1.0));
        }
        let is_lost = |i: usize, extent: &Extent| {
            extent.valley * SUNK < deep.atol[i] && extent.last.abs() * SUNK * SUNK > deep.atol[i]
        };
        return sunk.into_iter().filter(|&i| after.iter().any(|estimate| is_lost(i, &estimate.extents[i]))).collect();
    }
    Vec::new()
}
