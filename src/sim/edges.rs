//! Works out how far each snapped argument may be outside its domain, and the guard of a cusp from zero: as far
//! as the states' errors can move it.

use crate::expr::{Edge, Lane, Mask};
use crate::sim::accuracy::Accuracy;
use crate::sim::system::System;

/// Errors add up over steps, and a stage is less exact than a step.
const TOLERANCES_OF_SLACK: f64 = 10.0;

#[derive(Default)]
pub struct Edges {
    /// Per argument: its value, and its slack so far.
    found: Vec<[Lane; 2]>,
}

impl Edges {
    pub fn forget(system: &mut System) {
        system.compiled.snaps.arguments.iter().for_each(|&(_, slack, _)| system.registers[slack] = Lane::ZERO);
        system.compiled.snaps.cusps.iter().for_each(|&index| system.switches[index].blur = Lane::ZERO);
    }

    /// Slack never shrinks, so that a state which has come to rest just outside stays forgiven.
    pub fn widen(
        &mut self,
        system: &mut System,
        (time, instant): (Lane, Lane),
        state: &[Lane],
        accuracy: &Accuracy,
        lanes: Mask,
    ) {
        let (model, snaps) = (&system.compiled.model, &system.compiled.snaps);
        if snaps.arguments.is_empty() && snaps.cusps.is_empty() {
            return;
        }
        let evaluate = |system: &mut System| {
            system.solve_unknowns();
            snaps.program.run(&mut system.registers);
        };
        system.load(time, state);
        evaluate(system);
        self.found.clear();
        let guards = snaps.cusps.iter().map(|&index| (model.hybrid.switches[index].guard, Edge::Zero));
        let watched = snaps.arguments.iter().map(|&(argument, _, edge)| (argument, edge)).chain(guards);
        self.found.extend(watched.clone().map(|(argument, _)| {
            let value = system.registers[argument];
            [value, value.abs().min(Lane::ONE) * (4.0 * f64::EPSILON)]
        }));
        // A state may have lost its way when it was larger, but only the present tolerance blurs a direction.
        let nudges = snaps.states.iter().map(|&i| {
            let own = state[i].abs().min(Lane::splat(accuracy.cap[i])) * accuracy.rtol + accuracy.atol[i];
            let wide = own + accuracy.typical[i] * accuracy.rtol;
            (model.components[i].leaf, wide * TOLERANCES_OF_SLACK, own / wide)
        });
        for (leaf, nudge, present_share) in nudges.chain([(model.clock.now, instant, Lane::ONE)]) {
            let value = system.registers[leaf];
            for moved in [value + nudge, value - nudge] {
                system.registers[leaf] = moved;
                evaluate(system);
                for ([before, slack], (argument, edge)) in self.found.iter_mut().zip(watched.clone()) {
                    let change = (system.registers[argument] - *before).abs();
                    slack.set(
                        change.finite(),
                        *slack + if edge == Edge::Length { change * present_share } else { change },
                    );
                }
            }
            system.registers[leaf] = value;
        }
        self.keep_widest(system, lanes);
    }

    fn keep_widest(&self, system: &mut System, lanes: Mask) {
        let snaps = &system.compiled.snaps;
        for ([_, slack], &(_, leaf, _)) in self.found.iter().zip(&snaps.arguments) {
            let wider = system.registers[leaf].max(*slack);
            system.registers[leaf].set(lanes, wider);
        }
        for ([_, blur], &index) in self.found[snaps.arguments.len()..].iter().zip(&snaps.cusps) {
            let state = &mut system.switches[index];
            state.blur.set(lanes, state.blur.max(*blur));
        }
    }
}
