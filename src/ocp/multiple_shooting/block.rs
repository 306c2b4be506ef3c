//! Up to sixteen stages of one kind, side by side, and how their lanes connect to the NLP's variables and outputs.

use super::stage_function::{Kind, StageFunction};
use crate::expr::{LANES, Lane, Mask};
use crate::model::Model;

/// One argument or value in every lane. An argument is `origin + scale * variable`, and a value adds `scale * value`
/// to an output. The scale is 0 outside `lanes`.
#[derive(Clone, Default)]
pub struct Connection {
    pub lanes: Mask,
    pub at: [u32; LANES],
    pub origin: Lane,
    pub scale: Lane,
}

#[derive(Clone)]
pub struct Block {
    pub kind: Kind,
    pub lanes: Mask,
    pub stages: [usize; LANES],
    pub scenarios: [usize; LANES],
    pub arguments: Vec<Connection>,
    pub values: Vec<Connection>,
    /// On the plan's own horizon: each lane's interval, and for each feed, the times of the nodes around it.
    pub interval: (Lane, Lane),
    pub node_times: Vec<(Lane, Lane)>,
    /// What the interval before handed over: the first step for values and for derivatives, and the conditions that held.
    pub first_steps: [Lane; 2],
    pub holding: Vec<Mask>,
}

impl Block {
    pub fn empty(model: &Model, function: &StageFunction) -> Block {
        Block {
            kind: function.kind,
            lanes: Mask::NONE,
            stages: [0; LANES],
            scenarios: [0; LANES],
            arguments: vec![Connection::default(); function.arguments.len()],
            values: vec![Connection::default(); function.values.len()],
            interval: Default::default(),
            node_times: vec![Default::default(); model.inputs.len() + model.delays.inputs.len()],
            first_steps: [Lane::splat(f64::INFINITY); 2],
            holding: vec![Mask::ALL; model.hybrid.events.len()],
        }
    }

    /// Puts one lane of a block of the same kind in all lanes.
    pub fn repeat(&mut self, other: &Block, lane: usize) {
        let all = |values: Lane| Lane::splat(values[lane]);
        (self.lanes, self.stages, self.scenarios) =
            (Mask::ALL, [other.stages[lane]; LANES], [other.scenarios[lane]; LANES]);
        for (own, connection) in
            self.arguments.iter_mut().zip(&other.arguments).chain(self.values.iter_mut().zip(&other.values))
        {
            let lanes = if connection.lanes.has(lane) { Mask::ALL } else { Mask::NONE };
            *own = Connection {
                lanes,
                at: [connection.at[lane]; LANES],
                origin: all(connection.origin),
                scale: all(connection.scale),
            };
        }
        (self.interval, self.first_steps) =
            ((all(other.interval.0), all(other.interval.1)), other.first_steps.map(all));
        self.node_times.iter_mut().zip(&other.node_times).for_each(|(own, times)| *own = (all(times.0), all(times.1)));
    }

    #[inline(always)]
    pub fn gather(&self, variables: &[f64], arguments: &mut Vec<Lane>) {
        arguments.clear();
        for connection in &self.arguments {
            arguments.push(
                connection.origin + connection.scale * Lane::from_fn(|lane| variables[connection.at[lane] as usize]),
            );
        }
    }

    #[inline(always)]
    pub fn scatter(&self, values: &[Lane], lanes: Mask, outputs: &mut [f64]) {
        for (connection, value) in self.values.iter().zip(values) {
            let scaled = connection.scale * *value;
            (connection.lanes & lanes)
                .into_iter()
                .for_each(|lane| outputs[connection.at[lane] as usize] += scaled[lane]);
        }
    }
}
