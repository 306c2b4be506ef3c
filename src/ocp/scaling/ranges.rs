//! Loose simulations that find a model's scales: how large its states get, and how fast errors in them grow.

use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Model, Plan, Plateaus, Role};
use crate::ocp::encoding::Encoding;
use crate::ocp::multiple_shooting::{StateSize, guessed};
use crate::optim::{Axis, Random};
use crate::problem::Method;
use crate::sim::{Accuracy, Cause, Extent, Failure, Job, NOISE_LEVEL, RangeEstimate};
use crate::sim::{BatchSimulator, Ending};

/// A plan that needs more than so many steps, and so many for each interval, is left out of the range estimate: at first,
/// and if that leaves out the start or half of the others.
const PATIENCE: [(f64, f64); 2] = [(200.0, 4.0), (2_000.0, 10.0)];
/// A random plan lies within this share of each range from the start.
const REACH: f64 = 0.15;
/// The same for a push, and the share of the sizes under that which counts.
const PUSH: f64 = 0.3;
const SHARE_OF_A_PUSH: f64 = 0.25;
const CLOSER_LOOKS: usize = 4;
/// Past this growth of errors over the horizon, a simulated guess is no guide to the segments' states.
const UNSTABLE: f64 = 1e3;

/// Leaves out the jobs that take too many steps, and says whether any of the first `own` is among those. `accuracy` is left with
/// the limit on steps that was used.
fn estimate_impatiently(
    batch: &mut BatchSimulator,
    (jobs, own): (&[Job], usize),
    accuracy: &mut Accuracy,
    results: &mut [f64],
) -> (Vec<RangeEstimate>, bool) {
    let (model, intervals, method) = (&batch.compiled.model, batch.compiled.shape.intervals as f64, accuracy.method);
    let needs_more = |failure: &Failure| matches!(failure.cause, Cause::TooManySteps(_) | Cause::Endless(_));
    let has_moved =
        |own: &RangeEstimate| own.extents[..model.states.len()].iter().all(|extent| extent.high > extent.low);
    let (mut estimates, mut is_start_cut) = (Vec::new(), false);
    // With guesses for the states, the search can do without any of these.
    let passes = if model.has_state_guesses() { 1 } else { PATIENCE.len() };
    for (pass, (steps, per_interval)) in PATIENCE.into_iter().take(passes).enumerate() {
        accuracy.most_steps = steps + per_interval * intervals;
        // A plan that nears a singularity looks stiff, and the implicit stepper would follow it at great expense.
        accuracy.method = if method == Method::Auto && pass == 0 { Method::Explicit } else { method };
        estimates = batch.simulator().estimate_ranges(jobs, accuracy, results);
        let simulator = batch.simulator();
        let is_cut = |lane: &usize| simulator.failure(*lane).is_some_and(needs_more);
        is_start_cut = (0..own).any(|lane| is_cut(&lane)) && !model.has_state_guesses();
        let is_start_enough = simulator.failure(0).is_none()
            && 2.0 * simulator.steps(0) < accuracy.most_steps
            && has_moved(&estimates[0]);
        if !is_start_cut && (is_start_enough || 2 * (0..jobs.len()).filter(is_cut).count() < jobs.len()) {
            break;
        }
    }
    accuracy.method = method;
    (estimates, is_start_cut)
}

/// Range estimates `plans[0]` in its first scenarios, and the others in whatever lanes are left.
pub fn estimate_ranges(batch: &mut BatchSimulator, plans: &[Plan], halt: &Halt) -> Vec<RangeEstimate> {
    let job_list = batch.job_list(plans);
    let (model, mut jobs) = (&batch.compiled.model, job_list.jobs());
    let own = batch.scenarios.len().min(if plans.len() > 1 { LANES / 2 } else { LANES });
    jobs.drain(own..batch.scenarios.len());
    jobs.truncate(LANES);
    let samples = batch.sample(&jobs, halt);
    Job::attach(&mut jobs, &samples);
    jobs.retain(|job| samples.is_empty() || job.samples.is_some());
    let mut results = vec![0.0; jobs.len() * batch.compiled.shape.width];
    let mut accuracy = Accuracy::for_range_estimate(model);
    let (patient, mut estimates) = (accuracy.most_steps, Vec::new());
    if jobs.len() > own {
        let is_start_cut;
        (estimates, is_start_cut) = estimate_impatiently(batch, (&jobs, own), &mut accuracy, &mut results);
        if is_start_cut {
            jobs.truncate(own);
        }
    }
    if (1..=own).contains(&jobs.len()) {
        accuracy.most_steps = patient;
        estimates = batch.simulator().estimate_ranges(&jobs, &accuracy, &mut results);
    }
    // The first look at a state with an offset was too loose to show its range.
    for _ in 0..CLOSER_LOOKS {
        let Some(closer) = accuracy.for_closer_estimate(model, &estimates) else { break };
        let found = batch.simulator().estimate_ranges(&jobs, &closer, &mut results);
        if found.len() < estimates.len() {
            break;
        }
        (accuracy, estimates) = (closer, found);
    }
    estimates
}

/// The start, and random plans around it, since a guess of zero often leaves the states at zero.
pub fn sample_plans(encoding: &Encoding, start: &[f64]) -> Vec<Plan> {
    let model = encoding.model;
    let (space, mut random) = (encoding.space(start, &vec![1.0; model.states.len()]), Random::new(0));
    let count = if model.external.is_some() { 0 } else { LANES.div_ceil(model.layout.scenarios).min(8) };
    // The start is taken there and back, as the search will take it, so an external model is not asked twice.
    let scaled = space.to_scaled(start);
    // A plant that friction or a contact holds shows nothing of its sizes unless it is pushed hard.
    let may_be_held = model.role == Role::Controller && model.forms.plateaus == Plateaus::BetweenJumps;
    let mut nearby = || {
        let moved = |(i, (z, axis)): (usize, (&f64, &Axis))| match i < encoding.node_states.start {
            true if may_be_held && !axis.is_open() => random.between(axis.lower, axis.upper),
            true => z + random.between(-REACH, REACH),
            false => *z,
        };
        encoding.decode(&space.to_values(&scaled.iter().zip(&space.axes).enumerate().map(moved).collect::<Vec<f64>>()))
    };
    [encoding.decode(&space.to_values(&scaled))].into_iter().chain((0..count).map(|_| nearby())).collect()
}

/// Noise from node to node averages out, and so never frees a body that friction holds, or turns a car that is at rest. So the
/// inputs are also shifted as a whole, and a state that then goes far further is given a share of that size.
pub fn widen_by_pushing(
    batch: &mut BatchSimulator,
    (encoding, start): (&Encoding, &[f64]),
    estimates: &mut [RangeEstimate],
    halt: &Halt,
) {
    let model = encoding.model;
    let (space, mut random) = (encoding.space(start, &vec![1.0; model.states.len()]), Random::new(0));
    let pushed = |number: usize| {
        let mut point = space.to_scaled(start);
        for nodes in encoding.values.iter().filter(|_| number > 0) {
            let push = random.between(-PUSH, PUSH);
            point[nodes.clone()].iter_mut().for_each(|z| *z += push);
        }
        encoding.decode(&space.to_values(&point))
    };
    let plans: Vec<Plan> = (0..LANES / 2).map(pushed).collect();
    let (own, far) =
        (estimated_state_sizes(model, estimates), estimated_state_sizes(model, &estimate_ranges(batch, &plans, halt)));
    for (state, least) in
        far.iter().map(|far| SHARE_OF_A_PUSH * far.usual).enumerate().filter(|&(state, least)| least > own[state].usual)
    {
        for extent in estimates.iter_mut().map(|estimate| &mut estimate.extents[state]) {
            (extent.low, extent.high) = (extent.low.min(-least), extent.high.max(least));
        }
    }
}

/// The size of each state, or 1 for one that never left zero.
pub fn state_sizes(model: &Model, estimates: &[RangeEstimate]) -> Vec<f64> {
    estimated_state_sizes(model, estimates)
        .into_iter()
        .map(|size| if size.usual > 0.0 { size.usual } else { 1.0 })
        .collect()
}

pub fn estimated_state_sizes(model: &Model, estimates: &[RangeEstimate]) -> Vec<StateSize> {
    let median = |state: usize, of: fn(&Extent) -> f64| {
        let mut sizes: Vec<f64> =
            estimates.iter().map(|estimate| of(&estimate.extents[state])).filter(|&size| size > NOISE_LEVEL).collect();
        sizes.sort_by(f64::total_cmp);
        sizes.get(sizes.len() / 2).copied().unwrap_or(0.0)
    };
    let size =
        |state: usize| StateSize { usual: median(state, Extent::largest), early: median(state, |own| own.early) };
    (0..model.states.len()).map(size).collect()
}

/// What the states' guesses alone say, for a plan that cannot be simulated. `None` unless every state has one.
pub fn estimate_from_guesses(batch: &BatchSimulator, plan: &Plan) -> Option<RangeEstimate> {
    let (model, shape) = (&batch.compiled.model, &batch.compiled.shape);
    let extent = |state: usize| {
        let shares = (0..=shape.intervals).map(|stop| stop as f64 / shape.intervals as f64);
        let guess = guessed(model, &batch.scenarios[0], state, shares)?;
        let (low, high) = guess.iter().fold((guess[0], guess[0]), |(low, high), &own| (low.min(own), high.max(own)));
        let room = Some(REACH * high.max(-low)).filter(|room| *room > NOISE_LEVEL).unwrap_or(1.0);
        Some(Extent { low: low - room, high: high + room, ..Extent::at(guess[0]) })
    };
    let mut extents = (0..model.states.len()).map(extent).collect::<Option<Vec<Extent>>>()?;
    // Nothing is known of the integrals.
    extents.resize(model.components.len(), Extent { high: 1.0, ..Extent::at(0.0) });
    let span = model.earliest_end(plan) - plan.start();
    Some(RangeEstimate { extents, steps: shape.intervals as f64, span, readings: vec![0.0; shape.readings] })
}

/// Each state's value at the start of a plan.
pub fn initial_state(batch: &BatchSimulator, plan: &Plan, scenario: usize) -> Vec<f64> {
    let model = &batch.compiled.model;
    model.initial_state(plan, scenario, &batch.scenarios[scenario])
}

/// The most that a small error in one state grows in that state over the horizon, in the first scenario.
pub fn error_growth(batch: &mut BatchSimulator, plan: &Plan, estimates: &[RangeEstimate]) -> f64 {
    let model = &batch.compiled.model;
    let (start, sizes) = (initial_state(batch, plan, 0), state_sizes(model, estimates));
    let nudge = |state: usize| {
        // An external model may round its answers.
        (if model.external.is_some() { 1e-3 } else { 1e-9 })
            * if start[state] == 0.0 {
                sizes[state].min(1.0)
            } else {
                start[state].abs().max(1e-6 * sizes[state].min(1.0))
            }
    };
    let mut plans = vec![plan.trunk(); 1 + model.states.len().min(LANES - 1)];
    for (state, plan) in plans[1..].iter_mut().enumerate() {
        plan.numbers[model.layout.state + state] = start[state] + nudge(state);
    }
    let job_list = batch.job_list(&plans);
    let (mut jobs, width) =
        (job_list.jobs().into_iter().filter(|job| job.scenario == 0).collect::<Vec<_>>(), batch.compiled.shape.width);
    let mut results = vec![0.0; jobs.len() * width];
    let samples = batch.sample(&jobs, &Halt::default());
    Job::attach(&mut jobs, &samples);
    if samples.iter().any(Result::is_err) {
        return 0.0;
    }
    batch.simulator().run(&jobs, &Accuracy::for_search(model, estimates, 1.0), &mut results);
    let simulator = batch.simulator();
    let growth = |state: usize| match (simulator.failure(0), simulator.failure(state + 1)) {
        (None, None) => {
            (results[(state + 1) * width + Model::FINAL_STATE + state] - results[Model::FINAL_STATE + state]).abs()
                / nudge(state)
        }
        (None, Some(_)) => 0.0,
        _ => f64::INFINITY,
    };
    (0..plans.len() - 1).map(growth).fold(0.0, f64::max)
}

/// Gives each segment that has no start yet its guess, or the state that the plan reaches there or, if that runs away, the first.
pub fn fill_node_states(batch: &mut BatchSimulator, plan: &mut Plan) {
    let (model, shape) = (&batch.compiled.model, &batch.compiled.shape);
    if !plan.numbers[model.layout.segment_states..].iter().any(|value| value.is_nan()) {
        return;
    }
    let estimates = estimate_ranges(batch, std::slice::from_ref(plan), &Halt::default());
    let is_stable = error_growth(batch, plan, &estimates) < UNSTABLE;
    let (results, endings) =
        batch.run(std::slice::from_ref(plan), &Accuracy::for_search(model, &estimates, 1.0), &batch.halt().clone());
    for (scenario, results) in results.chunks_exact(shape.width).enumerate() {
        let start = initial_state(batch, plan, scenario);
        for segment in 1..model.layout.segments {
            let source = if is_stable && matches!(endings[scenario], Ending::Completed) {
                &results[shape.defects(segment - 1)]
            } else {
                &start
            };
            let share = segment as f64 / model.layout.segments as f64;
            let guess = |state: usize| {
                guessed(model, &batch.scenarios[scenario], state, [share].into_iter()).map(|guess| guess[0])
            };
            let source: Vec<f64> =
                source.iter().enumerate().map(|(state, &value)| guess(state).unwrap_or(value)).collect();
            let node_states = plan.numbers[model.layout.segment_state(scenario, segment)].iter_mut().zip(&source);
            node_states
                .filter(|(node_state, _)| node_state.is_nan())
                .for_each(|(node_state, value)| *node_state = if value.is_finite() { *value } else { 0.0 });
        }
    }
}
