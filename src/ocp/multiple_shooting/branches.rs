//! A plan with recourse as a tree: a chain for each scenario, which all share the first nodes and the variables.

use super::build::Setting;
use super::stages::Stages;
use crate::halt::Halt;
use crate::model::Blend;
use crate::optim::{Chain, Cut, Placement, Space, Tree, Trunk};
use crate::sim::StageSampler;
use crate::sim::{Accuracy, Compiled};

/// A step moves a tail's threshold by a fraction of its unit, so that is at least this many times any cost at the start.
const TAIL_UNIT: f64 = 3.0;

fn starting_cost(chain: &mut Stages) -> Option<f64> {
    let (start, mut outputs) = (chain.start().to_vec(), vec![0.0; chain.links().end().output]);
    chain.evaluate(&start, &mut outputs).map(|()| chain.links().cost(&outputs))
}

pub fn tree<'s>(
    (compiled, setting, sampler): (&'s Compiled, Setting<'s>, Option<StageSampler<'s>>),
    accuracy: &Accuracy,
    space: &Space,
    (axes, point): (&[usize], &[f64]),
    cut: Cut,
    halt: &Halt,
) -> Option<(Box<dyn Chain + 's>, Placement<'s>)> {
    let (model, whole, encoding) = (&compiled.model, setting.encoding, &setting.encoding.trunk());
    let (size, own) = (whole.branches.start, whole.own_axes().collect::<Vec<usize>>());
    let (own_space, axes) =
        (Space { axes: space.axes[..size].to_vec() }, &axes[..axes.partition_point(|&axis| axis < size)]);
    let (mut chains, mut common, mut sources) = (Vec::new(), Vec::new(), Vec::new());
    for (index, scenario) in setting.scenarios.iter().enumerate() {
        // Where this scenario keeps what the first has at an axis.
        let place = |axis: usize| {
            own.binary_search(&axis).ok().filter(|_| index > 0).map_or(axis, |at| size + (index - 1) * own.len() + at)
        };
        let own_point: Vec<f64> = (0..size).map(|axis| point[place(axis)]).collect();
        let setting = Setting { encoding, scenarios: std::slice::from_ref(scenario), prediction: None, ..setting };
        let stages =
            Stages::new((compiled, setting, sampler.clone()), accuracy, &own_space, (axes, &own_point), cut, halt)?;
        let unknowns = || stages.axes.iter().zip(&stages.wiring.unknowns);
        common.push(
            unknowns()
                .filter(|(axis, _)| own.binary_search(axis).is_err())
                .map(|(_, unknown)| unknown.copies[0])
                .collect(),
        );
        sources.extend(unknowns().map(|(&axis, unknown)| (index, unknown.copies[0], unknown.unit, axis, place(axis))));
        chains.push(stages);
    }
    let gauge = setting.judge.gauge;
    let (shares, is_tail) = match &model.blend {
        _ if !model.has_cost => (vec![1.0; chains.len()], false),
        Blend::Shares(shares) => (shares.clone(), false),
        Blend::Tail(shares) => (shares.clone(), true),
        Blend::Worst => (vec![1.0; chains.len()], true),
    };
    let mut largest_cost = || {
        chains.iter_mut().filter_map(starting_cost).fold(gauge.cost_size, |most, cost| most.max(TAIL_UNIT * cost.abs()))
    };
    let unit = is_tail.then(|| Some(largest_cost()).filter(|size| *size > 0.0 && size.is_finite()).unwrap_or(1.0));
    // Each chain takes the origin off its own cost.
    let trunk = Trunk { common, shares, tail_unit: unit, offset: (model.blend.mass() - 1.0) * gauge.cost_origin };
    let tree = Tree::new(chains, trunk)?;
    let sources: Vec<_> = sources
        .into_iter()
        .map(|(index, variable, unit, axis, place)| (tree.place(index, variable), unit, axis, place))
        .collect();
    let point = point.to_vec();
    let placement = move |variables: &[f64]| {
        let mut point = point.clone();
        for &(variable, unit, axis, place) in &sources {
            point[place] = own_space.axes[axis].to_scaled(whole.rank_of(axis, unit.value(variables[variable])));
        }
        point
    };
    Some((Box::new(tree), Box::new(placement)))
}
