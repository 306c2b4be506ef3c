//! The optimal control problem as a black box for MADS.

mod rearrange;
mod structure;

pub use rearrange::Nodes;
pub use structure::structure;

use super::multiple_shooting::{MultipleShooting, ShootingContext, tree};
use super::screen::Screen;
use crate::halt::Halt;
use crate::optim::{Blackbox, Discretisation, Evaluation, OcpNlp, Placement, Purpose, Space, Structure};
use crate::sim::{Accuracy, Compiled, Failure};
use crate::sim::{BatchSimulator, Ending};
use std::borrow::BorrowMut;

/// The most results, in numbers, that are held at once.
const PORTION: usize = 1 << 20;

/// A copy with room for the row that the objective adds.
fn with_room(rows: &[f64]) -> Vec<f64> {
    let mut copy = Vec::with_capacity(rows.len() + 1);
    copy.extend_from_slice(rows);
    copy
}

/// `F` is a batch simulator, or a borrowed one.
pub struct SingleShooting<'a, 'f, F> {
    pub batch: F,
    pub compiled: &'f Compiled,
    pub context: ShootingContext<'a>,
    pub accuracy: Accuracy,
    pub structure: Structure,
    pub screen: Screen<'a>,
    /// The first failure, with its scenario, to explain a search in which nothing could be simulated.
    pub first_failure: Option<(usize, Failure)>,
}

impl<'f, F: BorrowMut<BatchSimulator<'f>>> Blackbox for SingleShooting<'_, 'f, F> {
    fn structure(&self) -> &Structure {
        &self.structure
    }

    fn evaluate(&mut self, points: &[Vec<f64>], purpose: Purpose, halt: &Halt) -> Vec<Evaluation> {
        let scenarios = self.compiled.model.layout.scenarios;
        let width = scenarios * self.compiled.shape.width;
        let mut evaluations = Vec::with_capacity(points.len());
        for points in points.chunks((PORTION / width).max(1).next_multiple_of(self.structure.batch)) {
            let (mut plans, mut positions) = (Vec::with_capacity(points.len()), Vec::with_capacity(points.len()));
            for point in points {
                let plan = self.context.encoding.decode(point);
                let excess =
                    if purpose == Purpose::Candidate { self.screen.excess(&plan).0.min(f64::MAX) } else { 0.0 };
                if excess > 0.0 {
                    evaluations.push(Evaluation {
                        violation: f64::MAX,
                        extreme: 1e6 * (1.0 + excess).ln().max(1e-9),
                        ..Evaluation::failed(false)
                    });
                } else {
                    positions.push(evaluations.len());
                    evaluations.push(Evaluation::failed(false));
                    plans.push(plan);
                }
            }
            let (results, endings) = self.batch.borrow_mut().run(&plans, &self.accuracy, halt);
            for (((at, plan), rows), endings) in
                positions.into_iter().zip(&plans).zip(results.chunks_exact(width)).zip(endings.chunks_exact(scenarios))
            {
                match endings.iter().enumerate().find(|(_, ending)| !matches!(ending, Ending::Completed)) {
                    None => evaluations[at] = self.context.objective.evaluate(plan, with_room(rows)),
                    Some((scenario, Ending::Failed(failure))) => {
                        self.first_failure.get_or_insert_with(|| (scenario, failure.clone()));
                        evaluations[at].simulated = true;
                    }
                    Some(_) => {}
                }
            }
        }
        evaluations
    }

    fn work(&self) -> f64 {
        self.batch.borrow().work
    }

    fn forks<'s>(&self) -> Vec<Box<dyn Blackbox + Send + 's>>
    where
        Self: 's,
    {
        let SingleShooting { compiled, context, .. } = *self;
        let fork = |batch: BatchSimulator<'f>| -> Box<dyn Blackbox + Send> {
            let (accuracy, structure, screen) = (self.accuracy.clone(), self.structure.clone(), self.screen.clone());
            Box::new(SingleShooting { batch, compiled, context, accuracy, structure, screen, first_failure: None })
        };
        self.batch.borrow().forks().map(fork).collect()
    }

    fn ocp_nlp<'s>(
        &self,
        space: &Space,
        from: (&[usize], &[f64]),
        discretisation: Discretisation,
        halt: &Halt,
    ) -> Option<(Box<dyn OcpNlp + 's>, Placement<'s>)>
    where
        Self: 's,
    {
        let parts = (self.compiled, self.context, self.batch.borrow().stage_sampler());
        if self.compiled.model.branches() > 1 {
            return tree(parts, &self.accuracy, space, from, discretisation, halt);
        }
        let stages = MultipleShooting::new(parts, &self.accuracy, space, from, discretisation, halt)?;
        let placement = stages.placement(self.context.encoding, space, from.1);
        Some((Box::new(stages), placement))
    }

    fn repair(&mut self, point: &mut [f64]) -> bool {
        self.screen.repair(point)
    }

    fn rearrangements(&self, point: &[f64]) -> Vec<Vec<f64>> {
        rearrange::rearrangements(self.context.encoding, point)
    }
}
