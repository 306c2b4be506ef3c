//! Finds the scale of each unknown whose bounds do not give it, by moving it by every power of ten.

use crate::model::{Constraint, Domain, Layout, Model, Plan};
use crate::ocp::encoding::{Encoding, TINY};
use crate::optim::Axis;
use crate::sim::{Accuracy, NOISE_LEVEL};
use crate::sim::{BatchSimulator, Ending};
use std::ops::{Range, RangeInclusive};

/// The powers of ten, times the default scale, that are tried first, and then if those prove nothing.
const NEAR: i32 = 3;
const FAR: i32 = 15;
/// Within this many powers of ten, the default is good enough.
const GOOD_ENOUGH: i32 = 2;
/// The share of the cost that is a gain, and the share of it or of a violation that is a change.
const MATERIAL_GAIN: f64 = 0.1;
const MATERIAL_CHANGE: f64 = 0.5;
/// A wild move may make the model stiff or blow it up, and is not followed for long.
const PATIENCE: f64 = 1_000.0;
/// A cost that changes by less than this share when a variable is halved does not depend on it there.
const FLAT: f64 = 1e-4;
/// Any move at all changes a cost below this by half, which says nothing of scales.
const SOLVED: f64 = 1e-9;
/// With more open unknowns than this, each keeps its default.
const MOST_PROBED: usize = 64;

/// What a plan does, in whatever units the file has.
struct Response {
    cost: f64,
    /// The amount by which it breaks each enforced constraint, over all scenarios.
    violations: Vec<f64>,
}

fn evaluate(batch: &mut BatchSimulator, plans: &[Plan]) -> Vec<Option<Response>> {
    let (model, shape, scenarios) = (&batch.compiled.model, &batch.compiled.shape, batch.scenarios.len());
    let accuracy =
        Accuracy { most_steps: PATIENCE + 10.0 * shape.intervals as f64, ..Accuracy::for_range_estimate(model) };
    let (results, endings) = batch.run(plans, &accuracy, &batch.halt().clone());
    let response = |(rows, endings): (&[f64], &[Ending])| {
        let violation = |constraint: &Constraint| {
            let is_broken = |results: &&[f64]| {
                constraint.parts.iter().any(|part| part.violation(results[part.residual]) > NOISE_LEVEL)
            };
            rows.chunks_exact(shape.width).filter(is_broken).map(|results| results[constraint.amount]).sum()
        };
        endings.iter().all(|ending| matches!(ending, Ending::Completed)).then(|| Response {
            cost: model.total(rows.chunks_exact(shape.width).map(|results| results[Model::COST])),
            violations: model
                .constraints
                .iter()
                .filter(|constraint| constraint.barrier.is_enforced())
                .map(violation)
                .collect(),
        })
    };
    results.chunks_exact(batch.width()).zip(endings.chunks_exact(scenarios)).map(response).collect()
}

/// The power of ten that the moves point to, unless that may lie beyond them.
///
/// It is the move that it takes to reach the furthest broken constraint, or else the one that lowers the cost most,
/// or else the least that changes the cost much.
fn verdict(base: &Response, moves: &[(i32, Response)], widest: i32) -> Option<i32> {
    let least_to_change = |value: &dyn Fn(&Response) -> f64| {
        let changes = |moved: &Response| {
            value(base) != 0.0 && (value(moved) - value(base)).abs() > MATERIAL_CHANGE * value(base).abs()
        };
        moves.iter().filter(|(_, moved)| changes(moved)).map(|found| found.0).min()
    };
    let furthest = (0..base.violations.len()).filter_map(|i| least_to_change(&|response| response.violations[i])).max();
    let gains = |moved: &Response| {
        moved.cost < base.cost - MATERIAL_GAIN * base.cost.abs()
            && moved.violations.iter().zip(&base.violations).all(|(new, old)| new <= old)
    };
    let by_cost =
        |a: &&(i32, Response), b: &&(i32, Response)| a.1.cost.total_cmp(&b.1.cost).then(a.0.abs().cmp(&b.0.abs()));
    let cheapest = moves.iter().filter(|(_, moved)| gains(moved)).min_by(by_cost).map(|found| found.0);
    let is_out_of_sight = widest < FAR && base.violations.iter().any(|&amount| amount > 0.0);
    let by_the_cost = || cheapest.or(least_to_change(&|response| response.cost)).filter(|_| !is_out_of_sight);
    furthest.or_else(by_the_cost).filter(|power| power.abs() < widest)
}

/// Each variable, and each input's nodes.
fn groups(encoding: &Encoding) -> impl Iterator<Item = Range<usize>> {
    (0..encoding.model.variables.len()).map(|i| i..i + 1).chain(encoding.values.iter().cloned())
}

/// What comes of moving a group of unknowns up and down by each of these powers of ten times `size`.
fn probe(
    batch: &mut BatchSimulator,
    (encoding, axes, point): (&Encoding, &[Axis], &[f64]),
    (group, size): (&Range<usize>, f64),
    powers: RangeInclusive<i32>,
) -> Vec<(i32, Response)> {
    let moved = |&(power, sign): &(i32, f64)| {
        let mut moved = point.to_vec();
        group
            .clone()
            .for_each(|i| moved[i] = axes[i].to_value(axes[i].to_scaled(point[i] + sign * size * 10f64.powi(power))));
        encoding.decode(&moved)
    };
    let tried: Vec<(i32, f64)> = powers.flat_map(|power| [(power, 1.0), (power, -1.0)]).collect();
    let results = evaluate(batch, &tried.iter().map(moved).collect::<Vec<Plan>>());
    tried.iter().zip(results).filter_map(|(tried, result)| Some((tried.0, result?))).collect()
}

/// Moves each variable whose guess lies on a plateau to the power of ten that is best, if that is tiny and better than 0 too.
/// A rate of 1e-6 within bounds of 0 and 1 is found so, although from 1e-3 up every value gives the same result.
pub fn leave_plateaus(batch: &mut BatchSimulator, plan: &mut Plan) {
    let model = &batch.compiled.model;
    let holds_zero = |(_, domain): &(usize, &Domain)| {
        let range = domain.max - domain.min;
        !domain.is_discrete() && range.is_finite() && domain.min < TINY * range && -TINY * range < domain.max
    };
    let probed: Vec<_> =
        (Layout::VARIABLES..).zip(model.variables.iter().map(|own| &own.domain)).filter(holds_zero).collect();
    if probed.is_empty() || probed.len() > MOST_PROBED || model.external.is_some() || !model.end.is_static() {
        return;
    }
    let with = |plan: &Plan, (at, domain): (usize, &Domain), value: f64| {
        let mut moved = plan.clone();
        moved.numbers[at] = value.clamp(domain.min, domain.max);
        moved
    };
    let halved = probed.iter().map(|&own| with(plan, own, plan.numbers[own.0] / 2.0));
    let mut responses = evaluate(batch, &halved.chain([plan.clone()]).collect::<Vec<Plan>>());
    let Some(base) = responses.pop().flatten() else { return };
    let is_flat = |moved: &Response| (moved.cost - base.cost).abs() <= FLAT * base.cost.abs();
    for (own, _) in probed.into_iter().zip(responses).filter(|(_, moved)| moved.as_ref().is_some_and(is_flat)) {
        let sizes = (NEAR..=FAR).map(|power| (own.1.max - own.1.min) * 10f64.powi(-power));
        let mut plans: Vec<Plan> =
            sizes.flat_map(|size| [size, -size]).chain([0.0]).map(|value| with(plan, own, value)).collect();
        let mut results = evaluate(batch, &plans);
        let least = results.pop().flatten().map_or(base.cost, |at_zero| at_zero.cost.min(base.cost));
        let costs = results.iter().enumerate().filter_map(|(index, result)| Some((index, result.as_ref()?.cost)));
        let best =
            costs.min_by(|a, b| a.1.total_cmp(&b.1)).filter(|(_, cost)| *cost < least - MATERIAL_GAIN * least.abs());
        if let Some((index, _)) = best.filter(|_| plan.numbers[own.0] != 0.0) {
            *plan = plans.swap_remove(index);
        }
    }
}

/// At the end of a search: the unknowns that lie at next to nothing within their bounds, where the mesh is too coarse for
/// them, each with its true scale.
pub fn find_tiny_scales(
    batch: &mut BatchSimulator,
    encoding: &Encoding,
    end: &[f64],
    is_feasible: bool,
) -> Vec<(Range<usize>, f64)> {
    let (model, axes) = (encoding.model, encoding.space(end, &vec![1.0; encoding.model.states.len()]).axes);
    let is_tiny = |i: usize| {
        axes[i].is_free() && !axes[i].is_open() && !axes[i].is_integer && end[i].abs() < TINY * axes[i].scale
    };
    let groups: Vec<_> = groups(encoding).filter(|group| !group.is_empty() && group.clone().all(is_tiny)).collect();
    if groups.is_empty() || groups.len() > MOST_PROBED || model.external.is_some() {
        return Vec::new();
    }
    let is_open_to_gain =
        |base: &Response| base.cost.abs() > SOLVED || base.violations.iter().any(|amount| *amount > 0.0);
    let Some(mut base) = evaluate(batch, &[encoding.decode(end)]).swap_remove(0) else { return Vec::new() };
    // What a feasible plan breaks here, it breaks only by the error of this loose simulation.
    base.violations.iter_mut().filter(|_| is_feasible).for_each(|amount| *amount = 0.0);
    if !is_open_to_gain(&base) {
        return Vec::new();
    }
    let scale_of = |group: Range<usize>| {
        let range = axes[group.start].scale;
        let moves = probe(batch, (encoding, &axes, end), (&group, range), -FAR..=-NEAR - 1);
        let size = end[group.clone()].iter().fold(0.0f64, |most, value| most.max(value.abs()));
        verdict(&base, &moves, FAR).map(|power| (group, (4.0 * range * 10f64.powi(power)).max(size / 2.0)))
    };
    groups.into_iter().filter_map(scale_of).collect()
}

/// The stretches of a point that need another scale than their default, each with that scale.
pub fn find_scales(batch: &mut BatchSimulator, encoding: &Encoding, start: &[f64]) -> Vec<(Range<usize>, f64)> {
    let (model, axes) = (encoding.model, encoding.space(start, &vec![1.0; encoding.model.states.len()]).axes);
    let is_open = |axis: &Axis| axis.is_open() && !axis.is_integer;
    let groups: Vec<_> = groups(encoding).filter(|group| axes[group.clone()].iter().any(is_open)).collect();
    if groups.is_empty() || groups.len() > MOST_PROBED || model.external.is_some() {
        return Vec::new();
    }
    let Some(base) = evaluate(batch, &[encoding.decode(start)]).swap_remove(0) else { return Vec::new() };
    let scale_of = |group: Range<usize>| {
        let default =
            axes[group.clone()].iter().filter(|axis| is_open(axis)).map(|axis| axis.scale).fold(0.0, f64::max);
        let power = [NEAR, FAR].into_iter().find_map(|widest| {
            verdict(&base, &probe(batch, (encoding, &axes, start), (&group, default), -widest..=widest), widest)
        });
        power.filter(|power| power.abs() > GOOD_ENOUGH).map(|power| (group.clone(), 4.0 * default * 10f64.powi(power)))
    };
    groups.into_iter().filter_map(scale_of).collect()
}
