//! Discontinuous, stiff and implicit models, against solutions worked out by hand.

use nmpc_mads::{Error, Options, Problem, Solution};
use std::f64::consts::PI;

/// `rest` is further TOML, with `;` for line ends.
pub fn simulate(end: f64, states: &str, dynamics: &str, rest: &str) -> Result<Solution, Error> {
    let text = format!(
        "time.end = {end:?}\nstates = {{ {states} }}\ndynamics = {{ {dynamics} }}\n{}",
        rest.replace(';', "\n")
    );
    Problem::parse(&text)?.simulate(None, &Options::default())
}

/// Checks final values, or the cost, to a relative tolerance.
#[track_caller]
pub fn ends_at(end: f64, states: &str, dynamics: &str, rest: &str, expected: &[(&str, f64)]) -> Solution {
    let solution = simulate(end, states, dynamics, rest).unwrap();
    for &(name, expected) in expected {
        let found = if name == "cost" { solution.cost } else { solution.scenarios[0].final_state[name] };
        assert!(
            (found - expected).abs() <= if expected == 0.0 { 1e-9 } else { 1e-6 * expected.abs() },
            "{dynamics}: {name} is {found}, not {expected}"
        );
    }
    solution
}

#[track_caller]
fn fails(end: f64, states: &str, dynamics: &str, rest: &str, cause: &str) {
    let message = simulate(end, states, dynamics, rest).unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn zones_and_pulses_far_narrower_than_a_step_are_not_skipped() {
    let cases = [
        ("if(abs(x - 50.3) < 1e-4, 1, 0)", 2e-4),
        ("if((x - 50.3)^2 < 1e-6, 1, 0)", 2e-3),
        ("if(hypot(x - 37, t - 37) < 1e-3, 1, 0)", 2e-3 / 2f64.sqrt()),
        ("if(sin(20 * t) > 0.9999, 1, 0)", 319.0 * 0.9999f64.acos() / 10.0),
        ("if(exp(-((t - 41.7) / 0.001)^2) > 0.5, 1, 0)", 2e-3 * 2f64.ln().sqrt()),
        ("exp(-((x - 41.7) / 0.001)^2)", 1e-3 * PI.sqrt()),
        ("max(0, 1 - abs(t - 41.7) * 1000)", 1e-3),
        ("if(t % 1 < 0.001, 1, 0)", 0.1),
    ];
    for (rate, area) in cases {
        ends_at(100.0, "x = 0, y = 0", &format!("x = 1, y = '{rate}'"), "", &[("y", area)]);
        ends_at(100.0, "x = 0", "x = 1", &format!("cost.running = '{rate}'"), &[("cost", area)]);
        ends_at(
            100.0,
            "x = 0, y = 0",
            "x = 1, y = 'u'",
            &format!("inputs.u = {{ kind = 'feedback', law = '{rate}' }}"),
            &[("y", area)],
        );
    }
    let dip = simulate(100.0, "x = 0", "x = 1", "constraints.path.c = 'x <= if(abs(t - 50) < 1e-3, 40, 200)'").unwrap();
    assert!(!dip.feasible && (dip.constraints["c"].residual - 10.001 / 40.0).abs() < 1e-8);
}

#[test]
fn every_kind_of_stair_is_exact() {
    let rates = "a = 'floor(t)', b = 'ceil(t)', c = 'round(-t)', d = '(-t) % 3', e = 'floor(100 * t)'";
    ends_at(
        10.5,
        "a = 0, b = 0, c = 0, d = 0, e = 0",
        rates,
        "",
        &[("a", 50.0), ("b", 60.5), ("c", -55.0), ("d", -14.625), ("e", 5507.25)],
    );
}

#[test]
fn a_branch_that_is_undefined_past_its_edge_is_not_evaluated_there() {
    ends_at(5.0, "h = 1", "h = 'if(h > 0, -sqrt(h), 0)'", "", &[("h", 0.0)]);
    ends_at(5.0, "h = 1", "h = '-sqrt(max(h, 0))'", "", &[("h", 0.0)]);
    ends_at(2.0, "y = 0", "y = 'sqrt(abs(t - 1))'", "", &[("y", 4.0 / 3.0)]);
}

#[test]
fn relays_and_friction_slide_stick_and_let_go() {
    let reached = 3f64.sqrt() - 1.0;
    ends_at(5.0, "x = 1, v = 0", "x = 'v', v = '-sign(x + v)'", "", &[("x", reached * (reached - 5.0).exp())]);
    let warming = 10.0 * (35f64 / 30.0).ln();
    ends_at(
        10.0,
        "q = 15",
        "q = 'if(q < 20, 5, 0) - 0.1 * q'",
        "cost.running = 'q < 20'",
        &[("q", 20.0), ("cost", 0.6 * warming + 4.0)],
    );
    ends_at(30.0, "x = 5.5, v = 0", "x = 'v', v = '-x - sign(v)'", "", &[("x", 0.5), ("v", 0.0)]);
    ends_at(3.0, "v = 0.1", "v = 'if(v == 0 and abs(t) < 2, 0, t - sign(v))'", "", &[("v", 1.5)]);
    ends_at(10.0, "x = 0", "x = '2.5 - floor(x)'", "", &[("x", 3.0)]);
    ends_at(4.0, "x = 0", "x = 'if(x >= 1 and cos(t) > 0, 0, 2 * cos(t))'", "", &[("x", 2.0 * 4f64.sin() - 1.0)]);
    let circle = "x = '-y - x * sign(x^2 + y^2 - 1)', y = 'x + y * sign(1 - (x^2 + y^2))'";
    ends_at(20.0, "x = 2, y = 0", circle, "", &[("x", 20f64.cos()), ("y", 20f64.sin())]);
}

#[test]
fn several_surfaces_slide_together_if_their_effects_add() {
    ends_at(
        10.0,
        "a = 1, b = 2, x = 0, y = 0",
        "a = '0.3 - sign(a)', b = '0.2 - sign(b)', x = 'a', y = 'b'",
        "",
        &[("x", 1.0 / 1.4), ("y", 2.5)],
    );
    ends_at(
        10.0,
        "a = 1, b = 0, x = 0",
        "a = '-sign(a - b)', b = 'sign(a - b) - 0.5 * sign(b)', x = 'a'",
        "",
        &[("a", 0.0), ("x", 2.0 / 3.0)],
    );
    fails(5.0, "x = 1, y = 0.5", "x = '-sign(x) + 0.5 * sign(x) * sign(y)', y = '-sign(y)'", "", "several surfaces");
}

#[test]
fn events_fire_once_per_turn_in_their_written_order() {
    let event =
        |name: &str, when: &str, set: &str| format!("events.{name} = {{ when = '{when}', set = {{ {set} }} }};");
    let (states, rates) = ("x = 0, a = 1, b = 2", "x = 'b / 2', a = 0, b = 0");
    ends_at(
        2.0,
        states,
        rates,
        &(event("p", "t > 1", "a = 'a + 1'") + &event("q", "x >= 1", "a = 'a * 10'")),
        &[("a", 20.0)],
    );
    ends_at(2.0, states, rates, &event("p", "t >= 1", "a = 'b', b = 'a'"), &[("a", 2.0), ("b", 1.0)]);
    ends_at(2.0, states, rates, &(event("p", "a == 7", "b = 5") + &event("q", "t > 1", "a = 7")), &[("b", 5.0)]);
    ends_at(10.5, states, rates, &event("p", "x >= 1", "x = 0, a = 'a + 1'"), &[("a", 11.0), ("x", 0.5)]);
    ends_at(2.0, states, rates, &event("p", "x > 1", "b = 'b / 2', a = 'a + 1'"), &[("a", 2.0), ("x", 1.5)]);
    ends_at(2.0, states, rates, &event("p", "x == 0.77", "a = 'a + 1'"), &[("a", 2.0)]);
    ends_at(2.0, states, rates, &event("p", "t >= 2", "a = 5"), &[("a", 5.0)]);
    ends_at(2.0, states, rates, &event("p", "x > -1", "a = 5"), &[("a", 1.0)]);
    ends_at(10.2, states, rates, &event("p", "t % 1 < 0.5", "a = 'a + 1'"), &[("a", 11.0)]);
}

#[test]
fn events_that_accumulate_are_named_with_their_time_and_never_tunnel() {
    let cases =
        [(0, "y < 0", 0.0), (0, "y <= 0 and v < 0", 0.5), (10, "y <= 10", 0.9), (0, "y < 0", 0.99), (0, "y < 0", 1e-3)];
    for (floor, when, restitution) in cases {
        let rest = format!("events.floor = {{ when = '{when}', set = {{ v = '-{restitution} * v' }} }}");
        let limit = (2.0 / 9.81f64).sqrt() * (1.0 + restitution) / (1.0 - restitution);
        let cause = format!("events.floor fires without end near t = {}", &limit.to_string()[..4]);
        fails(100.0, &format!("y = {}, v = 0", floor + 1), "y = 'v', v = -9.81", &rest, &cause);
    }
}

#[test]
fn default_tolerances_suit_any_magnitude_and_time_unit() {
    ends_at(5e-9, "x = 1e-9, v = 0", "x = 'v * 1e9', v = '-x * 1e9'", "", &[("x", 1e-9 * 5f64.cos())]);
    let expected = [("x", 1e9 * (-5f64).exp()), ("y", 1e-9 * 5f64.exp()), ("z", 1e-9 * 5f64.exp_m1())];
    ends_at(5e9, "x = 1e9, y = 1e-9, z = 0", "x = '-x * 1e-9', y = 'y * 1e-9', z = 'y * 1e-9'", "", &expected);
    ends_at(20.0, "x = 1e-9", "x = 'x'", "", &[("x", 1e-9 * 20f64.exp())]);
    ends_at(10.0, "x = 0", "x = 'sin(t)^2 + cos(t)^2 - 1'", "", &[("x", 0.0)]);
}

#[test]
fn the_implicit_stepper_finds_peaks_events_and_sliding_too() {
    let rest =
        "events.up = { when = 'x > 0.5', set = { n = 'n + 1' } }; cost = { running = 'x^2', terminal = 'peak(x)' }";
    let stiff = ends_at(
        10.0,
        "x = 0, n = 0",
        "x = '-1e7 * (x - sin(t)) + cos(t)', n = 0",
        rest,
        &[("n", 2.0), ("cost", 6.0 - 20f64.sin() / 4.0)],
    );
    assert!(stiff.scenarios[0].steps < 2000);
    ends_at(10.0, "v = 1, y = 0", "v = '0.3 - sign(v)', y = '1e7 * (v + 1 - y)'", "", &[("v", 0.0), ("y", 1.0)]);
    fails(1e3, "x = 1", "x = '-1e9 * (x - cos(t))'", "integrator.method = 'explicit'", "step limit");
}

#[test]
fn a_stiff_rod_cools_at_the_rate_of_its_slowest_mode_in_any_order_of_its_cells() {
    let (cells, angle) = (150, PI / 151.0);
    let decay = (-1e4 * (2.0 - 2.0 * angle.cos())).exp();
    for stride in [1, 7] {
        let each = |entry: &dyn Fn(usize) -> String| {
            (0..cells).map(|k| entry(1 + k * stride % cells)).collect::<Vec<_>>().join(", ")
        };
        let states = each(&|i| format!("x{i} = 'sin({i} * {angle}) + sin({i} * 40 * {angle})'"));
        let dynamics = each(&|i| format!("x{i} = '1e4 * (x{} - 2 * x{i} + x{})'", i - 1, i + 1));
        let expected = [("x1", decay * angle.sin()), ("x30", decay * (30.0 * angle).sin())];
        let cooled = ends_at(1.0, &states, &dynamics, "constants = { x0 = 0, x151 = 0 }", &expected);
        // Stability alone would hold the explicit stepper to 12,000 steps.
        assert!(cooled.scenarios[0].steps < 3000, "{}", cooled.scenarios[0].steps);
    }
}

#[test]
fn a_rod_of_finite_elements_cools_likewise_with_its_equations_in_another_order() {
    let angle = PI / 21.0;
    let each = |stride: usize, entry: &dyn Fn(usize) -> String| {
        (0..20).map(|k| entry(1 + k * stride % 20)).collect::<Vec<_>>().join(", ")
    };
    let rate = |i: usize| if i.is_multiple_of(21) { "0".into() } else { format!("der(x{i})") };
    let equations = each(3, &|i| {
        format!(
            "e{i} = '({} + 4 * {} + {}) / 6 == 50 * (x{} - 2 * x{i} + x{})'",
            rate(i - 1),
            rate(i),
            rate(i + 1),
            i - 1,
            i + 1
        )
    });
    let decay = (-50.0 * 6.0 * (1.0 - angle.cos()) / (2.0 + angle.cos())).exp();
    let rest = format!("constants = {{ x0 = 0, x21 = 0 }}; equations = {{ {equations} }}");
    let states = each(7, &|i| format!("x{i} = 'sin({i} * {angle})'"));
    ends_at(1.0, &states, "", &rest, &[("x1", decay * angle.sin()), ("x9", decay * (9.0 * angle).sin())]);
}

#[test]
fn a_cost_or_constraint_that_is_faster_than_the_states_sets_the_step() {
    ends_at(1.0, "x = 0", "x = 1", "cost.running = '1e5 * exp(-1e5 * t)'", &[("cost", 1.0)]);
    ends_at(10.0, "x = 0", "x = 1", "cost.terminal = 'peak(cos(500 * (x - 5.1)) - (x - 5.1)^2)'", &[("cost", 1.0)]);
}

#[test]
fn implicit_equations_are_consistent_at_the_start_and_after_jumps() {
    let with = |equation: &str| format!("algebraic.z = 0; equations.e = '{equation}'");
    ends_at(1.0, "x = 1", "x = 'z'", &with("z^2 == x"), &[("x", 2.25)]);
    ends_at(2.0, "x = 0", "x = 'z'", &with("z^3 + z == if(t < 1, 2, 10)"), &[("x", 3.0), ("z", 2.0)]);
    ends_at(2.0 * PI, "x = 0", "x = 'z'", &with("if(z > 0, z, 4 * z) == sin(t)"), &[("x", 1.5)]);
    ends_at(1.0, "x = 0", "x = 'z'", &with("exp(40 * z) == 1e9"), &[("x", 1e9f64.ln() / 40.0)]);
    ends_at(
        2.0,
        "x = 1",
        "x = 0",
        &(with("z^3 == x") + "; events.e = { when = 't > 1', set = { x = 27 } }"),
        &[("z", 3.0)],
    );
    ends_at(5.0, "x = 0, v = 1", "x = 'v'", "equations.e = '2 * der(v) == 0.6 - 2 * sign(v)'", &[("x", 1.0 / 1.4)]);
    fails(2.0, "x = 1", "x = -1", &with("z^2 == x"), "cannot be solved for z");
    fails(
        1.0,
        "x = 0",
        "x = 'a'",
        "algebraic = { a = 0, b = 0 }; equations = { p = 'a + b == x', q = '2 * a + 2 * b == t + 1' }",
        "index",
    );
}

#[test]
fn failures_name_the_expression() {
    fails(2.0, "x = 1", "x = 'x^2'", "", "blows up");
    fails(2.0, "x = 1, y = 0", "x = -1, y = 'sqrt(x)'", "", "dynamics.y is NaN or infinite at t = 1");
    fails(2.0, "x = 1", "x = -1", "cost.terminal = 'ln(x)'", "cost.terminal");
    fails(2.0, "x = 1", "x = -1", "events.e = { when = 'x < 0', set = { x = 'ln(x - 1)' } }", "events.e.set.x");
}

#[test]
fn tables_interpolate_hold_their_ends_and_warn_outside() {
    ends_at(
        1.0,
        "x = 0",
        "x = 'g(t, 2 * t)'",
        "tables.g = { x = [0, 1], y = [2, 0], z = [[2, 0], [7, 1]] }",
        &[("x", 17.0 / 6.0)],
    );
    // A monotone cubic reproduces a plane, and by symmetry has the chord's area between two plateaus.
    let plane = "tables.g = { x = [0, 0.3, 1], y = [0, 0.5, 1], z = [[0, 1, 2], [0.3, 1.3, 2.3], [1, 2, 3]], interpolation = 'cubic' }";
    ends_at(1.0, "x = 0", "x = 'g(t, t^2)'", plane, &[("x", 0.5 + 2.0 / 3.0)]);
    let step = "tables.g = { x = [0, 1, 2, 3], y = [0, 0, 1, 1], interpolation = 'cubic' }; cost.terminal = 'peak(g(t)) + at(1.25, g(t))'";
    assert!(ends_at(3.0, "x = 0", "x = 'g(t)'", step, &[("x", 1.5), ("cost", 1.156_25)]).warnings.is_empty());
    let stepped = "tables.g = { x = [0, 1, 1.0001, 3], y = [1, 1000, 2, 3], interpolation = 'previous' }";
    assert!(ends_at(4.0, "x = 0", "x = 'g(t)'", stepped, &[("x", 8.0998)]).warnings[0].contains("`g` was read at 4"));
}

#[test]
fn each_input_kind_has_the_stated_shape_and_keeps_its_last_value() {
    let input = |keys: &str| format!("inputs.u = {{ {keys} }}");
    ends_at(3.0, "x = 0", "x = 'u'", &input("kind = 'hold', intervals = 2, guess = [1, 3], until = 2"), &[("x", 7.0)]);
    ends_at(
        3.0,
        "x = 0",
        "x = 'u'",
        &input("kind = 'linear', intervals = 2, guess = [0, 2, 1], until = 2"),
        &[("x", 3.5)],
    );
    ends_at(
        3.0,
        "x = 0",
        "x = 'u'",
        &input("kind = 'polynomial', degree = 2, guess = [0, 1, 4], until = 2"),
        &[("x", 8.0 / 3.0 + 4.0)],
    );
    // The parabola through 0, 1, 1 rises above 1 in the second half, where it is clipped.
    ends_at(
        2.0,
        "x = 0",
        "x = 'u'",
        &input("kind = 'polynomial', degree = 2, guess = [0, 1, 1], max = 1"),
        &[("x", 7.0 / 12.0 + 1.0)],
    );
    ends_at(
        2.0,
        "x = 0",
        "x = 'u'",
        &input("kind = 'feedback', law = '2 - x', max = 1"),
        &[("x", 2.0 - (-1f64).exp())],
    );
    let moves = input("kind = 'hold', intervals = 3, guess = [1, 3, 2], previous = -1")
        + "; cost.terminal = 'variation(u) + 10 * initial(u) + 100 * u'";
    ends_at(3.0, "x = 0", "x = 'u'", &moves, &[("cost", 215.0)]);
}
