//! What a controller tells its user unasked: that the state is outside a limit, and that a forecast is running out.

use crate::error::brief;
use crate::expr::{Id, Node, ScalarProgram, Tier};
use crate::model::{Model, Scenario};

#[derive(Clone)]
pub struct Monitor {
    values: Vec<f64>,
    /// The enforced constraints, each with a residual that the state alone decides.
    limits: Vec<(usize, Id)>,
    residuals: ScalarProgram,
    /// The uses of tables whose argument follows time alone, and that have not been warned of.
    forecasts: Vec<usize>,
    arguments: ScalarProgram,
    /// The constraints that the last state broke.
    pub outside: Vec<usize>,
}

impl Monitor {
    pub fn new(model: &Model, scenario: &Scenario) -> Monitor {
        let graph = &model.graph;
        let is_state = |id: Id| model.components[..model.states.len()].iter().any(|state| state.leaf == id);
        let is_planned = |id: Id| {
            let is_unknown = model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id)
                || model.delays.lines.iter().any(|line| line.leaf == id);
            let is_lift = model.hybrid.lifts.iter().any(|lift| lift.excess == id);
            graph.node(id) == Node::Leaf
                && (is_unknown || (matches!(graph.tier(id), Tier::Run | Tier::Interval) && !is_lift))
        };
        let enforced = model.constraints.iter().enumerate().filter(|(_, constraint)| constraint.barrier.is_enforced());
        let watched = enforced.flat_map(|(index, own)| {
            own.parts.iter().filter_map(move |part| Some((index, model.outputs.watches[part.watch?].node)))
        });
        let limits: Vec<(usize, Id)> = watched.filter(|limit| !graph.depends(&[limit.1], is_planned)).collect();
        let follows_time = |argument: Id| {
            graph.depends(&[argument], |id| id == model.clock.now)
                && !graph.depends(&[argument], |id| is_planned(id) || is_state(id))
        };
        let forecasts: Vec<usize> =
            (0..model.tables.uses.len()).filter(|&index| follows_time(model.tables.uses[index].argument)).collect();
        Monitor {
            values: model.scalar_values(scenario),
            residuals: ScalarProgram::new(graph, &limits.iter().map(|limit| limit.1).collect::<Vec<Id>>()),
            arguments: ScalarProgram::new(
                graph,
                &forecasts.iter().map(|&index| model.tables.uses[index].argument).collect::<Vec<Id>>(),
            ),
            outside: Vec::with_capacity(limits.len()),
            limits,
            forecasts,
        }
    }

    /// Returns whether the state is outside any limit, in any scenario.
    pub fn look_at(&mut self, model: &Model, scenarios: &[Scenario], time: f64, state: &[f64]) -> bool {
        self.outside.clear();
        self.values[model.clock.now.index()] = time;
        model.components.iter().zip(state).for_each(|(own, value)| self.values[own.leaf.index()] = *value);
        for scenario in scenarios.iter().filter(|_| !self.limits.is_empty()) {
            model.load_constants(scenario, &mut self.values);
            self.residuals.run(&model.graph, &mut self.values);
            for &(constraint, node) in &self.limits {
                if self.values[node.index()] > model.constraints[constraint].tolerance
                    && !self.outside.contains(&constraint)
                {
                    self.outside.push(constraint);
                }
            }
        }
        !self.outside.is_empty()
    }

    /// Warns once of each table whose end a horizon that ends at `end` runs past.
    pub fn look_ahead(&mut self, model: &Model, scenario: &Scenario, end: f64, warnings: &mut Vec<String>) {
        self.values[model.clock.now.index()] = end;
        model.load_constants(scenario, &mut self.values);
        self.arguments.run(&model.graph, &mut self.values);
        let is_past = |index: &&usize| {
            let used = &model.tables.uses[**index];
            let (first, last) = model.graph.array(used.knots).ends();
            self.values[used.argument.index()] > last + 1e-9 * (last - first)
        };
        while let Some(used) = self.forecasts.iter().find(is_past).map(|&index| &model.tables.uses[index]) {
            let (table, read, last) =
                (&used.table, brief(self.values[used.argument.index()]), brief(model.graph.array(used.knots).ends().1));
            warnings.push(format!("the horizon runs past the end of the table `{table}`: it is read at {read}, and holds its value from {last} on"));
            self.forecasts.retain(|&index| model.tables.uses[index].table != used.table);
        }
    }
}
