//! What a step's plan must know of the time before it, to predict what one long simulation would.

use super::outcome::Present;
use crate::expr::{Id, Node, ScalarProgram, Tier};
use crate::model::{Model, Plan, Scenario};
use crate::problem::Horizon;
use crate::solve::Scene;

/// The values of `nodes` at the measured state, while the last plan was still in force. NaN where that is not known.
fn just_before(model: &Model, scenario: &Scenario, last: &Plan, now: &Present, nodes: &[Id]) -> Vec<f64> {
    let mut values = model.scalar_values(scenario);
    model.load_plan(last, 0, &mut values);
    model.load_delayed(
        last,
        now.traces.map_or(&[], |traces| traces),
        now.time - 1e-9 * (now.time - last.start()),
        &mut values,
    );
    // Time itself has already done all that it does at this instant.
    values[model.clock.now.index()] = now.time + 1e-9 * (now.time - last.start());
    let states = model.components.iter().map(|state| state.leaf).zip(now.state.iter().copied());
    let inputs =
        model.inputs.iter().zip(now.applied).map(|(input, applied)| (input.level, applied.unwrap_or(f64::NAN)));
    let unknowns = model.implicit.unknowns.iter().map(|unknown| (unknown.leaf, f64::NAN));
    states.chain(inputs).chain(unknowns).for_each(|(leaf, value)| values[leaf.index()] = value);
    ScalarProgram::new(&model.graph, nodes).run(&model.graph, &mut values);
    nodes.iter().map(|node| values[node.index()]).collect()
}

/// Fills in the past of `plan` from the last plan and its prediction.
pub fn carry_over(
    model: &Model,
    scenario: &Scenario,
    (last, prediction): (&Plan, Option<&crate::sim::Recording>),
    now: &Present,
    plan: &mut Plan,
) {
    let (past, graph) = (&model.layout.past, &model.graph);
    if now.time == last.start() {
        let all = past.is_continued..past.peaks.end;
        return plan.numbers[all.clone()].copy_from_slice(&last.numbers[all]);
    }
    plan.numbers[past.is_continued] = 1.0;
    if !model.hybrid.events.is_empty() {
        let conditions: Vec<Id> = model.hybrid.events.iter().map(|event| event.condition).collect();
        let is_planned = |id: Id| graph.node(id) == Node::Leaf && matches!(graph.tier(id), Tier::Run | Tier::Interval);
        for ((at, condition), held) in
            past.conditions.clone().zip(&conditions).zip(just_before(model, scenario, last, now, &conditions))
        {
            plan.numbers[at] = if graph.depends(&[*condition], is_planned) { held } else { f64::NAN };
        }
    }
    // A receding horizon begins anew at each step, but a shrinking one is the rest of a single task.
    if model.settings.mpc.horizon != Horizon::Shrinking {
        return;
    }
    let kept = past.captures.start..past.peaks.end;
    plan.numbers[kept.clone()].copy_from_slice(&last.numbers[kept]);
    let Some(recording) = prediction else { return };
    for ((at, capture), value) in past.captures.clone().zip(&model.outputs.captures).zip(&recording.captures) {
        plan.numbers[at] = if capture.time.is_none() { *value } else { plan.numbers[at] };
    }
    let scene = Scene { model, plan: last, scenario: (0, scenario), recording };
    for ((at, watch), &(top, time)) in past.peaks.clone().zip(&model.outputs.watches).zip(&recording.peaks) {
        if !watch.is_residual {
            let passed = recording
                .rows
                .iter()
                .take_while(|row| row[0] <= now.time)
                .map(|row| scene.evaluate(row, &[watch.node])[0]);
            plan.numbers[at] = passed.chain((time <= now.time).then_some(top)).fold(plan.numbers[at], f64::max);
        }
    }
}
