//! NLPs that have some controls in common, laid end to end as one NLP, so that its work is linear in their number.
//!
//! A first stage chooses the common controls, and every later one carries them as states.

use super::dims::{OcpDims, OcpNlp, StageDims};
use crate::optim::evidence::Multiplier;

/// An epigraph starts this far above what it bounds.
const HEADROOM: f64 = 0.01;
const FREE: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);

/// What joins the NLPs.
pub struct Trunk {
    /// For each NLP, the common controls among its variables, in one order.
    pub common: Vec<Vec<usize>>,
    pub shares: Vec<f64>,
    /// With this, the size of an NLP's cost, the total is a `tail_mean`. Otherwise it is the sum of the shares.
    pub tail_unit: Option<f64>,
    pub offset: f64,
}

struct Branch<C> {
    nlp: C,
    /// Its first stage in the whole.
    first: usize,
    /// Where each of its variables is in the whole, and where each of its outputs goes, with a factor.
    places: Vec<usize>,
    routes: Vec<(usize, f64)>,
}

/// One branch's numbers, as its own NLP lays them out.
#[derive(Default)]
struct Room {
    variables: Vec<f64>,
    outputs: Vec<f64>,
    jacobian: Vec<f64>,
    hessian: Vec<f64>,
}

pub struct Tree<C> {
    dims: OcpDims,
    branches: Vec<Branch<C>>,
    /// For each stage: an output, a variable and a factor, for all that no branch computes.
    terms: Vec<Vec<(usize, usize, f64)>>,
    offset: f64,
    /// Where the first branch has the common controls.
    common: Vec<usize>,
    start: Vec<f64>,
    room: Room,
}

impl<C: OcpNlp> Branch<C> {
    fn gather(&self, variables: &[f64], room: &mut Room) {
        room.variables.clear();
        room.variables.extend(self.places.iter().map(|&at| variables.get(at).copied().unwrap_or(0.0)));
        room.outputs.resize(self.routes.len(), 0.0);
    }

    fn put(&self, own: &[f64], variables: &mut [f64]) {
        self.places
            .iter()
            .zip(own)
            .filter(|pair| *pair.0 != usize::MAX)
            .for_each(|(&at, value)| variables[at] = *value);
    }

    /// Each entry of its curvature: where that is in its own layout, and in the whole.
    fn hessian_places(&self, dims: &OcpDims, mut visit: impl FnMut(usize, usize)) {
        for (inner, stage) in self.nlp.dims().stages.iter().zip(&dims.stages[self.first..]) {
            let places = &self.places[inner.variable..][..inner.size];
            for (i, j) in (0..inner.size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                let (a, b) = (places[i] - stage.variable, places[j] - stage.variable);
                visit(inner.hessian + i * inner.width + j, stage.hessian + a.max(b) * stage.width + a.min(b));
            }
        }
    }

    fn scatter(&self, room: &Room, outputs: &mut [f64]) {
        self.routes.iter().zip(&room.outputs).for_each(|(&(at, factor), value)| outputs[at] += factor * value);
    }
}

impl<C: OcpNlp> Tree<C> {
    /// `None` if the start cannot be evaluated.
    pub fn new(nlps: Vec<C>, trunk: Trunk) -> Option<Tree<C>> {
        let (dims, branches, terms, start, room) = Default::default();
        let (mut tree, count) = (
            Tree { dims, branches, terms, offset: trunk.offset, common: trunk.common[0].clone(), start, room },
            nlps.len(),
        );
        // In a tail, the threshold is chosen and carried too, and after it comes the cost of the branch so far.
        let mut chosen: Vec<(f64, f64)> = trunk.common[0].iter().map(|&at| nlps[0].dims().bounds[at]).collect();
        chosen.extend(trunk.tail_unit.map(|_| FREE));
        let root = tree.dims.push(&chosen, chosen.len() + usize::from(trunk.tail_unit.is_some()), &[]);
        tree.terms.push((0..chosen.len()).map(|at| (at, at, 1.0)).collect());
        tree.terms[0].extend(trunk.tail_unit.map(|unit| (root.cost(), chosen.len() - 1, unit)));
        for (index, nlp) in nlps.into_iter().enumerate() {
            tree.add(nlp, (&trunk, index), root.next, index + 1 == count);
        }
        tree.start = tree.first_variables(&trunk)?;
        Some(tree)
    }

    /// Each stage has the branch's own states, the `carried` ones, and then the branch's own controls.
    fn add(&mut self, nlp: C, (trunk, index): (&Trunk, usize), carried: usize, is_final: bool) {
        let (own, common, share) = (nlp.dims(), &trunk.common[index], trunk.shares[index]);
        let (first, mut places, mut routes) =
            (self.dims.stages.len(), vec![usize::MAX; own.end().variable], Vec::new());
        for (number, inner) in own.stages.iter().enumerate() {
            let (is_last, controls) =
                (number + 1 == own.stages.len(), inner.variable + inner.states..inner.variable + inner.size);
            let closes_a_tail = is_last && trunk.tail_unit.is_some();
            let mut bounds: Vec<_> =
                controls.clone().filter(|at| !common.contains(at)).map(|at| own.bounds[at]).collect();
            let mut kinds = own.is_equality[inner.constraint..][..inner.constraints].to_vec();
            // With a share of 1 or more, it never pays to exceed the threshold.
            bounds.extend((closes_a_tail && share < 1.0).then_some((0.0, f64::INFINITY)));
            kinds.extend(closes_a_tail.then_some(false));
            let handed_on = if is_last && is_final { 0 } else { carried };
            let stage = self.dims.push(&bounds, inner.next + handed_on, &kinds);
            // At their full penalty, the constraints of many branches would swamp a cost that is their mean.
            self.dims.firmness[first + number] = 1.0 / trunk.shares.len() as f64;
            let (trunk_at, mut free) = (stage.variable + inner.states, stage.variable + stage.states..);
            (0..inner.states).for_each(|state| places[inner.variable + state] = stage.variable + state);
            for at in controls {
                places[at] = common
                    .iter()
                    .position(|own| *own == at)
                    .map(|place| trunk_at + place)
                    .or_else(|| free.next())
                    .unwrap_or(0);
            }
            let kept = handed_on.saturating_sub(usize::from(closes_a_tail));
            let mut terms: Vec<_> =
                (0..kept).map(|place| (stage.output + inner.next + place, trunk_at + place, 1.0)).collect();
            let row = stage.outputs().end - 1;
            routes.extend((0..inner.next).map(|state| (stage.output + state, 1.0)));
            routes.push(
                trunk
                    .tail_unit
                    .map_or((stage.cost(), share), |unit| (if is_last { row } else { stage.cost() - 1 }, 1.0 / unit)),
            );
            routes.extend((1..=inner.constraints).map(|row| (stage.cost() + row, 1.0)));
            if let Some(unit) = trunk.tail_unit.filter(|_| is_last) {
                terms.extend([(row, trunk_at + carried - 1, 1.0), (row, trunk_at + carried - 2, -1.0)]);
                terms.extend(
                    [(row, free.start, -1.0), (stage.cost(), free.start, share * unit)]
                        .into_iter()
                        .filter(|_| share < 1.0),
                );
            }
            self.terms.push(terms);
        }
        self.branches.push(Branch { nlp, first, places, routes });
    }

    /// The branches' own, with what is carried made to agree.
    fn first_variables(&mut self, trunk: &Trunk) -> Option<Vec<f64>> {
        let end = self.dims.end();
        let (mut variables, mut outputs) = (vec![0.0; end.variable], vec![0.0; end.output]);
        self.branches.iter().for_each(|branch| branch.put(branch.nlp.start(), &mut variables));
        let carried = self.dims.stages[0].next;
        for is_raised in [false, true].into_iter().take(1 + usize::from(trunk.tail_unit.is_some())) {
            if is_raised {
                let lasts =
                    self.branches.iter().map(|own| self.dims.stages[own.first + own.nlp.dims().stages.len() - 1]);
                let highest = lasts.clone().map(|stage| outputs[stage.outputs().end - 1]).fold(f64::MIN, f64::max);
                lasts
                    .zip(&trunk.shares)
                    .filter(|own| *own.1 < 1.0)
                    .for_each(|(stage, _)| variables[stage.variable + stage.size - 1] = HEADROOM);
                variables[carried - 2] = highest + HEADROOM;
            }
            self.spread_common_controls(&mut variables);
            self.add_branches(&variables, &mut outputs)?;
            for (index, stage) in self.dims.stages.iter().enumerate() {
                self.add_terms(index, &variables, &mut outputs);
                let kept = stage.next.saturating_sub(carried)..stage.next;
                variables[stage.variables().end..][kept.clone()].copy_from_slice(&outputs[stage.output..][kept]);
            }
        }
        Some(variables)
    }

    /// Where a branch's variable is in the whole.
    pub fn place(&self, branch: usize, variable: usize) -> usize {
        self.branches[branch].places[variable]
    }

    pub fn first_branch(&self) -> &C {
        &self.branches[0].nlp
    }

    /// Hands over each branch, with room for its outputs.
    pub fn change_branches(&mut self, mut change: impl FnMut(usize, &mut C, &mut [f64])) {
        for (index, branch) in self.branches.iter_mut().enumerate() {
            self.room.outputs.resize(branch.routes.len(), 0.0);
            change(index, &mut branch.nlp, &mut self.room.outputs);
        }
    }

    /// Hands over each branch with its own variables.
    pub fn read_branches(&mut self, variables: &[f64], mut read: impl FnMut(usize, &C, &[f64])) {
        for (index, branch) in self.branches.iter().enumerate() {
            branch.gather(variables, &mut self.room);
            read(index, &branch.nlp, &self.room.variables);
        }
    }

    /// The same, and keeps the changes. The first branch's common controls become those of all.
    pub fn edit_branches(&mut self, variables: &mut [f64], mut edit: impl FnMut(usize, &C, &mut [f64])) {
        for (index, branch) in self.branches.iter().enumerate() {
            branch.gather(variables, &mut self.room);
            edit(index, &branch.nlp, &mut self.room.variables);
            branch.put(&self.room.variables, variables);
        }
        self.spread_common_controls(variables);
    }

    /// Takes them from the first branch to the root, and from there to every stage.
    fn spread_common_controls(&self, variables: &mut [f64]) {
        self.common.iter().enumerate().for_each(|(place, &at)| variables[place] = variables[self.place(0, at)]);
        let root = self.dims.stages[0];
        for stage in &self.dims.stages[1..] {
            variables.copy_within(..root.size, stage.variable + stage.states - root.next);
        }
    }

    fn clear(&self, outputs: &mut [f64]) {
        outputs.fill(0.0);
        outputs[self.dims.stages[0].cost()] = self.offset;
    }

    fn add_branches(&mut self, variables: &[f64], outputs: &mut [f64]) -> Option<()> {
        self.clear(outputs);
        for branch in &mut self.branches {
            branch.gather(variables, &mut self.room);
            branch.nlp.evaluate(&self.room.variables, &mut self.room.outputs)?;
            branch.scatter(&self.room, outputs);
        }
        Some(())
    }

    fn add_terms(&self, stage: usize, variables: &[f64], outputs: &mut [f64]) {
        self.terms[stage]
            .iter()
            .for_each(|&(output, variable, factor)| outputs[output] += factor * variables[variable]);
    }

    /// Finishes the outputs of some stages in turn, and hands each one's on to the next.
    fn hand_on(&self, dims: std::ops::Range<usize>, variables: &mut [f64], outputs: &mut [f64]) {
        for (index, stage) in dims.map(|index| (index, self.dims.stages[index])) {
            self.add_terms(index, variables, outputs);
            variables[stage.variables().end..][..stage.next].copy_from_slice(&outputs[stage.output..stage.cost()]);
        }
    }
}

impl<C: OcpNlp> OcpNlp for Tree<C> {
    fn dims(&self) -> &OcpDims {
        &self.dims
    }

    fn start(&self) -> &[f64] {
        &self.start
    }

    fn evaluate(&mut self, variables: &[f64], outputs: &mut [f64]) -> Option<()> {
        self.add_branches(variables, outputs)?;
        (0..self.terms.len()).for_each(|stage| self.add_terms(stage, variables, outputs));
        Some(())
    }

    fn roll(
        &mut self,
        variables: &mut [f64],
        feedback: &mut dyn FnMut(usize, &mut [f64]),
        outputs: &mut [f64],
    ) -> Option<()> {
        let root = self.dims.stages[0];
        self.clear(outputs);
        feedback(0, variables);
        self.hand_on(0..1, variables, outputs);
        for index in 0..self.branches.len() {
            let branch = &mut self.branches[index];
            let inner: Vec<StageDims> = branch.nlp.dims().stages.clone();
            branch.gather(variables, &mut self.room);
            let (first, places, dims) = (branch.first, &branch.places, &self.dims.stages);
            let mut feedback_inside = |number: usize, own: &mut [f64]| {
                let (stage, inner) = (dims[first + number], inner[number]);
                variables[stage.variable..][..inner.states].copy_from_slice(&own[inner.variable..][..inner.states]);
                variables.copy_within(..root.size, stage.variable + inner.states);
                feedback(first + number, variables);
                (inner.variable..inner.variable + inner.size).for_each(|at| own[at] = variables[places[at]]);
            };
            branch.nlp.roll(&mut self.room.variables, &mut feedback_inside, &mut self.room.outputs)?;
            branch.scatter(&self.room, outputs);
            self.hand_on(first..first + inner.len(), variables, outputs);
        }
        Some(())
    }

    fn differentiate(
        &mut self,
        variables: &[f64],
        jacobian: &mut [f64],
        (weights, hessian): (&[f64], &mut [f64]),
    ) -> Option<()> {
        jacobian.fill(0.0);
        let jacobian_at = |stage: &StageDims, output: usize, variable: usize| {
            stage.jacobian_row(output - stage.output).start + variable - stage.variable
        };
        for (stage, terms) in self.dims.stages.iter().zip(&self.terms) {
            terms
                .iter()
                .for_each(|&(output, variable, factor)| jacobian[jacobian_at(stage, output, variable)] += factor);
        }
        for branch in &mut self.branches {
            let (room, end) = (&mut self.room, branch.nlp.dims().end());
            branch.gather(variables, room);
            room.jacobian.resize(end.jacobian, 0.0);
            room.hessian.resize(end.hessian, 0.0);
            // A branch may keep some of its last curvature.
            branch.hessian_places(&self.dims, |own, whole| room.hessian[own] = hessian[whole]);
            room.outputs
                .iter_mut()
                .zip(&branch.routes)
                .for_each(|(weight, &(at, factor))| *weight = factor * weights[at]);
            branch.nlp.differentiate(&room.variables, &mut room.jacobian, (&room.outputs, &mut room.hessian))?;
            for (inner, stage) in branch.nlp.dims().stages.iter().zip(&self.dims.stages[branch.first..]) {
                let places = &branch.places[inner.variable..][..inner.size];
                for (row, &(output, factor)) in branch.routes[inner.outputs()].iter().enumerate() {
                    let pairs = places.iter().zip(&room.jacobian[inner.jacobian_row(row)]);
                    pairs.for_each(|(&at, derivative)| jacobian[jacobian_at(stage, output, at)] += factor * derivative);
                }
            }
            branch.hessian_places(&self.dims, |own, whole| hessian[whole] = room.hessian[own]);
        }
        Some(())
    }

    fn multipliers(&self, weights: &[f64]) -> Vec<Multiplier> {
        let of = |(scenario, branch): (usize, &Branch<C>)| {
            let own: Vec<f64> = branch.routes.iter().map(|&(at, factor)| factor * weights[at]).collect();
            branch.nlp.multipliers(&own).into_iter().map(move |multiplier| Multiplier { scenario, ..multiplier })
        };
        self.branches.iter().enumerate().flat_map(of).collect()
    }

    fn tighten(&mut self) {
        self.branches.iter_mut().for_each(|branch| branch.nlp.tighten());
    }

    fn sharpen(&mut self) {
        self.branches.iter_mut().for_each(|branch| branch.nlp.sharpen());
    }

    fn blur(&mut self, width: f64) {
        self.branches.iter_mut().for_each(|branch| branch.nlp.blur(width));
    }

    fn passes(&self) -> u64 {
        self.branches[0].nlp.passes()
    }

    fn take_work(&mut self) -> f64 {
        self.branches.iter_mut().map(|branch| branch.nlp.take_work()).sum()
    }

    fn guard_ranges(&mut self, variables: &[f64]) -> Vec<f64> {
        let of_each = self.branches.iter_mut().map(|branch| {
            branch.gather(variables, &mut self.room);
            branch.nlp.guard_ranges(&self.room.variables)
        });
        of_each.reduce(|most, own| most.iter().zip(own).map(|(most, own)| most.max(own)).collect()).unwrap_or_default()
    }

    fn set_widths(&mut self, widths: &[f64]) {
        self.branches.iter_mut().for_each(|branch| branch.nlp.set_widths(widths));
    }

    fn may_jump(&self) -> bool {
        self.branches[0].nlp.may_jump()
    }

    fn has_corners(&self) -> bool {
        self.branches[0].nlp.has_corners()
    }

    fn is_lifted(&self) -> bool {
        self.branches[0].nlp.is_lifted()
    }
}
