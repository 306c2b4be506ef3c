//! The stage-wise SQP of a receding horizon, kept from step to step. Nothing here allocates once it is built.

use super::scales::Scales;
use super::verify::DEFECTS;
use crate::expr::LANES;
use crate::model::Input;
use crate::model::{Constraint, Layout, Model, Plan, Scenario, TOLERANCE};
use crate::ocp::{
    Encoding, Objective, Prediction, Receding, ShootingContext, StateSize, Window, estimated_state_sizes, places,
    receding, state_sizes,
};
use crate::optim::{Budgeted, Discretisation, Form, Meter, Origin, Regularity, TrackingSqp, Verdict};
use crate::sim::{Accuracy, Compiled, Job, Simulator};

/// A horizon that is moved by less than this share of an interval keeps its derivatives, and by this, its values too.
const MOVE_KEEPING_JACOBIAN: f64 = 0.1;
const MOVE_KEEPING_VALUES: f64 = 1e-9;
/// The relative gain that is left to feedback. A step of few iterations does not reach its optimum anyway, and a higher
/// barrier lets it go further towards it. Between jumps, and in branches that will never be applied, the last digits
/// would take most of the iterations.
const PRECISION: f64 = 1e-6;
const HASTY_PRECISION: f64 = 1e-4;
/// A step that misses its promise by more than this share shows that the curvature has aged.
const MISFIT: f64 = 0.25;
/// The share of its cost by which a plan may be worse than its stages said, for their defects and their looser steps.
const MOST_MISJUDGED: f64 = 0.01;
/// A first input within this share of its range from a bound is put on it, since only the barrier keeps it off.
const NEAR_A_BOUND: f64 = 1e-4;

/// What a tracker starts from.
pub struct Start<'s> {
    pub scenarios: &'s [Scenario],
    pub plan: &'s Plan,
    pub window: Window,
    pub scales: &'s Scales,
    /// Where the states are expected to go, if the plan is near an optimum.
    pub prediction: Option<&'s Prediction>,
    /// Whether corners are written as epigraphs.
    pub is_lifted: bool,
}

/// What is known at a time.
#[derive(Clone, Copy)]
pub struct Moment<'m> {
    pub time: f64,
    /// With none, the state is taken to be as predicted.
    pub state: Option<&'m [f64]>,
    /// The value that each input last had, and its earlier ones as a plan holds them.
    pub applied: &'m [Option<f64>],
    pub past: &'m [f64],
}

type Sqp<'a> = TrackingSqp<dyn Receding<'a> + 'a>;

pub struct Tracker<'a> {
    compiled: &'a Compiled,
    pub sqp: Sqp<'a>,
    scenarios: Vec<Scenario>,
    plan: Plan,
    window: Window,
    scales: Scales,
    has_lifts: bool,
    /// The size of each state when the stages were built.
    sizes: Vec<StateSize>,
    /// For the check.
    simulator: Simulator<'a>,
    accuracy: Accuracy,
    results: Vec<f64>,
    scratch: Vec<f64>,
    /// Whether the constants have changed since the stages were evaluated.
    is_outdated: bool,
}

impl<'a> Tracker<'a> {
    /// `None` if the start cannot be evaluated.
    pub fn new(compiled: &'a Compiled, start: Start, meter: &mut dyn Meter) -> Budgeted<Option<Tracker<'a>>> {
        let (model, Start { scenarios, plan, window, scales, prediction, is_lifted }) = (&compiled.model, start);
        let mut encoding = Encoding::new(model, &scenarios[0], plan.clone(), window);
        encoding.scales.clone_from(&scales.unknowns);
        let (values, sizes) = (encoding.encode(plan), estimated_state_sizes(model, &scales.estimates));
        let space = encoding.space(&values, &state_sizes(model, &scales.estimates));
        let Some(staged) = compiled.staged_form() else { return Ok(None) };
        let objective = Objective { compiled: staged, scaling: &scales.scaling, caution: 0.0 };
        let context =
            ShootingContext { encoding: &encoding, scenarios, objective, sizes: &sizes, prediction, event_times: &[] };
        let (accuracy, point) = (Accuracy::for_search(model, &scales.estimates, 1.0), space.to_scaled(&values));
        let is_hasty = model.settings.mpc.iterations.is_some();
        let precision = if is_hasty || model.may_jump() || model.branches() > 1 { HASTY_PRECISION } else { PRECISION };
        let regularity = Regularity {
            may_jump: false,
            has_corners: !model.is_smooth(),
            is_smooth: model.is_smooth(),
            least_cost: 0.0,
        };
        let halt = meter.halt().clone();
        let mut simulator = Simulator::new(compiled);
        simulator.halt = halt.clone();
        let mut start_from = |origin: Origin| -> Budgeted<Option<Sqp<'a>>> {
            let how = Discretisation { is_lifted, ..Discretisation::of(Form::Exact, origin) };
            let Some(mut nlp) = receding((staged, context, None), &accuracy, (&space, &point), how, &halt) else {
                return Ok(None);
            };
            if is_hasty {
                nlp.change_chains(&mut |_, chain| chain.loosen_jacobian());
            }
            TrackingSqp::new(meter, nlp, regularity, (precision, prediction.is_some()))
        };
        let simulated = if prediction.is_none() { start_from(Origin::Guess)? } else { None };
        // Under the guess an unstable plant falls, and a descent from that course lets it fall.
        let cheaper =
            simulated.into_iter().chain(start_from(Origin::Line)?).min_by(|a, b| a.cost().total_cmp(&b.cost()));
        Ok(cheaper.map(|sqp| Tracker {
            compiled,
            scratch: vec![0.0; sqp.nlp().start().len().max(plan.numbers.len())],
            sqp,
            scenarios: scenarios.to_vec(),
            window,
            is_outdated: false,
            has_lifts: is_lifted && model.has_lifted_corners(),
            plan: Plan { branches: plan.branches.clone(), ..encoding.template.clone() },
            scales: scales.clone(),
            sizes: sizes.clone(),
            simulator,
            accuracy: Accuracy::for_step_check(model, &scales.estimates, 1.0),
            results: vec![0.0; scenarios.len() * compiled.shape.width],
        }))
    }

    pub fn time(&self) -> f64 {
        self.plan.start()
    }

    /// Whether the NLP is still the right one for a horizon that takes up the inputs last applied.
    pub fn fits(&self, window: Window) -> bool {
        let (model, has_previous) = (&self.compiled.model, |input: &Input| input.has_previous(&self.plan));
        let mut limited = model.inputs.iter().filter(|input| input.max_change.is_some());
        limited.all(|input| has_previous(input) && window.is_joined == self.window.is_joined)
            && model.hybrid.variations.iter().all(|&(input, _)| has_previous(&model.inputs[input]))
    }

    /// Whether the derivatives are of no use once the horizon has moved this far.
    pub fn is_far(&self, moved: f64) -> bool {
        moved.abs() > MOVE_KEEPING_JACOBIAN * self.sqp.nlp().chain().shortest_interval()
    }

    fn move_to(&mut self, time: f64) -> bool {
        let (model, moved) = (&self.compiled.model, time - self.plan.start());
        let has_moved = moved.abs() > MOVE_KEEPING_VALUES * self.sqp.nlp().chain().shortest_interval();
        (self.plan.numbers[Layout::START], self.window.delay) = (time, time - model.start);
        self.plan.numbers[model.layout.final_times()].fill(model.end.latest() + self.window.delay);
        for input in &model.inputs {
            let (times, values) =
                self.plan.numbers[input.times.start..input.values.end].split_at_mut(input.nodes.len());
            let branches = self.plan.branches.iter_mut().map(|branch| &mut branch[input.values.clone()]);
            for values in [values].into_iter().chain(branches).filter(|_| has_moved) {
                let (before, last) = (&mut self.scratch[..values.len()], values.len() - 1);
                before.copy_from_slice(values);
                for (value, (place, share)) in values.iter_mut().zip(places(times, moved)) {
                    *value = before[place] + share.min(1.0) * (before[last.min(place + 1)] - before[place]);
                }
                // The node that becomes shared has suited one scenario, and the one before it all of them.
                if let Some(node) = input.shared.and_then(|shared| shared.min(last + 1).checked_sub(1)) {
                    values[node] = before[node];
                }
            }
            let until = input.until.unwrap_or(model.end.latest()) + self.window.delay;
            times.iter_mut().enumerate().for_each(|(node, at)| *at = input.node_time(node, time, until));
        }
        if has_moved {
            let is_whole_step = self.is_far(moved);
            if is_whole_step {
                self.sqp.learn_drift();
            }
            self.sqp.shift(|nlp, stage| nlp.source(stage, moved));
            let (nlp, variables, _) = self.sqp.parts();
            nlp.take_plan(&self.plan, moved, variables, &mut self.scratch);
            if is_whole_step {
                self.sqp.add_drift();
            }
        }
        has_moved
    }

    /// Poses the problem of a moment. With `differences`, the derivatives are taken anew. Returns whether the stages can be simulated.
    pub fn pose(
        &mut self,
        meter: &mut dyn Meter,
        Moment { time, state, applied, past }: Moment,
        differences: bool,
    ) -> Budgeted<bool> {
        let (model, has_moved) = (&self.compiled.model, self.move_to(time));
        state.into_iter().for_each(|state| self.plan.numbers[model.layout.measured_state()].copy_from_slice(state));
        self.plan.numbers[model.layout.past.inputs.clone()].copy_from_slice(past);
        for (input, &applied) in model.inputs.iter().zip(applied) {
            input.set_previous(&mut self.plan, applied);
            if let Some(applied) = applied.filter(|_| self.window.joins(input)) {
                self.plan.numbers[input.values.start] = applied;
            }
        }
        let (nlp, _, outputs) = self.sqp.parts();
        if nlp.take_givens(&self.plan, outputs) | std::mem::take(&mut self.is_outdated) || has_moved || differences {
            self.sqp.evaluate(meter, differences)
        } else {
            Ok(true)
        }
    }

    /// The stages must be posed again before they are used.
    pub fn set_constants(&mut self, scenarios: &[Scenario]) {
        self.is_outdated = true;
        self.scenarios.iter_mut().zip(scenarios).for_each(|(own, new)| own.constants.copy_from_slice(&new.constants));
        self.sqp.parts().0.change_chains(&mut |first, chain| chain.set_constants(&scenarios[first..]));
    }

    /// As `TrackingSqp::begin`. Each branch of a tree was planned for its own scenario's course, and now has to start from the
    /// state that has come, so its optimum has moved far.
    pub fn begin(&mut self, least_cost: f64, must_violate: bool) {
        let model = &self.compiled.model;
        if model.branches() > 1 && model.settings.mpc.iterations.is_none() && self.sqp.has_arrived() {
            self.sqp.start_again();
        }
        self.sqp.begin(least_cost, must_violate);
    }

    pub fn step(&mut self, meter: &mut dyn Meter) -> Budgeted<Verdict> {
        let had_arrived = self.sqp.has_arrived();
        let verdict = self.sqp.step(meter);
        if self.sqp.has_arrived() && !had_arrived {
            self.sqp.parts().0.change_chains(&mut |_, chain| chain.refresh_in_turns());
            if self.compiled.model.settings.mpc.iterations.is_some() {
                self.sqp.hasten();
            }
        }
        let is_hasty = self.compiled.model.settings.mpc.iterations.is_some();
        // A tree's whole curvature takes as long as many steps.
        let has_aged = if is_hasty || self.compiled.model.branches() > 1 {
            self.sqp.is_stuck()
        } else {
            self.sqp.reduction_ratio().is_none_or(|reduction_ratio| (reduction_ratio - 1.0).abs() > MISFIT)
        };
        if verdict == Ok(Verdict::Unfinished) && has_aged {
            self.sqp.parts().0.change_chains(&mut |_, chain| chain.refresh_hessian());
        }
        let (nlp, variables, _) = self.sqp.parts();
        nlp.write_plan(variables, &mut self.plan);
        verdict
    }

    /// The plan as it stands, and where it is expected to go.
    pub fn deliver(&mut self, plan: &mut Plan, prediction: &mut Prediction) {
        let (nlp, variables, _) = self.sqp.parts();
        nlp.write_plan(variables, &mut self.plan);
        prediction.clear(self.scenarios.len(), self.compiled.model.states.len());
        nlp.predict(variables, prediction);
        plan.numbers.clone_from(&self.plan.numbers);
        plan.branches.clone_from(&self.plan.branches);
    }

    /// The stages' own cost, which is that of the plan once their defects are closed.
    pub fn cost(&self) -> f64 {
        self.sqp.cost() + self.scales.scaling.cost_origin
    }

    pub fn cost_origin(&self) -> f64 {
        self.scales.scaling.cost_origin
    }

    pub fn put_on_bounds(&self, plan: &mut Plan) {
        for input in &self.compiled.model.inputs {
            let (value, node) = (&mut plan.numbers[input.values.start], &input.nodes[0]);
            let is_near =
                |bound: &f64| (*value - bound).abs() < NEAR_A_BOUND * (node.max - node.min).min(bound.abs().max(1.0));
            *value = [node.min, node.max].into_iter().find(is_near).unwrap_or(*value);
        }
    }

    /// Simulates a plan whole, and more tightly than the search did. Returns its cost, unless that fails.
    pub fn check(&mut self, plan: &Plan) -> Option<f64> {
        let (scenarios, width) = (&self.scenarios, self.compiled.shape.width);
        let branches: Vec<_> = (1..=plan.branches.len()).map(|index| self.compiled.model.branch(plan, index)).collect();
        for (first, results) in (0..scenarios.len()).step_by(LANES).zip(self.results.chunks_mut(LANES * width)) {
            let jobs: [Job; LANES] = std::array::from_fn(|lane| {
                let scenario = (first + lane).min(scenarios.len() - 1);
                let plan = scenario.checked_sub(1).and_then(|index| branches.get(index)).map_or(plan, |own| own);
                Job { plan, scenario, constants: &scenarios[scenario].constants, samples: None }
            });
            self.simulator.run(&jobs[..results.len() / width], &self.accuracy, results);
            (0..results.len() / width).all(|lane| self.simulator.failure(lane).is_none()).then_some(())?;
        }
        Some(self.compiled.model.total(self.results.chunks_exact(width).map(|results| results[Model::COST])))
    }

    /// Shows how long a check takes, and what the plan in hand costs.
    pub fn rehearse_check(&mut self) -> Option<f64> {
        self.check(&self.plan.clone())
    }

    /// Whether a plan whose check gave this cost is as good as the stages said. With a dead band's corners lifted, they
    /// move the plant with an input that does nothing.
    pub fn is_faithful(&self, checked: f64, least_cost: f64) -> bool {
        let size = (checked - self.cost_origin()).abs().max(self.sqp.cost().abs()).max(least_cost);
        !self.has_lifts || checked - self.cost() <= MOST_MISJUDGED * size
    }

    /// The enforced constraints that the last check of this plan found broken.
    pub fn broken(&self, plan: &Plan) -> impl Iterator<Item = &str> {
        let (scaling, rollouts) = (&self.scales.scaling, self.results.chunks_exact(self.compiled.shape.width));
        let objective = Objective { compiled: self.compiled, scaling, caution: 0.0 };
        // A regulator takes its states towards zero, so defects are also measured against the sizes that they had.
        let is_large = |results: &[f64]| {
            let segments =
                (1..self.compiled.model.layout.segments).map(|next| &results[self.compiled.shape.defects(next - 1)]);
            segments
                .flat_map(|own| own.iter().zip(&self.sizes))
                .any(|(defect, size)| defect.abs() > TOLERANCE * size.usual)
        };
        let is_parted = rollouts
            .clone()
            .enumerate()
            .any(|(index, results)| objective.defects(plan, index, results).0.0 > TOLERANCE && is_large(results));
        let fails = move |constraint: &&Constraint| {
            let mut cases = rollouts
                .clone()
                .flat_map(|results| constraint.parts.iter().map(move |part| (part, results[part.residual])));
            constraint.barrier.is_enforced()
                && !cases.all(|(part, residual)| part.violation(residual) <= constraint.tolerance / scaling.gain(part))
        };
        let names = self.compiled.model.constraints.iter().filter(fails).map(|constraint| constraint.name.as_str());
        names.chain(is_parted.then_some(DEFECTS))
    }
}
