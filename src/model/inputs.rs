//! The four kinds of input.

use super::builder::Builder;
use super::domain::Discrete;
use super::{Domain, Plan};
use crate::error::Result;
use crate::expr::{Binary, Id, Tier};
use crate::problem::{self, Expr, InputKind, Key, OneOrMany, Switching, limits};
use std::f64::consts::PI;
use std::ops::Range;

#[derive(Clone, Debug)]
pub struct Input {
    pub name: String,
    pub unit: Option<String>,
    pub kind: InputKind,
    /// Empty for feedback.
    pub nodes: Vec<Domain>,
    pub free_switching: bool,
    pub until: Option<f64>,
    pub previous: Option<f64>,
    pub max_change: Option<f64>,
    /// Positions in a plan. The previous value, and whether there is one, follow the values.
    pub times: Range<usize>,
    pub values: Range<usize>,
    /// Leaves for the current piece: its first value, its slope and the time at which it began.
    pub level: Id,
    pub slope: Id,
    pub since: Id,
}

impl Input {
    pub fn intervals(&self) -> usize {
        self.nodes.len() - usize::from(self.kind != InputKind::Hold)
    }

    /// The time of a node on the fixed grid from `start` to `until`.
    pub fn node_time(&self, node: usize, start: f64, until: f64) -> f64 {
        let share = node as f64 / self.intervals().max(1) as f64;
        let share = if self.kind == InputKind::Polynomial { (1.0 - (PI * share).cos()) / 2.0 } else { share };
        if share == 1.0 { until } else { start + (until - start) * share }
    }

    /// The least and the most that any node may be.
    pub fn range(&self) -> (f64, f64) {
        self.nodes
            .iter()
            .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), node| (low.min(node.min), high.max(node.max)))
    }

    pub fn clip(&self, value: f64) -> f64 {
        value.max(self.range().0).min(self.range().1)
    }

    pub fn set_previous(&self, plan: &mut Plan, previous: Option<f64>) {
        plan.0[self.values.end] = previous.unwrap_or(0.0);
        plan.0[self.values.end + 1] = f64::from(previous.is_some());
    }

    /// The level, slope and start of the piece that begins at a node.
    #[inline(always)]
    pub fn piece(&self, plan: &Plan, node: usize) -> [f64; 3] {
        let (time, value) = (self.times.start + node, self.values.start + node);
        let sloped = self.kind == InputKind::Linear && time + 1 < self.times.end && plan.0[time + 1] > plan.0[time];
        let slope = if sloped { (plan.0[value + 1] - plan.0[value]) / (plan.0[time + 1] - plan.0[time]) } else { 0.0 };
        [plan.0[value], slope, plan.0[time]]
    }

    /// Puts the piece in force at `time` into the leaves of a scalar evaluation.
    pub fn load(&self, plan: &Plan, time: f64, values: &mut [f64]) {
        let node = plan.0[self.times.clone()].partition_point(|&t| t <= time).max(1) - 1;
        for (leaf, value) in [self.level, self.slope, self.since].into_iter().zip(self.piece(plan, node)) {
            values[leaf.index()] = value;
        }
    }
}

impl Builder<'_> {
    pub fn input(&mut self, name: &str, written: &problem::Input) -> Result<()> {
        let key = Key::new("inputs").join(name);
        self.declare(&key, name)?;
        self.refuse_foreign_keys(&key, written)?;
        let kind = written.kind;
        let nodes = if kind == InputKind::Feedback { Vec::new() } else { self.nodes(&key, written)? };
        let (times, count) = (self.model.layout.ends, nodes.len());
        self.model.layout.ends += if count == 0 { 0 } else { 2 * count + 2 };
        if self.model.planned_inputs().map(|input| input.nodes.len()).sum::<usize>() + count > limits::CHAINED_UNKNOWNS
        {
            let message = format!("the inputs have more nodes than the limit of {} unknowns", limits::CHAINED_UNKNOWNS);
            return Err(self.document.error_on_key(&key, message));
        }
        let [level, slope, since] = [(); 3].map(|()| self.model.graph.leaf(Tier::Interval));
        let input = Input {
            name: name.into(),
            unit: written.unit.clone(),
            kind,
            nodes,
            free_switching: written.switching == Some(Switching::Free)
                && matches!(kind, InputKind::Hold | InputKind::Linear),
            until: written.until.as_ref().map(|until| self.after_start(&key.join("until"), until)).transpose()?,
            previous: written.previous.as_ref().map(|value| self.number(&key.join("previous"), value)).transpose()?,
            max_change: written
                .max_change
                .as_ref()
                .map(|most| self.non_negative(&key.join("max_change"), most))
                .transpose()?,
            times: times..times + count,
            values: times + count..times + 2 * count,
            level,
            slope,
            since,
        };
        let value = match kind {
            InputKind::Hold => Some(level),
            InputKind::Linear => {
                let elapsed = self.model.graph.sub(self.model.clock.now, since);
                let rise = self.model.graph.mul(slope, elapsed);
                Some(self.model.graph.add(level, rise))
            }
            InputKind::Polynomial => Some(self.polynomial(&input)),
            InputKind::Feedback => None,
        };
        self.names.extend(value.map(|value| (name.to_string(), value)));
        self.model.inputs.push(input);
        self.check_size(&key)
    }

    fn refuse_foreign_keys(&mut self, key: &Key, input: &problem::Input) -> Result<()> {
        use InputKind::{Feedback, Hold, Linear, Polynomial};
        let planned: &[InputKind] = &[Hold, Linear, Polynomial];
        let keys: [(&str, bool, &[InputKind]); 11] = [
            ("intervals", input.intervals.is_some(), &[Hold, Linear]),
            ("switching", input.switching.is_some(), &[Hold, Linear]),
            ("degree", input.degree.is_some(), &[Polynomial]),
            ("law", input.law.is_some(), &[Feedback]),
            ("values", input.values.is_some(), &[Hold]),
            ("integer", input.integer, &[Hold]),
            ("step", input.step.is_some(), &[Hold]),
            ("guess", input.guess.is_some(), planned),
            ("until", input.until.is_some(), planned),
            ("max_change", input.max_change.is_some(), planned),
            ("previous", input.previous.is_some(), planned),
        ];
        let kind = format!("{:?}", input.kind).to_lowercase();
        for (name, ..) in keys.iter().filter(|(_, given, kinds)| *given && !kinds.contains(&input.kind)) {
            // An override cannot remove a key, so changing the kind must leave the old kind's shape behind.
            let shape = matches!(*name, "intervals" | "switching" | "degree" | "law");
            if !(shape && self.document.is_overridden(&key.join("kind"))) {
                return Err(self.document.error_on_key(&key.join(name), format!("a {kind} input takes no `{name}`")));
            }
            self.warn(format!("{key}.{name} does not apply now that the input is {kind}"));
        }
        Ok(())
    }

    fn nodes(&mut self, key: &Key, input: &problem::Input) -> Result<Vec<Domain>> {
        let (size_key, size, least, most) = match input.kind {
            InputKind::Polynomial => ("degree", &input.degree, 0, limits::DEGREE),
            _ => ("intervals", &input.intervals, 1, limits::CHAINED_UNKNOWNS),
        };
        let size = size.as_ref().ok_or_else(|| self.document.error_on_key(key, format!("missing key `{size_key}`")))?;
        let wanted = format!("a whole number from {least} to the limit of {most}");
        let in_range = |n: f64| (n - n.round()).abs() < 1e-9 && (least as f64..=most as f64).contains(&n.round());
        let count = self.checked(&key.join(size_key), size, &wanted, in_range)?.round() as usize;
        let count = count + usize::from(input.kind != InputKind::Hold);
        let has_bounds = input.min.is_some() || input.max.is_some();
        let discrete =
            Discrete { integer: input.integer, step: input.step.as_ref(), values: input.values.as_deref(), has_bounds };
        let levels = self.levels(key, discrete)?;
        let resized = [size_key, "kind"].iter().any(|name| self.document.is_overridden(&key.join(name)));
        let min = self.per_node(&key.join("min"), &input.min, count, false)?;
        let max = self.per_node(&key.join("max"), &input.max, count, false)?;
        // A guess that changes with time has to wait for the horizon.
        let given = if self.timed_guess(key, input)?.is_some() { &None } else { &input.guess };
        let guess = self.per_node(&key.join("guess"), given, count, resized)?;
        (0..count).map(|i| self.domain(key, [min[i], max[i], guess[i]], &levels)).collect()
    }

    fn per_node(
        &mut self,
        key: &Key,
        given: &Option<OneOrMany<Expr>>,
        count: usize,
        stretch: bool,
    ) -> Result<Vec<Option<f64>>> {
        match given {
            None => Ok(vec![None; count]),
            Some(OneOrMany::One(value)) => Ok(vec![Some(self.bound(key, value)?); count]),
            Some(OneOrMany::Many(values)) if values.len() == count || (stretch && !values.is_empty()) => {
                let source = |node: usize| (2 * node + 1) * values.len() / (2 * count);
                (0..count).map(|node| self.bound(&key.join(source(node)), &values[source(node)]).map(Some)).collect()
            }
            Some(OneOrMany::Many(values)) => {
                Err(self.document.error(key, format!("has {} values, but the input has {count} nodes", values.len())))
            }
        }
    }

    /// A Chebyshev series, whose coefficients are worked out once per simulation.
    fn polynomial(&mut self, input: &Input) -> Id {
        let degree = input.intervals();
        let values: Vec<Id> = input.values.clone().map(|at| self.plan_leaf(at)).collect();
        if degree == 0 {
            return values[0];
        }
        let (first, last) = (self.plan_leaf(input.times.start), self.plan_leaf(input.times.end - 1));
        let graph = &mut self.model.graph;
        let halved = |i: usize| if i == 0 || i == degree { 0.5 } else { 1.0 };
        // Nodes are at x = cos(πj/d), so x runs from 1 at the start to -1 at the end.
        let now = graph.binary(Binary::Min, self.model.clock.now, last);
        let (left, gone, span) = (graph.sub(last, now), graph.sub(now, first), graph.sub(last, first));
        let (difference, span) = (graph.sub(left, gone), graph.with(Binary::Max, span, 1e-300));
        let x = graph.div(difference, span);
        let twice = graph.add(x, x);
        let (mut next, mut after) = (graph.number(0.0), graph.number(0.0));
        for k in (0..=degree).rev() {
            let weight =
                |j: usize| 2.0 / degree as f64 * halved(k) * halved(j) * (PI * (j * k) as f64 / degree as f64).cos();
            let terms: Vec<Id> = (0..=degree).map(|j| graph.with(Binary::Mul, values[j], weight(j))).collect();
            let coefficient = graph.fold(Binary::Add, &terms, 0.0);
            // Clenshaw's recurrence.
            let carried = if k == degree { next } else { graph.mul(if k == 0 { x } else { twice }, next) };
            let rest = graph.sub(coefficient, after);
            (next, after) = (graph.add(carried, rest), next);
        }
        let (low, high) = input.range();
        [(Binary::Max, low), (Binary::Min, high)]
            .into_iter()
            .fold(next, |value, (op, bound)| if bound.is_finite() { graph.with(op, value, bound) } else { value })
    }

    /// A feedback law's value, clipped to its bounds.
    pub fn clipped(&mut self, name: &str, law: Id) -> Result<Id> {
        let (key, input, mut value) = (Key::new("inputs").join(name), &self.file.inputs[name], law);
        let mut literals = Vec::new();
        for (side, bound, op) in [("min", &input.min, Binary::Max), ("max", &input.max, Binary::Min)] {
            match bound {
                Some(OneOrMany::One(Expr::Number(number))) if number.is_infinite() => {}
                Some(OneOrMany::One(bound)) => {
                    let bound = self.expression(key.join(side), bound, super::lower::Scope::Start)?;
                    literals.extend(self.model.graph.literal(bound));
                    value = self.model.graph.binary(op, value, bound);
                }
                Some(_) => {
                    return Err(self
                        .document
                        .error(&key.join(side), "a feedback input has no nodes, so give one value"));
                }
                None => {}
            }
        }
        if literals.is_sorted() { Ok(value) } else { Err(self.document.error_on_key(&key, "`min` is above `max`")) }
    }

    /// The size of each change between nodes, starting with that from the previous value, if there is one.
    pub fn moves(&mut self, input: usize) -> Vec<Id> {
        let range = self.model.inputs[input].values.clone();
        let values: Vec<Id> = range.clone().map(|at| self.plan_leaf(at)).collect();
        let (previous, is_given) = (self.plan_leaf(range.end), self.plan_leaf(range.end + 1));
        let graph = &mut self.model.graph;
        let mut changes: Vec<Id> = values.windows(2).map(|pair| graph.sub(pair[1], pair[0])).collect();
        if self.model.inputs[input].previous.is_some() || self.model.role != super::Role::OpenLoop {
            let first = graph.sub(values[0], previous);
            changes.insert(0, graph.mul(is_given, first));
        }
        changes.into_iter().map(|change| graph.abs(change)).collect()
    }
}
