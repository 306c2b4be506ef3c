//! Kutta's third-order method on equal steps, with no error control: enough for curvature, at a fraction of the work.

use crate::expr::Lane;
use crate::sim::system::System;

#[derive(Default)]
pub struct Sketch {
    /// Each component's rate at the start and at the middle of a step.
    rates: Vec<[Lane; 2]>,
}

impl Sketch {
    /// Carries `values`, one per component, from `since` to `until`.
    #[inline(always)]
    pub fn cross(&mut self, system: &mut System, values: &mut [Lane], (since, until): (Lane, Lane), steps: usize) {
        let (model, h) = (&system.compiled.model, (until - since) * (1.0 / steps as f64));
        let states = &model.components[..model.states.len()];
        self.rates.resize(values.len(), [Lane::ZERO; 2]);
        for step in 0..steps {
            let time = since + h * step as f64;
            system.load(time, values);
            for stage in 0..2 {
                system.evaluate_rates();
                for (rates, component) in self.rates.iter_mut().zip(&model.components) {
                    rates[stage] = system.registers[component.rate];
                }
                for ((state, value), [first, middle]) in states.iter().zip(&*values).zip(&self.rates) {
                    system.registers[state.leaf] =
                        *value + h * if stage == 0 { *first * 0.5 } else { *middle * 2.0 - *first };
                }
                system.registers[model.clock.now] = time + h * if stage == 0 { 0.5 } else { 1.0 };
            }
            system.evaluate_rates();
            for ((value, [first, middle]), component) in values.iter_mut().zip(&self.rates).zip(&model.components) {
                *value += h * (1.0 / 6.0) * (*first + *middle * 4.0 + system.registers[component.rate]);
            }
        }
    }
}
