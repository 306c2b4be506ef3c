//! The plan that a step starts from: the last one, moved to the present.

use super::outcome::Present;
use crate::model::{End, Input, Model, Plan, Scenario};
use crate::ocp::{Encoding, Prediction, Window, resample};
use crate::problem::{Horizon, InputKind};
use crate::sim::{Clock, segment_start};
use crate::solution::PlannedInput;

pub fn window(model: &Model, time: f64, is_joined: bool) -> Window {
    match model.settings.mpc.horizon {
        Horizon::Receding => Window { delay: time - model.start, keeps_grid: false, is_joined },
        Horizon::Shrinking => {
            Window { delay: 0.0, keeps_grid: model.end.is_static() && time >= model.start, is_joined }
        }
    }
}

/// What a shift by part of an interval does with the nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shift {
    /// Each becomes a mean of the two that its interval now covers. That is the nearest plan, and the best start for a descent.
    Averaged,
    /// They wait until a whole interval has passed, if that is by the next step. Sampling is too slow to undo the blur of a mean,
    /// but a plan that is several steps late is worse still.
    ByWholeIntervals,
}

/// How much later an input's nodes must be, for a receding horizon to have passed only whole intervals of them.
fn wait(model: &Model, input: &Input, last: &Plan, now: f64) -> f64 {
    let (start, times) = (last.start(), &last.numbers[input.times.clone()]);
    let is_even = input.is_gridded() && !input.free_switching && input.shares.is_none() && model.end.is_static();
    let Some(interval) = times.get(1).map(|next| next - start).filter(|interval| is_even && *interval > 0.0) else {
        return 0.0;
    };
    if start + interval > Clock::of(model).just_after(now + (now - start)) {
        return 0.0;
    }
    let passed = |time: f64| ((Clock::of(model).just_after(time) - model.start) / interval).floor();
    now - start - (passed(now) - passed(start)) * interval
}

/// `last` is the plan to shift, and `prediction` where it was expected to go.
pub fn shifted(
    model: &Model,
    scenario: &Scenario,
    (last, prediction): (&Plan, &Prediction),
    now: &Present,
    shift: Shift,
) -> Plan {
    let of = |index: usize| shifted_branch(model, scenario, (&model.branch(last, index), prediction), now, shift);
    let mut plan = of(0);
    let Ok(()) = model.grow_branches(&mut plan, |index| Ok::<_, std::convert::Infallible>(of(index)));
    plan
}

fn shifted_branch(
    model: &Model,
    scenario: &Scenario,
    (last, prediction): (&Plan, &Prediction),
    now: &Present,
    shift: Shift,
) -> Plan {
    let (window, mut plan) = (now.window, last.trunk());
    let moved = if model.settings.mpc.horizon == Horizon::Receding { now.time - last.start() } else { 0.0 };
    now.snapshot.into_iter().for_each(|snapshot| snapshot.write(model, &mut plan));
    for end in &mut plan.numbers[model.layout.final_times()] {
        *end = if matches!(model.end, End::Free(_)) {
            (*end + moved).max(now.time)
        } else {
            model.end.latest() + window.delay
        };
    }

    plan.numbers[model.layout.segment_states..].fill(f64::NAN);
    let encoding = Encoding::new(model, scenario, plan, window);
    let mut plan = encoding.template.clone();
    for (input, &applied) in model.inputs.iter().zip(now.applied).filter(|(input, _)| !input.nodes.is_empty()) {
        let mut source = PlannedInput::of(input, last);
        // The first step of a controller that starts late keeps the guess's shape.
        if prediction.is_empty() && last.numbers[model.layout.measured_state()].iter().all(|value| value.is_nan()) {
            source.times.iter_mut().for_each(|time| *time += moved);
        } else if shift == Shift::ByWholeIntervals && moved > 0.0 {
            let wait = wait(model, input, last, now.time);
            source.times.iter_mut().for_each(|time| *time += wait);
        }
        resample(&encoding, input, &source, &mut plan);
        input.set_previous(&mut plan, applied);
        // Intervals that have passed hold the last value, so that moves count from it.
        let passed = plan.numbers[input.times.clone()].partition_point(|&time| time <= now.time).saturating_sub(1);
        if let Some(applied) = applied.filter(|_| window.keeps_grid && !input.free_switching) {
            plan.numbers[input.values.start..][..passed].fill(applied);
        }
        // A line goes on from where it is, which the passed node's own bounds need not allow.
        if window.keeps_grid && input.kind == InputKind::Linear && !input.free_switching {
            plan.numbers[input.values.start + passed] = source.value_at(now.time);
        }
        if let Some(((node, _), applied)) = encoding.joined_node(input, &plan).zip(applied) {
            plan.numbers[input.values.start + node] = applied;
        }
    }
    for index in 0..model.layout.scenarios {
        for segment in 1..model.layout.segments {
            let time = segment_start(model, segment, now.time, plan.numbers[model.layout.ends + index]);
            let node_state = plan.numbers[model.layout.segment_state(index, segment)].iter_mut();
            node_state.zip(prediction.at(index, time)).for_each(|(node_state, value)| *node_state = value);
        }
    }
    plan
}
