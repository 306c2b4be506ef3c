//! Up to sixteen links of one kind, side by side, and how their lanes connect to the chain's variables and outputs.

use super::stage_function::{Kind, Station};
use crate::expr::{LANES, Lane, Mask};
use crate::model::Model;

/// One argument or value in every lane. An argument is `origin + scale * variable`, and a value adds `scale * value`
/// to an output. The scale is 0 outside `lanes`.
#[derive(Clone, Default)]
pub struct Tap {
    pub lanes: Mask,
    pub at: [u32; LANES],
    pub origin: Lane,
    pub scale: Lane,
}

#[derive(Clone)]
pub struct Block {
    pub kind: Kind,
    pub lanes: Mask,
    pub links: [usize; LANES],
    pub scenarios: [usize; LANES],
    pub arguments: Vec<Tap>,
    pub values: Vec<Tap>,
    /// On the plan's own horizon: each lane's interval, and for each feed, the times of the nodes around it.
    pub interval: (Lane, Lane),
    pub node_times: Vec<(Lane, Lane)>,
    /// What the interval before handed over: the first step for values and for slopes, and the conditions that held.
    pub first_steps: [Lane; 2],
    pub holding: Vec<Mask>,
}

impl Block {
    pub fn empty(model: &Model, station: &Station) -> Block {
        Block {
            kind: station.kind,
            lanes: Mask::NONE,
            links: [0; LANES],
            scenarios: [0; LANES],
            arguments: vec![Tap::default(); station.arguments.len()],
            values: vec![Tap::default(); station.values.len()],
            interval: Default::default(),
            node_times: vec![Default::default(); model.inputs.len() + model.echoes.len()],
            first_steps: [Lane::splat(f64::INFINITY); 2],
            holding: vec![Mask::ALL; model.events.len()],
        }
    }

    /// Puts one lane of a block of the same kind in all lanes.
    pub fn repeat(&mut self, other: &Block, lane: usize) {
        let all = |values: Lane| Lane::splat(values[lane]);
        (self.lanes, self.links, self.scenarios) =
            (Mask::ALL, [other.links[lane]; LANES], [other.scenarios[lane]; LANES]);
        for (own, tap) in
            self.arguments.iter_mut().zip(&other.arguments).chain(self.values.iter_mut().zip(&other.values))
        {
            let lanes = if tap.lanes.has(lane) { Mask::ALL } else { Mask::NONE };
            *own = Tap { lanes, at: [tap.at[lane]; LANES], origin: all(tap.origin), scale: all(tap.scale) };
        }
        (self.interval, self.first_steps) =
            ((all(other.interval.0), all(other.interval.1)), other.first_steps.map(all));
        self.node_times.iter_mut().zip(&other.node_times).for_each(|(own, times)| *own = (all(times.0), all(times.1)));
    }

    #[inline(always)]
    pub fn gather(&self, variables: &[f64], arguments: &mut Vec<Lane>) {
        arguments.clear();
        for tap in &self.arguments {
            arguments.push(tap.origin + tap.scale * Lane::from_fn(|lane| variables[tap.at[lane] as usize]));
        }
    }

    #[inline(always)]
    pub fn scatter(&self, values: &[Lane], lanes: Mask, outputs: &mut [f64]) {
        for (tap, value) in self.values.iter().zip(values) {
            let scaled = tap.scale * *value;
            (tap.lanes & lanes).into_iter().for_each(|lane| outputs[tap.at[lane] as usize] += scaled[lane]);
        }
    }
}
