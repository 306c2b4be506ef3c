//! A linear model of an external model's samples, which can stand in for it.

use crate::halt::Halt;
use crate::ocp::Encoding;
use crate::optim::Space;
use crate::sim::Sampler;
use crate::sim::{Job, Samples};
use std::sync::Arc;

/// A point of the search space, and the samples of each scenario there.
#[derive(Clone)]
pub struct Sampled {
    pub point: Vec<f64>,
    pub samples: Vec<Arc<Samples>>,
}

impl Sampled {
    /// Every output of every scenario, end to end.
    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.samples.iter().flat_map(|own| own.outputs.iter().flatten().copied())
    }

    /// With something added to each of `values`.
    pub fn moved(&self, mut changes: impl Iterator<Item = f64>) -> Sampled {
        let moved = |own: &Arc<Samples>| {
            let mut own = Samples::clone(own);
            own.outputs.iter_mut().flatten().zip(&mut changes).for_each(|(value, change)| *value += change);
            Arc::new(own)
        };
        Sampled { point: self.point.clone(), samples: self.samples.iter().map(moved).collect() }
    }
}

pub struct LinearModel<'p> {
    pub encoding: &'p Encoding<'p>,
    pub space: &'p Space,
    pub anchor: &'p Sampled,
    /// For each axis, the gradient of each of the anchor's values. Empty for none.
    pub jacobian: &'p [Vec<f64>],
}

impl Sampler for LinearModel<'_> {
    fn sample(&mut self, jobs: &[Job], _: &Halt) -> Vec<Option<Result<Arc<Samples>, String>>> {
        let of = |job: &Job| {
            let count = |own: &Arc<Samples>| own.outputs.len() * own.times.len();
            let (mut own, first) = (
                Samples::clone(&self.anchor.samples[job.scenario]),
                self.anchor.samples[..job.scenario].iter().map(count).sum(),
            );
            let point = self.space.to_scaled(&self.encoding.encode(job.plan));
            for ((jacobian, to), from) in
                self.jacobian.iter().zip(point).zip(&self.anchor.point).filter(|own| !own.0.0.is_empty())
            {
                for (values, jacobian) in own.outputs.iter_mut().zip(jacobian[first..].chunks(own.times.len())) {
                    values.iter_mut().zip(jacobian).for_each(|(value, derivative)| *value += (to - from) * derivative);
                }
            }
            Some(Ok(Arc::new(own)))
        };
        jobs.iter().map(of).collect()
    }
}
