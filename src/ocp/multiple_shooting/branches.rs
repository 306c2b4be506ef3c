//! A plan with recourse as a tree: an NLP for each scenario, which all share the first nodes and the variables.

use super::assembler::Unit;
use super::context::{Basis, ShootingContext};
use super::stages::MultipleShooting;
use crate::halt::Halt;
use crate::model::{Model, RiskMeasure};
use crate::ocp::Scaling;
use crate::optim::{Discretisation, OcpNlp, Placement, Space, Tree, Trunk};
use crate::sim::Accuracy;

/// A step moves a tail's threshold by a fraction of its unit, so that is at least this many times any cost at the start.
const TAIL_UNIT: f64 = 3.0;

fn starting_cost(nlp: &mut MultipleShooting) -> Option<f64> {
    let (start, mut outputs) = (nlp.start().to_vec(), vec![0.0; nlp.dims().end().output]);
    nlp.evaluate(&start, &mut outputs).map(|()| nlp.dims().cost(&outputs))
}

/// How the scenarios' costs make up the total.
fn trunk(model: &Model, scaling: &Scaling, nlps: &mut [MultipleShooting], common: Vec<Vec<usize>>) -> Trunk {
    let (shares, is_tail) = match &model.cost.risk {
        _ if !model.cost.is_given => (vec![1.0; nlps.len()], false),
        RiskMeasure::Shares(shares) => (shares.clone(), false),
        RiskMeasure::Tail(shares) => (shares.clone(), true),
        RiskMeasure::Worst => (vec![1.0; nlps.len()], true),
    };
    let mut largest_cost = || {
        nlps.iter_mut().filter_map(starting_cost).fold(scaling.cost_size, |most, cost| most.max(TAIL_UNIT * cost.abs()))
    };
    let unit = is_tail.then(|| Some(largest_cost()).filter(|size| *size > 0.0 && size.is_finite()).unwrap_or(1.0));
    // Each NLP takes the origin off its own cost.
    Trunk { common, shares, tail_unit: unit, offset: (model.cost.risk.mass() - 1.0) * scaling.cost_origin }
}

/// Where an unknown of the plan is in a tree, its unit, its axis in the first scenario, and its axis in its own.
type Source = (usize, Unit, usize, usize);

pub fn tree<'s>(
    basis: Basis<'s, 's>,
    accuracy: &Accuracy,
    space: &Space,
    from: (&[usize], &[f64]),
    discretisation: Discretisation,
    halt: &Halt,
) -> Option<(Box<dyn OcpNlp + 's>, Placement<'s>)> {
    let (encoding, point, axes) = (basis.1.encoding, from.1.to_vec(), space.axes.clone());
    let (tree, sources) = grow(basis, accuracy, space, from, discretisation, halt)?;
    let placement = move |variables: &[f64]| {
        let mut point = point.clone();
        for &(variable, unit, axis, place) in &sources {
            point[place] = axes[axis].to_scaled(encoding.rank_of(axis, unit.value(variables[variable])));
        }
        point
    };
    Some((Box::new(tree), Box::new(placement)))
}

pub(super) fn grow<'s>(
    (compiled, context, sampler): Basis<'s, '_>,
    accuracy: &Accuracy,
    space: &Space,
    (axes, point): (&[usize], &[f64]),
    discretisation: Discretisation,
    halt: &Halt,
) -> Option<(Tree<MultipleShooting<'s>>, Vec<Source>)> {
    let (model, whole, encoding) = (&compiled.model, context.encoding, &context.encoding.trunk());
    let (size, own) = (whole.branches.start, whole.own_axes().collect::<Vec<usize>>());
    let (own_space, axes) =
        (Space { axes: space.axes[..size].to_vec() }, &axes[..axes.partition_point(|&axis| axis < size)]);
    let (mut nlps, mut common, mut sources) = (Vec::new(), Vec::new(), Vec::new());
    for (index, scenario) in context.scenarios.iter().enumerate() {
        // Where this scenario keeps what the first has at an axis.
        let place = |axis: usize| {
            own.binary_search(&axis).ok().filter(|_| index > 0).map_or(axis, |at| size + (index - 1) * own.len() + at)
        };
        let own_point: Vec<f64> = (0..size).map(|axis| point[place(axis)]).collect();
        let (scenarios, prediction) =
            (std::slice::from_ref(scenario), context.prediction.map(|all| all.of_scenario(index)));
        let context = ShootingContext { encoding, scenarios, prediction: prediction.as_ref(), ..context };
        let nlp = MultipleShooting::new(
            (compiled, context, sampler.clone()),
            accuracy,
            &own_space,
            (axes, &own_point),
            discretisation,
            halt,
        )?;
        let unknowns = || nlp.axes.iter().zip(&nlp.assembly.unknowns);
        common.push(
            unknowns()
                .filter(|(axis, _)| own.binary_search(axis).is_err())
                .map(|(_, unknown)| unknown.copies[0])
                .collect(),
        );
        sources.extend(unknowns().map(|(&axis, unknown)| (index, unknown.copies[0], unknown.unit, axis, place(axis))));
        nlps.push(nlp);
    }
    let trunk = trunk(model, context.objective.scaling, &mut nlps, common);
    let tree = Tree::new(nlps, trunk)?;
    let sources: Vec<_> = sources
        .into_iter()
        .map(|(index, variable, unit, axis, place)| (tree.place(index, variable), unit, axis, place))
        .collect();
    Some((tree, sources))
}
