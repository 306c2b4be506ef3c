//! The curvature of one stage at a time, with a different move in each lane.
//!
//! A controller's curvature shifts with its plan and ages slowly, so a few stages a step keep it fresh enough.

use super::block::Block;
use super::differences::{Differences, HESSIAN_STEP, Site};
use super::runner::Runner;
use super::stage_function::StageFunction;
use crate::expr::{LANES, Lane, Mask};

/// A turn may take this many runs for each that the derivatives take.
const RUNS_PER_JACOBIAN_RUN: f64 = 0.3;

pub struct HessianRefresh {
    /// The stage whose turn is next, and how many have one in each round of differences.
    pub next: usize,
    pub count: usize,
    /// Two arguments that are moved together. One that is named twice is moved twice as far.
    moves: Vec<(usize, Option<usize>)>,
    rises: Vec<f64>,
    sizes: Vec<Lane>,
    alone: Vec<f64>,
}

impl HessianRefresh {
    /// `blocks` are those of the intervals.
    pub fn new(function: &StageFunction, blocks: &[Block], scenarios: usize) -> HessianRefresh {
        let (arguments, is_moved) = (0..function.arguments.len(), |&i: &usize| {
            function.is_paired[i] && blocks.iter().any(|block| block.arguments[i].lanes.some())
        });
        let singles = arguments.clone().filter(is_moved).map(|i| (i, None));
        let doubles = arguments.filter(|i| is_moved(i) && function.is_curved[*i]).map(|i| (i, Some(i)));
        let pairs = function.pairs.iter().filter(|(i, j)| is_moved(i) && is_moved(j)).map(|&(i, j)| (i, Some(j)));
        let moves: Vec<_> = singles.chain(doubles).chain(pairs).collect();
        let runs = (scenarios * (moves.len().div_ceil(LANES) + 1)) as f64;
        HessianRefresh {
            next: 1,
            count: ((RUNS_PER_JACOBIAN_RUN * (blocks.len() * function.runs(false).0) as f64 / runs) as usize).max(1),
            rises: vec![0.0; 2 * moves.len()],
            sizes: vec![Lane::ZERO; function.arguments.len()],
            alone: vec![0.0; function.arguments.len()],
            moves,
        }
    }

    /// Adds the curvature of a site whose lanes all hold one stage in one scenario.
    #[inline(always)]
    pub fn add_hessian(
        &mut self,
        differences: &mut Differences,
        runner: &mut Runner,
        site: &Site,
        hessian: &mut [f64],
    ) {
        let count = self.moves.len();
        let Some(noise) = (count > 0).then(|| differences.lead_blindly(runner, site)).flatten() else { return };
        let above_noise = |curvature: f64| if curvature.abs() <= 2.0 * noise[0] { 0.0 } else { curvature };
        for (side, sign) in [1.0, -1.0].into_iter().enumerate().take(1 + usize::from(differences.has_corners)) {
            for (argument, size) in self.sizes.iter_mut().enumerate() {
                *size = site.inward(argument, HESSIAN_STEP * differences.coarseness.sqrt()) * sign;
            }
            let rises = &mut self.rises[side * count..][..count];
            for (moves, rises) in self.moves.chunks(LANES).zip(rises.chunks_mut(LANES)) {
                let each = moves.iter().enumerate().flat_map(|(lane, &(i, j))| {
                    [Some(i), j].into_iter().flatten().map(move |argument| (argument, lane))
                });
                let rise = differences.rise_of(
                    runner,
                    site,
                    each.map(|(argument, lane)| (argument, lane, self.sizes[argument][0])),
                );
                rises.copy_from_slice(&rise.0[..moves.len()]);
            }
            for (&(i, j), rise) in self.moves.iter().zip(rises) {
                match j {
                    None => self.alone[i] = *rise,
                    Some(j) => {
                        *rise =
                            above_noise(*rise - self.alone[i] - self.alone[j]) / (self.sizes[i][0] * self.sizes[j][0])
                    }
                }
            }
        }
        for (index, &(i, j)) in self.moves.iter().enumerate() {
            // A difference that straddles a corner is a spike, which the one to the other side is not.
            let (curvature, other) =
                (self.rises[index], self.rises[index + count * usize::from(differences.has_corners)]);
            // An input's past is given in the first stages, and a variable only in the later ones.
            let is_variable = |argument: usize| site.block.arguments[argument].lanes.some();
            if let Some(j) =
                j.filter(|&j| is_variable(i) && is_variable(j) && curvature.is_finite() && other.is_finite())
            {
                site.add_hessian_entry(
                    (i, j),
                    Mask::only(0),
                    Lane::splat(curvature.min(other).max(0.0) + curvature.max(other).min(0.0)),
                    hessian,
                );
            }
        }
    }
}
