//! From one relaxation to a schedule: ever wider passes of the beam search, each with a polish of its continuous unknowns.

use super::beam::{Beam, Pass};
use super::guide::Guide;
use super::modes::{Mode, ModeFinder};
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::mads::refine;
use crate::optim::nlp::{Schedule, ScheduleLayout};
use crate::optim::oracle::{Oracle, Trial};
use crate::optim::sqp::Relaxation;
use std::collections::BTreeSet;

/// The first pass fills the lanes, and each later one is this many times as wide.
const FIRST_WIDTH: usize = 16;
const WIDENING: usize = 8;
/// A later pass also tries so many values of each continuous control.
const SAMPLES: usize = 7;
/// With a convex relaxation, a partial schedule cannot gain once its bound has risen by the gap of a whole one. This many
/// gaps allow for others.
const MARGIN_IN_GAPS: f64 = 1.5;
/// The schedules after the cheapest are polished for this share of the work of their pass.
const POLISHING_SHARE: f64 = 0.5;
/// The first pass is repeated so many times at most, and a wider one once.
const MOST_REPEATS: usize = 6;

/// How far the passes go.
#[derive(Clone, Copy)]
pub struct Breadth {
    pub most_width: usize,
    /// No pass is begun that would take more.
    pub most_work: f64,
    /// The relative gap to the relaxation at which they end.
    pub enough: f64,
}

pub struct Rounding {
    /// Whether the last pass had room for every schedule that was worth keeping.
    pub is_exhaustive: bool,
    /// The axes that can change their level while all others keep theirs.
    pub independent: BTreeSet<usize>,
}

fn find_modes(oracle: &mut Oracle, schedule: &mut Schedule, guide: &Guide) -> Budgeted<Vec<Vec<Mode>>> {
    let count = guide.stages.len();
    let mut finder = ModeFinder { schedule, guide, stage: 0, at: Default::default(), blocks: 0 };
    let find = |stage: usize| {
        finder.stage = stage;
        let modes = finder.find();
        oracle.spend((finder.blocks / count) as u64)?;
        finder.blocks %= count;
        Ok(modes)
    };
    let modes = (0..count).map(find).collect();
    oracle.add_work(schedule.stages.nlp().take_work());
    modes
}

fn independent_axes(layout: &ScheduleLayout, modes: &[Vec<Mode>]) -> BTreeSet<usize> {
    let mut axes = BTreeSet::new();
    for (stage, modes) in layout.stages.iter().zip(modes) {
        for (a, b) in modes.iter().enumerate().flat_map(|(index, a)| modes[..index].iter().map(move |b| (a, b))) {
            let mut differing = (0..a.levels.len()).filter(|&control| a.levels[control].rank != b.levels[control].rank);
            axes.extend(
                differing.next().filter(|_| differing.next().is_none()).map(|control| stage.controls[control].axis),
            );
        }
    }
    axes
}

/// The simulations that each kept node costs.
fn per_node(modes: &[Vec<Mode>]) -> f64 {
    modes.iter().map(Vec::len).sum::<usize>() as f64 / modes.len() as f64
}

struct Passes<'p, 'a> {
    schedule: Schedule<'a>,
    guide: Guide,
    relaxation: &'p Relaxation,
    modes: Vec<Vec<Mode>>,
    /// The least cost of a pass so far, and the margin that follows from that.
    least: f64,
    margin: f64,
    /// The work of the last pass, for each node and mode, and whether it had room for all.
    unit_work: f64,
    is_exhaustive: bool,
}

impl Passes<'_, '_> {
    /// Returns where the polish of its cheapest schedule has ended, if there was one.
    fn run(&mut self, oracle: &mut Oracle, width: usize) -> Budgeted<Option<Trial>> {
        let began = oracle.work;
        let Pass { candidates, has_overflowed } =
            Beam::new(&mut self.schedule, &self.guide, &self.modes).run(oracle, width, self.margin)?;
        let work = oracle.work - began;
        (self.unit_work, self.is_exhaustive) = (work / (width as f64 * per_node(&self.modes)), !has_overflowed);
        let Some(best) = candidates.first().filter(|best| best.cost < self.least - self.guide.least_cost) else {
            return Ok(None);
        };
        self.least = best.cost;
        if !best.is_lost && self.relaxation.is_solved && best.cost > self.relaxation.cost {
            self.margin = MARGIN_IN_GAPS * (best.cost - self.relaxation.cost);
        }
        let (trials, until) = (
            oracle.search(candidates.into_iter().map(|own| own.point).collect())?,
            oracle.work + POLISHING_SHARE * work,
        );
        let first = refine(oracle, &trials[0])?;
        for trial in &trials[1..] {
            if oracle.work < until {
                refine(oracle, trial)?;
            }
        }
        Ok(first)
    }

    /// Takes the continuous unknowns of the first stage, such as a periodic state, from a point. Returns whether there are any.
    fn recentre(&mut self, point: &[f64]) -> bool {
        let (controls, mut has_moved) = (&self.schedule.layout.stages[0].controls, false);
        for (index, control) in controls.iter().enumerate().filter(|(_, control)| control.levels.is_empty()) {
            let Some(variable) = control.variable else { continue };
            let value =
                self.guide.stages[0].reference[variable] + point[control.axis] - self.relaxation.point[control.axis];
            self.modes[0].iter_mut().for_each(|mode| mode.values[index] = value);
            has_moved = true;
        }

        has_moved
    }

    /// A pass, and more while the polish fails or leads somewhere better.
    fn repeat(&mut self, oracle: &mut Oracle, width: usize, most: usize) -> Budgeted<()> {
        for count in 0..=most {
            let before = oracle.barrier().feasible.clone();
            let Some(end) = self.run(oracle, width)? else { break };
            let has_lost = before.is_some_and(|before| !oracle.barrier().is_gain(&end, &before));
            let is_stricter = !end.result.is_feasible() && self.guide.raise_soft_penalties();
            let has_moved = !has_lost && count < most && self.recentre(&end.point);
            if !(is_stricter || has_moved) {
                break;
            }
            (self.least, self.margin) = (f64::INFINITY, f64::INFINITY);
        }
        Ok(())
    }

    /// Adds values of the continuous controls to the modes of the intervals. Returns whether there were any.
    fn add_samples(&mut self) -> bool {
        let before = per_node(&self.modes);
        for modes in &mut self.modes[1..] {
            let samples: Vec<Mode> =
                modes.iter().filter(|mode| mode.has_feedback).flat_map(|mode| mode.spread(SAMPLES)).collect();
            modes.extend(samples);
        }
        per_node(&self.modes) > before
    }

    /// The widest pass up to `width` that the budget and the breadth allow.
    fn affordable(&self, oracle: &Oracle, width: usize, breadth: Breadth) -> usize {
        let nodes = (oracle.budget.left() as f64 / 2.0).min(breadth.most_work / self.unit_work) / per_node(&self.modes);
        width.min(breadth.most_width).min(nodes as usize)
    }
}

/// `None` if the stages cannot be searched. `axes` are those of the relaxation.
pub fn round(
    oracle: &mut Oracle,
    axes: &[usize],
    relaxation: &Relaxation,
    breadth: Breadth,
) -> Budgeted<Option<Rounding>> {
    let built = oracle.blackbox.schedule_nlp(oracle.space, (axes, &relaxation.point), oracle.halt);
    let Some(mut schedule) = built else { return Ok(None) };
    let Some(guide) = Guide::new(oracle, &mut schedule, relaxation)? else { return Ok(None) };
    let modes = find_modes(oracle, &mut schedule, &guide)?;
    let (independent, least, margin) = (independent_axes(&schedule.layout, &modes), f64::INFINITY, f64::INFINITY);
    let mut passes = Passes { schedule, guide, relaxation, modes, least, margin, unit_work: 0.0, is_exhaustive: false };
    let is_enough = |oracle: &Oracle| relaxation.is_solved && oracle.is_within(relaxation.cost, breadth.enough);
    let mut width = passes.affordable(oracle, FIRST_WIDTH, breadth).max(1);
    passes.repeat(oracle, width, MOST_REPEATS)?;
    while !(passes.is_exhaustive || is_enough(oracle)) {
        let wider = passes.affordable(oracle, WIDENING * width, breadth);
        if wider < 2 * width {
            break;
        }
        passes.repeat(oracle, wider, 1)?;
        width = wider;
    }
    if !is_enough(oracle) && passes.add_samples() {
        let width = passes.affordable(oracle, breadth.most_width, breadth);
        if width >= WIDENING * FIRST_WIDTH {
            passes.repeat(oracle, width, 1)?;
        }
    }
    Ok(Some(Rounding { is_exhaustive: passes.is_exhaustive, independent }))
}
