//! The slopes and the curvature of a block's links, from simulations of their own intervals on one sequence of steps.

use super::block::{Block, Runner};
use super::station::{Station, Value};
use crate::expr::{Lane, Mask};
use crate::mads::Links;
use crate::sim::{Accuracy, Pacing};

/// The moves for slopes and for curvature: the square and about the cube root of the rounding error.
const SLOPE_STEP: f64 = 1.0 / (1 << 25) as f64;
const CURVATURE_STEP: f64 = 1.0 / (1 << 12) as f64;
/// A difference below this share of its terms is rounding.
const ROUNDING: f64 = 2.0 * f64::EPSILON;

#[derive(Default)]
pub struct Differences {
    /// How much longer the moves are, where offsets make rounding worse.
    pub coarseness: f64,
    arguments: Vec<Lane>,
    base: Vec<Lane>,
    moved: Vec<Lane>,
    /// Each value's weight in the sum whose curvature is wanted, with 0 for those that have none.
    weights: Vec<(usize, Lane)>,
    /// Per argument: the sum's slope, then the move for curvature and what it adds to the sum.
    slopes: Vec<Lane>,
    moves: Vec<(Lane, Lane)>,
}

/// A block where it stands.
pub struct Site<'s> {
    pub links: &'s Links,
    pub station: &'s Station,
    pub block: &'s Block,
    pub variables: &'s [f64],
    pub accuracy: &'s Accuracy,
}

impl Site<'_> {
    /// A move of this size in each lane, away from an upper bound.
    #[inline(always)]
    fn inward(&self, argument: usize, size: f64) -> Lane {
        let at = &self.block.arguments[argument].at;
        Lane::from_fn(|lane| {
            let (variable, upper) = (self.variables[at[lane] as usize], self.links.bounds[at[lane] as usize].1);
            let size = size * variable.abs().max(1.0);
            if variable + size > upper { -size } else { size }
        })
    }

    #[inline(always)]
    fn add_bend(&self, (i, j): (usize, usize), lanes: Mask, bend: Lane, bends: &mut [f64]) {
        for lane in lanes {
            let link = &self.links.links[self.block.links[lane]];
            let [a, b] = [i, j].map(|argument| self.block.arguments[argument].at[lane] as usize - link.variable);
            bends[link.bend + a.max(b) * link.width + a.min(b)] +=
                if a == b && i != j { 2.0 * bend[lane] } else { bend[lane] };
        }
    }
}

impl Differences {
    /// A window's peak moves from one place to another, which no curvature describes. So its weight is shared between
    /// the two ends of the interval.
    pub fn weigh(&mut self, Site { station, block, .. }: &Site, multipliers: Option<&[f64]>, windows: usize) {
        self.weights.clear();
        let Some(multipliers) = multipliers else { return };
        let mut start = 0;
        for (index, (value, tap)) in station.values.iter().zip(&block.values).enumerate() {
            let weight = tap.scale * Lane::from_fn(|lane| multipliers[tap.at[lane] as usize]);
            if let Value::Window(_, window) = *value {
                let share = (window as f64 + 0.5) / windows as f64;
                self.weights[start].1 += weight * (1.0 - share);
                self.weights[start + 1].1 += weight * share;
            } else {
                start = if matches!(value, Value::WatchAtStart(_)) { self.weights.len() } else { start };
                self.weights.push((index, weight));
            }
        }
        self.weights.retain(|(_, weight)| *weight != Lane::ZERO);
    }

    #[inline(always)]
    fn rise(&self) -> Lane {
        let mut sum = Lane::ZERO;
        for &(index, weight) in &self.weights {
            sum += weight.equals(Lane::ZERO).select(Lane::ZERO, weight * (self.moved[index] - self.base[index]));
        }
        sum
    }

    /// Runs the block as it stands, which sets the steps for the others.
    #[inline(always)]
    pub fn lead(&mut self, runner: &mut Runner, site: &Site) -> Option<()> {
        let (station, block) = (site.station, site.block);
        block.gather(site.variables, &mut self.arguments);
        self.base.resize(station.values.len(), Lane::ZERO);
        self.moved.resize(station.values.len(), Lane::ZERO);
        runner.take_up(block);
        (runner.run((station, block), block.lanes, (site.accuracy, Pacing::Leading), &self.arguments, &mut self.base)
            == block.lanes)
            .then_some(())
    }

    /// Runs the block with some arguments moved, and returns the lanes that have a result.
    #[inline(always)]
    fn run_moved(&mut self, runner: &mut Runner, site: &Site, moves: &[(usize, Lane)], pacing: Pacing) -> Mask {
        let mut before = [Lane::ZERO; 2];
        for (&(argument, size), before) in moves.iter().zip(&mut before) {
            *before = self.arguments[argument];
            self.arguments[argument] += site.block.arguments[argument].scale * size;
        }
        let done = runner.run(
            (site.station, site.block),
            site.block.lanes,
            (site.accuracy, pacing),
            &self.arguments,
            &mut self.moved,
        );
        moves.iter().zip(before).for_each(|(&(argument, _), before)| self.arguments[argument] = before);
        done
    }

    /// Forward differences, or backward ones at a bound or where the stage fails.
    #[inline(always)]
    pub fn add_slopes(&mut self, runner: &mut Runner, site: &Site, slopes: &mut [f64]) {
        self.slopes.clear();
        self.slopes.resize(self.arguments.len(), Lane::ZERO);
        let links = site.block.links.map(|link| site.links.links[link]);
        for (argument, tap) in site.block.arguments.iter().enumerate().filter(|(_, tap)| tap.lanes.some()) {
            let (mut size, mut done) = (site.inward(argument, SLOPE_STEP * self.coarseness), Mask::NONE);
            for _ in 0..2 {
                done = tap.lanes & self.run_moved(runner, site, &[(argument, size)], Pacing::Following);
                if done == tap.lanes {
                    break;
                }
                size.set(!done, -size);
            }
            let value = self.arguments[argument];
            let inverse = tap.scale / ((value + tap.scale * size) - value);
            done = done & inverse.finite();
            self.slopes[argument] = self.rise() * inverse;
            for ((moved, base), output) in self.moved.iter().zip(&self.base).zip(&site.block.values) {
                let rise = *moved - *base;
                let slope = rise * inverse * output.scale;
                for lane in done & output.lanes & (base.abs() * ROUNDING).below(rise.abs()) {
                    let link = &links[lane];
                    slopes[link.slope
                        + (output.at[lane] as usize - link.output) * link.width
                        + tap.at[lane] as usize
                        - link.variable] += slope[lane];
                }
            }
        }
    }

    /// Second differences of the weighted sum. Where a stage fails, it has none.
    #[inline(always)]
    pub fn add_curvature(&mut self, runner: &mut Runner, site: &Site, bends: &mut [f64]) {
        let (station, taps) = (site.station, &site.block.arguments);
        if self.weights.is_empty() {
            return;
        }
        let mut noise = Lane::ZERO;
        self.weights.iter().for_each(|&(index, weight)| {
            noise += weight.equals(Lane::ZERO).select(Lane::ZERO, (weight * self.base[index]).abs() * ROUNDING)
        });
        let lanes = |(i, j): (usize, usize)| taps[i].lanes & taps[j].lanes;
        self.moves.clear();
        self.moves.resize(taps.len(), (Lane::ZERO, Lane::NAN));
        let diagonal = (0..taps.len())
            .filter(|&i| station.is_curved[i] || station.pairs.iter().any(|pair| pair.0 == i || pair.1 == i));
        for (i, j) in diagonal.map(|i| (i, i)).chain(station.pairs.iter().copied()).filter(|&pair| lanes(pair).some()) {
            if i == j {
                self.moves[i].0 = site.inward(i, CURVATURE_STEP * self.coarseness.sqrt());
            }
            let moves = [(i, self.moves[i].0), (j, self.moves[j].0)];
            let done = self.run_moved(runner, site, &moves[usize::from(i == j)..], Pacing::FollowingBlindly);
            let rise = done.select(self.rise(), Lane::NAN);
            let (bend, least) = if i == j {
                self.moves[i].1 = rise;
                ((rise - self.slopes[i] * moves[0].1) * 2.0, noise * (CURVATURE_STEP / SLOPE_STEP))
            } else {
                (rise - self.moves[i].1 - self.moves[j].1, noise)
            };
            if i != j || station.is_curved[i] {
                site.add_bend((i, j), lanes((i, j)) & least.below(bend.abs()), bend / (moves[0].1 * moves[1].1), bends);
            }
        }
    }
}
