//! Which numbers of a plan are searched, and how a point of the search becomes a plan.

use crate::model::{Domain, End, Input, Layout, Levels, Model, Plan, Scenario};
use crate::optim::{Axis, Space};
use crate::problem::InputKind;
use std::ops::Range;

/// Bounds are no guide to the scale of an unknown that matters at less than this share of their range.
pub const TINY: f64 = 1e-3;

/// Where the horizon lies, for a controller that moves it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    /// How much later the end, and every `until`, is than in the file.
    pub delay: f64,
    /// Fixed grids keep the file's times, and the intervals that have passed are empty.
    pub keeps_grid: bool,
    /// The plant has followed the last plan up to the start.
    pub is_joined: bool,
}

impl Window {
    /// Whether an input's first node must take up the last plan, since a jump there would add to the next move.
    pub fn joins(self, input: &Input) -> bool {
        self.is_joined && input.max_change.is_some() && input.kind != InputKind::Hold
    }
}

/// An unknown that is one number of the plan.
#[derive(Clone)]
struct Slot {
    at: usize,
    domain: Domain,
}

impl Slot {
    fn value(&self, rank: f64) -> f64 {
        if self.domain.is_discrete() { self.domain.value(rank).clamp(self.domain.min, self.domain.max) } else { rank }
    }

    fn rank(&self, numbers: &[f64]) -> f64 {
        let rank = self.domain.rank(self.domain.nearest(numbers[self.at]));
        if self.domain.is_discrete() { rank.round() } else { rank }
    }
}

/// A point holds the variables, final times, each input's values, the switching shares, each further scenario's own
/// nodes, then the segments' states.
#[derive(Clone)]
pub struct Encoding<'a> {
    pub model: &'a Model,
    scenario: &'a Scenario,
    pub window: Window,
    /// Supplies every number that is not searched.
    pub template: Plan,
    slots: Vec<Slot>,
    /// Positions in the point of each input's values, and of its switching shares.
    pub values: Vec<Range<usize>>,
    pub shares: Vec<Range<usize>>,
    pub branches: Range<usize>,
    /// The stretches of the point that hold the first scenario's own nodes, which each branch repeats.
    own: Vec<Range<usize>>,
    pub node_states: Range<usize>,
    /// The scales that were found for stretches of the point whose bounds do not give theirs.
    pub scales: Vec<(Range<usize>, f64)>,
}

impl<'a> Encoding<'a> {
    pub fn new(model: &'a Model, scenario: &'a Scenario, template: Plan, window: Window) -> Encoding<'a> {
        let slot = |(at, domain): (usize, &Domain)| Slot { at, domain: domain.clone() };
        let mut slots: Vec<Slot> =
            (Layout::VARIABLES..).zip(model.variables.iter().map(|variable| &variable.domain)).map(slot).collect();
        if let End::Free(end) = &model.end {
            let max = (end.max + window.delay).max(template.start());
            let domain = Domain {
                min: (end.min + window.delay).clamp(template.start(), max),
                max,
                guess: end.guess + window.delay,
                levels: Levels::Continuous,
            };
            slots.extend(model.layout.final_times().take(model.final_times()).map(|at| slot((at, &domain))));
        }
        let (mut values, mut shares) = (Vec::new(), Vec::new());
        for input in &model.inputs {
            values.push(slots.len()..slots.len() + input.nodes.len());
            slots.extend(input.values.clone().zip(&input.nodes).map(slot));
        }
        let mut next = slots.len();
        for input in &model.inputs {
            shares.push(next..next + if input.free_switching { input.intervals() - 1 } else { 0 });
            next += shares[shares.len() - 1].len();
        }
        let (template, (branches, own, node_states, scales)) = (template.trunk(), Default::default());
        let mut encoding =
            Encoding { model, scenario, window, template, slots, values, shares, branches, own, node_states, scales };
        let mut template = encoding.template.clone();
        model.compute_end(&mut template, scenario, window.delay);
        model
            .planned_inputs()
            .filter(|input| !input.free_switching)
            .for_each(|input| encoding.lay_grid(input, &mut template));
        let own = |(input, values): (&Input, &Range<usize>)| values.end - input.own_nodes(&template).len()..values.end;
        encoding.own = model.inputs.iter().zip(&encoding.values).map(own).filter(|own| !own.is_empty()).collect();
        encoding.branches = next..next + encoding.own_axes().count() * (model.branches() - 1);
        encoding.node_states =
            encoding.branches.end..encoding.branches.end + model.layout.size - model.layout.segment_states;
        encoding.template = template;
        encoding.bound_moved_nodes();
        encoding
    }

    /// A shrinking horizon moves a line's last passed node to its start, where the bounds are between those of two nodes.
    fn bound_moved_nodes(&mut self) {
        let (model, start) = (self.model, self.template.start());
        for (input, values) in model.inputs.iter().zip(&self.values) {
            let times = &self.template.numbers[input.times.clone()];
            let next = times.partition_point(|&time| time <= start);
            if input.kind == InputKind::Linear && self.keeps_grid_of(input) && (1..times.len()).contains(&next) {
                let passed = input.node_time(next - 1, model.start, self.span(input, &self.template).1);
                let share = ((start - passed) / (times[next] - passed)).max(0.0);
                let between = |a: f64, b: f64| if (b - a).is_finite() { a + share * (b - a) } else { a };
                let (own, later) = (&mut self.slots[values.start + next - 1].domain, &input.nodes[next]);
                own.min = between(own.min, later.min);
                own.max = between(own.max, later.max).max(own.min);
                own.guess = own.guess.clamp(own.min, own.max);
            }
        }
    }

    /// The axes of the first scenario's own nodes.
    pub fn own_axes(&self) -> impl Iterator<Item = usize> + Clone {
        self.own.iter().flat_map(Range::clone)
    }

    /// Each input's own nodes in each further scenario, after the stretch that they repeat.
    pub fn own_stretches(&self) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        let all = (1..self.model.branches()).flat_map(|_| &self.own);
        all.scan(self.branches.start, |next, own| {
            *next += own.len();
            Some((own.clone(), *next - own.len()..*next))
        })
    }

    /// For one scenario alone, whose points are the beginning of this one's.
    pub fn trunk(&self) -> Encoding<'a> {
        let none = self.branches.start..self.branches.start;
        Encoding { branches: none.clone(), own: Vec::new(), node_states: none, ..self.clone() }
    }

    pub fn size(&self) -> usize {
        self.node_states.end
    }

    /// The position in the plan of an unknown that is simply copied there.
    pub fn plan_position(&self, axis: usize) -> Option<usize> {
        self.slots.get(axis).map(|slot| slot.at)
    }

    /// An unknown's value in the plan, given its rank in a point, and the reverse. Neither is rounded to a level.
    pub fn value_of(&self, axis: usize, rank: f64) -> f64 {
        self.slots[axis].domain.value(rank)
    }

    pub fn rank_of(&self, axis: usize, value: f64) -> f64 {
        self.slots[axis].domain.rank(value)
    }

    /// The start and the end of an input's grid.
    pub fn span(&self, input: &Input, plan: &Plan) -> (f64, f64) {
        let until = input.until.map_or_else(|| self.model.earliest_end(plan), |until| until + self.window.delay);
        (plan.start(), until.max(plan.start()))
    }

    /// Gives an input its evenly spaced times.
    pub fn lay_grid(&self, input: &Input, plan: &mut Plan) {
        let (start, until) = self.span(input, plan);
        let origin = if self.keeps_grid_of(input) { self.model.start } else { start };
        for (node, time) in plan.numbers[input.times.clone()].iter_mut().enumerate() {
            let on_grid = input.node_time(node, origin, until);
            *time = if on_grid < start + 1e-9 * (until - origin) { start } else { on_grid };
        }
    }

    /// The node at which a rate-limited curve must take up the last plan's, and that limit.
    pub fn joined_node(&self, input: &Input, plan: &Plan) -> Option<(usize, f64)> {
        let most = input.max_change.filter(|_| self.window.joins(input))?;
        let passed = plan.numbers[input.times.clone()].partition_point(|&time| time <= plan.start()).saturating_sub(1);
        (input.nodes.len() > 1).then_some((if self.keeps_grid_of(input) { passed } else { 0 }, most))
    }

    fn keeps_grid_of(&self, input: &Input) -> bool {
        self.window.keeps_grid && !input.free_switching && input.kind != InputKind::Polynomial
    }

    /// `node_sizes` gives each state's scale, for multiple shooting.
    pub fn space(&self, start: &[f64], node_sizes: &[f64]) -> Space {
        let axis = |Slot { domain, .. }: &Slot| {
            Axis::new(domain.rank(domain.min), domain.rank(domain.max), domain.rank(domain.guess), domain.is_discrete())
        };
        let whole = |slot: &Slot| match slot.domain.is_discrete() {
            true => Axis::new(
                slot.domain.rank(slot.domain.min).round(),
                slot.domain.rank(slot.domain.max).round(),
                slot.domain.rank(slot.domain.guess).round(),
                true,
            ),
            false => axis(slot),
        };
        let mut axes: Vec<Axis> = self.slots.iter().map(whole).collect();
        for (stretch, scale) in &self.scales {
            for axis in &mut axes[stretch.clone()] {
                if axis.is_open() {
                    *axis = axis.rescaled(*scale);
                } else if *scale < TINY * axis.scale && axis.is_free() && !axis.is_integer {
                    *axis = axis.magnified(*scale);
                }
            }
        }
        for (input, values) in self.model.inputs.iter().zip(&self.values).filter(|(input, _)| self.keeps_grid_of(input))
        {
            let times = &self.template.numbers[input.times.clone()];
            let passed = times.partition_point(|&time| time <= self.template.start()).saturating_sub(1);
            (values.start..values.start + passed).for_each(|i| axes[i].pin(start[i]));
        }
        for (input, values) in self.model.inputs.iter().zip(&self.values) {
            let Some((node, most)) = self.joined_node(input, &self.template) else { continue };
            let (first, times) = (values.start + node, &self.template.numbers[input.times.clone()]);
            axes[first].pin(start[first]);
            // What is left of an interval allows only its share of a move.
            if self.keeps_grid_of(input) && node + 2 <= times.len() {
                let whole = (times[times.len() - 1] - self.model.start) / input.intervals() as f64;
                let reach = most * (times[node + 1] - times[node]) / whole;
                axes[first + 1].narrow(start[first] - reach, start[first] + reach);
            }
        }
        axes.resize(self.branches.start, Axis::new(0.0, 1.0, 0.5, false));
        self.own_stretches().for_each(|(own, _)| axes.extend_from_within(own));
        let node_state =
            |(i, size): (usize, &f64)| Axis::scaled(f64::NEG_INFINITY, f64::INFINITY, start[i], 4.0 * size, false);
        axes.extend(self.node_states.clone().zip(node_sizes.iter().cycle()).map(node_state));
        Space { axes }
    }

    pub fn decode(&self, point: &[f64]) -> Plan {
        let (model, mut plan) = (self.model, self.template.clone());
        for (slot, &rank) in self.slots.iter().zip(point) {
            plan.numbers[slot.at] = slot.value(rank);
        }
        plan.numbers[model.layout.segment_states..].copy_from_slice(&point[self.node_states.clone()]);
        model.compute_end(&mut plan, self.scenario, self.window.delay);
        for (input, shares) in model.inputs.iter().zip(&self.shares) {
            if input.free_switching {
                // Each interval takes a share of the time that is left, so the times are in order for any point.
                let (mut time, until) = self.span(input, &plan);
                plan.numbers[input.times.clone()].fill(until);
                plan.numbers[input.times.start] = time;
                for (node, share) in point[shares.clone()].iter().enumerate() {
                    time = (time + share * (until - time)).min(until);
                    plan.numbers[input.times.start + node + 1] = time;
                }
            } else if !model.end.is_static() && input.until.is_none() {
                self.lay_grid(input, &mut plan);
            }
        }
        for ranks in point[self.branches.clone()].chunks(self.own_axes().count().max(1)) {
            let mut branch = plan.numbers[..model.layout.ends].to_vec();
            self.own_axes()
                .zip(ranks)
                .for_each(|(axis, &rank)| branch[self.slots[axis].at] = self.slots[axis].value(rank));
            plan.branches.push(branch);
        }
        plan
    }

    /// `point` with the final times of a plan.
    pub fn encode_times(&self, plan: &Plan, point: &[f64]) -> Vec<f64> {
        let (mut point, ends) = (point.to_vec(), self.model.layout.final_times());
        let slots = point.iter_mut().zip(&self.slots).filter(|(_, slot)| ends.contains(&slot.at));
        slots.for_each(|(own, slot)| *own = slot.rank(&plan.numbers));
        point
    }

    /// The nearest point to a plan.
    pub fn encode(&self, plan: &Plan) -> Vec<f64> {
        let mut point: Vec<f64> = self.slots.iter().map(|slot| slot.rank(&plan.numbers)).collect();
        for (input, shares) in self.model.inputs.iter().zip(&self.shares).filter(|(input, _)| input.free_switching) {
            let until = self.span(input, plan).1;
            let share = |pair: &[f64]| {
                if until > pair[0] { ((pair[1] - pair[0]) / (until - pair[0])).clamp(0.0, 1.0) } else { 0.5 }
            };
            point.extend(plan.numbers[input.times.clone()].windows(2).take(shares.len()).map(share));
        }
        for branch in (1..self.model.branches()).map(|index| plan.branches.get(index - 1).unwrap_or(&plan.numbers)) {
            point.extend(self.own_axes().map(|axis| self.slots[axis].rank(branch)));
        }
        point.extend(&plan.numbers[self.model.layout.segment_states..]);
        point
    }
}
