//! Reads the four kinds of input, each alone or as an array.

use super::builder::Builder;
use super::domain::Discrete;
use super::lower::Scope;
use crate::error::Result;
use crate::expr::{Array, Binary, Id, Shape, Tier};
use crate::model::Role;
use crate::model::domain::Domain;
use crate::model::input::Input;
use crate::problem::{self, InputKind, Key, Switching, Values, limits};
use std::f64::consts::PI;
use std::sync::Arc;

/// How many nodes an input has, and for an uneven grid, the shares and the end of its span.
type Grid = (usize, Option<(Arc<[f64]>, f64)>);

impl Builder<'_> {
    pub fn inputs(&mut self, name: &str, written: &problem::Input) -> Result<()> {
        let (key, kind) = (Key::new("inputs").join(name), written.kind);
        self.declare(&key, name)?;
        self.refuse_foreign_keys(&key, written)?;
        let (shape, (count, uneven)) =
            (self.shape(&key, &written.size)?.unwrap_or_default(), self.grid(&key, written)?);
        self.refuse_too_many_nodes(&key, shape.count() * count.max(1))?;
        let until = written.until.as_ref().map(|until| self.after_start(&key.join("until"), until)).transpose()?;
        let [previous, max_change] = self.limits_on_moves(&key, written, shape)?;
        let min_hold =
            written.min_hold.as_ref().map(|least| self.non_negative(&key.join("min_hold"), least)).transpose()?;
        let shared = self.shared_nodes(&key, written, count)?;
        let (free_switching, mut values) = (
            written.switching == Some(Switching::Free) && matches!(kind, InputKind::Hold | InputKind::Linear),
            Vec::new(),
        );
        for (place, nodes) in self.nodes(&key, written, shape, count)?.into_iter().enumerate() {
            if min_hold.is_some() && !free_switching && !nodes[0].is_discrete() {
                let message = "a continuous input on a fixed grid changes at every node; give it `values`, `integer` or `step`, or free switching";
                return Err(self.document.error_on_key(&key.join("min_hold"), message));
            }
            let (times, [level, slope, since]) =
                (self.model.layout.ends, [(); 3].map(|()| self.model.graph.leaf(Tier::Interval)));
            self.model.layout.ends += if count == 0 { 0 } else { 2 * count + 2 };
            let input = Input {
                name: shape.element(name, place),
                unit: written.unit.clone(),
                until: uneven.as_ref().map(|grid| grid.1).or(until),
                shares: uneven.as_ref().map(|grid| grid.0.clone()),
                previous: previous[place],
                max_change: max_change[place],
                times: times..times + count,
                values: times + count..times + 2 * count,
                kind,
                nodes,
                free_switching,
                min_hold,
                shared,
                level,
                slope,
                since,
            };
            values.extend(self.input_value(&input));
            self.model.inputs.push(input);
            self.check_size(&key)?;
        }
        if kind != InputKind::Feedback {
            self.bind(name, Array::new(shape, values));
        }
        Ok(())
    }

    fn refuse_too_many_nodes(&self, key: &Key, added: usize) -> Result<()> {
        if self.model.inputs.iter().map(|input| input.nodes.len().max(1)).sum::<usize>() + added
            <= limits::CHAINED_UNKNOWNS
        {
            return Ok(());
        }
        let message = format!("the inputs have more nodes than the limit of {} unknowns", limits::CHAINED_UNKNOWNS);
        Err(self.document.error_on_key(key, message))
    }

    /// Each element's `previous` and its `max_change`.
    fn limits_on_moves(&mut self, key: &Key, written: &problem::Input, shape: Shape) -> Result<[Vec<Option<f64>>; 2]> {
        let (is_a_size, size) = (|most: f64| most >= 0.0 && most.is_finite(), "a finite number, 0 or more");
        Ok([
            self.checked_bounds(&key.join("previous"), (&written.previous, shape), "a finite number", f64::is_finite)?,
            self.checked_bounds(&key.join("max_change"), (&written.max_change, shape), size, is_a_size)?,
        ])
    }

    /// A feedback input has none until its law is lowered.
    fn input_value(&mut self, input: &Input) -> Option<Id> {
        match input.kind {
            InputKind::Hold => Some(input.level),
            InputKind::Linear => Some(self.model.ramp([input.level, input.slope, input.since])),
            InputKind::Polynomial => Some(self.polynomial(input)),
            InputKind::Feedback => None,
        }
    }

    fn uneven_grid(&mut self, key: &Key, input: &problem::Input, times: &Values) -> Result<Grid> {
        let (times, start, is_hold) =
            (self.fixed(&key.join("times"), times)?, self.model.start, input.kind == InputKind::Hold);
        let (is_vector, mut times) = (matches!(times.shape, Shape::Vector(_)), times.items.to_vec());
        let is_sound = is_vector
            && times.len() > usize::from(!is_hold)
            && (times[0] - start).abs() <= 1e-12 * start.abs()
            && times.is_sorted_by(|a, b| a < b && b.is_finite());
        if !is_sound || input.until.is_some() || input.intervals.is_some() {
            let message = format!(
                "must be a list that begins at the start, {start}, and rises; it replaces `intervals` and `until`"
            );
            return Err(self.document.error(&key.join("times"), message));
        }
        let (count, last) = (times.len(), times[times.len() - 1]);
        // The last level lasts to the end of any horizon. Its span here only places its guess.
        times.extend(is_hold.then(|| last + if count > 1 { last - times[count - 2] } else { 1.0 }));
        let until = times[times.len() - 1];
        Ok((count, Some((times.iter().map(|time| ((time - times[0]) / (until - times[0])).min(1.0)).collect(), until))))
    }

    fn grid(&mut self, key: &Key, input: &problem::Input) -> Result<Grid> {
        let (size_key, size, least, most) = match (input.kind, &input.times) {
            (InputKind::Feedback, _) => return Ok((0, None)),
            (InputKind::Polynomial, _) => ("degree", &input.degree, 0, limits::DEGREE),
            (_, Some(times)) if !self.document.is_overridden(&key.join("intervals")) => {
                return self.uneven_grid(key, input, times);
            }
            _ => ("intervals", &input.intervals, 1, limits::CHAINED_UNKNOWNS),
        };
        let size = size.as_ref().ok_or_else(|| self.document.error_on_key(key, format!("missing key `{size_key}`")))?;
        let wanted = format!("a whole number from {least} to the limit of {most}");
        let in_range = |n: f64| (n - n.round()).abs() < 1e-9 && (least as f64..=most as f64).contains(&n.round());
        let count = self.checked(&key.join(size_key), size, &wanted, in_range)?.round() as usize;
        Ok((count + usize::from(input.kind != InputKind::Hold), None))
    }

    fn refuse_foreign_keys(&mut self, key: &Key, input: &problem::Input) -> Result<()> {
        use InputKind::{Feedback, Hold, Linear, Polynomial};
        let planned: &[InputKind] = &[Hold, Linear, Polynomial];
        let keys: [(&str, bool, &[InputKind]); 13] = [
            ("intervals", input.intervals.is_some(), &[Hold, Linear]),
            ("times", input.times.is_some(), &[Hold, Linear]),
            ("shared", input.shared.is_some(), &[Hold, Linear]),
            ("min_hold", input.min_hold.is_some(), &[Hold]),
            ("switching", input.switching.is_some(), &[Hold, Linear]),
            ("degree", input.degree.is_some(), &[Polynomial]),
            ("law", input.law.is_some(), &[Feedback]),
            ("values", input.values.is_some(), &[Hold]),
            ("integer", input.integer, &[Hold]),
            ("step", input.step.is_some(), &[Hold]),
            ("guess", input.guess.is_some(), planned),
            ("until", input.until.is_some(), planned),
            ("max_change", input.max_change.is_some(), planned),
        ];
        let kind = format!("{:?}", input.kind).to_lowercase();
        for (name, ..) in keys.iter().filter(|(_, given, kinds)| *given && !kinds.contains(&input.kind)) {
            // An override cannot remove a key, so changing the kind must leave the old kind's shape behind.
            let shape = matches!(*name, "intervals" | "times" | "switching" | "degree" | "law");
            if !(shape && self.document.is_overridden(&key.join("kind"))) {
                return Err(self.document.error_on_key(&key.join(name), format!("a {kind} input takes no `{name}`")));
            }
            self.warn(format!("{key}.{name} does not apply now that the input is {kind}"));
        }
        Ok(())
    }

    /// Those of each element.
    fn nodes(&mut self, key: &Key, input: &problem::Input, shape: Shape, count: usize) -> Result<Vec<Vec<Domain>>> {
        if count == 0 {
            return Ok(vec![Vec::new(); shape.count()]);
        }
        let has_bounds = input.min.is_some() || input.max.is_some();
        let levels = self.levels(
            key,
            Discrete { integer: input.integer, step: input.step.as_ref(), values: input.values.as_deref(), has_bounds },
        )?;
        let resized = ["intervals", "degree", "kind"].iter().any(|name| self.document.is_overridden(&key.join(name)));
        let min = self.per_node(&key.join("min"), &input.min, (shape, count), false)?;
        let max = self.per_node(&key.join("max"), &input.max, (shape, count), false)?;
        // A guess that changes with time has to wait for the horizon.
        let given = if self.timed_guess(key, input)?.is_some() { &None } else { &input.guess };
        let guess = self.per_node(&key.join("guess"), given, (shape, count), resized)?;
        let domains = (0..min.len())
            .map(|i| self.domain(key, [min[i], max[i], guess[i]], &levels))
            .collect::<Result<Vec<_>>>()?;
        Ok(domains.chunks(count).map(<[Domain]>::to_vec).collect())
    }

    /// For each element in turn, a value at each node. What has one more index than the input has that for the nodes.
    fn per_node(
        &mut self,
        key: &Key,
        given: &Option<Values>,
        (shape, count): (Shape, usize),
        stretch: bool,
    ) -> Result<Vec<Option<f64>>> {
        let array = given.as_ref().map(|given| self.fixed(key, given)).transpose()?;
        let written = match (shape, array.as_ref().map(|array| array.shape)) {
            (Shape::Scalar, Some(Shape::Vector(written))) => written,
            (Shape::Vector(elements), Some(Shape::Matrix(rows, written))) if rows == elements => written,
            _ => {
                return Ok(self
                    .bounds(key, given.as_ref(), shape)?
                    .into_iter()
                    .flat_map(|bound| vec![bound; count])
                    .collect());
            }
        };
        if written != count && !(stretch && written > 0) {
            return Err(self.document.error(key, format!("has {written} values, but the input has {count} nodes")));
        }
        let rows = array.iter().flat_map(|array| array.items.chunks(written));
        Ok(rows.flat_map(|row| (0..count).map(|node| Some(row[(2 * node + 1) * written / (2 * count)]))).collect())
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

    /// A feedback law's values, clipped to their bounds.
    pub fn clipped(&mut self, name: &str, law: &Array<Id>) -> Result<Vec<Id>> {
        let (key, input, mut values) = (Key::new("inputs").join(name), &self.file.inputs[name], law.items.to_vec());
        let mut literals = vec![Vec::new(); values.len()];
        for (side, bound, op) in [("min", &input.min, Binary::Max), ("max", &input.max, Binary::Min)] {
            let Some(bound) = bound else { continue };
            if law.shape == Shape::Scalar && matches!(bound, Values::List(_)) {
                return Err(self.document.error(&key.join(side), "a feedback input has no nodes, so give one value"));
            }
            let source = self.source(key.join(side), bound)?;
            let bounds = self.shaped(&source, Scope::Start, (&source.key, Some(law.shape)))?;
            for ((value, literals), &bound) in values.iter_mut().zip(&mut literals).zip(bounds.items.iter()) {
                let literal = self.model.graph.literal(bound);
                if !literal.is_some_and(f64::is_infinite) {
                    literals.extend(literal);
                    *value = self.model.graph.binary(op, *value, bound);
                }
            }
        }
        if literals.iter().all(|own| own.is_sorted()) {
            Ok(values)
        } else {
            Err(self.document.error_on_key(&key, "`min` is above `max`"))
        }
    }

    /// The size of each of `changes`.
    pub fn moves(&mut self, input: usize) -> Vec<Id> {
        self.changes(input).into_iter().map(|change| self.model.graph.abs(change)).collect()
    }

    /// Each change between nodes, starting with that from the previous value, if there is one.
    pub fn changes(&mut self, input: usize) -> Vec<Id> {
        let range = self.model.inputs[input].values.clone();
        let values: Vec<Id> = range.clone().map(|at| self.plan_leaf(at)).collect();
        let (previous, is_given) = (self.plan_leaf(range.end), self.plan_leaf(range.end + 1));
        let graph = &mut self.model.graph;
        let mut changes: Vec<Id> = values.windows(2).map(|pair| graph.sub(pair[1], pair[0])).collect();
        if self.model.inputs[input].previous.is_some() || self.model.role != Role::OpenLoop {
            let first = graph.sub(values[0], previous);
            changes.insert(0, graph.mul(is_given, first));
        }
        changes
    }
}
