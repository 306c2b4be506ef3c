//! Simulates the controller's model from many estimates at once, one in each lane.
//!
//! An estimate holds every state, then the estimated constants.

use super::image::Image;
use crate::error::Result;
use crate::expr::LANES;
use crate::external::SharedPool;
use crate::halt::Halt;
use crate::model::{Estimated, Follower, Layout, Model, Place, Plan, StateKind};
use crate::ocp::value_at;
use crate::sim::Sampler;
use crate::sim::{Accuracy, Compiled, Extent, Job, RangeEstimate, Samples, Simulator};
use crate::solve::Problem;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// An estimate's spread can be far smaller than the state, and the integrator's error must be smaller still.
const TIGHTENING: f64 = 10.0;

self_cell::self_cell!(
    struct Cell {
        owner: Arc<Compiled>,
        #[not_covariant]
        dependent: Simulator,
    }
);

/// What has driven the plant: a plan, or else the values that were held.
#[derive(Clone, Copy)]
pub struct Drive<'d> {
    pub plan: &'d Plan,
    pub held: Option<&'d [Option<f64>]>,
}

/// A stretch of time, with the inputs and the constants that were in force.
#[derive(Clone, Serialize, Deserialize)]
pub struct Leg {
    plan: Plan,
    constants: Vec<f64>,
}

impl Leg {
    pub fn start(&self) -> f64 {
        self.plan.start()
    }
}

#[derive(Clone, Copy)]
pub enum Output {
    Estimate,
    Readings,
}

pub struct Observer {
    pub problem: Problem,
    pub pool: Option<SharedPool>,
    cell: Cell,
    follower: Follower,
    /// The positions of the estimated constants.
    pub constants: Vec<usize>,
    pub bounds: Vec<(f64, f64)>,
    accuracy: Accuracy,
    lanes: Vec<Leg>,
    results: Vec<f64>,
}

impl Clone for Observer {
    fn clone(&self) -> Observer {
        Observer {
            problem: self.problem.clone(),
            pool: self.pool.clone(),
            cell: Cell::new(self.problem.compiled.clone(), |compiled| Simulator::new(compiled)),
            follower: self.follower.clone(),
            constants: self.constants.clone(),
            bounds: self.bounds.clone(),
            accuracy: self.accuracy.clone(),
            lanes: self.lanes.clone(),
            results: self.results.clone(),
        }
    }
}

impl Observer {
    /// `fixed` are the constants that have been set since the problem was compiled.
    pub fn new(problem: Problem, fixed: &[(usize, f64)], pool: Option<SharedPool>) -> Result<Observer> {
        let (model, scenario) = (problem.model(), &problem.scenarios[0]);
        let constant = |own: &Estimated| if let Place::Constant(at) = own.place { Some(at) } else { None };
        let constants: Vec<usize> = model.estimation.estimated.iter().filter_map(constant).collect();
        let mut observer = Observer {
            cell: Cell::new(problem.compiled.clone(), |compiled| Simulator::new(compiled)),
            follower: model.constants.follower(&problem.document, (None, scenario), &constants, fixed)?,
            bounds: vec![(f64::NEG_INFINITY, f64::INFINITY); model.states.len() + constants.len()],
            accuracy: Accuracy::for_range_estimate(model),
            lanes: vec![Leg { plan: model.guess(), constants: scenario.constants.clone() }; LANES],
            results: vec![0.0; LANES * problem.compiled.shape.width],
            problem: problem.clone(),
            pool,
            constants,
        };
        for own in &model.estimation.estimated {
            let index = observer.index(own);
            observer.bounds[index] = own.bounds;
        }
        Ok(observer)
    }

    pub fn model(&self) -> &Model {
        self.problem.model()
    }

    /// After the problem's programs have been replaced.
    pub fn reconnect(&mut self) {
        self.cell = Cell::new(self.problem.compiled.clone(), |compiled| Simulator::new(compiled));
    }

    /// Where an entry is in an estimate.
    pub fn index(&self, entry: &Estimated) -> usize {
        match entry.place {
            Place::State(state) => state,
            Place::Constant(at) => {
                self.model().states.len() + self.constants.iter().take_while(|&&own| own != at).count()
            }
        }
    }

    /// A column for each entry that has a size, which moves it by that. A sampled state's next value moves with it.
    pub fn directions(&self, size: impl Fn(&Estimated) -> f64) -> DMatrix<f64> {
        let model = self.model();
        let entries: Vec<(usize, f64)> = model
            .estimation
            .estimated
            .iter()
            .map(|own| (self.index(own), size(own)))
            .filter(|own| own.1 > 0.0)
            .collect();
        let follows = |row: usize, index: usize| {
            row == index || model.states.get(row).is_some_and(|own| own.kind == StateKind::Next(index))
        };
        DMatrix::from_fn(self.bounds.len(), entries.len(), |row, column| {
            f64::from(follows(row, entries[column].0)) * entries[column].1
        })
    }

    /// The file's own values.
    pub fn first_estimate(&self) -> DVector<f64> {
        let (model, scenario) = (self.model(), &self.problem.scenarios[0]);
        let constants = self.constants.iter().map(|&at| scenario.constants[at]);
        DVector::from_vec(model.initial_state(&model.guess(), 0, scenario).into_iter().chain(constants).collect())
    }

    pub fn scale_tolerances(&mut self, sizes: &[f64]) {
        let extent = |i: usize| Extent { low: 0.0, initial: 0.0, ..Extent::at(sizes.get(i).copied().unwrap_or(0.0)) };
        let estimate = RangeEstimate {
            extents: (0..self.model().components.len()).map(extent).collect(),
            steps: 1e3,
            ..RangeEstimate::default()
        };
        self.accuracy = Accuracy { fewest_steps: 1.0, ..Accuracy::for_search(self.model(), &[estimate], TIGHTENING) };
    }

    /// `past` holds what events and delays remember. With `from == to`, the inputs are those just before.
    pub fn leg(&self, past: &Plan, Drive { plan: source, held }: Drive, (from, to): (f64, f64)) -> Leg {
        let (model, mut plan) = (self.model(), past.clone());
        plan.numbers[..model.layout.ends].copy_from_slice(&source.numbers[..model.layout.ends]);
        for (index, input) in model.inputs.iter().enumerate() {
            let nodes = (&source.numbers[input.times.clone()], &source.numbers[input.values.clone()]);
            let last = || input.clip(value_at(input.kind, nodes, to - 1e-9 * (to - source.start())));
            if let Some(level) = held.and_then(|held| held[index]).or_else(|| (from == to).then(last)) {
                plan.numbers[input.values.clone()].fill(level);
            }
        }
        (plan.numbers[Layout::START], plan.numbers[model.layout.ends], plan.numbers[model.layout.past.goes_on]) =
            (from, to, 1.0);
        if from == to {
            plan.numbers[model.layout.past.conditions.clone()].fill(f64::NAN);
        }
        Leg { plan, constants: self.problem.scenarios[0].constants.clone() }
    }

    fn load(&mut self, lane: usize, leg: &Leg, estimate: &[f64]) {
        let (own, layout) = (&mut self.lanes[lane], &self.problem.model().layout);
        let (states, constants) = estimate.split_at(layout.measured_state().len());
        own.plan.numbers.copy_from_slice(&leg.plan.numbers);
        own.plan.traces.clone_from(&leg.plan.traces);
        own.plan.numbers[layout.measured_state()].copy_from_slice(states);
        own.constants.copy_from_slice(&leg.constants);
        self.follower.apply(constants, &mut own.constants);
    }

    /// What an external model gives for each job, unless it fails. Empty if there is no such model.
    fn sample(&self, jobs: &[Job]) -> Vec<Option<Arc<Samples>>> {
        let answers =
            self.pool.iter().flat_map(|pool| pool.serve(&self.problem.compiled).sample(jobs, &Halt::default()));
        answers.map(|answer| answer?.ok()).collect()
    }

    /// A column for each of `estimates`, at the end of the leg. NaN where it cannot be simulated.
    fn run(&mut self, leg: &Leg, estimates: &DMatrix<f64>, output: Output) -> DMatrix<f64> {
        let compiled = self.problem.compiled.clone();
        let (model, width, size) = (&compiled.model, compiled.shape.width, estimates.nrows());
        let mut out = match output {
            Output::Estimate => estimates.clone(),
            Output::Readings => DMatrix::zeros(model.estimation.sensors.len(), estimates.ncols()),
        };
        for first in (0..estimates.ncols()).step_by(LANES) {
            let count = LANES.min(estimates.ncols() - first);
            (0..count).for_each(|lane| self.load(lane, leg, &estimates.as_slice()[(first + lane) * size..][..size]));
            let mut jobs: [Job; LANES] = std::array::from_fn(|lane| job(&self.lanes[lane]));
            let samples = self.sample(&jobs[..count]);
            jobs.iter_mut().zip(&samples).for_each(|(job, samples)| job.samples = samples.as_deref());
            self.cell.with_dependent_mut(|_, simulator| {
                simulator.run(&jobs[..count], &self.accuracy, &mut self.results);
                for (lane, results) in self.results.chunks_exact(width).take(count).enumerate() {
                    let mut column = out.column_mut(first + lane);
                    match output {
                        _ if simulator.failure(lane).is_some() || samples.get(lane).is_some_and(Option::is_none) => {
                            column.fill(f64::NAN)
                        }
                        Output::Estimate => {
                            (0..model.states.len()).for_each(|i| column[i] = results[Model::FINAL_STATE + i])
                        }
                        Output::Readings => model
                            .estimation
                            .sensors
                            .iter()
                            .enumerate()
                            .for_each(|(i, own)| column[i] = results[own.reading]),
                    }
                }
            });
        }
        out
    }

    /// `around` is an estimate, some directions, and how far to go along them.
    pub fn image(&mut self, leg: &Leg, output: Output, around: (&DVector<f64>, &DMatrix<f64>, f64)) -> Image {
        let bounds = std::mem::take(&mut self.bounds);
        let image = Image::of(|estimates| self.run(leg, estimates, output), around, &bounds);
        self.bounds = bounds;
        image
    }

    /// Notes in `past` what events and delays will need after the leg, along the course of one estimate.
    pub fn remember(&mut self, leg: &Leg, estimate: &DVector<f64>, past: &mut Plan) {
        past.numbers[self.model().layout.past.is_continued] = 1.0;
        if self.model().hybrid.events.is_empty() && self.model().delays.lines.is_empty() {
            return;
        }
        self.load(0, leg, estimate.as_slice());
        let samples = self.sample(&[job(&self.lanes[0])]).pop().flatten();
        let (jobs, model) = ([Job { samples: samples.as_deref(), ..job(&self.lanes[0]) }], self.problem.model());
        let mut recording =
            self.cell.with_dependent_mut(|_, own| own.record(&jobs, &self.accuracy, &mut self.results)).remove(0);
        model
            .layout
            .past
            .conditions
            .clone()
            .zip(&recording.conditions)
            .for_each(|(at, &holds)| past.numbers[at] = f64::from(holds));
        if !recording.traces.is_empty() {
            recording
                .traces
                .iter_mut()
                .for_each(|trace| trace.forget(leg.plan.numbers[model.layout.ends], model.longest_span()));
            past.traces = Some(recording.traces.into());
        }
    }
}

fn job(leg: &Leg) -> Job<'_> {
    Job { plan: &leg.plan, scenario: 0, constants: &leg.constants, samples: None }
}
