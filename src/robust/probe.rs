//! What one plan does at any points of the ranges.

use crate::error::Result;
use crate::halt::Halt;
use crate::model::{Constraint, Follower, Model, Plan, Range};
use crate::ocp::estimate_ranges;
use crate::optim::Budgeted;
use crate::sim::{Accuracy, Job, RangeEstimate};
use crate::sim::{BatchSimulator, Ending};
use crate::solve::Problem;

/// The most simulations whose results are held at once.
const PORTION: usize = 4096;

/// The cost, and then each enforced constraint's worst residual, which is negative where it holds with room.
/// `None` at a point that cannot be simulated.
pub type Scores = Option<Vec<f64>>;

pub struct Probe<'p> {
    pub batch: BatchSimulator<'p>,
    pub ranges: Vec<Range>,
    /// For each listed scenario: the plan that it follows, and what keeps its derived constants true.
    plans: Vec<Plan>,
    followers: Vec<Follower>,
    pub estimates: Vec<RangeEstimate>,
    accuracy: Accuracy,
    pub halt: Halt,
    pub simulations: u64,
}

pub fn enforced(model: &Model) -> impl Iterator<Item = &Constraint> {
    model.constraints.iter().filter(|constraint| constraint.barrier.is_enforced())
}

impl<'p> Probe<'p> {
    /// `batch` is the problem's.
    pub fn new(problem: &Problem, mut batch: BatchSimulator<'p>, plan: &Plan, halt: Halt) -> Result<Probe<'p>> {
        let (model, constants) = (problem.model(), &problem.model().constants);
        let (ranges, bases) =
            (constants.ranges(&problem.document, &problem.fixed)?, &problem.scenarios[..constants.base_count()]);
        let positions: Vec<usize> = ranges.iter().map(|range| range.position).collect();
        let follower =
            |(number, base)| constants.follower(&problem.document, (Some(number), base), &positions, &problem.fixed);
        batch.obey(halt.clone());
        let estimates = estimate_ranges(&mut batch, std::slice::from_ref(plan), &halt);
        Ok(Probe {
            plans: (0..bases.len()).map(|index| model.branch(plan, index).trunk()).collect(),
            followers: bases.iter().enumerate().map(follower).collect::<Result<_>>()?,
            accuracy: Accuracy::for_step_check(model, &estimates, 1.0),
            batch,
            ranges,
            estimates,
            halt,
            simulations: 0,
        })
    }

    pub fn model(&self) -> &'p Model {
        &self.batch.compiled.model
    }

    /// The listed scenarios that are simulated at each point.
    pub fn bases(&self) -> usize {
        self.plans.len()
    }

    /// The points that the problem has as scenarios, the nominal one first.
    pub fn posed(&self) -> Vec<Vec<f64>> {
        let firsts = self.batch.scenarios.iter().step_by(self.bases());
        firsts.map(|scenario| self.ranges.iter().map(|range| scenario.constants[range.position]).collect()).collect()
    }

    /// Hands `work` a job for each listed scenario at each point.
    pub fn with_jobs<R>(&mut self, points: &[Vec<f64>], work: impl FnOnce(&mut BatchSimulator, &[Job]) -> R) -> R {
        let mut all = Vec::with_capacity(points.len() * self.bases());
        for point in points {
            for (follower, base) in self.followers.iter_mut().zip(self.batch.scenarios) {
                let mut constants = base.constants.clone();
                follower.apply(point, &mut constants);
                all.push(constants);
            }
        }
        let pairs = all.iter().zip(self.plans.iter().enumerate().cycle());
        let jobs: Vec<Job> =
            pairs.map(|(constants, (scenario, plan))| Job { plan, scenario, constants, samples: None }).collect();
        work(&mut self.batch, &jobs)
    }

    pub fn score(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Scores>> {
        let (model, width, bases) = (self.model(), self.batch.compiled.shape.width, self.bases());
        let (accuracy, halt, mut scores) = (self.accuracy.clone(), self.halt.clone(), Vec::new());
        for points in points.chunks(PORTION.div_ceil(bases)) {
            let (results, endings) = self.with_jobs(points, |batch, jobs| batch.run_jobs(jobs, &accuracy, &halt));
            halt.reason().map_or(Ok(()), Err)?;
            self.simulations += points.len() as u64;
            for (rows, endings) in results.chunks_exact(bases * width).zip(endings.chunks_exact(bases)) {
                let worst = |constraint: &Constraint| {
                    let parts = rows
                        .chunks_exact(width)
                        .flat_map(|own| constraint.parts.iter().map(|part| part.violation(own[part.residual])));
                    parts.fold(f64::MIN, f64::max)
                };
                let cost = model.total(rows.chunks_exact(width).map(|own| own[Model::COST]));
                let is_whole = endings.iter().all(|ending| matches!(ending, Ending::Completed));
                scores.push(is_whole.then(|| [cost].into_iter().chain(enforced(model).map(worst)).collect()));
            }
        }
        Ok(scores)
    }
}
