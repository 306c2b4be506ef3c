//! A model's programs, and the layout of a simulation's results.

use crate::expr::{Binary, Edge, Id, Isa, Node, Program, Registers, Tier};
use crate::model::{End, Model};
use crate::problem::InputKind;
use crate::sim::numerics::band::Band;
use std::collections::HashSet;
use std::ops::Range;

/// A sequence of times at which every simulation stops.
#[derive(Clone, Debug)]
pub enum Grid {
    /// The nodes of these inputs, from the second to the `last`.
    Inputs {
        inputs: Vec<usize>,
        last: usize,
    },
    DelayedInput(usize),
    Capture(usize),
    Segments,
}

/// Where things are in one simulation's results: the readings, each interval's share, then each segment's.
#[derive(Clone, Debug)]
pub struct Shape {
    pub readings: usize,
    pub intervals: usize,
    /// Per interval and watch.
    pub windows: usize,
    watches: usize,
    per_interval: usize,
    states: usize,
    pub width: usize,
}

impl Shape {
    pub fn interval(&self, interval: usize) -> Range<usize> {
        let first = self.readings + interval * self.per_interval;
        first..first + self.per_interval
    }

    pub fn window_peaks(&self, interval: usize, watch: usize) -> Range<usize> {
        let first = self.interval(interval).start + watch * self.windows;
        first..first + self.windows
    }

    /// The pieces of every running kink, in order.
    pub fn kink_pieces(&self, interval: usize) -> Range<usize> {
        self.window_peaks(interval, self.watches).start..self.interval(interval).end
    }

    /// A segment's running cost. Its defects, one per state, follow.
    pub fn segment_cost(&self, segment: usize) -> usize {
        self.interval(self.intervals).start + segment * (1 + self.states)
    }

    /// The state at the end of a segment, less the state that the next one starts from.
    pub fn defects(&self, segment: usize) -> Range<usize> {
        self.segment_cost(segment) + 1..self.segment_cost(segment + 1)
    }
}

/// The arguments that are snapped onto the edge of a domain.
pub(super) struct Snaps {
    /// Each with the leaf for its slack.
    pub arguments: Vec<(Id, Id, Edge)>,
    /// The switches that are cusps, whose guards `program` evaluates too.
    pub cusps: Vec<usize>,
    pub program: Program,
    /// The states that they read.
    pub states: Vec<usize>,
}

impl Snaps {
    fn new(model: &Model, roots: &[Id], isa: Isa) -> Snaps {
        let graph = &model.graph;
        let snap = |id: Id| match graph.node(id) {
            Node::Binary(Binary::Snap(edge), argument, slack) => Some((argument, slack, edge)),
            _ => None,
        };
        let arguments: Vec<_> = graph.reachable(roots, |_| true).into_iter().filter_map(snap).collect();
        let cusps: Vec<usize> =
            (0..model.hybrid.switches.len()).filter(|&index| model.hybrid.switches[index].is_cusp).collect();
        let guards = cusps.iter().map(|&index| model.hybrid.switches[index].guard);
        let nodes: Vec<Id> = arguments.iter().map(|snap| snap.0).chain(guards).collect();
        let read = graph.reachable(&[&nodes[..], &model.implicit.residuals].concat(), |_| true);
        let states =
            (0..model.states.len()).filter(|&i| read.binary_search(&model.components[i].leaf).is_ok()).collect();
        Snaps { arguments, cusps, program: Program::compile(graph, &nodes, Tier::Instant..=Tier::Instant, isa), states }
    }
}

pub struct Compiled {
    pub model: Model,
    pub isa: Isa,
    pub shape: Shape,
    pub grids: Vec<Grid>,
    pub(super) per_run: Program,
    /// The same, without what only `max_change` reads, which grows with the horizon.
    pub(super) per_stage: Program,
    /// The guard of each lift.
    pub(super) lifts: Vec<Program>,
    pub(super) per_interval: Program,
    pub(super) equations: Program,
    pub(super) drifts: Program,
    pub(super) rates: Program,
    /// Watches and guards.
    pub(super) probe: Program,
    /// Everything that changes within a step.
    pub(super) full: Program,
    pub(super) step_limiter: Program,
    pub(super) snaps: Snaps,
    /// Whether a rate may have an infinite slope where it has a value.
    pub(super) may_have_cusps: bool,
    pub(super) reads_edges_at_the_end: bool,
    pub(super) captures: Program,
    /// What the delayed lines remember.
    pub(super) sources: Program,
    pub(super) readings: Program,
    /// The node of each sensor.
    pub(super) sensed: Vec<Id>,
    pub(super) sensors: Program,
    /// The results of `full`, which sliding blends.
    pub(super) blended: Vec<Id>,
    /// The states that `probe` reads, and whether it reads an unknown.
    pub(super) probed: Vec<usize>,
    pub(super) probes_unknowns: bool,
    pub(super) every_component: Vec<usize>,
    pub(super) equations_are_linear: bool,
    /// Whether any watch or guard needs a further sample, to test its quartic.
    pub(super) has_curved_signals: bool,
    pub(super) state_band: Band,
    pub(super) equation_band: Band,
    /// Roughly how many explicit steps take as long as one implicit step, as a whole number.
    pub(super) implicit_effort: f64,
    /// The leaves that change at breakpoints only.
    pub(super) held_leaves: Vec<Id>,
}

fn grids(model: &Model) -> Vec<Grid> {
    let mut grids = Vec::new();
    let ends_differ = model.layout.scenarios > 1 && matches!(model.end, End::Free(_));
    for (index, input) in
        model.inputs.iter().enumerate().filter(|(_, input)| matches!(input.kind, InputKind::Hold | InputKind::Linear))
    {
        let outlived =
            input.kind == InputKind::Linear && (input.until.is_some() || ends_differ || model.role.is_driven());
        let last = input.intervals() - usize::from(!outlived);
        let shared = grids.iter_mut().find_map(|grid| match grid {
            Grid::Inputs { inputs, last: other_last } if *other_last == last => {
                let other = &model.inputs[inputs[0]];
                let fixed = !other.free_switching && !input.free_switching;
                (fixed
                    && other.until == input.until
                    && other.shares == input.shares
                    && other.intervals() == input.intervals())
                .then_some(inputs)
            }
            _ => None,
        });
        match shared {
            Some(inputs) => inputs.push(index),
            None => grids.push(Grid::Inputs { inputs: vec![index], last }),
        }
    }
    grids.extend((0..model.delays.inputs.len()).map(Grid::DelayedInput));
    grids.extend((model.layout.segments > 1).then_some(Grid::Segments));
    grids.extend(
        (0..model.outputs.captures.len()).filter(|&i| model.outputs.captures[i].time.is_some()).map(Grid::Capture),
    );
    grids
}

impl Grid {
    pub fn stops(&self, model: &Model) -> usize {
        match self {
            Grid::Inputs { last, .. } => *last,
            Grid::DelayedInput(echo) => {
                model.delays.inputs[*echo].pieces(&model.inputs[model.delays.inputs[*echo].input]) - 1
            }
            Grid::Capture(_) => 1,
            Grid::Segments => model.layout.segments - 1,
        }
    }
}

impl Shape {
    fn new(model: &Model, grids: &[Grid]) -> Shape {
        let intervals = 1 + grids.iter().map(|grid| grid.stops(model)).sum::<usize>();
        // Enough windows to tell a constraint's local peaks apart, and at least one for each end of an interval.
        let windows = (32 / intervals).clamp(2, 16);
        let (watches, states) = (model.outputs.watches.len(), model.states.len());
        let per_interval =
            watches * windows + model.cost.running_kinks.iter().map(|kink| kink.pieces.len()).sum::<usize>();
        let mut shape = Shape {
            readings: model.outputs.readings.len(),
            intervals,
            windows,
            watches,
            per_interval,
            states,
            width: 0,
        };
        shape.width = shape.segment_cost(model.layout.segments - 1);
        shape
    }
}

impl Compiled {
    pub fn new(model: Model, isa: Isa) -> Compiled {
        let (graph, implicit) = (&model.graph, &model.implicit);
        let rates: Vec<Id> = model.components.iter().map(|component| component.rate).collect();
        let guards = model.hybrid.switches.iter().flat_map(|switch| [switch.guard, switch.operand]);
        let probe: Vec<Id> = model.outputs.watches.iter().map(|watch| watch.node).chain(guards).collect();
        let mut full = [&rates[..], &probe].concat();
        full.extend(model.hybrid.switches.iter().filter_map(|switch| switch.slope));
        full.extend(model.resets().map(|reset| reset.1).chain(model.hybrid.events.iter().map(|event| event.condition)));
        full.extend(model.outputs.signals.iter().map(|signal| signal.node));
        full.extend(model.hybrid.instant_watches.iter().map(|instant| instant.node));
        full.extend(model.tables.uses.iter().filter(|used| !used.is_final).map(|used| used.argument));
        let equations = [&implicit.residuals[..], &implicit.jacobian].concat();
        let captures: Vec<Id> = model.outputs.captures.iter().map(|capture| capture.node).collect();
        let mut readings: Vec<Id> = model.outputs.readings.iter().map(|reading| reading.1).collect();
        readings.extend(model.tables.uses.iter().filter(|used| used.is_final).map(|used| used.argument));
        let mut all = [&full[..], &equations, &implicit.drifts, &captures, &readings].concat();
        all.extend(
            model.states.iter().map(|state| state.initial).chain(implicit.unknowns.iter().map(|unknown| unknown.guess)),
        );
        all.extend(model.outputs.captures.iter().filter_map(|capture| capture.time));
        all.extend(model.cost.running_kinks.iter().flat_map(|kink| kink.pieces.iter().copied()));

        all.extend(model.delays.lines.iter().flat_map(|line| [line.source, line.lag]));
        all.extend(model.hybrid.lifts.iter().map(|lift| lift.guard));
        let snaps = Snaps::new(&model, &all, isa);
        let mut step_limiter = model.hybrid.narrow_features.alarms.clone();
        step_limiter.extend(model.hybrid.narrow_features.memory.iter().map(|(node, _)| node));
        all.extend(&step_limiter);
        let unread: HashSet<Id> = readings.iter().copied().filter(|&id| graph.tier(id) == Tier::Run).collect();
        let mut staged: Vec<Id> = all.iter().copied().filter(|id| !unread.contains(id)).collect();
        staged.extend(
            model
                .final_rows()
                .map(|row| model.outputs.readings[row].1)
                .chain(model.states.iter().map(|state| state.initial)),
        );
        staged.extend(rates.iter().chain(&probe).chain(&captures));
        staged.extend(if let End::Computed { node, .. } = model.end { Some(node) } else { None });

        let is_unknown = |id: Id| implicit.unknowns.iter().any(|unknown| unknown.leaf == id);
        let mut blended: Vec<Id> = full
            .iter()
            .copied()
            .filter(|&id| graph.tier(id) == Tier::Instant && graph.node(id) != Node::Leaf)
            .collect();
        blended.extend(implicit.unknowns.iter().flat_map(|unknown| [unknown.leaf, unknown.rate]));
        blended.sort_unstable();
        blended.dedup();
        let (probes_unknowns, read) = (graph.depends(&probe, is_unknown), graph.reachable(&probe, |_| true));
        let probed = (0..model.states.len())
            .filter(|&i| probes_unknowns || read.binary_search(&model.components[i].leaf).is_ok())
            .collect();
        let degrees = graph.degrees(|leaf| u8::from(is_unknown(leaf)));
        let mut held_leaves: Vec<Id> =
            graph.ids().filter(|&id| graph.node(id) == Node::Leaf && graph.tier(id) == Tier::Interval).collect();
        held_leaves.extend(model.hybrid.switches.iter().map(|switch| switch.mode));
        let instant = |roots: &[Id]| Program::compile(graph, roots, Tier::Instant..=Tier::Instant, isa);
        let grids = grids(&model);
        let sensed: Vec<Id> = model.estimation.sensors.iter().map(|sensor| model.sensor_node(sensor)).collect();
        let (equation_band, state_band) = Band::of_equations_and_states(&model);
        let compiled = Compiled {
            implicit_effort: 0.0,
            shape: Shape::new(&model, &grids),
            per_run: Program::compile(graph, &all, Tier::Constant..=Tier::Run, isa),
            per_stage: Program::compile(graph, &staged, Tier::Constant..=Tier::Run, isa),
            lifts: model
                .hybrid
                .lifts
                .iter()
                .map(|lift| Program::compile(graph, &[lift.guard], Tier::Interval..=Tier::Instant, isa))
                .collect(),
            per_interval: Program::compile(graph, &all, Tier::Interval..=Tier::Interval, isa),
            equations: instant(&equations),
            drifts: instant(&implicit.drifts),
            rates: instant(&rates),
            probe: instant(&probe),
            full: instant(&full),
            step_limiter: instant(&step_limiter),
            may_have_cusps: !snaps.arguments.is_empty() || !implicit.unknowns.is_empty(),
            snaps,
            reads_edges_at_the_end: graph.depends(&[&readings[..], &captures].concat(), |id| {
                matches!(graph.node(id), Node::Binary(Binary::Snap(_), ..))
            }),
            captures: instant(&captures),
            sources: instant(&model.delays.lines.iter().map(|line| line.source).collect::<Vec<Id>>()),
            readings: instant(&readings),
            sensors: instant(&sensed),
            sensed,
            // A switch that is not held can still make a linear equation piecewise.
            equations_are_linear: implicit.residuals.iter().all(|residual| degrees[residual.index()] <= 1)
                && implicit.unknowns.iter().all(|unknown| unknown.bounds == (f64::NEG_INFINITY, f64::INFINITY))
                && !graph
                    .depends(&model.hybrid.switches.iter().map(|switch| switch.guard).collect::<Vec<_>>(), is_unknown),
            has_curved_signals: model.outputs.watches.iter().any(|watch| !watch.is_quartic)
                || model.hybrid.switches.iter().any(|switch| !switch.is_quartic),
            state_band,
            equation_band,
            every_component: (0..rates.len()).collect(),
            grids,
            blended,
            probed,
            probes_unknowns,
            held_leaves,
            isa,
            model,
        };
        Compiled { implicit_effort: compiled.weigh_implicit_step(), ..compiled }
    }

    /// Evaluates all that is fixed over an interval, and compiles the rest of `roots`.
    pub fn prepare(&self, registers: &mut Registers, roots: &[Id]) -> Program {
        self.per_run.run(registers);
        self.per_interval.run(registers);
        Program::compile(&self.model.graph, roots, Tier::Instant..=Tier::Instant, self.isa)
    }

    /// Roughly the nanoseconds that the rates of a block take, with about three iterations on any equations.
    fn evaluation_work(&self) -> usize {
        let (unknowns, width) = (self.equation_band.order.len(), self.equation_band.width());
        4 * self.rates.operations() + 3 * (4 * self.equations.operations() + unknowns * (30 + 2 * width * width))
    }

    /// Roughly the nanoseconds that one step of a block takes, for deciding whether threads are worth waking.
    pub fn step_work(&self) -> f64 {
        (6 * self.evaluation_work()
            + 16 * self.probe.operations()
            + 3 * self.step_limiter.operations()
            + 40 * self.model.components.len()
            + 150 * (self.model.outputs.watches.len() + self.model.hybrid.switches.len())
            + 100) as f64
    }

    fn weigh_implicit_step(&self) -> f64 {
        let (states, width) = (self.model.states.len() as f64, self.state_band.width() as f64);
        let jacobian = width * (self.evaluation_work() as f64 + 30.0 * states);
        8.0 + (jacobian / self.step_work() - 2.0).max(0.0).round()
    }
}
