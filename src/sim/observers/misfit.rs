//! The distance between a simulation and the data, from the dense output, so that a reading costs no step.

use crate::expr::{LANES, Lane, Mask};
use crate::model::Model;
use crate::sim::failure::Cause;
use crate::sim::job::Job;
use crate::sim::ode_state::IntegratorState;

#[derive(Default)]
pub struct Misfit {
    scenarios: [usize; LANES],
    /// Each lane's next row, and its time.
    rows: [usize; LANES],
    next: Lane,
    pub sum: Lane,
    /// For each lane, the errors of the readings so far, each over its noise, or followed by the logarithm of one that varies.
    /// Empty unless they are wanted.
    pub kept: Vec<Vec<f64>>,
    /// How many of those are wanted. The readings after them are not taken.
    pub wanted: usize,
}

impl Misfit {
    pub fn begin(&mut self, model: &Model, jobs: &[Job], lanes: Mask) {
        (self.rows, self.next, self.sum) = ([0; LANES], Lane::splat(f64::INFINITY), Lane::ZERO);
        let Some(data) = &model.estimation.data else { return };
        for lane in lanes {
            self.scenarios[lane] = jobs[lane].scenario;
            self.next[lane] = data.experiment(jobs[lane].scenario).times.first().copied().unwrap_or(f64::INFINITY);
            self.kept.get_mut(lane).into_iter().for_each(Vec::clear);
        }
    }

    /// The lanes that have a reading before a time. One at a jump is taken after it.
    #[inline(always)]
    pub fn due(&self, ode_state: &IntegratorState, lanes: Mask, until: Lane) -> Mask {
        lanes & self.next.below(until - ode_state.horizon.shortest)
    }

    /// Takes the readings within a step whose dense output is there.
    #[inline(never)]
    pub fn take_step(&mut self, ode_state: &mut IntegratorState, lanes: Mask, until: Lane) {
        let model = &ode_state.compiled.model;
        while let due = self.due(ode_state, lanes, until)
            && due.some()
        {
            let share = due.select(((self.next - ode_state.step.t) / ode_state.step.h).max(Lane::ZERO), Lane::ZERO);
            for (state, dense) in model.components[..model.states.len()].iter().zip(&ode_state.step.dense) {
                ode_state.system.registers[state.leaf] = dense.at(share);
            }
            ode_state.system.registers[model.clock.now] = ode_state.step.t + ode_state.step.h * share;
            ode_state.system.solve_unknowns();
            self.take_row(ode_state, due);
        }
    }

    /// The readings that are left see the final state, which must be loaded.
    pub fn finish(&mut self, ode_state: &mut IntegratorState) {
        let Some(data) = &ode_state.compiled.model.estimation.data else { return };
        // A jump of time at the very end has not been passed yet.
        let model = &ode_state.compiled.model;
        let timed = || model.hybrid.switches.iter().filter(|switch| switch.states.is_empty());
        let looks_past = timed().next().is_some();
        if looks_past {
            timed().for_each(|switch| ode_state.system.registers[switch.mode] = Lane::NAN);
            ode_state.system.load(ode_state.step.t + ode_state.horizon.shortest, &ode_state.step.from);
            ode_state.system.solve_unknowns();
        }
        while let due = ode_state.system.alive & self.next.finite()
            && due.some()
        {
            self.take_row(ode_state, due);
        }
        if looks_past {
            ode_state.system.apply_modes();
            ode_state.load_here();
            ode_state.system.solve_unknowns();
        }
        ode_state.system.registers[data.misfit] = self.sum;
    }

    fn take_row(&mut self, ode_state: &mut IntegratorState, lanes: Mask) {
        let (compiled, sensors) = (ode_state.compiled, &ode_state.compiled.model.estimation.sensors);
        let Some(data) = &compiled.model.estimation.data else { return };
        compiled.sensors.run(&mut ode_state.system.registers);
        for lane in lanes {
            let (experiment, row) = (data.experiment(self.scenarios[lane]), self.rows[lane]);
            let readings = sensors.iter().zip(&compiled.sensed).zip(&experiment.readings[row * sensors.len()..]);
            for ((sensor, &node), &reading) in readings.filter(|(_, reading)| !reading.is_nan()) {
                let registers = &ode_state.system.registers;
                let error = sensor.error(registers[node][lane], reading) / sensor.noise.unwrap_or(1.0);
                let noise = sensor.varying_noise.map(|noise| registers[noise][lane]).map(|noise| (noise, noise.ln()));
                let term = noise.map_or(error * error, |(noise, logarithm)| (error / noise).powi(2) + 2.0 * logarithm);
                self.sum[lane] += term;
                if let Some(kept) = self.kept.get_mut(lane) {
                    kept.push(error);
                    kept.extend(noise.map(|own| own.1));
                }
                if !term.is_finite() {
                    let part = if error.is_finite() && noise.is_some() {
                        "the logarithm of the noise"
                    } else {
                        "the residual"
                    };
                    ode_state.fail(Mask::only(lane), |_| {
                        Cause::NotFinite(format!("{part} of measurements.{}", sensor.name))
                    });
                }
            }
            let next = experiment
                .times
                .get(row + 1)
                .filter(|_| self.kept.get(lane).is_none_or(|kept| kept.len() < self.wanted));
            (self.rows[lane], self.next[lane]) = (row + 1, next.copied().unwrap_or(f64::INFINITY));
        }
    }
}
