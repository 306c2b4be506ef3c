//! Tells the search what a simulation's results mean: which are costs, constraints and pieces of kinks.

use crate::expr::{Id, LANES};
use crate::model::{Kink, Model, Piece, RiskMeasure, Scenario, StateKind, TOLERANCE};
use crate::ocp::encoding::Encoding;
use crate::ocp::objective::Objective;
use crate::optim;
use crate::optim::{Composite, Condition, Sparsity, SqpPlan, Structure};
use crate::problem::{Barrier, InputKind};
use crate::sim::{Compiled, Grid, segment_start};

/// One scenario's stretch of the results.
struct Rows<'a> {
    compiled: &'a Compiled,
    scenario: &'a Scenario,
    first: usize,
}

impl Rows<'_> {
    fn windows(&self, watch: usize) -> Vec<usize> {
        let shape = &self.compiled.shape;
        (0..shape.intervals)
            .flat_map(|interval| shape.window_peaks(interval, watch))
            .map(|row| self.first + row)
            .collect()
    }

    /// A kink with a negative weight is a ridge and not a valley, so no minimum lies on it.
    fn kinks(&self, kinks: &[Kink]) -> Vec<optim::Kink> {
        let weights = self
            .compiled
            .model
            .constant_values(self.scenario, &kinks.iter().map(|kink| kink.weight).collect::<Vec<Id>>());
        let rows = |piece: &Piece| match *piece {
            Piece::Reading(row) => vec![self.first + row],
            Piece::Windows(watch) => self.windows(watch),
        };
        let valleys = kinks.iter().zip(weights).filter(|(_, weight)| *weight > 0.0);
        valleys
            .map(|(kink, weight)| optim::Kink { weight, rows: kink.pieces.iter().flat_map(rows).collect() })
            .collect()
    }

    fn cost(&self) -> Composite {
        let (model, shape) = (&self.compiled.model, &self.compiled.shape);
        let rows =
            [Model::COST].into_iter().chain((0..model.layout.segments - 1).map(|segment| shape.segment_cost(segment)));
        let weights = model.constant_values(
            self.scenario,
            &model.cost.running_kinks.iter().map(|kink| kink.weight).collect::<Vec<Id>>(),
        );
        let mut kinks = Vec::new();
        for interval in 0..shape.intervals {
            let mut pieces = shape.kink_pieces(interval).map(|row| self.first + row);
            for (kink, &weight) in model.cost.running_kinks.iter().zip(&weights) {
                let rows = pieces.by_ref().take(kink.pieces.len()).collect();
                kinks.extend((weight > 0.0).then_some(optim::Kink { weight, rows }));
            }
        }
        kinks.extend(self.kinks(&model.cost.terminal_kinks));
        Composite { total: rows.map(|row| (self.first + row, 1.0)).collect(), kinks }
    }

    fn conditions(&self, objective: Objective, state_sizes: &[f64], conditions: &mut Vec<Condition>) {
        let (model, shape) = (&self.compiled.model, &self.compiled.shape);
        for constraint in model.constraints.iter().filter(|constraint| constraint.barrier.is_enforced()) {
            let aim = objective.aim(constraint.tolerance);
            for part in &constraint.parts {
                let gain = objective.scaling.gain(part);
                let side = |sign: f64| Composite {
                    total: vec![(self.first + part.row, sign * gain)],
                    kinks: self
                        .kinks(&part.kinks)
                        .into_iter()
                        .map(|kink| optim::Kink { weight: gain * kink.weight, ..kink })
                        .collect(),
                };
                match part.watch {
                    Some(watch) => {
                        let kinks = vec![optim::Kink { weight: gain, rows: self.windows(watch) }];
                        conditions.push(Condition::AtMost(Composite { total: Vec::new(), kinks }, aim));
                    }
                    None if !part.is_equality => conditions.push(Condition::AtMost(side(1.0), aim)),
                    None if aim > TOLERANCE => {
                        conditions.extend([1.0, -1.0].map(|sign| Condition::AtMost(side(sign), aim)))
                    }
                    None => conditions.push(Condition::Zero(self.first + part.row, gain)),
                }
            }
        }
        for segment in 0..model.layout.segments - 1 {
            conditions.extend(
                shape
                    .defects(segment)
                    .zip(state_sizes)
                    .map(|(row, size)| Condition::Zero(self.first + row, 1.0 / size)),
            );
        }
    }
}

fn blended(costs: &[Composite], shares: &[f64]) -> Composite {
    let mut all = Composite::default();
    for (cost, &share) in costs.iter().zip(shares).filter(|own| *own.1 > 0.0) {
        all.total.extend(cost.total.iter().map(|&(row, _)| (row, share)));
        all.kinks
            .extend(cost.kinks.iter().map(|kink| optim::Kink { weight: share * kink.weight, rows: kink.rows.clone() }));
    }
    all
}

pub fn structure(
    objective: Objective,
    scenarios: &[Scenario],
    encoding: &Encoding,
    state_sizes: &[f64],
    sqp: SqpPlan,
) -> Structure {
    let (compiled, model) = (objective.compiled, &objective.compiled.model);
    let (mut costs, mut conditions) = (Vec::new(), Vec::new());
    for (index, scenario) in scenarios.iter().enumerate() {
        let rows = Rows { compiled, scenario, first: index * compiled.shape.width };
        costs.push(rows.cost());
        rows.conditions(objective, state_sizes, &mut conditions);
    }
    if !model.cost.is_given {
        costs.clear();
    } else if let RiskMeasure::Shares(shares) = &model.cost.risk {
        costs = costs.chunks(shares.len()).map(|group| blended(group, shares)).collect();
    }
    let is_expensive = model.external.is_some();
    let sparsity = sqp.has_dense().then(|| sparsity(compiled, encoding)).flatten();
    Structure {
        costs,
        tail: if let RiskMeasure::Tail(shares) = &model.cost.risk { shares.clone() } else { Vec::new() },
        conditions,
        sequences: encoding
            .values
            .iter()
            .cloned()
            .chain(encoding.own_stretches().map(|own| own.1))
            .filter(|values| !values.is_empty())
            .collect(),
        on_ranges: model
            .hybrid
            .on_off
            .iter()
            .map(|own| (encoding.values[own.input].clone(), own.counts_as_on))
            .collect(),
        dependent: encoding.node_states.clone(),
        violation_row: (sparsity.is_none() && !is_expensive).then_some(scenarios.len() * compiled.shape.width),
        rounding: objective.scaling.rounding,
        sparsity,
        may_jump: model.may_jump(),
        is_smooth: model.is_smooth(),
        batch: if is_expensive { 1 } else { (LANES / scenarios.len()).max(1) },
        is_expensive,
    }
}

/// With multiple shooting on a fixed grid, most unknowns affect one segment only, and can be differenced together.
fn sparsity(compiled: &Compiled, encoding: &Encoding) -> Option<Sparsity> {
    let (model, shape, plan) = (&compiled.model, &compiled.shape, &encoding.template);
    let segments = model.layout.segments;
    let couples_segments = !model.outputs.captures.is_empty()
        || !model.delays.inputs.is_empty()
        || model.states.iter().any(|state| state.kind == StateKind::Integral)
        || model.outputs.watches.iter().any(|watch| !watch.is_residual)
        || model.constraints.iter().any(|constraint| constraint.barrier == Barrier::Penalty)
        || model.plan_leaves.len() > 1 + model.variables.len()
        || model.has_free_switching();
    if segments == 1 || !model.end.is_static() || couples_segments {
        return None;
    }
    let end = model.earliest_end(plan);
    let starts: Vec<f64> = (1..segments).map(|segment| segment_start(model, segment, plan.start(), end)).collect();
    // An empty interval on a boundary belongs to the earlier segment, so both sides count as touching it.
    let touching = |from: f64, to: f64| starts.partition_point(|&t| t < from)..starts.partition_point(|&t| t < to) + 1;
    let mut axes = vec![0..segments; encoding.size()];
    for (input, values) in model.inputs.iter().zip(&encoding.values) {
        let times = &plan.numbers[input.times.clone()];
        for (node, axis) in values.clone().enumerate() {
            let from = times[node.saturating_sub(usize::from(input.kind == InputKind::Linear))];
            axes[axis] = touching(from, times.get(node + 1).copied().unwrap_or(f64::INFINITY));
        }
    }
    for (node_state, axis) in encoding.node_states.clone().enumerate() {
        let segment = node_state / model.states.len() % (segments - 1) + 1;
        axes[axis] = segment - 1..segment + 1;
    }
    let mut stops: Vec<(f64, bool)> = starts.iter().map(|&time| (time, true)).collect();
    for grid in &compiled.grids {
        if let Grid::Inputs { inputs, last } = grid {
            stops.extend(
                plan.numbers[model.inputs[inputs[0]].times.clone()][1..=*last].iter().map(|&time| (time, false)),
            );
        }
    }
    stops.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let (mut rows, mut segment) = (vec![segments - 1..segments; shape.width], 0);
    for interval in 0..shape.intervals {
        rows[shape.interval(interval)].fill(segment..segment + 1);
        segment += usize::from(stops.get(interval).is_some_and(|stop| stop.1));
    }
    for segment in 0..segments - 1 {
        rows[shape.segment_cost(segment)..shape.defects(segment).end].fill(segment..segment + 1);
    }
    Some(Sparsity { axes, rows: rows.iter().cycle().take(shape.width * model.layout.scenarios).cloned().collect() })
}
