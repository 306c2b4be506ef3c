//! What each active constraint costs, in the user's units, from the multipliers of an SQP.

use super::check::Checked;
use super::explain::Scene;
use crate::expr::{Id, Tier};
use crate::model::{Constraint, Input, Model, Part, Plan, Written};
use crate::optim::Multiplier;
use crate::problem::InputKind;
use crate::sim::{BatchSimulator, Compiled, Grid, segment_start};
use crate::solution::ConstraintResult;
use indexmap::IndexMap;
use std::collections::HashMap;

/// The times at which the intervals of a whole simulation meet, with both ends. `None` if they are not all in the plan.
fn breakpoints(compiled: &Compiled, plan: &Plan, end: f64) -> Option<Vec<f64>> {
    let (model, mut times) = (&compiled.model, vec![plan.start(), end]);
    for grid in &compiled.grids {
        match grid {
            Grid::Inputs { inputs, last } => {
                times.extend(&plan.numbers[model.inputs[inputs[0]].times.clone()][1..=*last])
            }
            Grid::Segments => {
                times.extend((1..model.layout.segments).map(|own| segment_start(model, own, plan.start(), end)))
            }
            _ => return None,
        }
    }
    times.iter_mut().for_each(|time| *time = time.min(end));
    times.sort_by(f64::total_cmp);
    (times.len() == compiled.shape.intervals + 1).then_some(times)
}

/// A multiplier of one part of a constraint.
struct Share {
    scenario: usize,
    /// When it acts, for a path constraint, if that is known.
    during: Option<(f64, f64)>,
    value: f64,
}

/// By the reading of the part that each belongs to.
fn shares(batch: &BatchSimulator, checked: &Checked, multipliers: &[Multiplier]) -> HashMap<usize, Vec<Share>> {
    let (compiled, shape, start) = (batch.compiled, &batch.compiled.shape, checked.plan.start());
    let parts = compiled.model.constraints.iter().flat_map(|constraint| &constraint.parts);
    let watched: Vec<(usize, usize)> = parts.filter_map(|part| Some((part.watch?, part.row))).collect();
    let ends: Vec<f64> = checked.rollouts.iter().map(|rollout| rollout.results[Model::FINAL_TIME]).collect();
    let (mut found, mut times) = (HashMap::<usize, Vec<Share>>::new(), HashMap::new());
    for multiplier in multipliers {
        let (scenario, row) = (multiplier.scenario + multiplier.row / shape.width, multiplier.row % shape.width);
        let Some(&end) = ends.get(scenario) else { continue };
        let between = |(since, until): (f64, f64), share: f64| since + share * (until - since);
        let mut during = multiplier.within.map(|(from, to)| (between((start, end), from), between((start, end), to)));
        let mut reading = row;
        if row >= shape.readings {
            let interval = (row - shape.readings) / shape.interval(0).len().max(1);
            let is_its_watch = |&&(watch, _): &&(usize, usize)| shape.window_peaks(interval, watch).contains(&row);
            let Some(&(watch, own)) = watched.iter().find(is_its_watch).filter(|_| interval < shape.intervals) else {
                continue;
            };
            let window = (row - shape.window_peaks(interval, watch).start) as f64;
            let times = times.entry(scenario).or_insert_with(|| breakpoints(compiled, &checked.plan, end));
            let edge =
                |times: &[f64], edge: f64| between((times[interval], times[interval + 1]), edge / shape.windows as f64);
            (reading, during) = (own, times.as_deref().map(|times| (edge(times, window), edge(times, window + 1.0))));
        }
        found.entry(reading).or_default().push(Share { scenario, during, value: multiplier.value });
    }
    found
}

/// The rows among which a part is tightest, for a multiplier that acts during a time.
fn rows_during<'r>(rows: &'r [Vec<f64>], part: &Part, during: Option<(f64, f64)>) -> Option<&'r [Vec<f64>]> {
    if part.watch.is_none() {
        return rows.last().map(std::slice::from_ref);
    }
    let (since, until) = during?;
    let first = rows.partition_point(|row| row[0] < since).min(rows.len().checked_sub(1)?);
    Some(&rows[first..rows.partition_point(|row| row[0] <= until).max(first + 1)])
}

/// Whether a leaf is part of an input's value.
fn reads(model: &Model, input: &Input, leaf: Id) -> bool {
    leaf == input.level || model.plan_leaves.iter().any(|(own, at)| *own == leaf && input.values.contains(at))
}

/// What the minimised cost falls by, for each unit that is added to a part's greater side.
fn price_of_part(batch: &BatchSimulator, checked: &Checked, part: &Part, shares: &[Share]) -> Option<f64> {
    let (model, sides) = (&batch.compiled.model, [part.sides.lesser, part.sides.greater]);
    // A curve that rides a limit ties all along each window, and the differences of such a peak count it more than once.
    let is_curve = |id: Id| {
        model
            .inputs
            .iter()
            .any(|input| input.kind != InputKind::Hold && !input.nodes.is_empty() && reads(model, input, id))
    };
    let is_unknown = |watch: usize| model.forms.split_watches.contains(&watch) || model.graph.depends(&sides, is_curve);
    if part.watch.is_some_and(is_unknown) {
        return None;
    }
    let steady = sides.into_iter().rev().find(|&side| model.graph.tier(side) == Tier::Constant);
    let mut total = 0.0;
    for own in shares.chunk_by(|a, b| a.scenario == b.scenario) {
        let (index, scenario) = (own[0].scenario, &batch.scenarios[own[0].scenario]);
        if let Some(side) = steady {
            total += own.iter().map(|share| share.value).sum::<f64>()
                / model.constant_values(scenario, &[side])[0].abs().max(1.0);
            continue;
        }
        // The row is scaled by its smaller side, which changes with time.
        let (plan, recording) = (model.branch(&checked.plan, index), &checked.rollouts[index].recording);
        let scene = Scene { model, plan: &plan, scenario: (index, scenario), recording };
        let mut evaluate = scene.evaluator(&sides);
        for share in own {
            let found = rows_during(&recording.rows, part, share.during)?.iter().map(|row| evaluate(row));
            let tightest = found.max_by(|a, b| (a[0] - a[1]).total_cmp(&(b[0] - b[1])))?;
            total += share.value / tightest[0].abs().min(tightest[1].abs()).max(1.0);
        }
    }
    Some(total)
}

/// The factor on each part's price. An equality moves its right side, and along a path it is two inequalities.
fn factors(constraint: &Constraint, sign: f64) -> Option<Vec<f64>> {
    let is_mirrored = |a: &Part, b: &Part| (a.sides.lesser, a.sides.greater) == (b.sides.greater, b.sides.lesser);
    match &constraint.parts[..] {
        [only] if only.is_equality => Some(vec![-sign]),
        [first, second] if is_mirrored(first, second) => Some(vec![-sign, sign]),
        // Logic has no unit, and several equalities have no one right side.
        parts if parts.iter().any(|part| part.is_equality || part.sides.written == Written::Otherwise) => None,
        parts => Some(vec![1.0; parts.len()]),
    }
}

pub fn add_prices(
    batch: &BatchSimulator,
    checked: &Checked,
    multipliers: &[Multiplier],
    results: &mut IndexMap<String, ConstraintResult>,
) {
    let (model, shares) = (&batch.compiled.model, shares(batch, checked, multipliers));
    for constraint in model.constraints.iter().filter(|constraint| constraint.barrier.is_enforced()) {
        let Some(result) = results.get_mut(&constraint.name).filter(|result| result.active) else { continue };
        let of = |(part, factor): (&Part, f64)| {
            Some(factor * price_of_part(batch, checked, part, shares.get(&part.row).map_or(&[][..], Vec::as_slice))?)
        };
        let prices = factors(constraint, model.cost.sign).map(|factors| constraint.parts.iter().zip(factors).map(of));
        let total = prices.and_then(|prices| prices.sum::<Option<f64>>());
        result.price = total.filter(|price| price.is_finite() && model.cost.is_given).map(|price| price + 0.0);
    }
}
