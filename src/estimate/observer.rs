//! Simulates the controller's model from many estimates at once, one in each lane.

use super::belief::clamped;
use super::image::{Image, SIGMA_REACH};
use super::unknowns::Unknowns;
use crate::error::Result;
use crate::expr::LANES;
use crate::external::SharedPool;
use crate::model::{Follower, Model, Sensor};
use crate::sim::{Accuracy, Compiled, Drive, Keep, Leg, Propagator, Run, Sampler, Simulator, Snapshot};
use crate::solve::Problem;
use nalgebra::{DMatrix, DVector};
use std::sync::Arc;

/// An estimate's spread can be far smaller than the state, and the integrator's error must be smaller still.
const TIGHTENING: f64 = 10.0;
/// The length of a difference, as a share of an entry's size.
const DIFFERENCE: f64 = 1e-4;
/// An entry that passes through zero keeps this share of its size, for the length of a difference.
const LEAST_SHARE: f64 = 0.01;
/// Sigma points move a sensor that wraps by at most this share of its period, so that it is clear which way it went.
const MOST_OF_A_TURN: f64 = 0.25;

self_cell::self_cell!(
    struct Cell {
        owner: Arc<Compiled>,
        #[not_covariant]
        dependent: Simulator,
    }
);

/// The simulator, and the runs that it reuses. A copy has its own.
struct Workspace {
    cell: Cell,
    runs: Vec<Run>,
}

impl Workspace {
    fn new(compiled: &Arc<Compiled>) -> Workspace {
        Workspace { cell: Cell::new(compiled.clone(), |compiled| Simulator::new(compiled)), runs: Vec::new() }
    }
}

impl Clone for Workspace {
    fn clone(&self) -> Workspace {
        Workspace::new(self.cell.borrow_owner())
    }
}

/// What is taken from the end of a leg.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Output {
    Estimate,
    Readings,
    /// The step between two readings of each sensor that rounds, and 0 for the others.
    Resolutions,
}

#[derive(Clone)]
pub struct Observer {
    pub problem: Problem,
    pub pool: Option<SharedPool>,
    pub unknowns: Unknowns,
    follower: Follower,
    accuracy: Accuracy,
    workspace: Workspace,
}

impl Observer {
    /// `fixed` are the constants that have been set since the problem was compiled.
    pub fn new(problem: Problem, fixed: &[(usize, f64)], pool: Option<SharedPool>) -> Result<Observer> {
        let (model, scenario) = (problem.model(), &problem.scenarios[0]);
        let unknowns = Unknowns::new(model, scenario);
        Ok(Observer {
            follower: model.constants.follower(&problem.document, (None, scenario), &unknowns.constants, fixed)?,
            accuracy: Accuracy::for_range_estimate(model),
            workspace: Workspace::new(&problem.compiled),
            unknowns,
            problem,
            pool,
        })
    }

    pub fn model(&self) -> &Model {
        self.problem.model()
    }

    /// After the problem's programs have been replaced.
    pub fn reconnect(&mut self) {
        self.workspace = Workspace::new(&self.problem.compiled);
    }

    /// The snapshot at the start, and the estimate that the file's own values are.
    pub fn start(&self) -> (Snapshot, DVector<f64>) {
        let (model, scenario) = (self.model(), &self.problem.scenarios[0]);
        let mut snapshot = Snapshot::initial(model);
        snapshot.states = model.initial_state(&model.guess(), 0, scenario);
        let estimate = self.estimate(&snapshot);
        (snapshot, clamped(&estimate, &self.unknowns.bounds))
    }

    /// The estimate that a snapshot is, with the file's constants.
    pub fn estimate(&self, at: &Snapshot) -> DVector<f64> {
        self.unknowns.estimate(self.model(), at, &self.problem.scenarios[0].constants)
    }

    /// A column for the first spread of each entry that has one.
    pub fn spreads(&self) -> DMatrix<f64> {
        self.unknowns.lasting_directions(self.model(), |own| own.spread)
    }

    /// `sizes` are how far each entry varies.
    pub fn scale_tolerances(&mut self, sizes: &[f64]) {
        self.accuracy = Accuracy::for_leg(self.model(), sizes, TIGHTENING);
    }

    pub fn leg(&self, start: &Snapshot, drive: Drive, until: f64) -> Leg {
        Leg::new(self.model(), start, drive, until, &self.problem.scenarios[0].constants)
    }

    pub fn instant(&self, at: &Snapshot, drive: Drive) -> Leg {
        Leg::instant(self.model(), at, drive, &self.problem.scenarios[0].constants)
    }

    /// A run over the leg from each of up to `LANES` estimates, which lie end to end.
    fn advance(&mut self, leg: &Leg, estimates: &[f64], keep: Keep) -> &[Run] {
        let Observer { problem, unknowns, follower, accuracy, workspace: Workspace { cell, runs }, pool } = self;
        let (model, count) = (problem.model(), (estimates.len() / unknowns.count().max(1)).max(1));
        runs.resize_with(runs.len().max(count), || Run::new(model, leg));
        for (lane, run) in runs[..count].iter_mut().enumerate() {
            let estimate = &estimates[lane * unknowns.count()..][..unknowns.count()];
            run.reset(model, leg);
            unknowns.write(model, estimate, &mut run.snapshot);
            follower.apply(&estimate[unknowns.constant_entries()], &mut run.constants);
        }
        let mut pool = pool.as_ref().map(|pool| pool.serve(&problem.compiled));
        let sampler = pool.as_deref_mut().map(|pool| pool as &mut dyn Sampler);
        cell.with_dependent_mut(|_, simulator| {
            Propagator { simulator, accuracy }.advance(leg, &mut runs[..count], keep, sampler);
        });
        &runs[..count]
    }

    /// A column for each of `estimates`, at the end of the leg. NaN where it cannot be simulated.
    pub fn evaluate(&mut self, leg: &Leg, estimates: &DMatrix<f64>, output: Output) -> DMatrix<f64> {
        let (sensors, size) = (self.model().estimation.sensors.len(), estimates.nrows());
        let is_estimate = output == Output::Estimate;
        let mut out = if is_estimate { estimates.clone() } else { DMatrix::zeros(sensors, estimates.ncols()) };
        let keep = if is_estimate && self.unknowns.has_past() { Keep::All } else { Keep::States };
        for first in (0..estimates.ncols()).step_by(LANES) {
            let count = LANES.min(estimates.ncols() - first);
            self.advance(leg, &estimates.as_slice()[first * size..][..count * size], keep);
            for (lane, run) in self.workspace.runs[..count].iter().enumerate() {
                self.take(run, output, out.column_mut(first + lane).as_mut_slice());
            }
        }
        // A reading that wraps is taken on the turn that is nearest to the first column's.
        let sensors = self.model().estimation.sensors.iter().enumerate();
        for (row, sensor) in sensors.filter(|(_, own)| output == Output::Readings && own.period.is_some()) {
            let centre = out[(row, 0)];
            out.row_mut(row).apply(|value| *value = centre + sensor.difference(*value, centre));
        }
        out
    }

    fn take(&self, run: &Run, output: Output, column: &mut [f64]) {
        let read = |column: &mut [f64], place: fn(&Sensor) -> Option<usize>| {
            let pairs = column.iter_mut().zip(&self.model().estimation.sensors);
            pairs.for_each(|(value, sensor)| *value = place(sensor).map_or(0.0, |at| run.results[at]));
        };
        match output {
            _ if run.failure.is_some() => column.fill(f64::NAN),
            Output::Estimate => self.unknowns.read(self.model(), &run.snapshot, column),
            Output::Readings => read(column, |sensor| Some(sensor.reading)),
            Output::Resolutions => read(column, |sensor| sensor.resolution),
        }
    }

    /// `around` is an estimate, some directions, and how far to go along them.
    pub fn image(&mut self, leg: &Leg, output: Output, around: (&DVector<f64>, &DMatrix<f64>, f64)) -> Image {
        let bounds = self.unknowns.bounds.clone();
        Image::of(|estimates| self.evaluate(leg, estimates, output), around, &bounds)
    }

    /// The unscented transform of a belief with this mean, whose covariance has this root.
    pub fn transform(&mut self, leg: &Leg, output: Output, mean: &DVector<f64>, root: &DMatrix<f64>) -> Image {
        let mut reach = SIGMA_REACH;
        if output == Output::Readings && self.model().estimation.sensors.iter().any(|own| own.period.is_some()) {
            let near = self.image(leg, output, (mean, root, DIFFERENCE));
            for (sensor, row) in self.model().estimation.sensors.iter().zip(near.jacobian.row_iter()) {
                reach = reach.min(MOST_OF_A_TURN * sensor.period.unwrap_or(f64::INFINITY) / row.norm());
            }
        }
        self.image(leg, output, (mean, root, reach))
    }

    /// A function's value and its Jacobian. Beyond the bounds, where it may have no value, it goes on straight.
    pub fn linearise(&mut self, leg: &Leg, output: Output, at: &DVector<f64>, sizes: &[f64]) -> Linearised {
        let inside = clamped(at, &self.unknowns.bounds);
        let length = |i: usize| DIFFERENCE * inside[i].abs().min(sizes[i]).max(LEAST_SHARE * sizes[i]).max(1e-100);
        let lengths = DVector::from_fn(at.len(), |i, _| length(i).max(DIFFERENCE * super::RESOLVED * inside[i].abs()));
        let Image { centre, mut jacobian, .. } =
            self.image(leg, output, (&inside, &DMatrix::from_diagonal(&lengths), 1.0));
        jacobian.column_iter_mut().zip(&lengths).for_each(|(mut column, length)| column /= *length);
        Linearised { value: centre + &jacobian * (at - inside), jacobian }
    }

    /// Advances a snapshot along the course of one estimate, for what events and delays will need after the leg.
    pub fn follow(&mut self, leg: &Leg, estimate: &DVector<f64>, snapshot: &mut Snapshot) {
        if Snapshot::needs_recording(self.model()) {
            snapshot.clone_from(&self.advance(leg, estimate.as_slice(), Keep::All)[0].snapshot);
        }
        snapshot.hold_until(leg.plan.numbers[self.model().layout.ends]);
    }
}

pub struct Linearised {
    pub value: DVector<f64>,
    pub jacobian: DMatrix<f64>,
}
