//! The relaxation of a schedule, as a mixture of its modes (Sager's outer convexification).
//!
//! A number between two levels says little about a term that is not linear in it: half of `u^2` at the levels 0 and 1 is
//! 0.5, and not 0.25. So each such term becomes a weighted sum of its values in the modes. A term that also reads a continuous
//! input stays as it is, since that input could not suit each mode.

use crate::expr::{Binary, Graph, Id, Node, Tier, Unary};
use crate::model::{Input, Model};
use crate::problem::InputKind;

/// Each mode of a group adds an unknown to every stage.
const MOST_MODES: usize = 32;

/// Inputs that some term reads together, and so have their modes in common.
#[derive(Clone, Debug)]
pub struct ModeGroup {
    /// A leaf for each mode but the first, which has what is left of 1.
    pub weights: Vec<Id>,
    /// Each discrete input, with its level in each mode.
    pub levels: Vec<(usize, Vec<f64>)>,
}

/// An input with a few settings, each of which gives some nodes a value.
struct Selector {
    input: usize,
    is_discrete: bool,
    settings: Vec<Vec<(Id, f64)>>,
}

fn levels(input: &Input) -> Option<Vec<f64>> {
    let (node, (min, max)) = (input.nodes.first().filter(|node| node.is_discrete())?, input.range());
    let (first, count) = (node.rank(min).round(), (node.rank(max) - node.rank(min)).round() + 1.0);
    let is_few = input.kind == InputKind::Hold && count <= MOST_MODES as f64;
    is_few.then(|| (0..count as usize).map(|rank| node.value(first + rank as f64)).collect())
}

fn selectors(model: &Model) -> Vec<Selector> {
    let of = |(index, input): (usize, &Input)| {
        let settings = match model.hybrid.on_off.iter().find(|own| own.input == index) {
            Some(own) => vec![vec![(input.level, own.off)], own.tests.clone()],
            None => levels(input)?.into_iter().map(|level| vec![(input.level, level)]).collect(),
        };
        Some(Selector { input: index, is_discrete: input.nodes[0].is_discrete(), settings })
    };
    model.inputs.iter().enumerate().filter_map(of).take(u64::BITS as usize).collect()
}

/// What a node reads.
#[derive(Clone, Copy, Default)]
struct Reads {
    /// A bit for each selector.
    selectors: u64,
    other_input: bool,
    /// Whether it is not linear in its selectors, and so is mixed whole.
    is_term: bool,
}

fn analyse(model: &Model, selectors: &[Selector]) -> Vec<Reads> {
    let mut reads = vec![Reads::default(); model.graph.size()];
    let levels = model.planned_inputs().map(|input| input.level).chain(model.delays.inputs.iter().map(|own| own.level));
    levels.for_each(|leaf| reads[leaf.index()].other_input = true);
    for (bit, own) in selectors.iter().enumerate() {
        reads[model.inputs[own.input].level.index()] =
            Reads { selectors: 1 << bit, other_input: false, is_term: !own.is_discrete };
    }
    for id in model.graph.ids().filter(|&id| model.graph.node(id) != Node::Leaf) {
        let (node, of) = (model.graph.node(id), |child: Id| reads[child.index()]);
        let selectors = node.children().fold(0, |all, child| all | of(child).selectors);
        let other_input = node.children().any(|child| of(child).other_input);
        let is_term = match node {
            Node::Binary(Binary::Add | Binary::Sub, ..)
            | Node::Unary(Unary::Neg, _)
            | Node::List(..)
            | Node::Row { .. } => false,
            Node::Binary(Binary::Mul, a, b) => of(a).selectors != 0 && of(b).selectors != 0 && !other_input,
            Node::Binary(Binary::Div, _, b) => of(b).selectors != 0 && !other_input,
            Node::Select(test, ..) => of(test).selectors != 0 && !of(test).other_input,
            _ => selectors != 0 && !other_input,
        };
        reads[id.index()] = Reads { selectors, other_input, is_term };
    }
    reads
}

/// All that an interval evaluates.
fn roots(model: &mut Model) -> Vec<&mut Id> {
    let Model { components, implicit, hybrid, outputs, constraints, .. } = model;
    let mut roots: Vec<&mut Id> = components.iter_mut().filter(|own| own.controlled).map(|own| &mut own.rate).collect();
    roots.extend(&mut implicit.residuals);
    roots.extend(outputs.watches.iter_mut().map(|watch| &mut watch.node));
    roots.extend(hybrid.timers.iter_mut().flat_map(|timer| &mut timer.on_leaving).map(|(_, value)| value));
    let path = constraints.iter_mut().flat_map(|constraint| &mut constraint.parts).filter(|part| part.watch.is_some());
    roots.extend(path.flat_map(|part| [&mut part.sides.lesser, &mut part.sides.greater]));
    roots
}

/// The selectors of each group, as bits.
fn groups(terms: impl Iterator<Item = u64>) -> Vec<u64> {
    terms.fold(Vec::new(), |groups, term| {
        let (joined, mut apart): (Vec<u64>, Vec<u64>) = groups.into_iter().partition(|group| group & term != 0);
        apart.push(joined.into_iter().fold(term, |all, group| all | group));
        apart
    })
}

/// Returns each term's mixture. `None` if there are too many modes.
fn mix(graph: &mut Graph, selectors: &[&Selector], terms: &[Id]) -> Option<(ModeGroup, Vec<Id>)> {
    let count = selectors
        .iter()
        .try_fold(1, |count, own| Some(count * own.settings.len()).filter(|&count| count <= MOST_MODES))?;
    let setting = |mode: usize, at: usize| {
        let stride: usize = selectors[..at].iter().map(|own| own.settings.len()).product();
        &selectors[at].settings[mode / stride % selectors[at].settings.len()]
    };
    let in_mode = |graph: &mut Graph, mode: usize| {
        let fixed = (0..selectors.len()).flat_map(|at| setting(mode, at));
        let pairs: Vec<(Id, Id)> = fixed.map(|&(node, value)| (node, graph.number(value))).collect();
        graph.substitute(terms, &pairs)
    };
    let (first, weights) = (in_mode(graph, 0), (1..count).map(|_| graph.leaf(Tier::Interval)).collect::<Vec<Id>>());
    let mut sums = first.clone();
    for (mode, &weight) in (1..).zip(&weights) {
        for ((sum, &first), value) in sums.iter_mut().zip(&first).zip(in_mode(graph, mode)) {
            let difference = graph.sub(value, first);
            let share = graph.mul(weight, difference);
            *sum = graph.add(*sum, share);
        }
    }
    let discrete = selectors.iter().enumerate().filter(|(_, own)| own.is_discrete);
    let levels =
        discrete.map(|(at, own)| (own.input, (0..count).map(|mode| setting(mode, at)[0].1).collect())).collect();
    Some((ModeGroup { weights, levels }, sums))
}

/// An event that only a change of mode fires, such as a start, has no meaning between the modes. Returns whether any did.
fn drop_events(model: &mut Model, reads: &[Reads]) -> bool {
    let (graph, now, count) = (&model.graph, model.clock.now, model.hybrid.events.len());
    let is_state = |id: Id| graph.node(id) == Node::Leaf && graph.tier(id) == Tier::Instant && id != now;
    let stays = |condition: Id| reads[condition.index()].selectors == 0 || graph.depends(&[condition], is_state);
    model.hybrid.events.retain(|event| event.ends_simulation || stays(event.condition));
    model.hybrid.events.len() < count
}

/// Returns whether the model has changed. If not, the numbers between its levels are a mixture already.
pub fn relax(model: &mut Model) -> bool {
    let selectors = selectors(model);
    let reads = analyse(model, &selectors);
    let has_dropped = drop_events(model, &reads);
    let exact: Vec<Id> = roots(model).into_iter().map(|root| *root).collect();
    // A residual is a gap over a positive scale, and that scale moves no zero.
    let gap = |&root: &Id| match model.graph.node(root) {
        Node::Binary(Binary::Div, gap, _)
            if model.outputs.watches.iter().any(|own| own.node == root && own.is_residual) =>
        {
            gap
        }
        _ => root,
    };
    let mut terms = model.graph.reachable(&exact.iter().map(gap).collect::<Vec<Id>>(), |id| !reads[id.index()].is_term);
    terms.retain(|id| reads[id.index()].is_term && model.contacts.exact.is_empty());
    let mut mixtures = Vec::new();
    for group in groups(terms.iter().map(|id| reads[id.index()].selectors)) {
        let members: Vec<&Selector> =
            selectors.iter().enumerate().filter(|(bit, _)| group >> bit & 1 == 1).map(|own| own.1).collect();
        let own: Vec<Id> = terms.iter().copied().filter(|id| reads[id.index()].selectors & group != 0).collect();
        let Some((group, sums)) = mix(&mut model.graph, &members, &own) else { continue };
        model.forms.mode_groups.push(group);
        mixtures.extend(own.into_iter().zip(sums));
    }
    let mixed = model.graph.substitute(&exact, &mixtures);
    roots(model).into_iter().zip(mixed).for_each(|(root, new)| *root = new);
    has_dropped || !mixtures.is_empty()
}
