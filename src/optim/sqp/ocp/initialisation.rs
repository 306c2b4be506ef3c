//! Where a descent starts, and how boldly. The cost is scaled to vary by about 1.

use crate::optim::nlp::{OcpDims, OcpNlp};
use crate::optim::random::Random;
use std::f64::consts::PI;

#[derive(Clone)]
pub struct Initialisation {
    pub variables: Vec<f64>,
    /// How far the barrier first holds the cost from its optimum.
    pub gap: f64,
    pub penalty: f64,
    pub regularisation: f64,
    /// Whether the gap shrinks where the ranges of the controls prove far wider than the optimum needs.
    pub is_modest: bool,
    /// For each stage, the multipliers of the states that it hands on, if an earlier descent has found them.
    pub costates: Vec<Vec<f64>>,
}

/// With the controls this share of their range inside their bounds.
fn inside(dims: &OcpDims, variables: &[f64], room: f64) -> Vec<f64> {
    let place = |(value, (lower, upper)): (&f64, &(f64, f64))| {
        let room = room * (upper - lower).min(1.0);
        value.clamp(lower + room, upper - room)
    };
    variables.iter().zip(&dims.bounds).map(place).collect()
}

impl Initialisation {
    pub fn cold(nlp: &(impl OcpNlp + ?Sized)) -> Initialisation {
        Initialisation {
            variables: inside(nlp.dims(), nlp.start(), 1e-2),
            gap: 0.3,
            penalty: 10.0,
            regularisation: 1.0,
            is_modest: true,
            costates: Vec::new(),
        }
    }

    /// Near an optimum, which the barrier must not push it away from.
    pub fn warm(nlp: &(impl OcpNlp + ?Sized)) -> Initialisation {
        Initialisation { variables: inside(nlp.dims(), nlp.start(), 1e-6), gap: 1e-5, ..Initialisation::cold(nlp) }
    }

    /// At an optimum of the same problem on another grid.
    pub fn nearby(nlp: &(impl OcpNlp + ?Sized)) -> Initialisation {
        Initialisation::refined(nlp.dims(), nlp.start())
    }

    /// The same, from these variables.
    pub fn refined(dims: &OcpDims, variables: &[f64]) -> Initialisation {
        Initialisation {
            variables: inside(dims, variables, 1e-3),
            gap: 1e-3,
            ..Initialisation::resumed(dims, variables)
        }
    }

    /// At an optimum of a slightly different function on the same grid.
    pub fn resumed(dims: &OcpDims, variables: &[f64]) -> Initialisation {
        let variables = inside(dims, variables, 1e-5);
        Initialisation {
            variables,
            gap: 1e-4,
            penalty: 10.0,
            regularisation: 0.1,
            is_modest: true,
            costates: Vec::new(),
        }
    }

    /// With at least the penalty that an earlier descent to the same optimum needed.
    pub fn with_penalty(self, needed: f64) -> Initialisation {
        Initialisation { penalty: self.penalty.max(needed), ..self }
    }

    /// Cold, or perturbed if `size` is positive.
    pub fn afar(nlp: &(impl OcpNlp + ?Sized), size: f64, random: &mut Random) -> Initialisation {
        if size > 0.0 { Initialisation::perturbed(nlp, size, random) } else { Initialisation::cold(nlp) }
    }

    /// Adds a few slow random waves to each state.
    pub fn add_waves(&mut self, dims: &OcpDims, size: f64, random: &mut Random) {
        for state in 0..dims.own_states {
            let waves = [1.0, 2.0, 3.0].map(|k: f64| (k * PI, size * random.normal() / k.sqrt()));
            for (index, stage) in dims.stages[1..].iter().enumerate() {
                let share = index as f64 / (dims.stages.len() - 2) as f64;
                self.variables[stage.variable + state] +=
                    waves.iter().map(|(rate, height)| height * (rate * share).sin()).sum::<f64>();
            }
        }
    }

    /// With waves on the states, since optima mostly differ in the way that they take. Which one is found also depends on
    /// how the first steps weigh the cost against the constraints, so that varies too.
    pub fn perturbed(nlp: &(impl OcpNlp + ?Sized), size: f64, random: &mut Random) -> Initialisation {
        let mut cold = Initialisation::cold(nlp);
        cold.add_waves(nlp.dims(), size, random);
        let Initialisation { variables, gap, penalty, regularisation, .. } = cold;
        let [gap, penalty, regularisation] = [(gap, 1.0), (penalty, -1.5), (regularisation, 2.0)]
            .map(|(usual, decades): (f64, f64)| usual * 10f64.powf(decades * random.uniform()));
        Initialisation {
            variables,
            gap,
            penalty,
            regularisation,
            is_modest: random.uniform() < 0.5,
            costates: Vec::new(),
        }
    }
}
