//! Where a descent starts, and how boldly. The cost is scaled to vary by about 1.

use crate::optim::nlp::Chain;
use crate::optim::random::Random;
use std::f64::consts::PI;

pub struct Outset {
    pub variables: Vec<f64>,
    /// How far the barrier first holds the cost from its optimum.
    pub gap: f64,
    pub price: f64,
    pub damping: f64,
    /// Whether the gap shrinks where the ranges of the controls prove far wider than the optimum needs.
    pub is_modest: bool,
}

/// The chain's start, with the controls this share of their range inside their bounds.
fn inside(chain: &dyn Chain, room: f64) -> Vec<f64> {
    let place = |(value, (lower, upper)): (&f64, &(f64, f64))| {
        let room = room * (upper - lower).min(1.0);
        value.clamp(lower + room, upper - room)
    };
    chain.start().iter().zip(&chain.links().bounds).map(place).collect()
}

impl Outset {
    pub fn cold(chain: &dyn Chain) -> Outset {
        Outset { variables: inside(chain, 1e-2), gap: 0.3, price: 10.0, damping: 1.0, is_modest: true }
    }

    /// Near an optimum, which the barrier must not push it away from.
    pub fn warm(chain: &dyn Chain) -> Outset {
        Outset { variables: inside(chain, 1e-6), gap: 1e-5, ..Outset::cold(chain) }
    }

    /// At an optimum of the same problem on another grid.
    pub fn nearby(chain: &dyn Chain) -> Outset {
        Outset { variables: inside(chain, 1e-3), gap: 1e-3, damping: 0.1, ..Outset::cold(chain) }
    }

    /// With a few slow random waves added to each state, since optima mostly differ in the way that they take. Which
    /// one is found also depends on how the first steps weigh the cost against the constraints, so that varies too.
    pub fn shaken(chain: &dyn Chain, size: f64, random: &mut Random) -> Outset {
        let (links, Outset { mut variables, gap, price, damping, .. }) = (chain.links(), Outset::cold(chain));
        for state in 0..links.own_states {
            let waves = [1.0, 2.0, 3.0].map(|k: f64| (k * PI, size * random.normal() / k.sqrt()));
            for (index, link) in links.links[1..].iter().enumerate() {
                let share = index as f64 / (links.links.len() - 2) as f64;
                variables[link.variable + state] +=
                    waves.iter().map(|(rate, height)| height * (rate * share).sin()).sum::<f64>();
            }
        }
        let [gap, price, damping] = [(gap, 1.0), (price, -1.5), (damping, 2.0)]
            .map(|(usual, decades): (f64, f64)| usual * 10f64.powf(decades * random.uniform()));
        Outset { variables, gap, price, damping, is_modest: random.uniform() < 0.5 }
    }
}
