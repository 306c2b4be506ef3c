//! A model's programs, and the layout of a simulation's results.

use crate::expr::{Binary, Edge, Id, Isa, Node, Program, Registers, Tier};
use crate::model::{End, Model, TimeTable};
use crate::problem::InputKind;
use crate::sim::numerics::band::Band;
use std::collections::HashSet;
use std::ops::Range;
use std::sync::OnceLock;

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
    /// The most in one of a fit's tables of time, each of which ends a step.
    pub knots: usize,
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
    /// The model's other forms, each compiled when it is first needed.
    smooth: OnceLock<Box<Compiled>>,
    staged: OnceLock<Box<Compiled>>,
    relaxed: OnceLock<Box<Compiled>>,
    /// In a smooth form, the guards of its transitions.
    pub(super) transitions: Program,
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
    /// What a jump at a contact needs, and whether that reads an unknown of the equations.
    pub(super) contacts: Program,
    pub(super) contacts_read_unknowns: bool,
    /// Whether `initial`, `at` or a final reading may need the force of a contact.
    pub(super) reads_forces_at_instants: bool,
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
    for (index, input) in model.inputs.iter().enumerate().filter(|(_, input)| input.is_gridded()) {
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
            Grid::DelayedInput(delayed) => {
                model.delays.inputs[*delayed].pieces(&model.inputs[model.delays.inputs[*delayed].input]) - 1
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
        let knots = |table: &TimeTable| model.graph.array(table.knots).count_up_to(f64::INFINITY);
        let mut shape = Shape {
            readings: model.outputs.readings.len(),
            intervals,
            knots: model.hybrid.time_tables.iter().map(knots).max().unwrap_or(0),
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

/// The nodes that each program computes.
struct Roots {
    rates: Vec<Id>,
    probe: Vec<Id>,
    full: Vec<Id>,
    equations: Vec<Id>,
    captures: Vec<Id>,
    readings: Vec<Id>,
    contacts: Vec<Id>,
    step_limiter: Vec<Id>,
    transitions: Vec<Id>,
}

impl Roots {
    fn new(model: &Model) -> Roots {
        let (hybrid, outputs, uses) = (&model.hybrid, &model.outputs, &model.tables.uses);
        let rates: Vec<Id> = model.components.iter().map(|component| component.rate).collect();
        let guards = hybrid.switches.iter().flat_map(|switch| [switch.guard, switch.operand]);
        let probe: Vec<Id> = outputs.watches.iter().map(|watch| watch.node).chain(guards).collect();
        let mut full = [&rates[..], &probe].concat();
        full.extend(hybrid.switches.iter().filter_map(|switch| switch.slope));
        full.extend(model.resets().map(|&(_, value)| value).chain(hybrid.events.iter().map(|event| event.condition)));
        full.extend(outputs.signals.iter().map(|signal| signal.node));
        full.extend(hybrid.instant_watches.iter().map(|instant| instant.node));
        full.extend(model.contacts.exact.iter().map(|own| own.contact.response));
        full.extend(uses.iter().filter(|used| !used.is_final).map(|used| used.argument));
        let final_arguments = uses.iter().filter(|used| used.is_final).map(|used| used.argument);
        let features = &hybrid.narrow_features;
        Roots {
            rates,
            probe,
            full,
            equations: [&model.implicit.residuals[..], &model.implicit.jacobian].concat(),
            captures: outputs.captures.iter().map(|capture| capture.node).collect(),
            readings: outputs.readings.iter().map(|&(_, node)| node).chain(final_arguments).collect(),
            contacts: model.contacts.jump_nodes(),
            transitions: model.forms.transitions.iter().map(|transition| transition.guard).collect(),
            step_limiter: features.alarms.iter().chain(features.memory.iter().map(|(node, _)| node)).copied().collect(),
        }
    }

    /// All that a simulation evaluates, but for the step limiter.
    fn all(&self, model: &Model) -> Vec<Id> {
        let (implicit, states) = (&model.implicit, &model.states);
        let mut all =
            [&self.full[..], &self.equations, &implicit.drifts, &self.captures, &self.readings, &self.contacts]
                .concat();
        all.extend(
            states.iter().map(|state| state.initial).chain(implicit.unknowns.iter().map(|unknown| unknown.guess)),
        );
        all.extend(model.outputs.captures.iter().filter_map(|capture| capture.time));
        all.extend(model.cost.running_kinks.iter().flat_map(|kink| kink.pieces.iter().copied()));
        all.extend(model.delays.lines.iter().flat_map(|line| [line.source, line.lag]));
        all.extend(model.hybrid.lifts.iter().map(|lift| lift.guard));
        all.extend(&self.transitions);
        all.extend(model.hybrid.time_tables.iter().map(|table| table.shift));
        all.extend(noises(model));
        all
    }

    /// Those among `all` that a stage needs.
    fn staged(&self, model: &Model, all: &[Id]) -> Vec<Id> {
        let unread: HashSet<Id> =
            self.readings.iter().copied().filter(|&id| model.graph.tier(id) == Tier::Run).collect();
        let mut staged: Vec<Id> = all.iter().copied().filter(|id| !unread.contains(id)).collect();
        staged.extend(model.final_rows().map(|row| model.outputs.readings[row].1));
        staged.extend(model.states.iter().map(|state| state.initial));
        staged.extend(self.rates.iter().chain(&self.probe).chain(&self.captures).chain(&self.contacts));
        staged.extend(if let End::Computed { node, .. } = model.end { Some(node) } else { None });
        staged
    }

    /// The values that sliding mixes.
    fn blended(&self, model: &Model) -> Vec<Id> {
        let is_computed = |&id: &Id| model.graph.tier(id) == Tier::Instant && model.graph.node(id) != Node::Leaf;
        let mut blended: Vec<Id> = self.full.iter().copied().filter(is_computed).collect();
        blended.extend(model.implicit.unknowns.iter().flat_map(|unknown| [unknown.leaf, unknown.rate]));
        blended.sort_unstable();
        blended.dedup();
        blended
    }

    fn probed_states(&self, model: &Model) -> Vec<usize> {
        let (all, read) = (reads_unknowns(model, &self.probe), model.graph.reachable(&self.probe, |_| true));
        (0..model.states.len()).filter(|&i| all || read.binary_search(&model.components[i].leaf).is_ok()).collect()
    }
}

fn noises(model: &Model) -> impl Iterator<Item = Id> {
    model.estimation.sensors.iter().filter_map(|sensor| sensor.varying_noise)
}

fn is_unknown(model: &Model, id: Id) -> bool {
    model.implicit.unknowns.iter().any(|unknown| unknown.leaf == id)
}

fn reads_unknowns(model: &Model, roots: &[Id]) -> bool {
    model.graph.depends(roots, |id| is_unknown(model, id))
}

fn equations_are_linear(model: &Model) -> bool {
    let (implicit, degrees) = (&model.implicit, model.graph.degrees(|leaf| u8::from(is_unknown(model, leaf))));
    // A switch that is not held can still make a linear equation piecewise. A contact's is always held.
    let switches = &model.hybrid.switches[..model.hybrid.switches.len() - model.contacts.exact.len()];
    implicit.residuals.iter().all(|residual| degrees[residual.index()] <= 1)
        && implicit.unknowns.iter().all(|unknown| unknown.bounds == (f64::NEG_INFINITY, f64::INFINITY))
        && !reads_unknowns(model, &switches.iter().map(|switch| switch.guard).collect::<Vec<Id>>())
}

fn held_leaves(model: &Model) -> Vec<Id> {
    let is_held = |&id: &Id| model.graph.node(id) == Node::Leaf && model.graph.tier(id) == Tier::Interval;
    model.graph.ids().filter(is_held).chain(model.hybrid.switches.iter().map(|switch| switch.mode)).collect()
}

impl Compiled {
    pub fn new(model: Model, isa: Isa) -> Compiled {
        let (graph, roots, grids) = (&model.graph, Roots::new(&model), grids(&model));
        let (snaps, all) =
            (Snaps::new(&model, &roots.all(&model), isa), [roots.all(&model), roots.step_limiter.clone()].concat());
        let instant = |roots: &[Id]| Program::compile(graph, roots, Tier::Instant..=Tier::Instant, isa);
        let lift_guard = |guard: Id| Program::compile(graph, &[guard], Tier::Interval..=Tier::Instant, isa);
        let sensed: Vec<Id> = model.estimation.sensors.iter().map(|sensor| model.sensor_node(sensor)).collect();
        let (at_instants, (equation_band, state_band)) =
            ([&roots.readings[..], &roots.captures].concat(), Band::of_equations_and_states(&model));
        let compiled = Compiled {
            implicit_effort: 0.0,
            smooth: OnceLock::new(),
            staged: OnceLock::new(),
            relaxed: OnceLock::new(),
            transitions: instant(&roots.transitions),
            shape: Shape::new(&model, &grids),
            per_run: Program::compile(graph, &all, Tier::Constant..=Tier::Run, isa),
            per_stage: Program::compile(graph, &roots.staged(&model, &all), Tier::Constant..=Tier::Run, isa),
            lifts: model.hybrid.lifts.iter().map(|lift| lift_guard(lift.guard)).collect(),
            per_interval: Program::compile(graph, &all, Tier::Interval..=Tier::Interval, isa),
            equations: instant(&roots.equations),
            drifts: instant(&model.implicit.drifts),
            rates: instant(&roots.rates),
            probe: instant(&roots.probe),
            full: instant(&roots.full),
            step_limiter: instant(&roots.step_limiter),
            may_have_cusps: !snaps.arguments.is_empty() || !model.implicit.unknowns.is_empty(),
            snaps,
            reads_edges_at_the_end: graph
                .depends(&at_instants, |id| matches!(graph.node(id), Node::Binary(Binary::Snap(_), ..))),
            contacts: instant(&roots.contacts),
            contacts_read_unknowns: reads_unknowns(&model, &roots.contacts),
            reads_forces_at_instants: !model.contacts.exact.is_empty() && reads_unknowns(&model, &at_instants),
            captures: instant(&roots.captures),
            sources: instant(&model.delays.lines.iter().map(|line| line.source).collect::<Vec<Id>>()),
            readings: instant(&roots.readings),
            sensors: instant(&sensed.iter().copied().chain(noises(&model)).collect::<Vec<Id>>()),
            sensed,
            equations_are_linear: equations_are_linear(&model),
            has_curved_signals: model.outputs.watches.iter().any(|watch| !watch.is_quartic)
                || model.hybrid.switches.iter().any(|switch| !switch.is_quartic),
            state_band,
            equation_band,
            every_component: (0..roots.rates.len()).collect(),
            grids,
            blended: roots.blended(&model),
            probed: roots.probed_states(&model),
            probes_unknowns: reads_unknowns(&model, &roots.probe),
            held_leaves: held_leaves(&model),
            isa,
            model,
        };
        Compiled { implicit_effort: compiled.weigh_implicit_step(), ..compiled }
    }

    fn compile_form(&self, form: &Model) -> Box<Compiled> {
        let mut model = form.clone();
        model.graph.share_arrays(&self.model.graph);
        Box::new(Compiled::new(model, self.isa))
    }

    pub fn smooth_form(&self) -> Option<&Compiled> {
        let form = self.model.forms.smooth.as_ref()?;
        Some(self.smooth.get_or_init(|| self.compile_form(form)))
    }

    /// What the stages simulate in place of the exact model. Mostly that is the model itself.
    pub fn staged_form(&self) -> Option<&Compiled> {
        match &self.model.forms.staged {
            Some(form) => Some(self.staged.get_or_init(|| self.compile_form(form))),
            None => (!self.model.ends_at_an_event()).then_some(self),
        }
    }

    pub fn relaxed_form(&self) -> Option<&Compiled> {
        let Some(form) = &self.model.forms.relaxed else { return self.staged_form() };
        Some(self.relaxed.get_or_init(|| self.compile_form(form)))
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
        // A sampled model takes about one step between two updates.
        let updates = if self.model.sample_timer().is_some() {
            self.full.operations().saturating_sub(self.rates.operations())
        } else {
            0
        };
        (6 * self.evaluation_work()
            + 16 * updates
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
