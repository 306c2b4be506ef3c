//! What a random model may have. Each feature adds its lines, and a small term through which it acts on the plant.

use crate::draft::{Draft, HORIZON};

/// Add new ones at the end, so that each seed keeps the rest of its model. States have names of one letter.
pub const FEATURES: &[fn(&mut Draft)] = &[
    input_kind,
    dead_time,
    sampled_state,
    delayed_state,
    timed_event,
    state_event,
    input_event,
    table_of_time,
    table_of_state,
    implicit_equation,
    scenarios,
    summaries,
    sensor,
    overflow,
    floor,
    schedule,
];

fn input_kind(draft: &mut Draft) {
    match draft.random.pick(&["linear", "discrete", "limited"]) {
        "linear" => draft.is_linear = true,
        "discrete" => (draft.levels, draft.is_rugged) = (Some(vec![-1.0, 0.0, 1.0]), true),
        _ => draft.input_keys.push(format!("max_change = {:?}", 0.8 * draft.units.input.scale)),
    }
}

fn delayed(draft: &mut Draft, signal: &str) -> String {
    let lag = draft.awkward_time();
    format!("delay({signal}, {:?})", draft.span(lag))
}

fn dead_time(draft: &mut Draft) {
    draft.actuation = delayed(draft, "$u");
}

fn sampled_state(draft: &mut Draft) {
    let (step, next) = (draft.awkward_time(), draft.units.state.of_text("0.5 * $s + 0.3 * $x + 0.2 * $u"));
    draft.state("s", 0.2);
    draft.plant.push(format!("time.step = {:?}\nupdates.s = '{next}'", draft.span(step)));
    draft.terms.push("-0.2 * $s".into());
}

fn delayed_state(draft: &mut Draft) {
    let source = draft.random.pick(&draft.states.clone());
    let term = format!("-0.2 * {}", delayed(draft, &format!("${source}")));
    draft.terms.push(term);
}

fn timed_event(draft: &mut Draft) {
    let (every, target) = (draft.awkward_time(), draft.random.pick(&draft.states.clone()));
    let first = draft.units.time.of(draft.random.pick(&[0.0, every, 0.13]));
    let value = draft.units.state.of_text(&format!("${target} + 0.04 * $u - 0.02"));
    let every = draft.span(every);
    draft.plant.push(format!("events.dose = {{ every = {every:?}, first = {first:?}, set.{target} = '{value}' }}"));
}

/// A level that fills at a rate that depends on the plant, and empties when it is full.
fn state_event(draft: &mut Draft) {
    let (full, rate, empty) = (draft.random.between(0.5, 1.2), draft.rate("1 + 0.1 * $x"), draft.units.state.of(0.0));
    draft.state("h", 0.0);
    draft.plant.push(format!("dynamics.h = '{rate}'\nevents.empty = {{ when = '$h > {full}', set.h = {empty:?} }}"));
    draft.terms.push("0.05 * $h".into());
    draft.is_rugged = true;
}

/// Counts the starts of a discrete input.
fn input_event(draft: &mut Draft) {
    if draft.levels.is_some() {
        let count = draft.units.state.of_text("$n + 1");
        draft.state("n", 0.0);
        draft.plant.push(format!("dynamics.n = 0\nevents.start = {{ when = '$u < -0.5', set.n = '{count}' }}"));
        draft.terms.push("0.02 * $n".into());
    }
}

fn table_of_time(draft: &mut Draft) {
    let (gap, interpolation) = (draft.awkward_time(), draft.random.pick(&["previous", "linear", "cubic"]));
    let times = draft.units.time.list(&[0.0, gap, 2.0 * gap, 3.0 * gap, 50.0]);
    let values = "[0, 0.1, -0.1, 0.05, 0]";
    draft.plant.push(format!("tables.wind = {{ x = {times}, y = {values}, interpolation = '{interpolation}' }}"));
    draft.terms.push("wind(t)".into());
}

fn table_of_state(draft: &mut Draft) {
    let points = draft.units.state.list(&[-9.0, 0.0, 0.4, 9.0]);
    draft.plant.push(format!("tables.loss = {{ x = {points}, y = [-0.9, 0, 0.08, 3] }}"));
    draft.terms.push("-loss(x)".into());
}

fn implicit_equation(draft: &mut Draft) {
    draft.plant.push("algebraic.z = 0\nequations.valve = 'z^3 + z == $x + 0.2 * $u'".into());
    draft.terms.push("-0.2 * z".into());
}

/// They differ in the goal alone, so the model is still perfect, and their mean cost is the plant's plus a constant.
fn scenarios(draft: &mut Draft) {
    draft.task.push("scenarios = { low.goal = 0.9, high.goal = 1.1 }\ncost.scenarios = 'mean'".into());
    draft.scenario_excess = 0.01 * HORIZON;
}

/// What spans the whole horizon.
fn summaries(draft: &mut Draft) {
    let fuel = format!("integral($u^2) / {:?}", draft.units.time.scale);
    match draft.random.pick(&["integral", "peak", "initial"]) {
        "integral" => draft.task.push(format!("constraints.boundary.fuel = '{fuel} <= 0.9'")),
        "peak" => draft.terminal_costs.push("0.3 * peak($x)".into()),
        _ => draft.terminal_costs.push("0.3 * ($x - initial($x))^2".into()),
    }
}

fn sensor(draft: &mut Draft) {
    match draft.random.pick(&["late", "input", "late input", "wrapping"]) {
        "late" => draft.sensed = delayed(draft, "$x"),
        "input" => draft.sensed = "$x + 0.3 * $u".into(),
        "late input" => draft.sensed = format!("$x + 0.3 * {}", delayed(draft, "$u")),
        _ => {
            draft.sensed = "atan2(sin(4 * $x + 2.6), cos(4 * $x + 2.6))".into();
            draft.sensor_keys = format!(", wraps = '2 * pi * {:?}'", draft.units.state.scale);
        }
    }
}

/// A tank that the plant fills, and whose spill acts on the plant.
fn overflow(draft: &mut Draft) {
    let (rim, rate) = (draft.random.between(0.3, 0.6), draft.rate("0.3 + 0.5 * $x + 0.3 * $u - 0.5 * $r - spill"));
    draft.state("r", 0.25);
    draft.plant.push(format!("dynamics.r = '{rate}'\ncontacts.rim = {{ gap = '{rim} - $r', force = 'spill' }}"));
    draft.terms.push("0.05 * $r - 0.1 * spill".into());
    draft.is_rugged = true;
}

/// A ball that lands, perhaps bounces, and is lifted again by a large input.
fn floor(draft: &mut Draft) {
    let (height, restitution) = (draft.random.pick(&[0.0, 0.1, 0.23]), draft.random.pick(&[0.0, 0.4]));
    let [rise, acceleration] = ["$w", "push - 1 + 1.3 * $u"].map(|plain| draft.rate(plain));
    draft.state("b", height);
    draft.state("w", 0.0);
    draft.plant.push(format!("dynamics.b = '{rise}'\ndynamics.w = '{acceleration}'"));
    draft.plant.push(format!("contacts.floor = {{ gap = '$b', force = 'push', restitution = {restitution} }}"));
    draft.terms.push("-0.1 * $b".into());
    draft.is_rugged = true;
}

/// A dwell time for a discrete input, or a cost that a continuous one has only while it is off its least value.
fn schedule(draft: &mut Draft) {
    if draft.levels.is_some() {
        draft.input_keys.push(format!("min_hold = {:?}", draft.span(2.0 * draft.interval)));
    } else if !draft.is_linear {
        let (least, scale) = (draft.units.input.of(-1.5), draft.units.time.scale);
        draft.terminal_costs.push(format!("0.1 * integral(u > {least:?}) / {scale:?}"));
        draft.is_rugged = true;
    }
}
