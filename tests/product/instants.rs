//! What happens at a single instant, and what a model remembers across one.

use crate::support::{assert_near, file};

const CAR: &str = "time.end = 10; states.e = 0; dynamics.e = 'p'; cost.running = 'p^2'";

/// The least cost of charging, by the stage-wise SQP and by the dense one, which a delayed state needs.
#[track_caller]
fn assert_charging_costs(constraint: &str, cost: f64) {
    for (intervals, unused) in [(10, ""), (10, "definitions.d = 'delay(e, 1)'; "), (40, "")] {
        let input = format!("inputs.p = {{ kind = 'hold', intervals = {intervals}, min = 0, max = 5 }}");
        let scratch = file(&format!("{CAR}; {unused}{input}; constraints.path.ready = {{ {constraint} }}"));
        assert_near(scratch.run("solve p.toml --json --set solver.restarts=0").exits(0).number("cost"), cost, 1e-4);
    }
}

#[test]
fn a_constraint_at_an_instant_is_met() {
    assert_charging_costs("require = 'e >= 4', when = 't == 7'", 16.0 / 7.0);
    assert_charging_costs("require = 'e >= 4', when = 't >= 10'", 1.6);
    assert_charging_costs("require = 'e == 4', when = '7 <= t <= 7 and e > -1'", 16.0 / 7.0);
    // 2 by t = 4, and 8 by t = 8, which the first costs nothing to meet.
    assert_charging_costs("require = 'e >= t^2 / 8', when = 't % 4 == 0'", 8.0);
    assert_charging_costs("require = 'e >= 4 or p >= 9', when = 't == 7 or t == 9'", 16.0 / 7.0);
}

#[test]
fn an_instant_between_nodes_is_met() {
    // The levels are proportional to the time that they have before 7.3.
    let text =
        "inputs.p = { kind = 'hold', intervals = 10 }; constraints.path.c = { require = 'e >= 4', when = 't == 7.3' }";
    assert_near(file(&format!("{CAR}; {text}")).run("solve p.toml --json").exits(0).number("cost"), 16.0 / 7.09, 1e-4);
}

#[test]
fn a_simulation_finds_each_violation_at_an_instant() {
    let model = "time = { end = 6, step = 1 }; states = { x = 0, k = 0 }; dynamics.x = 'cos(t)'; updates.k = 'k + 1'";
    for (require, when, time, residual) in [
        ("x >= 0.25", "t <= 0", 0.0, 0.25),
        ("x <= 0", "t == 0.7", 0.7, 0.7f64.sin()),
        ("x >= 0", "t % 2.5 == 0", 5.0, -5f64.sin()),
        ("x >= 0", "t >= 6", 6.0, -6f64.sin()),
        ("t <= 1", "x == 0.5", 5.0 * std::f64::consts::FRAC_PI_6, 5.0 * std::f64::consts::FRAC_PI_6 - 1.0),
        ("t <= 0", "x == 0.5 and t < 2", std::f64::consts::FRAC_PI_6, std::f64::consts::FRAC_PI_6),
        ("k <= 2.5", "1 <= t <= 3", 3.0, 0.2),
    ] {
        let scratch = file(&format!("{model}; constraints.path.c = {{ require = '{require}', when = '{when}' }}"));
        let run = scratch.run("simulate p.toml --json");
        assert_eq!(run.field("feasible"), false, "{when}");
        assert_near(run.number("constraints.c.residual"), residual, 1e-7);
        assert_near(run.number("constraints.c.time"), time, 1e-7);
    }
    for when in ["t < 0", "t > 6", "t == 0.7 and x < 0", "1 <= t < 3 and k > 2.5"] {
        let scratch = file(&format!("{model}; constraints.path.c = {{ require = 'x >= 2', when = '{when}' }}"));
        assert_eq!(scratch.run("simulate p.toml --json").field("feasible"), true, "{when}");
    }
}

#[test]
fn a_level_counts_at_the_instant_when_it_begins_unless_a_window_ends_there() {
    assert_charging_costs("require = 'p >= 1', when = '2 <= t <= 4'", 2.0);
    for when in ["t == 4", "t <= 0", "t >= 10"] {
        let input = "inputs.p = { kind = 'hold', intervals = 10 }";
        let scratch = file(&format!("{CAR}; {input}; constraints.path.c = {{ require = 'p >= 1', when = '{when}' }}"));
        let run = scratch.run("solve p.toml --json").exits(0);
        let node = if when == "t == 4" { 4 } else { 9 * usize::from(when == "t >= 10") };
        assert_near(run.number(&format!("inputs.p.values.{node}")), 1.0, 1e-4);
        assert_near(run.number("cost"), 1.0, 1e-4);
    }
}

#[test]
fn a_closed_loop_meets_a_constraint_at_an_instant() {
    let text = "inputs.p = { kind = 'hold', intervals = 10, min = 0, max = 5 }; mpc.steps = 10; \
                constraints.path.c = { require = 'e >= 4', when = 't == 7' }";
    let run = file(&format!("{CAR}; {text}")).run("mpc p.toml --json").exits(0);
    assert_near(run.number("cost"), 16.0 / 7.0, 1e-3);
}

#[test]
fn a_penalty_at_an_instant_is_refused() {
    for when in ["t == 7", "t % 2 == 0 and e > 1", "t >= 10", "t <= 0"] {
        let text = format!(
            "constants.p = 1; constraints.path.c = {{ require = 'e >= 4', when = '{when}', barrier = 'penalty' }}"
        );
        file(&format!("{CAR}; {text}")).run("validate p.toml").exits(2).says("only at an instant");
    }
}

#[test]
fn an_event_between_ticks_acts_on_sampled_states_as_at_the_tick_before() {
    let model = "time = { end = 6, step = 1 }; states = { x = 5, y = 0 }; updates = { x = 'x / 2 + 1', y = 'y + x^2' }";
    let (mut x, mut y) = (5.0f64, 0.0);
    for tick in 0..6 {
        x = if tick == 2 { 7.0 - x } else { x };
        (x, y) = (x / 2.0 + 1.0, y + x * x);
    }
    for timing in [
        "every = 9, first = 2",
        "every = 9, first = 2.5",
        "when = 't > 2.5'",
        "when = 't >= 2'",
        "when = 'x < 3 and t < 2.5'",
    ] {
        let run = file(&format!("{model}; events.e = {{ {timing}, set.x = '7 - x' }}")).run("simulate p.toml --json");
        assert_near(run.number("scenarios.nominal.final_state.x"), x, 1e-12);
        assert_near(run.number("scenarios.nominal.final_state.y"), y, 1e-12);
    }
}

#[test]
fn a_delayed_feedback_input_starts_from_its_previous_value() {
    for (law, rate, y) in [
        ("1 - y", "delay(u, 1)", 1.0),
        ("1", "delay(u, 0.5)", 1.5),
        ("1 - y", "delay(delay(u, 0.5), 1)", 0.5),
        // The same expression, which is not the input, has no dead time.
        ("1 - y", "delay(1 - y, 1)", 1.5),
    ] {
        let input = format!("inputs.u = {{ kind = 'feedback', law = '{law}', previous = 0 }}");
        let run =
            file(&format!("time.end = 2; states.y = 0; {input}; dynamics.y = '{rate}'")).run("simulate p.toml --json");
        assert_near(run.number("scenarios.nominal.final_state.y"), y, 1e-8);
    }
}

#[test]
fn a_short_delay_in_a_stiff_term_takes_few_steps() {
    // Robertson's reactions, whose value without the delay is from SciPy's Radau.
    for lag in [1e-6, 1e-4, 1e-2] {
        let text = format!(
            "time.end = 1e5; states = {{ a = 1, b = 0, c = 0 }}; definitions.back = '1e4 * delay(b, {lag}) * c'; \
             dynamics = {{ a = 'back - 0.04 * a', b = '0.04 * a - back - 3e7 * b^2', c = '3e7 * b^2' }}"
        );
        // The longest makes the fast mode unstable, so it gets a term that keeps it stable.
        let text = if lag > 1e-3 { text.replace("delay(b, 0.01)", "(0.3 * delay(b, 0.01) + 0.7 * b)") } else { text };
        let run = file(&text).run("simulate p.toml --json").exits(0);
        assert_near(run.number("scenarios.nominal.final_state.a"), 0.017866, 1e-5);
        assert!(run.number("scenarios.nominal.steps") < 20_000.0);
    }
    // x follows sin(t / 50) with a lag of 1 / k - tau, to first order.
    let text = "time.end = 1000; states.x = 0; dynamics.x = '1e4 * (sin(t / 50) - delay(x, 5e-5))'";
    let run = file(text).run("simulate p.toml --json").exits(0);
    assert_near(run.number("scenarios.nominal.final_state.x"), ((1000.0f64 - 5e-5) / 50.0).sin(), 1e-8);
}
