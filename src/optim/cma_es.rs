//! Covariance matrix adaptation (Hansen's CMA-ES), which needs only the order of its samples.
//!
//! It makes progress on kinks that the SQP cannot see, across plateaus, and over small jumps.

use super::budget::Budgeted;
use super::linalg::{add_scaled, cholesky, diagonal, dot, norm, times};
use super::oracle::{Oracle, Trial};
use super::sqp::DenseSqp;
use crate::optim::settings::Restarts;

/// Beyond this, learning a covariance takes more samples than it is worth.
pub const MOST_UNKNOWNS: usize = 150;
const MOST_WORK: f64 = 5e8;

struct Distribution {
    mean: Vec<f64>,
    spread: f64,
    covariance: Vec<f64>,
    factor: Vec<f64>,
    /// Recent moves of the mean, as they were and with the covariance taken out.
    path: Vec<f64>,
    whitened_path: Vec<f64>,
    weights: Vec<f64>,
}

impl Distribution {
    fn new(mean: Vec<f64>, spread: f64, population: usize) -> Distribution {
        let (n, parents) = (mean.len(), population / 2);
        let mut weights: Vec<f64> = (1..=parents).map(|rank| ((parents as f64 + 0.5) / rank as f64).ln()).collect();
        let sum: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= sum);
        Distribution {
            mean,
            spread,
            covariance: diagonal(n, 1.0),
            factor: diagonal(n, 1.0),
            path: vec![0.0; n],
            whitened_path: vec![0.0; n],
            weights,
        }
    }

    /// Learns from standard normal draws, the best first. `None` once the covariance has degenerated.
    fn update(&mut self, draws: &[&[f64]]) -> Option<()> {
        let (size, mass) = (self.mean.len(), 1.0 / dot(&self.weights, &self.weights));
        let n = size as f64;
        let (path_rate, spread_rate) = ((4.0 + mass / n) / (n + 4.0 + 2.0 * mass / n), (mass + 2.0) / (n + mass + 5.0));
        let rank_one = 2.0 / ((n + 1.3).powi(2) + mass);
        let rank_many = (2.0 * (mass - 1.75 + 1.0 / mass) / ((n + 2.0).powi(2) + mass)).min(1.0 - rank_one);
        let damping = 1.0 + spread_rate + 2.0 * (((mass - 1.0) / (n + 1.0)).sqrt() - 1.0).max(0.0);
        let mut whitened = vec![0.0; size];
        self.covariance.iter_mut().for_each(|entry| *entry *= 1.0 - rank_one - rank_many);
        for (weight, draw) in self.weights.iter().zip(draws) {
            add_scaled(&mut whitened, *weight, draw);
            let step = times(&self.factor, draw);
            self.covariance
                .chunks_exact_mut(size)
                .zip(&step)
                .for_each(|(row, entry)| add_scaled(row, rank_many * weight * entry, &step));
        }
        let moved = times(&self.factor, &whitened);
        add_scaled(&mut self.mean, self.spread, &moved);
        for (path, rate, step) in
            [(&mut self.path, path_rate, &moved), (&mut self.whitened_path, spread_rate, &whitened)]
        {
            path.iter_mut().for_each(|entry| *entry *= 1.0 - rate);
            add_scaled(path, (rate * (2.0 - rate) * mass).sqrt(), step);
        }
        self.covariance
            .chunks_exact_mut(size)
            .zip(&self.path)
            .for_each(|(row, entry)| add_scaled(row, rank_one * entry, &self.path));
        let expected = n.sqrt() * (1.0 - 0.25 / n + 1.0 / (21.0 * n * n));
        self.spread *= (spread_rate / damping * (norm(&self.whitened_path) / expected - 1.0)).min(1.0).exp();
        self.factor.clone_from(&self.covariance);
        cholesky(&mut self.factor, size)
    }

    fn width(&self) -> f64 {
        self.spread
            * self.covariance.iter().step_by(self.mean.len() + 1).fold(0.0f64, |most, &entry| most.max(entry)).sqrt()
    }
}

/// Samples about the best point until that stops paying, and returns the best sample.
///
/// Samples are ordered by the SQP's merit if there is one, and else by feasibility, then cost.
pub fn search(oracle: &mut Oracle, spread: f64, model: Option<&DenseSqp>) -> Budgeted<Option<Trial>> {
    let (space, axes) = (oracle.space, oracle.space.free(false));
    let (n, until) = (axes.len(), oracle.work + MOST_WORK.min(oracle.work_left()));
    let Some(centre) = oracle.best().filter(|_| (1..=MOST_UNKNOWNS).contains(&n)) else { return Ok(None) };
    let score = |trial: &Trial| match model {
        Some(model) => (0.0, model.merit(trial)),
        None => (trial.result.extreme + trial.result.violation, trial.result.cost),
    };
    let population = (4 + (3.0 * (n as f64).ln()) as usize).next_multiple_of(oracle.structure().batch);
    let mut distribution = Distribution::new(axes.iter().map(|&i| centre.point[i]).collect(), spread, population);
    let (mut leader, mut record, mut idle) = (None, (f64::INFINITY, f64::INFINITY), 0);
    let is_thrifty = oracle.structure().is_expensive || oracle.settings.restarts == Restarts::NONE;
    for _ in 0..if is_thrifty { 30 + 2 * n } else { 200 + 60 * n } {
        let draws: Vec<Vec<f64>> = (0..population).map(|_| (0..n).map(|_| oracle.random.normal()).collect()).collect();
        let place = |draw: &Vec<f64>| {
            let mut point = centre.point.clone();
            for ((&i, mean), step) in axes.iter().zip(&distribution.mean).zip(times(&distribution.factor, draw)) {
                // Mirroring at the bounds leaves no plateau outside them.
                let z = mean + distribution.spread * step;
                point[i] = 2.0 * space.axes[i].clamp(z) - z;
            }
            point
        };
        let trials = oracle.search(draws.iter().map(place).collect())?;
        let scores: Vec<(f64, f64)> = trials.iter().map(score).collect();
        let mut order: Vec<usize> = (0..population).collect();
        order.sort_by(|&a, &b| scores[a].0.total_cmp(&scores[b].0).then(scores[a].1.total_cmp(&scores[b].1)));
        let top = scores[order[0]];
        let gains = top.0 < 0.999 * record.0 || (top.0 <= record.0 && top.1 + 1e-7 * top.1.abs() < record.1);
        idle = if gains { 0 } else { idle + 1 };
        if top < record {
            (record, leader) = (top, Some(trials[order[0]].clone()));
        }
        // On a plateau the order means nothing, so look further.
        if top == scores[order[population / 2]] && distribution.width() < 1.0 {
            distribution.spread *= 1.4;
        }
        oracle.work += (n * n * (n / 6 + population) + 30 * n * population) as f64;
        let learned = distribution.update(&order.iter().map(|&k| &draws[k][..]).collect::<Vec<_>>());
        if learned.is_none()
            || idle > 25 + 2 * n
            || !(1e-8..1e12).contains(&distribution.width())
            || oracle.work > until
        {
            break;
        }
    }
    Ok(leader)
}
