//! A controller as a block in a diagram: the numbers that go in and come out, each in a fixed place.

use super::Controller;
use super::forecasts::checked;
use crate::error::Result;
use crate::expr::{Id, ScalarProgram};
use crate::model::{Estimated, Input, Model, Place, Scenario, Sensor};
use crate::solution::ControlStep;
use crate::solve::Problem;

#[derive(Clone, Debug)]
pub struct Port {
    pub name: String,
    pub unit: Option<String>,
    /// Its value before the first step.
    pub start: f64,
    /// Whether it is a constant that is worked out from others.
    pub is_derived: bool,
}

/// Each list is in the file's order, with an entry for each element of an array.
#[derive(Clone, Debug)]
pub struct Ports {
    /// The sensors, or else the states.
    pub readings: Vec<Port>,
    pub inputs: Vec<Port>,
    pub states: Vec<Port>,
    /// With an estimator: the states, and then the estimated constants.
    pub estimates: Vec<Port>,
    pub constants: Vec<Port>,
    pub period: f64,
}

impl Port {
    fn new(name: &str, unit: Option<&String>, start: f64) -> Port {
        Port { name: name.into(), unit: unit.cloned(), start, is_derived: false }
    }
}

fn states(model: &Model, nominal: &Scenario) -> Vec<Port> {
    let nodes: Vec<Id> = model.written_states().iter().map(|state| state.initial).collect();
    let mut values = model.scalar_values(nominal);
    model.load_plan(&model.guess(), 0, &mut values);
    ScalarProgram::new(&model.graph, &nodes).run(&model.graph, &mut values);
    let start = |node: Id| Some(values[node.index()]).filter(|value| value.is_finite()).unwrap_or(0.0);
    model
        .written_states()
        .iter()
        .map(|state| Port::new(&state.name, state.unit.as_ref(), start(state.initial)))
        .collect()
}

fn input(input: &Input) -> Port {
    let start = input.previous.or(input.nodes.first().map(|node| input.clip(node.guess)));
    Port::new(&input.name, input.unit.as_ref(), start.unwrap_or(0.0))
}

impl Ports {
    pub(crate) fn of(problem: &Problem) -> Result<Ports> {
        let model = problem.model();
        let nominal = model.constants.nominal(&problem.document, &problem.fixed)?;
        let constant = |(position, (name, &value)): (usize, (&str, &f64))| Port {
            is_derived: model.constants.is_derived(position),
            ..Port::new(name, None, value)
        };
        let constants: Vec<Port> = model.constants.names().zip(&nominal.constants).enumerate().map(constant).collect();
        let (states, sensors) = (states(model, &nominal), &model.estimation.sensors);
        let sensor = |sensor: &Sensor| {
            let state = states.get(sensor.column);
            Port::new(&sensor.name, state.and_then(|own| own.unit.as_ref()), state.map_or(0.0, |own| own.start))
        };
        let estimated = |own: &Estimated| match own.place {
            Place::Constant(position) => Some(Port::new(&own.name, None, constants[position].start)),
            Place::State(_) => None,
        };
        let (readings, estimates) = match sensors.is_empty() {
            true => (states.clone(), Vec::new()),
            false => (
                sensors.iter().map(sensor).collect(),
                states.iter().cloned().chain(model.estimation.estimated.iter().filter_map(estimated)).collect(),
            ),
        };
        let inputs = model.inputs.iter().map(input).collect();
        Ok(Ports { readings, inputs, states, estimates, constants, period: model.default_period() })
    }

    /// Whether every value has the same place in both.
    pub fn match_those_of(&self, other: &Ports) -> bool {
        let names = |own: &Ports| {
            [&own.readings, &own.inputs, &own.states, &own.estimates, &own.constants]
                .map(|list| list.iter().map(|port| port.name.clone()).collect::<Vec<_>>())
        };
        names(self) == names(other)
    }
}

/// For the C library, and not part of the API.
impl Controller {
    /// The ports that it would have with these constants, which are refused as a step would refuse them.
    #[doc(hidden)]
    pub fn ports_with(&self, constants: &[(&str, f64)]) -> Result<Ports> {
        if constants.is_empty() {
            Ports::of(&self.problem)
        } else {
            Ports::of(&self.with_constants(constants)?.problem)
        }
    }

    /// Refuses a forecast as a step would.
    #[doc(hidden)]
    pub fn check_forecast(&self, table: &str, x: &[f64], y: &[f64]) -> Result<()> {
        checked(self.problem.model(), &(table, x, y)).map(drop)
    }

    /// The mean and the standard deviation of each of `Ports::estimates`.
    #[doc(hidden)]
    pub fn estimates(&self) -> impl Iterator<Item = (f64, f64)> {
        self.estimator.iter().flat_map(|own| own.entries()).map(|(_, mean, spread)| (mean, spread))
    }

    /// Those of its problem, with the constants that have been set.
    #[doc(hidden)]
    pub fn warnings(&self) -> Vec<String> {
        self.problem.warnings()
    }

    #[doc(hidden)]
    pub fn last_answer(&self) -> &ControlStep {
        &self.answer
    }
}
