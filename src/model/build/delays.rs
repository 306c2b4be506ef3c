//! Lowers `delay`.

use super::builder::Builder;
use crate::expr::{Binary, Id, Node, Tier};
use crate::model::StateKind;
use crate::model::delays::{DelayedInput, Line, Origin};
use crate::model::timing::End;
use crate::problem::{InputKind, Key, limits};
use std::collections::HashMap;

impl Builder<'_> {
    /// The node of a delayed input. Its past is laid out with the plan.
    pub fn delayed_input(&mut self, input: usize, lag: Option<f64>) -> Id {
        let model = &mut self.model;
        let index = model
            .delays
            .inputs
            .iter()
            .position(|delayed_input| (delayed_input.input, delayed_input.lag) == (input, lag))
            .unwrap_or_else(|| {
                let [level, slope, since] = [(); 3].map(|()| model.graph.leaf(Tier::Interval));
                model.delays.inputs.push(DelayedInput {
                    input,
                    lag,
                    past: 0..0,
                    levels: 0,
                    spacing: 0.0,
                    level,
                    slope,
                    since,
                });
                model.delays.inputs.len() - 1
            });
        let DelayedInput { level, slope, since, .. } = model.delays.inputs[index];
        if model.inputs[input].kind == InputKind::Linear { model.ramp([level, slope, since]) } else { level }
    }

    fn line(&mut self, key: &Key, (source, origin): (Id, Origin), lag: Id) -> Id {
        let known =
            self.model.delays.lines.iter().find(|line| (line.source, line.lag) == (source, lag)).map(|line| line.leaf);
        known.unwrap_or_else(|| {
            let [leaf, rate] = [(); 2].map(|()| self.model.graph.leaf(Tier::Instant));
            self.model.delays.lines.push(Line { key: key.clone(), source, origin, lag, leaf, rate });
            leaf
        })
    }

    /// A state, an input or a delayed one of those, delayed. `None` for any other node.
    fn delayed_signal(&mut self, key: &Key, node: Id, lag: Id) -> Result<Option<Id>, String> {
        let (source, lag) = self
            .delayed
            .get(&node)
            .copied()
            .map_or((node, lag), |(source, earlier)| (source, self.model.graph.add(earlier, lag)));
        let state = self
            .model
            .states
            .iter()
            .zip(&self.model.components)
            .position(|(state, own)| own.leaf == source && state.kind == StateKind::Written);
        let input =
            self.model.inputs.iter().position(|input| !input.nodes.is_empty() && self.names[&input.name] == source);
        let delayed = match (state, input) {
            (Some(state), _) => self.line(key, (source, Origin::State(state)), lag),
            (_, Some(index)) => {
                let input = &self.model.inputs[index];
                if input.previous.is_none() {
                    return Err(format!(
                        "`{}` is delayed, so its value before the start matters: give the input a `previous`",
                        input.name
                    ));
                }
                let is_fixed = input.kind != InputKind::Polynomial
                    && !input.free_switching
                    && matches!(self.model.end, End::Fixed(_));
                match (is_fixed && !self.model.role.is_driven()).then(|| self.known(lag)).flatten() {
                    Some(0.0) => source,
                    Some(fixed) => self.delayed_input(index, Some(fixed)),
                    None => self.line(key, (source, Origin::Input(index)), lag),
                }
            }
            _ => return Ok(None),
        };
        self.delayed.extend((delayed != source).then_some((delayed, (source, lag))));
        Ok(Some(delayed))
    }

    /// A node for a feedback input with a `previous` value, which `delay` can tell from any equal expression.
    pub fn distinct_feedback(&mut self, name: &str, law: Id) -> Id {
        let model = &mut self.model;
        let Some(index) = model.inputs.iter().position(|input| input.name == name && input.previous.is_some()) else {
            return law;
        };
        // The branch that is never taken makes even a constant law a signal.
        let (always, unused) = (model.graph.number((index + 1) as f64), model.clock.now);
        model.graph.select(always, law, if model.graph.tier(law) > Tier::Run { law } else { unused })
    }

    /// `delayed`, but the `previous` value until the lag has passed, if `node` is a feedback input that has one.
    fn after_dead_time(&mut self, node: Id, delayed: Id, lag: Id) -> Id {
        let mut inputs = self.model.inputs.iter().filter(|input| input.kind == InputKind::Feedback);
        let previous = inputs.find_map(|input| input.previous.filter(|_| self.names.get(&input.name) == Some(&node)));
        let Some(previous) = previous else { return delayed };
        let graph = &mut self.model.graph;
        let (arrival, previous) = (graph.with(Binary::Add, lag, self.model.start), graph.number(previous));
        let is_waiting = graph.binary(Binary::Less, self.model.clock.now, arrival);
        graph.select(is_waiting, previous, delayed)
    }

    /// An expression of the delayed states and inputs, and of the earlier time.
    pub fn delay(&mut self, key: &Key, root: Id, lag: Id) -> Result<Id, String> {
        let (graph, now) = (&self.model.graph, self.model.clock.now);
        if graph.tier(lag) > Tier::Run {
            return Err("the time in `delay(expression, time)` must be an expression of constants and variables".into());
        } else if self.model.delays.lines.len() + self.model.delays.inputs.len() >= limits::DELAYS {
            return Err(format!("there are more delayed signals than the limit of {}", limits::DELAYS));
        }
        let first =
            (graph.tier(lag) == Tier::Constant).then(|| self.model.constant_values(&self.scenarios[0], &[lag])[0]);
        if let Some(lag) = first.filter(|lag| !(*lag >= 0.0 && lag.is_finite())) {
            return Err(format!("a delay must be finite, and 0 or more, not {lag}"));
        } else if first == Some(0.0) && self.known(lag).is_some() {
            return Ok(root);
        }
        let signals: Vec<Id> = self
            .model
            .planned_inputs()
            .map(|input| self.names[&input.name])
            .chain(self.delayed.keys().copied())
            .collect();
        let graph = &self.model.graph;
        let mut nodes = graph.reachable(&[root], |id| graph.tier(id) > Tier::Run && !signals.contains(&id));
        nodes.retain(|&id| graph.tier(id) > Tier::Run);
        let mut earlier = HashMap::new();
        for id in nodes {
            let node = self.model.graph.node(id);
            let is_signal = node == Node::Leaf || signals.contains(&id);
            let delayed = match if is_signal { self.delayed_signal(key, id, lag)? } else { None } {
                Some(delayed) => delayed,
                None if id == now => self.model.graph.sub(now, lag),
                None if self.slacks.values().any(|&slack| slack == id) => id,
                None if is_signal => return Err("only states, inputs, time and expressions of those can be delayed; pass anything else through a state first".into()),
                None => self.model.graph.insert(node.map(|child| *earlier.get(&child).unwrap_or(&child))),
            };
            earlier.insert(id, self.after_dead_time(id, delayed, lag));
        }
        Ok(*earlier.get(&root).unwrap_or(&root))
    }
}
