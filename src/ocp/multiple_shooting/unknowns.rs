//! The unknowns that an NLP takes from a plan: those of the search, and the times that only the stages have.

use super::assembler::{LEAST_DURATION, Unit, Unknown};
use super::context::ShootingContext;
use super::grid::{ShootingGrid, free_input, has_tails};
use crate::model::{Model, Plan};
use crate::ocp::encoding::Encoding;
use crate::optim::Space;

/// An end event comes within this share of the longest horizon, so that a whole simulation is sure to find it.
const LATEST_EVENT: f64 = 1.0 - 1e-5;

#[derive(Default)]
pub struct PlanUnknowns {
    pub all: Vec<Unknown>,
    /// The axis of each of the first of them.
    pub axes: Vec<usize>,
    /// Which stands at each position of the plan.
    pub planned: Vec<Option<usize>>,
    /// With a final time for each scenario, the unknown for each one's tail. The earliest has none.
    pub tails: Vec<Option<usize>>,
}

impl PlanUnknowns {
    /// Unless it `is_preliminary`, the scenario that ends first in `plan` goes on doing so.
    pub fn new(
        context: ShootingContext,
        (space, axes): (&Space, &[usize]),
        (plan, grid): (&Plan, &ShootingGrid),
        is_preliminary: bool,
    ) -> PlanUnknowns {
        let (model, last) = (context.encoding.model, grid.intervals() + 1);
        let mut unknowns = PlanUnknowns::of_axes(context.encoding, (space, axes), plan, grid);
        for (at, &time) in model.layout.final_times().zip(context.event_times) {
            let unit = Unit { origin: plan.start(), scale: plan.numbers[at] - plan.start() };
            unknowns.planned[at] = Some(unknowns.add(unit, (0.0, LATEST_EVENT), time, (0, last)));
        }
        if has_tails(model) {
            unknowns.add_tails(model, plan, last, is_preliminary);
        }
        unknowns
    }

    fn add(&mut self, unit: Unit, bounds: (f64, f64), value: f64, life: (usize, usize)) -> usize {
        let value = unit.variable(value);
        self.all.push(Unknown { unit, bounds, value, life, planned: None, copies: Vec::new(), floors: Vec::new() });
        self.all.len() - 1
    }

    fn of_axes(
        encoding: &Encoding,
        (space, axes): (&Space, &[usize]),
        plan: &Plan,
        grid: &ShootingGrid,
    ) -> PlanUnknowns {
        let model = encoding.model;
        let readings: Vec<_> = model.final_rows().map(|row| model.outputs.readings[row].1).collect();
        let read = model.graph.reachable(&readings, |_| true);
        let outlives = |level| read.binary_search(&level).is_ok() || !model.implicit.unknowns.is_empty();
        let lives = grid.lives(model, plan, outlives);
        let mut unknowns = PlanUnknowns { planned: vec![None; lives.len()], ..PlanUnknowns::default() };
        for &index in axes {
            let Some((at, life)) = encoding.plan_position(index).and_then(|at| Some((at, lives[at]?))) else {
                continue;
            };
            let axis = space.axes[index];
            let value_at = |z: f64| encoding.value_of(index, axis.to_value(z));
            // Levels that are unevenly spaced are relaxed over their whole range.
            let (low, high) = (axis.clamp(0.0), axis.clamp(axis.clamp(0.0) + 1.0));
            let (low, high) = if high > low { (low, high) } else { (axis.clamp(high - 1.0), high) };
            let unit = Unit { origin: value_at(low), scale: (value_at(high) - value_at(low)) / (high - low) };
            let own = unknowns.add(unit, (axis.lower - low, axis.upper - low), plan.numbers[at], life);
            (unknowns.all[own].planned, unknowns.planned[at]) = (Some(at), Some(own));
            unknowns.axes.push(index);
        }
        unknowns
    }

    /// The first scenario's final time becomes the end of the grid.
    fn add_tails(&mut self, model: &Model, plan: &Plan, last: usize, is_preliminary: bool) {
        let (ends, earliest) = (&plan.numbers[model.layout.ends..][..model.final_times()], model.earliest_end(plan));
        self.tails = vec![None; ends.len()];
        let Some(grid_end) = self.planned[model.layout.ends].map(|own| &mut self.all[own]) else { return };
        grid_end.value = grid_end.unit.variable(earliest);
        let unit = Unit { origin: plan.start(), scale: grid_end.unit.scale };
        let first = ends.iter().position(|&end| end == earliest).filter(|_| !is_preliminary);
        for (scenario, end) in ends.iter().enumerate().filter(|&(scenario, _)| Some(scenario) != first) {
            let tail =
                self.add(unit, (LEAST_DURATION, f64::INFINITY), plan.start() + (end - earliest), (last - 1, last));
            self.tails[scenario] = Some(tail);
        }
    }
}

/// With free switching: lays that input on an even grid, so that no interval is empty, and returns the true shares.
pub fn take_durations(encoding: &Encoding, plan: &mut Plan) -> Vec<f64> {
    let Some(input) = free_input(encoding.model).map(|index| &encoding.model.inputs[index]) else { return Vec::new() };
    let ((start, end), starts) = (encoding.span(input, plan), &plan.numbers[input.times.clone()][..input.intervals()]);
    let ends = starts[1..].iter().chain([&end]);
    let durations = starts.iter().zip(ends).map(|(since, until)| (until - since) / (end - start)).collect();
    encoding.lay_grid(input, plan);
    durations
}
