//! From a stored plan to one for this model: exactly, to replay it, or as nearly as can be, to start a search.

use super::encoding::{Encoding, Window};
use super::single_shooting::Nodes;
use crate::error::brief;
use crate::model::{Domain, End, Input, Layout, Model, Plan, Scenario, value_at};
use crate::problem::InputKind;
use crate::solution::{PlannedInput, StoredEnd, StoredPlan};

impl PlannedInput {
    pub(crate) fn of(input: &Input, plan: &Plan) -> PlannedInput {
        PlannedInput {
            kind: input.kind,
            times: plan.numbers[input.times.clone()].to_vec(),
            values: plan.numbers[input.values.clone()].to_vec(),
            samples: Vec::new(),
        }
    }

    fn is_usable(&self) -> bool {
        !self.times.is_empty() && self.times.len() == self.values.len() && self.times.is_sorted()
    }

    pub(crate) fn value_at(&self, time: f64) -> f64 {
        value_at(self.kind, (&self.times, &self.values), time)
    }
}

/// Sets an input of `plan` to follow `source` over the plan's own horizon.
pub fn resample(encoding: &Encoding, input: &Input, source: &PlannedInput, plan: &mut Plan) {
    let (start, until) = encoding.span(input, plan);
    if input.free_switching && source.kind == input.kind && until > start {
        let inside =
            source.times.iter().zip(&source.values).skip(1).filter(|(time, _)| start <= **time && **time < until);
        let (mut times, mut values): (Vec<f64>, Vec<f64>) = inside.unzip();
        let is_same_start = source.times[0] == start;
        times.insert(0, start);
        values.insert(0, if is_same_start { source.values[0] } else { source.value_at(start) });
        if input.kind == InputKind::Linear {
            times.push(until);
            values.push(source.value_at(until));
        }
        let mut nodes = Nodes::new(input.kind, &times, &values, until);
        while let Some(node) = (1..nodes.points.len() - 1)
            .min_by(|&a, &b| nodes.loss(a).total_cmp(&nodes.loss(b)))
            .filter(|_| nodes.points.len() > input.intervals() + 1)
        {
            nodes.remove(node);
        }
        while let Some(longest) = (0..nodes.points.len() - 1)
            .max_by(|&a, &b| nodes.length(a).total_cmp(&nodes.length(b)))
            .filter(|_| nodes.points.len() <= input.intervals())
        {
            nodes.split(longest, 0.5);
        }
        return nodes.write(input, plan);
    }
    encoding.lay_grid(input, plan);
    let (times, mut carried) = (plan.numbers[input.times.clone()].to_vec(), 0.0);
    for (node, domain) in input.nodes.iter().enumerate() {
        let (from, to) = (times[node], times.get(node + 1).copied().unwrap_or(until));
        let samples = (0..8).map(|k| source.value_at(from + (to - from) * (f64::from(k) + 0.5) / 8.0));
        let wanted = match input.kind {
            InputKind::Hold if samples.clone().all(|value| value == source.value_at((from + to) / 2.0)) => {
                source.value_at((from + to) / 2.0)
            }
            InputKind::Hold => samples.sum::<f64>() / 8.0,
            _ => source.value_at(from),
        };
        // Carrying the rounding error on keeps a discrete input's integral close to the source's.
        plan.numbers[input.values.start + node] = domain.nearest(wanted + carried);
        carried += if domain.is_discrete() {
            wanted.clamp(domain.min, domain.max) - plan.numbers[input.values.start + node]
        } else {
            0.0
        };
    }
}

fn copy_node_states(model: &Model, scenarios: &[Scenario], stored: &StoredPlan, plan: &mut Plan) {
    let Some(shooting) = stored.shooting.as_ref().filter(|shooting| shooting.segments == model.layout.segments) else {
        return;
    };
    for (index, scenario) in scenarios.iter().enumerate() {
        for (position, state) in model.states.iter().enumerate() {
            let values = shooting.states.get(&scenario.name).and_then(|states| states.get(&state.name));
            for (segment, value) in (1..model.layout.segments).zip(values.into_iter().flatten()) {
                plan.numbers[model.layout.segment_state(index, segment).start + position] = *value;
            }
        }
    }
}

/// The guess, with whatever the stored plan has a name in common with. An error if that is nothing.
pub fn warm_start(
    model: &Model,
    scenarios: &[Scenario],
    stored: &StoredPlan,
    warnings: &mut Vec<String>,
) -> Result<Plan, String> {
    let of = |index: usize, warnings: &mut Vec<String>| {
        nearest(model, scenarios, (stored, entry(model, stored, &scenarios[index])), warnings)
    };
    let mut plan = of(0, warnings)?;
    model.grow_branches(&mut plan, |index| of(index, &mut Vec::new())).map(|()| plan)
}

/// What a stored plan says of a scenario. An override may have made that one of several `values`, under another name.
fn entry<'s>(model: &Model, stored: &'s StoredPlan, scenario: &Scenario) -> Option<&'s StoredEnd> {
    let has = |(name, value): (&String, &f64)| {
        model.constants.position(name).is_some_and(|at| scenario.constants[at] == *value)
    };
    let is_same = |(name, own): &(&String, &StoredEnd)| {
        let is_kin = scenario.name == "nominal"
            || scenario.name.split(' ').all(|word| name.split(' ').any(|other| other == word));
        is_kin && !own.constants.is_empty() && own.constants.iter().all(has)
    };
    stored.scenarios.get(&scenario.name).or_else(|| stored.scenarios.iter().find(is_same).map(|own| own.1))
}

/// A plan for this problem, and what it says of one scenario.
type Source<'s> = (&'s StoredPlan, Option<&'s StoredEnd>);

fn planned<'s>((stored, own): Source<'s>, input: &Input) -> Option<&'s PlannedInput> {
    own.and_then(|own| own.inputs.get(&input.name)).or(stored.inputs.get(&input.name))
}

fn nearest(
    model: &Model,
    scenarios: &[Scenario],
    source @ (stored, _): Source,
    warnings: &mut Vec<String>,
) -> Result<Plan, String> {
    let (mut plan, mut used, mut missing) = (model.guess(), 0, Vec::new());
    for (index, variable) in model.variables.iter().enumerate() {
        match stored.variables.get(&variable.name) {
            Some(value) => {
                (plan.numbers[Layout::VARIABLES + index], used) =
                    (variable.domain.nearest(variable.planned(*value)), used + 1)
            }
            None => missing.push(variable.name.as_str()),
        }
    }
    if let End::Free(domain) = &model.end {
        for (at, scenario) in model.layout.final_times().zip(scenarios) {
            if let Some(end) = entry(model, stored, scenario).or(stored.scenarios.values().next()) {
                plan.numbers[at] = domain.nearest(end.final_time);
            }
        }
    }
    let encoding = Encoding::new(model, &scenarios[0], plan, Window::default());
    let mut plan = encoding.template.clone();
    for input in model.planned_inputs() {
        let source = planned(source, input).map(|source| match source.kind {
            InputKind::Feedback => {
                let (times, values) = source.samples.iter().copied().unzip();
                PlannedInput { kind: InputKind::Linear, times, values, samples: Vec::new() }
            }
            _ => source.clone(),
        });
        match source {
            Some(source) if source.is_usable() => resample(&encoding, input, &source, &mut plan),
            Some(_) => return Err(format!("inputs.{}: `times` must be in order, and as many as `values`", input.name)),
            None => {
                encoding.lay_grid(input, &mut plan);
                missing.push(&input.name);
                continue;
            }
        }
        used += 1;
    }
    if used == 0 && !missing.is_empty() {
        return Err(format!("it has none of this problem's inputs or variables ({})", missing.join(", ")));
    }
    warnings.extend(
        (!missing.is_empty())
            .then(|| format!("the warm start has nothing for {}, so the guess was used", missing.join(", "))),
    );
    copy_node_states(model, scenarios, stored, &mut plan);
    Ok(plan)
}

fn allowed(name: &str, value: f64, domain: &Domain) -> Result<f64, String> {
    match (domain.nearest(value) - value).abs() <= 1e-12 * value.abs() {
        true => Ok(value),
        false => Err(format!(
            "{name} is {}, which this problem does not allow; the nearest allowed is {}",
            brief(value),
            brief(domain.nearest(value))
        )),
    }
}

/// The stored plan as it is. An error says why it is not a plan for this model.
pub fn replay(model: &Model, scenarios: &[Scenario], stored: &StoredPlan) -> Result<Plan, String> {
    let has_recourse = stored.scenarios.values().any(|own| !own.inputs.is_empty());
    let of = |index: usize| match entry(model, stored, &scenarios[index]) {
        None if has_recourse => {
            Err(format!("its scenarios have inputs of their own, and it has none for `{}`", scenarios[index].name))
        }
        own => exactly(model, scenarios, (stored, own)),
    };
    let mut plan = of(0)?;
    model.grow_branches(&mut plan, of)?;
    for (index, scenario) in scenarios.iter().enumerate().take(model.constants.base_count()).filter(|_| has_recourse) {
        let (branch, source) = (model.branch(&plan, index), (stored, entry(model, stored, scenario)));
        let differs = |input: &&Input| {
            planned(source, input).is_some_and(|own| own.values != branch.numbers[input.values.clone()])
        };
        if let Some(input) = model.planned_inputs().find(differs) {
            return Err(format!(
                "scenarios.{}.inputs.{} differs from the others in a node that this problem shares",
                scenario.name, input.name
            ));
        }
    }
    Ok(plan)
}

fn exactly(model: &Model, scenarios: &[Scenario], whole @ (stored, _): Source) -> Result<Plan, String> {
    let mut plan = model.guess();
    let foreign_variable =
        stored.variables.keys().find(|name| !model.variables.iter().any(|variable| variable.name == **name));
    if let Some(name) =
        foreign_variable.or(stored.inputs.keys().find(|name| !model.inputs.iter().any(|input| input.name == **name)))
    {
        return Err(format!("it sets `{name}`, which this problem does not have"));
    }
    for (index, variable) in model.variables.iter().enumerate() {
        let name = format!("variables.{}", variable.name);
        let value = *stored.variables.get(&variable.name).ok_or(format!("it has no {name}"))?;
        plan.numbers[Layout::VARIABLES + index] = variable.planned(allowed(&name, value, &variable.own_domain())?);
    }
    if let End::Free(domain) = &model.end {
        for (at, scenario) in model.layout.final_times().zip(scenarios).take(model.final_times()) {
            let name = format!("scenarios.{}.final_time", scenario.name);
            plan.numbers[at] =
                allowed(&name, entry(model, stored, scenario).ok_or(format!("it has no {name}"))?.final_time, domain)?;
        }
    }
    let encoding = Encoding::new(model, &scenarios[0], plan, Window::default());
    let mut plan = encoding.template.clone();
    for input in model.planned_inputs() {
        let name = format!("inputs.{}", input.name);
        let source = planned(whole, input).ok_or(format!("it has no {name}"))?;
        if source.kind != input.kind || source.values.len() != input.nodes.len() || !source.is_usable() {
            let (kind, count) = (format!("{:?}", input.kind).to_lowercase(), input.nodes.len());
            return Err(format!(
                "{name} must be a {kind} input with {count} values and {count} times in order; use --set to match the problem to it"
            ));
        }
        let (start, until) = encoding.span(input, &plan);
        let slack = 1e-9 * (until - start);
        for (node, (domain, &time)) in input.nodes.iter().zip(&source.times).enumerate() {
            plan.numbers[input.values.start + node] =
                allowed(&format!("{name}.values.{node}"), source.values[node], domain)?;
            let (is_free, on_grid) =
                (input.free_switching && (1..input.intervals()).contains(&node), input.node_time(node, start, until));
            if if is_free { time > until + slack } else { (time - on_grid).abs() > slack } {
                return Err(format!(
                    "{name}.times.{node} is {}, which is not on this problem's grid from {} to {}",
                    brief(time),
                    brief(start),
                    brief(until)
                ));
            }
            plan.numbers[input.times.start + node] = if is_free { time.clamp(start, until) } else { on_grid };
        }
    }
    copy_node_states(model, scenarios, stored, &mut plan);
    Ok(plan)
}
