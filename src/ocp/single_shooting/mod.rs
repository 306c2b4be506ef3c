//! The optimal control problem as a black box for MADS.

mod rearrange;
mod structure;

pub use rearrange::Nodes;
pub use structure::structure;

use super::multiple_shooting::{Setting, Stages, tree};
use super::screen::Screen;
use crate::halt::Halt;
use crate::optim::{Blackbox, Chain, Cut, Evaluation, Placement, Purpose, Space, Structure};
use crate::sim::{Accuracy, Compiled, Failure};
use crate::sim::{Ending, Fleet};
use std::borrow::BorrowMut;

/// The most results, in numbers, that are held at once.
const PORTION: usize = 1 << 20;

/// A copy with room for the row that the judge adds.
fn with_room(rows: &[f64]) -> Vec<f64> {
    let mut copy = Vec::with_capacity(rows.len() + 1);
    copy.extend_from_slice(rows);
    copy
}

/// `F` is a fleet, or a borrowed one.
pub struct Transcription<'a, 'f, F> {
    pub fleet: F,
    pub compiled: &'f Compiled,
    pub setting: Setting<'a>,
    pub accuracy: Accuracy,
    pub structure: Structure,
    pub screen: Screen<'a>,
    /// The first failure, with its scenario, to explain a search in which nothing could be simulated.
    pub first_failure: Option<(usize, Failure)>,
}

impl<'f, F: BorrowMut<Fleet<'f>>> Blackbox for Transcription<'_, 'f, F> {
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
                let plan = self.setting.encoding.decode(point);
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
            let (results, endings) = self.fleet.borrow_mut().run(&plans, &self.accuracy, halt);
            for (((at, plan), rows), endings) in
                positions.into_iter().zip(&plans).zip(results.chunks_exact(width)).zip(endings.chunks_exact(scenarios))
            {
                match endings.iter().enumerate().find(|(_, ending)| !matches!(ending, Ending::Completed)) {
                    None => evaluations[at] = self.setting.judge.evaluate(plan, with_room(rows)),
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
        self.fleet.borrow().work
    }

    fn forks<'s>(&self) -> Vec<Box<dyn Blackbox + Send + 's>>
    where
        Self: 's,
    {
        let Transcription { compiled, setting, .. } = *self;
        let fork = |fleet: Fleet<'f>| -> Box<dyn Blackbox + Send> {
            let (accuracy, structure, screen) = (self.accuracy.clone(), self.structure.clone(), self.screen.clone());
            Box::new(Transcription { fleet, compiled, setting, accuracy, structure, screen, first_failure: None })
        };
        self.fleet.borrow().forks().map(fork).collect()
    }

    fn chain<'s>(
        &self,
        space: &Space,
        from: (&[usize], &[f64]),
        cut: Cut,
        halt: &Halt,
    ) -> Option<(Box<dyn Chain + 's>, Placement<'s>)>
    where
        Self: 's,
    {
        let parts = (self.compiled, self.setting, self.fleet.borrow().stage_sampler());
        if self.compiled.model.branches() > 1 {
            return tree(parts, &self.accuracy, space, from, cut, halt);
        }
        let stages = Stages::new(parts, &self.accuracy, space, from, cut, halt)?;
        let placement = stages.placement(self.setting.encoding, space, from.1);
        Some((Box::new(stages), placement))
    }

    fn repair(&mut self, point: &mut [f64]) -> bool {
        self.screen.repair(point)
    }

    fn rearrangements(&self, point: &[f64]) -> Vec<Vec<f64>> {
        rearrange::rearrangements(self.setting.encoding, point)
    }
}
