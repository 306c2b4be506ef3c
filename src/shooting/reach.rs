//! Finds the scale of each unknown whose bounds do not give it, by moving it by every power of ten.

use super::fleet::Ending;
use super::gauge::Gauge;
use super::{Encoding, Fleet, Judge};
use crate::mads::{Axis, Evaluation};
use crate::model::Plan;
use crate::sim::Accuracy;
use std::ops::Range;

/// The powers of ten, times the default scale, that are tried first, and then if those prove nothing.
const NEAR: i32 = 3;
const FAR: i32 = 15;
/// Within this many powers of ten, the default is good enough.
const GOOD_ENOUGH: i32 = 2;
/// A move that lowers the violation, or else the cost, by this share has found the scale.
const MATERIAL_GAIN: f64 = 0.1;
/// Failing that, the least move that changes either by this share has.
const MATERIAL_CHANGE: f64 = 0.5;
/// A wild move may make the model stiff or blow it up, and is not followed for long.
const PATIENCE: f64 = 1_000.0;
/// With more open unknowns than this, each keeps its default.
const MOST_PROBED: usize = 64;

fn evaluate(fleet: &mut Fleet, plans: &[Plan]) -> Vec<Option<Evaluation>> {
    let (compiled, scenarios, gauge) = (fleet.compiled, fleet.scenarios.len(), Gauge::default());
    let most_steps = PATIENCE + 10.0 * compiled.shape.intervals as f64;
    let accuracy = Accuracy { most_steps, ..Accuracy::for_survey(&compiled.model) };
    let (results, endings) = fleet.run(plans, &accuracy, &fleet.halt().clone());
    let judged = |((plan, rows), endings): ((&Plan, &[f64]), &[Ending])| {
        let is_whole = endings.iter().all(|ending| matches!(ending, Ending::Completed));
        is_whole.then(|| Judge { compiled, gauge: &gauge, caution: 0.0 }.evaluate(plan, rows.to_vec()))
    };
    plans.iter().zip(results.chunks_exact(fleet.width())).zip(endings.chunks_exact(scenarios)).map(judged).collect()
}

/// The power of ten that the moves point to, unless that may lie beyond them.
fn verdict(base: &Evaluation, moves: &[(i32, Evaluation)], widest: i32) -> Option<i32> {
    let gains = |moved: &Evaluation| match base.violation > 0.0 {
        true => moved.violation < (1.0 - MATERIAL_GAIN) * base.violation,
        false => moved.violation == 0.0 && moved.cost < base.cost - MATERIAL_GAIN * base.cost.abs(),
    };
    let changes = |moved: &Evaluation| {
        let pairs = [(moved.violation, base.violation), (moved.cost, base.cost)];
        pairs.iter().any(|(new, old)| *old != 0.0 && (new - old).abs() > MATERIAL_CHANGE * old.abs())
    };
    let by_rank = |a: &&(i32, Evaluation), b: &&(i32, Evaluation)| {
        a.1.violation.total_cmp(&b.1.violation).then(a.1.cost.total_cmp(&b.1.cost)).then(a.0.abs().cmp(&b.0.abs()))
    };
    let best = moves.iter().filter(|(_, moved)| gains(moved)).min_by(by_rank).map(|found| found.0);
    best.or(moves.iter().filter(|(_, moved)| changes(moved)).map(|found| found.0).min())
        .filter(|power| power.abs() < widest)
}

/// The stretches of a point that need another scale than their default, each with that scale.
pub fn find_scales(fleet: &mut Fleet, encoding: &Encoding, start: &[f64]) -> Vec<(Range<usize>, f64)> {
    let (model, axes) = (encoding.model, encoding.space(start, &vec![1.0; encoding.model.states.len()]).axes);
    let is_open = |axis: &Axis| axis.is_open() && !axis.is_integer;
    let variables = (0..model.variables.len()).map(|i| i..i + 1);
    let groups: Vec<Range<usize>> = variables
        .chain(encoding.values.iter().cloned())
        .filter(|group| axes[group.clone()].iter().any(is_open))
        .collect();
    if groups.is_empty() || groups.len() > MOST_PROBED || model.external.is_some() {
        return Vec::new();
    }
    let Some(base) = evaluate(fleet, &[encoding.decode(start)]).swap_remove(0) else { return Vec::new() };
    let scale_of = |group: Range<usize>| {
        let default =
            axes[group.clone()].iter().filter(|axis| is_open(axis)).map(|axis| axis.scale).fold(0.0, f64::max);
        let moved = |&(power, sign): &(i32, f64)| {
            let mut point = start.to_vec();
            for i in group.clone() {
                point[i] = axes[i].to_value(axes[i].to_scaled(start[i] + sign * default * 10f64.powi(power)));
            }
            encoding.decode(&point)
        };
        let power = [NEAR, FAR].into_iter().find_map(|widest| {
            let tried: Vec<(i32, f64)> = (-widest..=widest).flat_map(|power| [(power, 1.0), (power, -1.0)]).collect();
            let results = evaluate(fleet, &tried.iter().map(moved).collect::<Vec<Plan>>());
            let moves: Vec<_> =
                tried.iter().zip(results).filter_map(|(tried, result)| Some((tried.0, result?))).collect();
            verdict(&base, &moves, widest)
        });
        power.filter(|power| power.abs() > GOOD_ENOUGH).map(|power| (group.clone(), 4.0 * default * 10f64.powi(power)))
    };
    groups.into_iter().filter_map(scale_of).collect()
}
