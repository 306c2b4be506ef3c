//! The `Sampling` search, for rough functions and small budgets. It gains from a handful of simulations, where a difference
//! takes one for each unknown and may show nothing but noise.
//!
//! Each generation tries mirrored pairs of smooth random moves from the best point, as predictive sampling (Howell and
//! others) and iCEM (Pinneri and others) do, and one move down a plane that is fitted to the order of the recent trials.

mod noise;
mod shares;
mod shortening;
mod trend;

use super::budget::Budgeted;
use super::linalg::add_scaled;
use super::oracle::{Oracle, Trial, by_rank};
use super::random::Random;
use super::settings::Sampling;
use crate::halt::Stop;
use shares::{Shares, Side};

/// The standard deviation of a move, as a share of each range. At its widest, two in five moves of a node from the middle reach
/// a bound, where rough problems have many of their optima.
const WIDEST: f64 = 0.5;
const NARROWEST: f64 = 1e-3;
/// The factors on that for a trial that gains and for one that does not. They balance where one in 24 gains. The usual
/// one in five narrows the moves until they cannot leave the nearest optimum.
const WIDENING: f64 = 2.0;
const NARROWING: f64 = 0.97;
/// The trials of one generation. Few use each result soonest, and many suit a simulator that takes them together.
const SMALLEST_GENERATION: usize = 4;
const LARGEST_GENERATION: usize = 256;
/// So a budget has room for this many generations, and one is at most this share of the recent samples.
const FEWEST_GENERATIONS: u64 = 8;
const SHARE_OF_RECENT_SAMPLES: f64 = 1.0 / 32.0;
/// Those of earlier runs count for less by this factor with each run.
const FORGETTING: f64 = 0.9;
/// The plane is fitted to this many trials, or to two generations if those are more.
const FITTED_TRIALS: usize = 32;
/// The runners-up that the next run tries again: one for so many of its simulations, and this many at most.
const SIMULATIONS_PER_ELITE: u64 = 16;
const MOST_ELITES: usize = 2;
/// A turn ends after so many generations in a row that hold only known points, as with few levels they soon may.
const MOST_EMPTY_GENERATIONS: usize = 8;
/// Sets its random numbers apart from those of the other searches, which then do not depend on its turns.
const STREAM: u64 = 0x5a;

/// What one run hands to the next.
#[derive(Clone, Debug)]
pub struct SamplingMemory {
    spread: f64,
    recent_samples: f64,
    shares: Shares,
    /// As moves from the best point, and the share of the horizon that has passed since.
    elites: Vec<Vec<f64>>,
    passed: f64,
    /// A move of the last generation that broke a limit, cut down to keep it.
    shortened: Option<Vec<f64>>,
    /// Whether sampling had most of the last run's simulations.
    pub has_led: bool,
}

impl Default for SamplingMemory {
    fn default() -> SamplingMemory {
        let (shares, elites) = Default::default();
        SamplingMemory {
            spread: WIDEST,
            recent_samples: 0.0,
            shares,
            elites,
            passed: 0.0,
            shortened: None,
            has_led: false,
        }
    }
}

impl SamplingMemory {
    /// For a horizon that has moved on by this share of its length.
    pub fn shift(&mut self, moved: f64) {
        self.passed += moved;
    }
}

pub struct Sampler {
    memory: SamplingMemory,
    random: Random,
    axes: Vec<usize>,
    /// The latest trials, and how many this run has made.
    recent: Vec<Trial>,
    samples: u64,
    empty_generations: usize,
    /// The simulations and the best point when the shares were last brought up to date.
    accounted: (u64, Option<Trial>),
}

impl Sampler {
    pub fn new(oracle: &Oracle, mut memory: SamplingMemory) -> Sampler {
        let (space, structure) = (oracle.space, oracle.structure());
        // A move of the inputs alone would tear the segments of multiple shooting apart.
        let axes = (0..space.axes.len())
            .filter(|&axis| space.axes[axis].is_free() && structure.dependent.is_empty())
            .collect();
        memory.recent_samples *= FORGETTING;
        if oracle.settings.sampling == Sampling::First {
            memory.shares = Shares::after_failure(space.axes.len() as f64);
        }
        memory.elites.retain(|elite| elite.len() == space.axes.len());
        memory.elites.truncate((oracle.budget.limit / SIMULATIONS_PER_ELITE).min(MOST_ELITES as u64) as usize);
        memory.elites.extend(memory.shortened.take().filter(|own| own.len() == space.axes.len()));
        memory.elites.iter_mut().for_each(|elite| noise::advance(elite, &structure.sequences, memory.passed));
        let random = Random::new(oracle.settings.seed ^ STREAM << 56);
        Sampler { memory, random, axes, recent: Vec::new(), samples: 0, empty_generations: 0, accounted: (0, None) }
    }

    pub fn into_memory(mut self, oracle: &Oracle) -> SamplingMemory {
        self.account(oracle, Side::Others);
        self.recent.sort_by(by_rank);
        let best = oracle.best().map_or(Vec::new(), |best| best.point.clone());
        let others = self.recent.iter().filter(|trial| trial.point != best && !trial.result.has_failed());
        let offset = |trial: &Trial| trial.point.iter().zip(&best).map(|(own, best)| own - best).collect();
        let (elites, has_led) =
            (others.take(MOST_ELITES).map(offset).collect(), 2 * self.samples > oracle.budget.spent.simulations);
        SamplingMemory { elites, passed: 0.0, has_led, ..self.memory }
    }

    pub fn can_sample(&self) -> bool {
        !self.axes.is_empty() && self.empty_generations < MOST_EMPTY_GENERATIONS
    }

    /// The simulations of one step on differences: one for each unknown, and two trials.
    pub fn simulations_of_a_model(&self) -> u64 {
        self.axes.len() as u64 + 2
    }

    /// Whether it has had less than its share of the recent simulations.
    pub fn is_due(&mut self, oracle: &Oracle) -> bool {
        self.account(oracle, Side::Others);
        self.memory.shares.is_sampling_due()
    }

    /// Puts all that has been spent and gained since the last call down to one side.
    fn account(&mut self, oracle: &Oracle, side: Side) {
        let (spent, best) = (oracle.budget.spent.simulations, oracle.best());
        let (before, earlier) = std::mem::replace(&mut self.accounted, (spent, best.clone()));
        if let Some((earlier, best)) = earlier.zip(best) {
            let gain = shares::gain(&earlier.result, &best.result, oracle.settings.least_cost);
            self.memory.shares.add(side, (spent - before) as f64, gain, self.simulations_of_a_model() as f64);
            self.empty_generations *= usize::from(gain == 0.0);
        }
    }

    fn generation_size(&self, oracle: &Oracle) -> usize {
        let (budget, block) = (oracle.budget, oracle.structure().batch);
        let wanted = ((SHARE_OF_RECENT_SAMPLES * self.memory.recent_samples) as u64).max(block as u64);
        let size =
            wanted.min(budget.limit / FEWEST_GENERATIONS).clamp(SMALLEST_GENERATION as u64, LARGEST_GENERATION as u64);
        size.min(budget.left()) as usize
    }

    fn moves(&mut self, oracle: &Oracle, centre: &Trial, count: usize) -> Vec<Vec<f64>> {
        let mut moves = std::mem::take(&mut self.memory.elites);
        moves.extend(self.memory.shortened.take());
        moves.extend(trend::descent(oracle.space, &self.recent, centre, self.memory.spread));
        while moves.len() < count {
            let sequences = &oracle.structure().sequences;
            let step = noise::draw(&mut self.random, (oracle.space, &self.axes), sequences, self.memory.spread);
            moves.extend([step.iter().map(|own| -own).collect(), step]);
        }
        moves.truncate(count);
        moves
    }

    pub fn generation(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        self.account(oracle, Side::Others);
        let (size, before) = (self.generation_size(oracle), oracle.budget.spent.simulations);
        let centre = oracle.best().filter(|_| size > 0).ok_or(Stop::MaxSimulations)?;
        let mut points = self.moves(oracle, &centre, size);
        points.iter_mut().for_each(|point| add_scaled(point, 1.0, &centre.point));
        let trials = oracle.search(points);
        self.account(oracle, Side::Sampling);
        let spent = oracle.budget.spent.simulations - before;
        (self.samples, self.memory.recent_samples) = (self.samples + spent, self.memory.recent_samples + spent as f64);
        self.empty_generations = if spent == 0 { self.empty_generations + 1 } else { 0 };
        let (trials, best) = (trials?, oracle.best().unwrap_or(centre.clone()));
        self.memory.shortened = shortening::shortened(&oracle.structure().conditions, &trials, &best);
        self.learn(centre, trials);
        Ok(())
    }

    fn learn(&mut self, centre: Trial, mut trials: Vec<Trial>) {
        let (size, gains) = (trials.len(), trials.iter().filter(|trial| by_rank(trial, &centre).is_lt()).count());
        // On a plateau, or with the point itself again, nothing says that a move was too long.
        let losses = trials.iter().filter(|trial| by_rank(trial, &centre).is_gt()).count();
        let weight = (SMALLEST_GENERATION as f64 / size as f64).min(1.0);
        let factor =
            if gains + losses == 0 { WIDENING } else { WIDENING.powi(gains as i32) * NARROWING.powi(losses as i32) };
        self.memory.spread = (self.memory.spread * factor.powf(weight)).clamp(NARROWEST, WIDEST);
        trials.insert(0, centre);
        for trial in trials {
            if !self.recent.iter().any(|known| Trial::ptr_eq(known, &trial)) {
                self.recent.push(trial);
            }
        }
        self.recent.drain(..self.recent.len().saturating_sub(FITTED_TRIALS.max(2 * size)));
    }
}
