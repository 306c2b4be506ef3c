//! Under multiple shooting, each segment is a request of its own, so a change to one costs only that one.

use crate::model::{External, Layout, Model, Plan};
use crate::sim::{Job, Samples, segment_start};

/// The plan of one segment. With no state planned for it, it carries on from the one `before`.
pub fn segment_plan(
    (model, external): (&Model, &External),
    job: &Job,
    segment: usize,
    before: Option<&Samples>,
) -> Plan {
    let (layout, mut plan) = (&model.layout, job.plan.clone());
    let (start, end) = (plan.start(), plan.numbers[layout.ends + job.scenario]);
    plan.numbers[Layout::START] = segment_start(model, segment, start, end);
    if segment + 1 < layout.segments {
        plan.numbers[layout.ends + job.scenario] = segment_start(model, segment + 1, start, end);
    }
    for (&(state, output), before) in external.states.iter().filter_map(|own| Some((own, before?))) {
        let (planned, reached) =
            (job.plan.numbers[layout.segment_state(job.scenario, segment).start + state], &before.outputs[output]);
        plan.numbers[layout.state + state] = if planned.is_nan() { reached[reached.len() - 1] } else { planned };
    }
    plan
}

/// The simulator restarts the states itself and takes only their slopes from here, so their samples have no jumps.
pub fn join<'s>(external: &External, segments: impl Iterator<Item = &'s Samples>) -> Samples {
    let mut whole = Samples::default();
    for own in segments {
        whole.outputs.resize(own.outputs.len(), Vec::new());
        whole.held.resize(own.held.len(), Vec::new());
        let columns = whole.outputs.iter_mut().chain(&mut whole.held).chain([&mut whole.times]);
        for (index, (all, new)) in columns.zip(own.outputs.iter().chain(&own.held).chain([&own.times])).enumerate() {
            let is_state = external.states.iter().any(|own| own.1 == index);
            let offset = all.pop().filter(|_| is_state).map_or(0.0, |last| last - new[0]);
            all.extend(new.iter().map(|value| value + offset));
        }
    }
    whole
}
