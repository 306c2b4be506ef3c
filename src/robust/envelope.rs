//! The band that each signal stays in, over a sample of the ranges.

use super::probe::Probe;
use crate::expr::LANES;
use crate::model::Model;
use crate::sim::{Accuracy, Job};
use crate::solution::{Envelope, Trajectories};
use crate::solve::trajectory_rows;

const TIMES: usize = 301;
/// The steps and the accuracy that a drawing needs.
const FEWEST_STEPS: f64 = 100.0;
/// With many listed scenarios, only as much of the sample is drawn as takes this many simulations.
const MOST_DRAWN: usize = 4096;

impl Envelope {
    /// Widens it to hold a trajectory, for as long as that lasts.
    fn include(&mut self, rows: &[Vec<f64>]) {
        let mut pairs = rows.windows(2).peekable();
        for (index, &time) in self.times.iter().enumerate() {
            while pairs.next_if(|pair| pair[1][0] < time).is_some() {}
            let Some([from, to]) = pairs.peek() else { return };
            let share = if to[0] > from[0] { (time - from[0]) / (to[0] - from[0]) } else { 1.0 };
            for (bounds, (from, to)) in self.bounds.iter_mut().zip(from[1..].iter().zip(&to[1..])) {
                let value = from + share * (to - from);
                bounds[index] = (bounds[index].0.min(value), bounds[index].1.max(value));
            }
        }
    }
}

/// It holds the worst cases, which are the `known` trajectories, too.
pub fn envelope(probe: &mut Probe, sample: &[Vec<f64>], known: &Trajectories) -> Envelope {
    let model: &Model = probe.model();
    let end = known.rows.values().filter_map(|rows| rows.last()).fold(model.start, |end, row| end.max(row[0]));
    let times =
        (0..TIMES).map(|k| (model.start + (end - model.start) * k as f64 / (TIMES - 1) as f64).min(end)).collect();
    let mut envelope = Envelope { times, bounds: vec![vec![(f64::NAN, f64::NAN); TIMES]; known.columns.len()] };
    known.rows.values().for_each(|rows| envelope.include(rows));
    let (accuracy, halt) = (
        Accuracy { fewest_steps: FEWEST_STEPS, ..Accuracy::for_search(model, &probe.estimates, 1.0) },
        probe.halt.clone(),
    );
    probe.with_jobs(&sample[..sample.len().min(MOST_DRAWN / probe.bases())], |batch, jobs| {
        for block in jobs.chunks(LANES).take_while(|_| halt.reason().is_none()) {
            let (samples, mut block) = (batch.sample(block, &halt), block.to_vec());
            Job::attach(&mut block, &samples);
            let mut results = vec![0.0; block.len() * batch.compiled.shape.width];
            for (lane, recording) in batch.simulator().record(&block, &accuracy, &mut results).iter().enumerate() {
                if batch.simulator().failure(lane).is_none() && samples.get(lane).is_none_or(Result::is_ok) {
                    envelope.include(&trajectory_rows(model, recording));
                }
            }
        }
    });
    envelope
}
