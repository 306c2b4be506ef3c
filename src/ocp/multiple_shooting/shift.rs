//! Moves an NLP along with a receding horizon, in place.

use super::hessian_refresh::HessianRefresh;
use super::stage_function::Kind;
use super::stages::MultipleShooting;
use crate::expr::{LANES, Lane, Mask};
use crate::model::{Layout, Plan, Scenario};

/// Derivatives that are followed for a single step need no more than this relative accuracy.
const JACOBIAN_TOLERANCE: f64 = 1e-4;
/// A control stays this far inside its bounds, for the barrier's sake.
const ROOM: f64 = 1e-12;

/// For each of `times`, where it lies among them once `moved` is added: a place, and the share of the way to the next.
pub fn places(times: &[f64], moved: f64) -> impl Iterator<Item = (usize, f64)> {
    let (mut place, last) = (0, times.len().saturating_sub(2));
    times.iter().map(move |time| {
        while place < last && times[place + 1] <= time + moved {
            place += 1;
        }
        let length = times.get(place + 1).map_or(f64::INFINITY, |next| next - times[place]);
        (place, ((time + moved - times[place]) / length).max(0.0))
    })
}

impl MultipleShooting<'_> {
    pub fn loosen_jacobian(&mut self) {
        for loose in &mut self.accuracies[1..] {
            let factor = (JACOBIAN_TOLERANCE / loose.rtol).clamp(1.0, 100.0);
            loose.rtol *= factor;
            loose.atol.iter_mut().for_each(|atol| *atol *= factor);
        }
    }

    /// From now on, each round of differences takes the curvature of some intervals only.
    pub fn refresh_in_turns(&mut self) {
        let scenarios = self.runner.scenarios.len();
        let blocks =
            &self.assembly.blocks[scenarios.div_ceil(LANES)..][..(self.grid.intervals() * scenarios).div_ceil(LANES)];
        let refresh =
            || (HessianRefresh::new(&self.functions[Kind::Interval as usize], blocks, scenarios), blocks[0].clone());
        self.refresh = self.constant_hessians.is_empty().then(refresh);
        self.differences.may_guess_peaks = true;
    }

    /// The next round of differences takes the curvature of all intervals.
    pub fn refresh_hessian(&mut self) {
        self.is_stale = true;
    }

    /// The stage whose interval holds the middle of this one's, once the horizon has `moved`.
    pub fn later_stage(&self, stage: usize, moved: f64) -> usize {
        let (times, last) = (&self.grid.times, self.grid.intervals());
        if stage == 0 || stage > last {
            return stage;
        }
        let middle = (times[stage - 1] + times[stage]) / 2.0 + moved;
        times.partition_point(|&time| time <= middle).clamp(stage, last)
    }

    /// Moves each state's course earlier. Past its end, it carries on for one more interval.
    pub fn slide_states(&self, variables: &mut [f64], moved: f64, before: &mut [f64]) {
        let dims = &self.assembly.dims;
        before.copy_from_slice(variables);
        for ((place, share), stage) in places(&self.grid.times, moved).zip(&dims.stages[1..]) {
            let [from, to] = [1, 2].map(|offset| &before[dims.stages[place + offset].variable..][..dims.own_states]);
            for (variable, (from, to)) in variables[stage.variable..].iter_mut().zip(from.iter().zip(to)) {
                *variable = from + share.min(2.0) * (to - from);
            }
        }
    }

    /// Sets the plan's unknowns among the variables.
    pub fn read_plan(&self, numbers: &[f64], variables: &mut [f64]) {
        for unknown in &self.assembly.unknowns {
            let (lower, upper) = unknown.bounds;
            let value = unknown.planned.map_or(variables[unknown.copies[0]], |at| unknown.unit.variable(numbers[at]));
            unknown.copies.iter().for_each(|&at| variables[at] = value.max(lower + ROOM).min(upper - ROOM));
        }
        self.assembly.add_up(variables);
    }

    /// `numbers` are those of a plan, or of one of its branches.
    pub fn write_numbers(&self, variables: &[f64], numbers: &mut [f64]) {
        for (unknown, at) in self.assembly.unknowns.iter().filter_map(|unknown| Some((unknown, unknown.planned?))) {
            numbers[at] = unknown.unit.value(variables[unknown.copies[0]]);
        }
        let node_states = numbers.iter_mut().skip(self.compiled.model.layout.segment_states);
        node_states
            .zip(self.node_states())
            .for_each(|(node_state, (variable, unit))| *node_state = unit.value(variables[variable]));
    }

    /// Takes from a plan all that is no unknown. Returns whether the stages must be evaluated again for that; if not,
    /// `outputs` have been kept true.
    pub fn follow_givens(&mut self, plan: &Plan, outputs: &mut [f64]) -> bool {
        for given in &mut self.assembly.givens {
            let term = given.unit.variable(plan.numbers[given.planned]);
            outputs[given.output] += term - std::mem::replace(&mut given.term, term);
        }
        let mut has_changed = false;
        for given in &self.assembly.given_lanes {
            let origin = &mut self.assembly.blocks[given.block].arguments[given.argument].origin;
            if origin[given.lane] != plan.numbers[given.planned] {
                // The end moves with the start, which the caller knows of.
                has_changed |= given.planned != self.compiled.model.layout.ends;
                let block = &mut self.assembly.blocks[given.block];
                let lanes = Mask::only(given.lane) | !block.lanes;
                block.arguments[given.argument].origin.set(lanes, Lane::splat(plan.numbers[given.planned]));
            }
        }
        self.runner.lateness = plan.numbers[Layout::START] - self.runner.horizon.0;
        self.runner.load_plan(plan);
        has_changed
    }

    pub fn set_constants(&mut self, scenarios: &[Scenario]) {
        self.runner
            .scenarios
            .iter_mut()
            .zip(scenarios)
            .for_each(|(own, new)| own.constants.copy_from_slice(&new.constants));
    }

    pub fn shortest_interval(&self) -> f64 {
        self.grid.times.windows(2).map(|pair| pair[1] - pair[0]).fold(f64::INFINITY, f64::min)
    }
}
