//! An NLP whose dynamics may be broken at a price: each interval gains a control that is added to each state.
//!
//! Then any course of the states can be followed, whatever the plant can do from where it stands. These are the virtual
//! controls of successive convexification (Mao, Szmuk and Açıkmeşe, CDC 2016), here with a quadratic price.

use super::dims::{OcpDims, OcpNlp, StageDims};
use crate::optim::evidence::Multiplier;

const FREE: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);

/// Its outputs are those of the NLP inside, and each stage's variables begin with that one's.
pub struct Elastic<'a> {
    inner: Box<dyn OcpNlp + 'a>,
    dims: OcpDims,
    start: Vec<f64>,
    /// What a virtual control of 1 adds to its state, and to the cost.
    push: f64,
    price: f64,
    variables: Vec<f64>,
    jacobian: Vec<f64>,
    hessian: Vec<f64>,
}

impl<'a> Elastic<'a> {
    /// `cost_size` is how much the cost varies.
    pub fn new(inner: Box<dyn OcpNlp + 'a>, variables: &[f64], cost_size: f64) -> Elastic<'a> {
        let (own, end) = (inner.dims(), inner.dims().end());
        let (mut dims, mut start) = (OcpDims { own_states: own.own_states, ..OcpDims::default() }, Vec::new());
        for stage in &own.stages {
            let mut controls = own.bounds[stage.variable..][stage.states..stage.size].to_vec();
            controls.extend(std::iter::repeat_n(FREE, own.own_states.min(stage.states).min(stage.next)));
            let wider = dims.push(&controls, stage.next, &own.is_equality[stage.constraint..][..stage.constraints]);
            start.extend(&variables[stage.variable..][..stage.size]);
            start.resize(wider.variables().end, 0.0);
            let stretches = own.stretches.iter().filter(|stretch| stage.variables().contains(&stretch.0));
            dims.stretches.extend(stretches.map(|&(at, nothing)| (at - stage.variable + wider.variable, nothing)));
        }
        let price = cost_size / dims.stages.len() as f64;
        let [variables, jacobian, hessian] = [end.variable, end.jacobian, end.hessian].map(|size| vec![0.0; size]);
        Elastic { inner, dims, start, push: 0.0, price, variables, jacobian, hessian }
    }

    /// Moving a state by this many units, evenly over the horizon, then adds `cost_size` to the cost.
    pub fn set_compliance(&mut self, units: f64) {
        self.push = units / self.dims.stages.len() as f64;
    }

    /// The NLP inside, and its share of these variables.
    pub fn into_inner(mut self, variables: &[f64]) -> (Box<dyn OcpNlp + 'a>, Vec<f64>) {
        self.gather(variables);
        (self.inner, self.variables)
    }

    fn stages(&self) -> impl Iterator<Item = (&StageDims, &StageDims)> {
        self.inner.dims().stages.iter().zip(&self.dims.stages)
    }

    fn gather(&mut self, variables: &[f64]) {
        for (own, wider) in self.inner.dims().stages.iter().zip(&self.dims.stages) {
            self.variables[own.variable..][..own.size].copy_from_slice(&variables[wider.variable..][..own.size]);
        }
    }
}

impl OcpNlp for Elastic<'_> {
    fn dims(&self) -> &OcpDims {
        &self.dims
    }

    fn start(&self) -> &[f64] {
        &self.start
    }

    fn evaluate(&mut self, variables: &[f64], outputs: &mut [f64]) -> Option<()> {
        self.gather(variables);
        self.inner.evaluate(&self.variables, outputs)?;
        for (own, wider) in self.stages() {
            for (state, control) in variables[wider.variable..][own.size..wider.size].iter().enumerate() {
                outputs[own.output + state] += self.push * control;
                outputs[own.cost()] += self.price * control * control;
            }
        }
        Some(())
    }

    /// Nothing needs it: the virtual controls close any defect.
    fn roll(&mut self, _: &mut [f64], _: &mut dyn FnMut(usize, &mut [f64]), _: &mut [f64]) -> Option<()> {
        None
    }

    fn differentiate(
        &mut self,
        variables: &[f64],
        jacobian: &mut [f64],
        (weights, hessian): (&[f64], &mut [f64]),
    ) -> Option<()> {
        self.gather(variables);
        self.inner.differentiate(&self.variables, &mut self.jacobian, (weights, &mut self.hessian))?;
        jacobian.fill(0.0);
        hessian.fill(0.0);
        for (own, wider) in self.stages() {
            for row in 0..own.outputs().len() {
                jacobian[wider.jacobian_row(row)][..own.size]
                    .copy_from_slice(&self.jacobian[own.jacobian_row(row)][..own.size]);
            }
            for row in 0..own.size {
                let entries = &self.hessian[own.hessian + row * own.width..][..own.size];
                hessian[wider.hessian + row * wider.width..][..own.size].copy_from_slice(entries);
            }
            for (state, at) in (own.size..wider.size).enumerate() {
                jacobian[wider.jacobian_row(state)][at] = self.push;
                jacobian[wider.jacobian_row(wider.next)][at] = 2.0 * self.price * variables[wider.variable + at];
                hessian[wider.hessian + at * (wider.width + 1)] = 2.0 * self.price * weights[wider.cost()];
            }
        }
        Some(())
    }

    fn multipliers(&self, weights: &[f64]) -> Vec<Multiplier> {
        self.inner.multipliers(weights)
    }

    fn tighten(&mut self) {
        self.inner.tighten();
    }

    fn sharpen(&mut self) {
        self.inner.sharpen();
    }

    fn blur(&mut self, width: f64) {
        self.inner.blur(width);
    }

    fn passes(&self) -> u64 {
        self.inner.passes()
    }

    fn take_work(&mut self) -> f64 {
        self.inner.take_work()
    }

    fn guard_ranges(&mut self, variables: &[f64]) -> Vec<f64> {
        self.gather(variables);
        self.inner.guard_ranges(&self.variables)
    }

    fn set_widths(&mut self, widths: &[f64]) {
        self.inner.set_widths(widths);
    }

    fn may_jump(&self) -> bool {
        self.inner.may_jump()
    }

    fn has_corners(&self) -> bool {
        self.inner.has_corners()
    }

    fn is_lifted(&self) -> bool {
        self.inner.is_lifted()
    }
}
