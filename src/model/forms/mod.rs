//! Other forms of a model, which a specialist would write by hand for the stage-wise SQP. They have the same states, plan
//! and readings. No answer rests on them: each is simulated and checked on the model as written.

mod compliance;
mod end_event;
mod limits;
mod mixture;
mod smoothing;

use super::build::Builder;
use super::{Domain, Layout, Model, Role};
use crate::expr::{Id, Node, Tier};
use crate::problem::InputKind;
use std::collections::HashSet;
use std::sync::Arc;

/// One jump or corner of a smooth form.
#[derive(Clone, Debug)]
pub struct Transition {
    /// The width is a share of how far this gets from 0.
    pub guard: Id,
    /// A leaf.
    pub width: Id,
    pub is_jump: bool,
    pub largest_range: f64,
}

/// What a model has to gain from its smooth form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Plateaus {
    #[default]
    None,
    /// A rate is flat on one side of a corner, as in a dead band or a saturation.
    BesideCorners,
    BetweenJumps,
}

#[derive(Clone, Debug, Default)]
pub struct Forms {
    pub plateaus: Plateaus,
    /// For continuation, if there are plateaus.
    pub smooth: Option<Arc<Model>>,
    /// With the same optima, if the model as written does not suit the stages.
    pub staged: Option<Arc<Model>>,
    /// For a schedule, unless the numbers between its levels are a good relaxation as they stand.
    pub relaxed: Option<Arc<Model>>,
    /// Whether this is that form, and then the modes that it mixes.
    pub is_relaxed: bool,
    pub mode_groups: Vec<mixture::ModeGroup>,
    /// The watches that the staged form has made continuous. Their multipliers also price the place of the jump.
    pub split_watches: Vec<usize>,
    /// In the smooth form itself.
    pub transitions: Vec<Transition>,
}

impl Forms {
    /// The leaves for the weights of the modes.
    pub fn weights(&self) -> impl Iterator<Item = Id> {
        self.mode_groups.iter().flat_map(|group| group.weights.iter().copied())
    }
}

/// For each node, whether it reads a state, a continuous input or a continuous variable.
fn sought_nodes(model: &Model) -> Vec<bool> {
    let (graph, clock) = (&model.graph, model.clock);
    let mut given: HashSet<Id> = [clock.now, clock.start, clock.end, clock.ended].into();
    given.extend(model.hybrid.lifts.iter().map(|lift| lift.excess));
    let settled: HashSet<Id> = model.hybrid.on_off.iter().flat_map(|own| &own.tests).map(|&(test, _)| test).collect();
    let mut given_places = HashSet::new();
    for input in &model.inputs {
        let is_discrete = input.nodes.iter().any(Domain::is_discrete);
        given.extend([input.level, input.slope].into_iter().filter(|_| is_discrete).chain([input.since]));
        // Only `variation` and `max_change` read the nodes of a grid, and the stages have rows for those.
        given_places.extend((input.values.start..input.values.end + 2).filter(|_| input.kind != InputKind::Polynomial));
    }
    let variables = (Layout::VARIABLES..).zip(&model.variables);
    given_places.extend(variables.filter(|(_, variable)| variable.domain.is_discrete()).map(|(at, _)| at));
    given.extend(model.plan_leaves.iter().filter(|(_, at)| given_places.contains(at)).map(|(leaf, _)| *leaf));
    let mut is_sought = vec![false; graph.size()];
    for id in graph.ids() {
        is_sought[id.index()] = match graph.node(id) {
            // Whether an input is on is for the schedule to choose.
            _ if settled.contains(&id) => false,
            Node::Leaf => graph.tier(id) > Tier::Constant && !given.contains(&id),
            node => node.children().any(|child| is_sought[child.index()]),
        };
    }
    is_sought
}

impl Builder<'_> {
    /// A copy to make a form from, unless the stage-wise SQP will never run.
    fn copy_for_the_stages(&self) -> Option<Model> {
        let (model, is_searched) = (&self.model, matches!(self.model.role, Role::OpenLoop | Role::Controller));
        (is_searched && model.external.is_none() && model.has_stages())
            .then(|| Model { forms: Forms::default(), ..model.clone() })
    }

    /// `None` if it passes a limit of size.
    fn finish_form(&mut self, mut form: Model) -> Option<Arc<Model>> {
        std::mem::swap(&mut self.model, &mut form);
        let is_built = self.prepare_for_stepping().is_ok();
        std::mem::swap(&mut self.model, &mut form);
        is_built.then(|| Arc::new(form))
    }

    /// Before the corners are lifted, since it rounds them off.
    pub fn add_smooth_form(&mut self) {
        let Some(mut form) = self.copy_for_the_stages() else { return };
        compliance::soften_contacts(&mut form);
        let plateaus = smoothing::smooth(&mut form, &self.continuous_tables);
        if plateaus != Plateaus::None {
            end_event::make_final_time_free(&mut form);
            form.lift_variations();
            self.model.forms.smooth = self.finish_form(form);
            self.model.forms.plateaus = if self.model.forms.smooth.is_some() { plateaus } else { Plateaus::None };
        }
    }

    /// Before the corners are lifted, since it has corners of its own.
    pub fn add_relaxed_form(&mut self) {
        let Some(mut form) = self.model.is_schedule().then(|| self.copy_for_the_stages()).flatten() else { return };
        if mixture::relax(&mut form) {
            form.forms.is_relaxed = true;
            form.keep_as_written();
            form.lift_corners();
            limits::make_continuous(&mut form, &self.continuous_tables);
            end_event::make_final_time_free(&mut form);
            self.model.forms.relaxed = self.finish_form(form);
        }
    }

    /// After the corners are lifted, so that it has the same lifts.
    pub fn add_staged_form(&mut self) {
        let may_differ = self.model.ends_at_an_event() || !self.model.outputs.watches.is_empty();
        let Some(mut form) = may_differ.then(|| self.copy_for_the_stages()).flatten() else { return };
        self.model.forms.split_watches = limits::make_continuous(&mut form, &self.continuous_tables);
        if end_event::make_final_time_free(&mut form) || !self.model.forms.split_watches.is_empty() {
            self.model.forms.staged = self.finish_form(form);
        }
    }
}
