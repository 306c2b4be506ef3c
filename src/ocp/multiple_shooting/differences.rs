//! The derivatives and the curvature of a block's stages, from simulations of their own intervals on one sequence of steps.

use super::block::Block;
use super::runner::Runner;
use super::stage_function::{Argument, Kind, StageFunction, Value};
use crate::expr::{Lane, Mask, simd};
use crate::optim::OcpDims;
use crate::sim::{Accuracy, Stepping};

/// The moves for derivatives and for curvature: the square and about the cube root of the rounding error.
const JACOBIAN_STEP: f64 = 1.0 / (1 << 25) as f64;
pub const HESSIAN_STEP: f64 = 1.0 / (1 << 12) as f64;
/// A difference below this share of its terms is rounding.
const ROUNDING: f64 = 2.0 * f64::EPSILON;

/// A state that changes by this many units over a move for a derivative has jumped, and by this many over one for curvature.
const LEAST_JUMP: f64 = 1e-3;
const LEAST_JUMP_IN_CURVATURE: f64 = 1e-2;

/// Steps that suit a state at rest may be far too long for its fast modes, so they are chosen this far from it.
const NUDGE: f64 = 3e-4;
/// A sketch is trusted while its derivatives are within this share of the true ones.
const SKETCH_ERROR: f64 = 0.1;

#[derive(Default)]
pub struct Differences {
    /// How much longer the moves are, where offsets make rounding worse.
    pub coarseness: f64,
    /// Whether curvature may come from sketches of the intervals.
    pub may_sketch: bool,
    pub has_corners: bool,
    /// Whether the derivatives of peaks may be guessed from the ends of the interval, in a block where none has a multiplier.
    pub may_guess_peaks: bool,
    has_weighty_peaks: bool,
    /// If positive, the inputs' differences reach this far to either side, and so see the corners nearby.
    pub blur: f64,
    /// Per argument: the lanes in which that found one, and the sum's curvature across it.
    corners: Vec<(Mask, Lane)>,
    other_side: Vec<Lane>,
    arguments: Vec<Lane>,
    base: Vec<Lane>,
    moved: Vec<Lane>,
    /// Each value's weight in the sum whose curvature is wanted, with 0 for those that have none.
    weights: Vec<(usize, Lane)>,
    /// Per argument: the sum's gradient, and the move for curvature.
    jacobian: Vec<Lane>,
    moves: Vec<Move>,
    /// The curvature in each curved argument and each pair. With corners, those to the other side follow.
    entries: Vec<((usize, usize), Lane)>,
    fine: Vec<Lane>,
}

/// A move of one argument, what it adds to the weighted sum, and twice the part of that which is not linear.
#[derive(Clone, Copy)]
struct Move {
    size: Lane,
    rise: Lane,
    curvature: Lane,
}

/// A block where it stands.
pub struct Site<'s> {
    pub dims: &'s OcpDims,
    pub function: &'s StageFunction,
    pub block: &'s Block,
    pub variables: &'s [f64],
    pub accuracy: &'s Accuracy,
}

impl Site<'_> {
    /// A move of this size in each lane, away from an upper bound.
    #[inline(always)]
    pub fn inward(&self, argument: usize, size: f64) -> Lane {
        let at = &self.block.arguments[argument].at;
        Lane::from_fn(|lane| {
            let (variable, upper) = (self.variables[at[lane] as usize], self.dims.bounds[at[lane] as usize].1);
            let size = size * variable.abs().max(1.0);
            if variable + 2.0 * size > upper { -size } else { size }
        })
    }

    #[inline(always)]
    pub fn add_hessian_entry(&self, (i, j): (usize, usize), lanes: Mask, curvature: Lane, hessian: &mut [f64]) {
        for lane in lanes {
            let stage = &self.dims.stages[self.block.stages[lane]];
            let [a, b] = [i, j].map(|argument| self.block.arguments[argument].at[lane] as usize - stage.variable);
            hessian[stage.hessian + a.max(b) * stage.width + a.min(b)] +=
                if a == b && i != j { 2.0 * curvature[lane] } else { curvature[lane] };
        }
    }
}

impl Differences {
    /// A window's peak moves from one place to another, which no curvature describes. So its weight is shared between
    /// the two ends of the interval.
    pub fn weigh(&mut self, Site { function, block, .. }: &Site, multipliers: &[f64], windows: usize) {
        self.weights.clear();

        let mut start = 0;
        self.has_weighty_peaks = false;
        for (index, (value, connection)) in function.values.iter().zip(&block.values).enumerate() {
            let weight = connection.scale * Lane::from_fn(|lane| multipliers[connection.at[lane] as usize]);
            if let Value::Window(_, window) = *value {
                self.has_weighty_peaks |= weight != Lane::ZERO;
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

    pub fn weights(&self) -> &[(usize, Lane)] {
        &self.weights
    }

    /// What moves of some arguments add to each value, after `lead`. `None` if a stage fails.
    #[inline(never)]
    pub fn changes(
        &mut self,
        runner: &mut Runner,
        site: &Site,
        moves: impl Iterator<Item = (usize, f64)>,
    ) -> Option<&[Lane]> {
        self.other_side.clone_from(&self.arguments);
        moves.for_each(|(argument, size)| self.other_side[argument] += site.block.arguments[argument].scale * size);
        let (lanes, how) = (site.block.lanes, (site.accuracy, Stepping::FollowingBlindly));
        let done =
            simd!(runner.isa, runner.run((site.function, site.block), lanes, how, &self.other_side, &mut self.moved));
        self.moved.iter_mut().zip(&self.base).for_each(|(moved, base)| *moved -= *base);
        (done == lanes).then_some(&self.moved)
    }

    #[inline(always)]
    fn rise(&self) -> Lane {
        let mut sum = Lane::ZERO;
        for &(index, weight) in &self.weights {
            sum += weight.equals(Lane::ZERO).select(Lane::ZERO, weight * (self.moved[index] - self.base[index]));
        }
        sum
    }

    /// The rounding error of the weighted sum.
    #[inline(always)]
    fn noise(&self) -> Lane {
        let mut noise = Lane::ZERO;
        for &(index, weight) in &self.weights {
            noise += weight.equals(Lane::ZERO).select(Lane::ZERO, (weight * self.base[index]).abs() * ROUNDING);
        }
        noise
    }

    /// Like `lead`, for curvature alone. Returns the rounding error of the weighted sum.
    #[inline(always)]
    pub fn lead_blindly(&mut self, runner: &mut Runner, site: &Site) -> Option<Lane> {
        site.block.gather(site.variables, &mut self.arguments);
        self.base.resize(site.function.values.len(), Lane::ZERO);
        self.moved.resize(site.function.values.len(), Lane::ZERO);
        runner.take_up(site.block);
        self.lead_here(runner, site).then(|| self.noise())
    }

    /// Chooses the steps with no nudge. The implicit stepper then runs them again, to freeze its factors too.
    #[inline(never)]
    fn lead_here(&mut self, runner: &mut Runner, site: &Site) -> bool {
        let (stages, lanes) = ((site.function, site.block), site.block.lanes);
        let runs = 1 + usize::from(runner.simulator.is_stiff_when_frozen && site.function.kind == Kind::Interval);
        let run = |stepping| {
            simd!(runner.isa, runner.run(stages, lanes, (site.accuracy, stepping), &self.arguments, &mut self.base))
                == lanes
        };
        [Stepping::Leading, Stepping::Following].into_iter().take(runs).all(run)
    }

    /// What moves of single lanes of arguments add to the weighted sum. NaN where a stage fails.
    #[inline(always)]
    pub fn rise_of(
        &mut self,
        runner: &mut Runner,
        site: &Site,
        moves: impl Iterator<Item = (usize, usize, f64)>,
    ) -> Lane {
        self.other_side.clone_from(&self.arguments);
        moves.for_each(|(argument, lane, size)| {
            self.other_side[argument][lane] += site.block.arguments[argument].scale[lane] * size
        });
        let how = (site.accuracy, Stepping::FollowingBlindly);
        runner
            .run((site.function, site.block), Mask::ALL, how, &self.other_side, &mut self.moved)
            .select(self.rise(), Lane::NAN)
    }

    /// Moves each window's peak as a straight line between the interval's ends would move it.
    #[inline(always)]
    fn guess_peaks(&mut self, function: &StageFunction, windows: usize) {
        for (index, value) in function.values.iter().enumerate() {
            if let Value::Window(_, window) = *value {
                let (start, end) = (index - window - 2, index - window - 1);
                let share =
                    (self.base[start].if_below(self.base[end], Lane::ONE, Lane::ZERO) + window as f64) / windows as f64;
                let (first, last) = (self.moved[start] - self.base[start], self.moved[end] - self.base[end]);
                self.moved[index] = self.base[index] + (first + (last - first) * share);
            }
        }
    }

    /// Sets the steps for all runs of the block, and runs it as it stands.
    #[inline(always)]
    pub fn lead(&mut self, runner: &mut Runner, site: &Site) -> Option<()> {
        let (function, block) = (site.function, site.block);
        block.gather(site.variables, &mut self.arguments);
        self.base.resize(function.values.len(), Lane::ZERO);
        self.moved.resize(function.values.len(), Lane::ZERO);
        runner.take_up(block);
        let run = |runner: &mut Runner, stepping: Stepping, arguments: &[Lane], values: &mut [Lane]| {
            runner.run((function, block), block.lanes, (site.accuracy, stepping), arguments, values) == block.lanes
        };
        if function.kind == Kind::Interval
            && !runner.simulator.is_stiff_when_frozen
            && runner.model.hybrid.events.is_empty()
        {
            self.other_side.clone_from(&self.arguments);
            // The states come first. Unequal nudges also stir a mode that is a difference between two of them.
            for (i, (state, connection)) in
                self.other_side.iter_mut().zip(&block.arguments).take(runner.model.states.len()).enumerate()
            {
                *state += connection.scale * (NUDGE / (1 + i % 3 + 2 * (i % 2)) as f64);
            }
            if run(runner, Stepping::Leading, &self.other_side, &mut self.moved)
                && run(runner, Stepping::Following, &self.arguments, &mut self.base)
            {
                return Some(());
            } else if runner.simulator.is_stiff_when_frozen {
                return None;
            }
        }
        self.lead_here(runner, site).then_some(())
    }

    /// Runs the block with some arguments moved, and returns the lanes that have a result.
    #[inline(always)]
    fn run_moved(&mut self, runner: &mut Runner, site: &Site, moves: &[(usize, Lane)], stepping: Stepping) -> Mask {
        let mut before = [Lane::ZERO; 2];
        for (&(argument, size), before) in moves.iter().zip(&mut before) {
            *before = self.arguments[argument];
            self.arguments[argument] += site.block.arguments[argument].scale * size;
        }
        let done = runner.run(
            (site.function, site.block),
            site.block.lanes,
            (site.accuracy, stepping),
            &self.arguments,
            &mut self.moved,
        );
        moves.iter().zip(before).for_each(|(&(argument, _), before)| self.arguments[argument] = before);
        done
    }

    /// The lanes in which the last move has pushed a reset into or out of the stage, as it does one that falls on a node.
    #[inline(always)]
    fn jumped(&self, site: &Site, least: f64) -> Mask {
        let mut lanes = Mask::NONE;
        for (index, output) in site.block.values.iter().enumerate() {
            if matches!(site.function.values[index], Value::State(_)) {
                lanes |= Lane::splat(least).below(((self.moved[index] - self.base[index]) * output.scale).abs());
            }
        }
        lanes
    }

    /// Forward differences, or backward ones at a bound, at a jump, or where the stage fails.
    #[inline(always)]
    pub fn add_jacobian(&mut self, runner: &mut Runner, site: &Site, jacobian: &mut [f64]) {
        self.jacobian.clear();
        self.jacobian.resize(self.arguments.len(), Lane::ZERO);
        self.corners.clear();
        self.corners.resize(self.arguments.len(), (Mask::NONE, Lane::ZERO));
        let stepping = if self.may_guess_peaks && !self.has_weighty_peaks {
            Stepping::FollowingBlindly
        } else {
            Stepping::Following
        };
        let dims = site.block.stages.map(|stage| site.dims.stages[stage]);
        for (argument, connection) in
            site.block.arguments.iter().enumerate().filter(|(_, connection)| connection.lanes.some())
        {
            let (mut size, mut done) = (site.inward(argument, JACOBIAN_STEP * self.coarseness), Mask::NONE);
            for is_first in [true, false] {
                done = connection.lanes & self.run_moved(runner, site, &[(argument, size)], stepping);
                if is_first && runner.model.may_jump() {
                    done = done & !self.jumped(site, LEAST_JUMP);
                }
                if done == connection.lanes {
                    break;
                }
                size.set(!done, -size);
            }
            if stepping == Stepping::FollowingBlindly {
                self.guess_peaks(site.function, runner.simulator.windows());
            }
            let value = self.arguments[argument];
            let inverse = connection.scale / ((value + connection.scale * size) - value);
            done = done & inverse.finite();
            self.jacobian[argument] = self.rise() * inverse;
            if self.blur > 0.0
                && matches!(site.function.arguments[argument], Argument::Level(_) | Argument::NextLevel(_))
            {
                self.look_across(runner, site, argument, inverse);
            }
            for ((moved, base), output) in self.moved.iter().zip(&self.base).zip(&site.block.values) {
                let rise = *moved - *base;
                let derivative = rise * inverse * output.scale;
                for lane in done & output.lanes & (base.abs() * ROUNDING).below(rise.abs()) {
                    let stage = &dims[lane];
                    jacobian[stage.jacobian
                        + (output.at[lane] as usize - stage.output) * stage.width
                        + connection.at[lane] as usize
                        - stage.variable] += derivative[lane];
                }
            }
        }
    }

    /// Where the derivatives to either side of an input differ, puts their mean in place of the fine difference in `moved`.
    #[inline(never)]
    fn look_across(&mut self, runner: &mut Runner, site: &Site, argument: usize, inverse: Lane) {
        let at = &site.block.arguments[argument].at;
        self.fine.clone_from(&self.moved);
        let has_room = Mask::from_fn(|lane| {
            let (variable, (lower, upper)) = (site.variables[at[lane] as usize], site.dims.bounds[at[lane] as usize]);
            variable - self.blur > lower && variable + self.blur < upper
        });
        let width = has_room.select(Lane::splat(self.blur), Lane::ZERO);
        let mut lanes = has_room & self.run_moved(runner, site, &[(argument, -width)], Stepping::Following);
        let fall = self.rise();
        self.other_side.clone_from(&self.moved);
        lanes = lanes & self.run_moved(runner, site, &[(argument, width)], Stepping::Following);
        let curvature = (self.rise() + fall) / (width * width);
        lanes = lanes & Lane::ZERO.below(curvature);
        self.corners[argument] = (lanes, curvature);
        for (((moved, other), base), fine) in
            self.moved.iter_mut().zip(&self.other_side).zip(&self.base).zip(&self.fine)
        {
            *moved = lanes.select(*base + (*moved - *other) / (width * inverse * 2.0), *fine);
        }
    }

    /// Second differences of the weighted sum. Where a stage fails, it has none.
    #[inline(always)]
    pub fn add_hessian(&mut self, runner: &mut Runner, site: &Site, hessian: &mut [f64]) {
        self.entries.clear();
        if self.weights.is_empty() {
            return;
        }
        let noise = self.noise();
        let sketching = self.try_sketching(runner, site);
        if sketching.is_none() {
            self.move_each(runner, site, Stepping::FollowingBlindly, 1.0);
        }
        self.add_entries(runner, site, sketching.unwrap_or(Stepping::FollowingBlindly), noise);
        let count = self.entries.len();
        // A difference that straddles a corner or a jump is a spike, which the one to the other side is not.
        if self.has_corners {
            self.move_each(runner, site, Stepping::FollowingBlindly, -1.0);
            self.add_entries(runner, site, Stepping::FollowingBlindly, noise);
            let (own, others) = self.entries.split_at_mut(count);
            for ((_, curvature), &(_, other)) in own.iter_mut().zip(&*others) {
                let milder = curvature.min(other).max(Lane::ZERO) + curvature.max(other).min(Lane::ZERO);
                curvature.set(other.finite() & curvature.finite(), milder);
            }
        }
        let connections = &site.block.arguments;
        for &((i, j), curvature) in &self.entries[..count] {
            let is_blurred = if i == j { self.corners[i].0 } else { Mask::NONE };
            site.add_hessian_entry(
                (i, j),
                connections[i].lanes & connections[j].lanes & curvature.finite() & !is_blurred,
                curvature,
                hessian,
            );
        }
        for (i, &(lanes, curvature)) in self.corners.iter().enumerate() {
            site.add_hessian_entry((i, i), connections[i].lanes & lanes, curvature, hessian);
        }
    }

    /// Moves each argument in a sketch, and returns its pacing if that can be trusted.
    #[inline(always)]
    fn try_sketching(&mut self, runner: &mut Runner, site: &Site) -> Option<Stepping> {
        if !self.may_sketch || site.function.kind != Kind::Interval || runner.simulator.is_stiff_when_frozen {
            return None;
        }
        let stepping = Stepping::Sketching(runner.simulator.steps_led().div_ceil(2).max(1));
        self.other_side.clone_from(&self.base);
        runner.run(
            (site.function, site.block),
            site.block.lanes,
            (site.accuracy, stepping),
            &self.arguments,
            &mut self.base,
        );
        let is_close = self.move_each(runner, site, stepping, 1.0);
        if !is_close {
            std::mem::swap(&mut self.base, &mut self.other_side);
        }
        is_close.then_some(stepping)
    }

    /// From the moves that were last made.
    #[inline(always)]
    fn add_entries(&mut self, runner: &mut Runner, site: &Site, stepping: Stepping, noise: Lane) {
        let (function, connections) = (site.function, &site.block.arguments);
        let above = |curvature: Lane, least: Lane| curvature.abs().at_most(least).select(Lane::ZERO, curvature);
        for (i, own) in self.moves.iter().enumerate().filter(|&(i, _)| function.is_curved[i]) {
            self.entries
                .push(((i, i), above(own.curvature, noise * (HESSIAN_STEP / JACOBIAN_STEP)) / (own.size * own.size)));
        }
        for &(i, j) in function.pairs.iter().filter(|&&(i, j)| (connections[i].lanes & connections[j].lanes).some()) {
            let (a, b) = (self.moves[i], self.moves[j]);
            let done = self.run_moved(runner, site, &[(i, a.size), (j, b.size)], stepping);
            let curvature = done.select(self.rise() - a.rise - b.rise, Lane::NAN);
            self.entries.push(((i, j), above(curvature, noise) / (a.size * b.size)));
        }
    }

    /// Moves each argument that has a part in the curvature. A sketch has derivatives of its own, so it takes a second move.
    /// Returns whether those are near the true ones.
    #[inline(always)]
    fn move_each(&mut self, runner: &mut Runner, site: &Site, stepping: Stepping, side: f64) -> bool {
        let (function, connections) = (site.function, &site.block.arguments);
        self.moves.clear();
        self.moves.resize(connections.len(), Move { size: Lane::ZERO, rise: Lane::NAN, curvature: Lane::NAN });
        let (mut error, mut total) = (Lane::ZERO, Lane::ZERO);
        for i in (0..connections.len()).filter(|&i| function.is_paired[i] && connections[i].lanes.some()) {
            let size = site.inward(i, HESSIAN_STEP * self.coarseness.sqrt()) * side;
            let mut done = self.run_moved(runner, site, &[(i, size)], stepping);
            // A stage that is shorter than the move loses its reset to both sides.
            if runner.model.has_resets() && runner.model.may_jump() {
                done.remove(self.jumped(site, LEAST_JUMP_IN_CURVATURE * self.coarseness.sqrt()));
            }
            let rise = done.select(self.rise(), Lane::NAN);
            let mut linear = self.jacobian[i] * size;
            if stepping != Stepping::FollowingBlindly {
                let further = self.run_moved(runner, site, &[(i, size * 2.0)], stepping).select(self.rise(), Lane::NAN);
                let sketched = rise * 2.0 - further * 0.5;
                error += connections[i].lanes.select((sketched - linear).abs(), Lane::ZERO);
                total += connections[i].lanes.select(linear.abs() + (rise - sketched).abs(), Lane::ZERO);
                linear = sketched;
            }
            self.moves[i] = Move { size, rise, curvature: (rise - linear) * 2.0 };
        }
        site.block.lanes & error.at_most(total * (SKETCH_ERROR)) == site.block.lanes
    }
}
