//! The optimal control problem as a black box for MADS.

mod rearrange;
mod structure;

use super::multiple_shooting::has_preliminary_form;
pub use rearrange::Nodes;
pub use structure::structure;

use super::multiple_shooting::{MultipleShooting, ShootingContext, StageExpander, tree};
use super::objective::Objective;
use super::screen::Screen;
use crate::halt::Halt;
use crate::model::{Model, Scenario};
use crate::optim::{
    Blackbox, Discretisation, Evaluation, Form, OcpNlp, Placement, Purpose, Schedule, Space, Structure,
};
use crate::sim::{Accuracy, BatchSimulator, Compiled, Ending, Failure, Job, Simulator};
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
    compiled: &'f Compiled,
    context: ShootingContext<'a>,
    accuracy: Accuracy,
    structure: Structure,
    screen: Screen<'a>,
    /// The first failure, with its scenario, to explain a search in which nothing could be simulated.
    pub first_failure: Option<(usize, Failure)>,
}

impl<'a, 'f, F: BorrowMut<BatchSimulator<'f>>> SingleShooting<'a, 'f, F> {
    pub fn new(
        batch: F,
        context: ShootingContext<'a>,
        accuracy: Accuracy,
        (space, structure): (&Space, Structure),
    ) -> Self {
        let (compiled, ShootingContext { encoding, scenarios, objective, .. }) = (batch.borrow().compiled, context);
        let screen = Screen::new(encoding, space, scenarios, objective);
        SingleShooting { batch, compiled, context, accuracy, structure, screen, first_failure: None }
    }

    /// What an NLP of a form is built on, and the `event_times` for that at a scaled point.
    fn context_for<'s>(&self, compiled: &'s Compiled, space: &Space, point: &[f64]) -> (ShootingContext<'s>, Vec<f64>)
    where
        'a: 's,
    {
        let objective = Objective { compiled, ..self.context.objective };
        (ShootingContext { objective, ..self.context }, self.event_times(&space.to_values(point)))
    }

    /// When each scenario meets the end event, if there is one. A simulation that fails is taken to end half way.
    fn event_times(&self, point: &[f64]) -> Vec<f64> {
        let (model, plan) = (&self.compiled.model, &self.context.encoding.decode(point));
        let time = |(scenario, own): (usize, &Scenario)| {
            let (mut simulator, mut results) = (Simulator::new(self.compiled), vec![0.0; self.compiled.shape.width]);
            simulator.run(
                &[Job { plan, scenario, constants: &own.constants, samples: None }],
                &self.accuracy,
                &mut results,
            );
            let middle = (plan.start() + model.earliest_end(plan)) / 2.0;
            if simulator.failure(0).is_some() { middle } else { results[Model::FINAL_TIME] }
        };
        self.context.scenarios.iter().enumerate().filter(|_| model.ends_at_an_event()).map(time).collect()
    }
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
        let compiled = match discretisation.form {
            Form::Smoothed => self.compiled.smooth_form(),
            Form::Relaxed => self.compiled.relaxed_form(),
            Form::Preliminary if !has_preliminary_form(&self.compiled.model) => None,
            Form::Exact | Form::Coarse | Form::Preliminary => self.compiled.staged_form(),
        }?;
        let (context, event_times) = self.context_for(compiled, space, from.1);
        let sampler = self.batch.borrow().stage_sampler();
        if self.compiled.model.branches() > 1 {
            return tree((compiled, context, sampler), &self.accuracy, space, from, discretisation, halt);
        }
        let parts = (compiled, ShootingContext { event_times: &event_times, ..context }, sampler);
        let stages = MultipleShooting::new(parts, &self.accuracy, space, from, discretisation, halt)?;
        let placement = stages.placement(self.context.encoding, space, from.1);
        Some((Box::new(stages), placement))
    }

    fn schedule_nlp<'s>(&self, space: &Space, from: (&[usize], &[f64]), halt: &Halt) -> Option<Schedule<'s>>
    where
        Self: 's,
    {
        let (compiled, encoding) = (self.compiled.staged_form()?, self.context.encoding);
        let (context, event_times) = self.context_for(compiled, space, from.1);
        let context = ShootingContext { event_times: &event_times, ..context };
        let stages = StageExpander::new((compiled, context, None), &self.accuracy, space, from, halt)?;
        let (layout, place) =
            (stages.nlp.schedule_layout(encoding, space, from.1), stages.nlp.placement(encoding, space, from.1));
        Some(Schedule { stages: Box::new(stages), layout, place })
    }

    fn repair(&mut self, point: &mut [f64]) -> bool {
        self.screen.repair(point)
    }

    fn rearrangements(&self, point: &[f64]) -> Vec<Vec<f64>> {
        rearrange::rearrangements(self.context.encoding, point)
    }
}
