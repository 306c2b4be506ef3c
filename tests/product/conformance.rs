//! Every function and operator at its jumps, poles and edges, and features too narrow for a step to see.

use crate::dynamics::{ends_at, simulate};
use std::f64::consts::PI;

type Function = fn(f64) -> f64;

/// Expressions of `a`, which runs from 0 to 10, each with the same in Rust.
#[rustfmt::skip]
const OPERATIONS: [(&str, Function); 42] = [
    ("sqrt(abs(a - 3))", |a| (a - 3.0).abs().sqrt()),
    ("sqrt(10 - a)", |a| (10.0 - a).sqrt()),
    ("sqrt(max(a - 4, 0))", |a| (a - 4.0).max(0.0).sqrt()),
    ("abs(a - 3)^0.3", |a| (a - 3.0).abs().powf(0.3)),
    ("(1 + sin(a))^1.5", |a| (1.0 + a.sin()).powf(1.5)),
    ("exp(-1 / (abs(a - 3) + 1e-30))", |a| (-1.0 / (a - 3.0).abs()).exp()),
    ("max(ln(abs(a - 3.3)), -2)", |a| (a - 3.3).abs().ln().max(-2.0)),
    ("if(a > 3, (a - 3) * log(a - 3), 0)", |a| if a > 3.0 { (a - 3.0) * (a - 3.0).ln() } else { 0.0 }),
    ("if(a > 3.5, log10(a - 3), 0)", |a| if a > 3.5 { (a - 3.0).log10() } else { 0.0 }),
    ("sign(sin(a))", |a| a.sin().signum()),
    ("signum(1 / (a - 3.3))", |a| (a - 3.3).signum()),
    ("floor(3 * sin(a))", |a| (3.0 * a.sin()).floor()),
    ("ceil(a^2 / 7)", |a| (a * a / 7.0).ceil()),
    ("round(2 * cos(a))", |a| (2.0 * a.cos()).round()),
    ("(a - 5) % 1.7", |a| (a - 5.0) % 1.7),
    ("7 % (a + 1)", |a| 7.0 % (a + 1.0)),
    ("min(a, 4, 1 / (a - 3.3)^2)", |a| a.min(4.0).min((a - 3.3).powi(-2))),
    ("clamp(tan(a), -2, 3)", |a| a.tan().clamp(-2.0, 3.0)),
    ("clamp(1 / (a - 3.3), -2, 3)", |a| (1.0 / (a - 3.3)).clamp(-2.0, 3.0)),
    ("tan(a) > 1", |a| f64::from(a.tan() > 1.0)),
    ("tan(a) <= -50", |a| f64::from(a.tan() <= -50.0)),
    ("1 / cos(a) >= 2 or a < 1", |a| f64::from(1.0 / a.cos() >= 2.0 || a < 1.0)),
    ("not (a / (a - 3.3) < 0 and a != 1)", |a| f64::from(a > 3.3)),
    ("floor(a) == 4", |a| f64::from(a.floor() == 4.0)),
    ("hypot(a - 3, 0)", |a| (a - 3.0).abs()),
    ("(a - 3.3) / hypot(a - 3.3, 1e-12)", |a| (a - 3.3).signum()),
    ("asin(sin(a))", |a| a.sin().asin()),
    ("acos(cos(a))", |a| a.cos().acos()),
    ("acos(1 - a / 5)", |a| (1.0 - a / 5.0).acos()),
    ("atan(tan(a))", |a| a.tan().atan()),
    ("atan(1 / (a - 3.3))", |a| (1.0 / (a - 3.3)).atan()),
    ("atan2(sin(a), cos(a))", |a| a.sin().atan2(a.cos())),
    ("atan2(-sin(3 * a), -1)", |a| (-(3.0 * a).sin()).atan2(-1.0)),
    ("atan2(0, 3 - a)", |a| 0f64.atan2(3.0 - a)),
    ("atan2(a - 3, 2 * a - 6)", |a| (a - 3.0).atan2(2.0 * a - 6.0)),
    ("atan2(sin(a), cos(a)) > 3", |a| f64::from(a.sin().atan2(a.cos()) > 3.0)),
    ("1 / sinh(a - 3.3) > 1", |a| f64::from(1.0 / (a - 3.3).sinh() > 1.0)),
    ("1 / cosh(300 * (a - 3.3))", |a| 1.0 / (300.0 * (a - 3.3)).cosh()),
    ("tanh(1 / (a - 3.3))", |a| (1.0 / (a - 3.3)).tanh()),
    ("asinh(1e6 * (a - 3))", |a| (1e6 * (a - 3.0)).asinh()),
    ("acosh(2 - cos(a))", |a| (2.0 - a.cos()).acosh()),
    ("if(abs(a - 3) < 0.9, atanh(a - 3)^2, 0)", |a| if (a - 3.0).abs() < 0.9 { (a - 3.0).atanh().powi(2) } else { 0.0 }),
];

/// `a` as time itself, and as a state that the simulator cannot know to be a clock.
fn clocks() -> [(&'static str, &'static str, &'static str); 2] {
    [("s = 0", "", "definitions.a = 't'"), ("s = 0, a = 0, r = 1", ", a = 'r', r = 0", "")]
}

#[test]
fn every_operation_integrates_to_what_a_fine_midpoint_sum_gives() {
    const POINTS: usize = 2_000_000;
    let mut faults = Vec::new();
    for (text, function) in OPERATIONS {
        let sum: f64 =
            (0..POINTS).map(|k| function((k as f64 + 0.5) * 10.0 / POINTS as f64)).sum::<f64>() * 10.0 / POINTS as f64;
        for (states, rates, rest) in clocks() {
            match simulate(10.0, states, &format!("s = '{text}'{rates}"), rest) {
                Ok(run) if (run.scenarios[0].final_state["s"] - sum).abs() < 1e-4 && run.warnings.is_empty() => {}
                Ok(run) => faults
                    .push(format!("{text} {rest}: {:?} {:?}, not {sum}", run.scenarios[0].final_state, run.warnings)),
                Err(error) => faults.push(format!("{text} {rest}: {error}")),
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn the_operations_above_cover_every_documented_function() {
    let manual = include_str!("../../docs/format.md");
    let listed = manual.lines().find(|line| line.starts_with("| Functions")).unwrap().split('`').nth(3).unwrap();
    for name in listed.split(' ') {
        assert!(OPERATIONS.iter().any(|(text, _)| text.contains(&format!("{name}("))), "{name} is not covered");
    }
}

#[test]
fn a_guard_that_jumps_onto_its_edge_fires_its_event() {
    let conditions = [
        ("a % 0.7 == 0", 14.0),
        ("(a + 0.05) % 0.1 <= 0", 100.0),
        ("floor(a + 0.5) == a + 0.5", 10.0),
        ("(10.5 - a) % 2 == 0", 5.0),
        ("a % 2.5 == 0", 4.0),
        ("tan(a) < 0", 3.0),
        ("atan2(sin(a), cos(a)) < -1", 2.0),
    ];
    for ((when, count), (states, rates, rest)) in
        conditions.into_iter().flat_map(|case| clocks().map(|clock| (case, clock)))
    {
        let event = format!("{rest};events.e = {{ when = '{when}', set = {{ s = 's + 1' }} }}");
        let found = simulate(10.0, states, &format!("s = 0{rates}"), &event).unwrap().scenarios[0].final_state["s"];
        assert_eq!(found, count, "{event}");
    }
}

#[test]
fn what_is_really_undefined_still_fails() {
    for text in [
        "sqrt(3 - a)",
        "(3 - a)^1.5",
        "asin(a / 3)",
        "acosh(4 - a)",
        "ln(3 - a)",
        "1e-9 / (a - 3.3)^2",
        "1e-9 * tan(a)^2",
    ] {
        assert!(simulate(10.0, "s = 0", &format!("s = '{text}'"), "definitions.a = 't'").is_err(), "{text}");
    }
}

#[test]
fn smooth_pulses_of_any_shape_are_not_stepped_over() {
    // Each area is in units of the width, for x = (t - centre) / width.
    let pulses = [
        ("1 / (1 + x^2)", PI),
        ("1 / (1 + x^4)", PI / 2f64.sqrt()),
        ("(1 + x^2)^-1.5", 2.0),
        ("1 / cosh(x)^2", 2.0),
        ("1 - tanh(x)^2", 2.0),
        ("tanh(x + 1) - tanh(x - 1)", 4.0),
        ("atan(x + 1) - atan(x - 1)", 2.0 * PI),
        ("1 / (1 + exp(-x - 1)) - 1 / (1 + exp(1 - x))", 2.0),
        ("exp(-abs(x))", 2.0),
        ("exp(x - exp(min(x, 50)))", 1.0),
        ("2^(-x^2)", (PI / 2f64.ln()).sqrt()),
        ("max(x, 0)^6 * exp(-max(x, 0))", 720.0),
    ];
    for ((text, area), width) in pulses.into_iter().flat_map(|pulse| [(pulse, 1e-3), (pulse, 1e-5)]) {
        let rest = format!("definitions.x = '(t - 6123.4) / {width}'");
        ends_at(1e4, "s = 0", &format!("s = '({text}) / {width}'"), &rest, &[("s", area)]);
    }
    // Ten periods of a pulse train, by Wallis's integral and Stirling's series.
    let n = 1e6f64;
    ends_at(10.0 * PI, "s = 0", "s = 'sin(t)^1e6'", "", &[("s", 10.0 * (2.0 * PI / n).sqrt() * (1.0 - 0.25 / n))]);
    let patch = "s = '1e4 * (tanh(1e4 * (x - 3.3)) - tanh(1e4 * (x - 3.3002)))', x = 'v', v = 0";
    ends_at(10.0, "s = 0, x = 0, v = 1", patch, "", &[("s", 4.0)]);
}

#[test]
fn flows_come_to_rest_at_the_edge_of_a_root() {
    ends_at(50.0, "h = 1", "h = '-0.5 * sqrt(h)'", "cost.terminal = '1 + h^1.5'", &[("h", 0.0), ("cost", 1.0)]);
    ends_at(50.0, "h = 1", "h = '-h^0.3'", "", &[("h", 0.0)]);
    // Empty, then filled again until outflow equals inflow.
    ends_at(200.0, "h = 1", "h = 'if(t > 20, 1, 0) - 0.5 * sqrt(h) * 2'", "", &[("h", 1.0)]);
    for flow in [
        "0.3 * sign(h - g) * sqrt(abs(h - g))",
        "0.3 * if(h > g, sqrt(h - g), -sqrt(g - h))",
        "0.3 * (h - g) / sqrt(abs(h - g) + 1e-14)",
    ] {
        ends_at(20.0, "h = 2, g = 1", "h = '-q', g = 'q / 3'", &format!("definitions.q = '{flow}'"), &[("h", 1.25)]);
    }
    for valve in ["sign(q) * q^2 == 0.1 * (h - g)", "q^3 == 0.1 * (h - g)", "5 * abs(q) * q == h - g"] {
        let rest = format!("algebraic.q = 0.3;equations.valve = '{valve}'");
        ends_at(20.0, "h = 2, g = 1", "h = '-q', g = 'q / 3'", &rest, &[("h", 1.25)]);
    }
}

#[test]
fn a_saturation_with_a_tiny_constant_stops_at_zero() {
    for rate in ["c / (1e-6 + c)", "c / (c + 1e-11)", "c^2 / (1e-14 + c^2)", "1 - exp(-c / 1e-9)", "tanh(c / 1e-9)"] {
        ends_at(
            100.0,
            "x = 0.1, c = 10",
            "x = 'mu * x', c = '-2 * mu * x'",
            &format!("definitions.mu = '0.5 * ({rate})'"),
            &[("x", 5.1)],
        );
    }
}

#[test]
fn friction_in_a_plane_sticks_and_lets_go() {
    let dynamics = "v = 'push - v / s', w = '-w / s', x = 'v'";
    for speed in ["hypot(v, w)", "sqrt(v^2 + w^2)"] {
        // It stops after 0.3 along x. A push of 0.5 does not move it, and one of 3 adds 2 * 1^2 / 2.
        let rest = format!("definitions = {{ s = '{speed}', push = 'if(t > 4, 3, if(t > 2, 0.5, 0))' }}");
        ends_at(5.0, "v = 0.6, w = 0.8, x = 0", dynamics, &rest, &[("x", 1.3)]);
    }
}

#[test]
fn states_are_followed_over_many_decades_or_the_result_says_so() {
    ends_at(60.0, "n = 1", "n = 'if(t < 30, -5, 5) * n'", "", &[("n", 1.0)]);
    ends_at(50.0, "n = 1", "n = '-2 * n'", "cost.terminal = 'ln(n)'", &[("cost", -100.0)]);
    // The sum of two stages decays and returns as one state would.
    let staged = "a = 'k * a + b - 2 * a', b = 'k * b + 2 * a - b'";
    ends_at(40.0, "a = 0, b = 3", staged, "definitions.k = '0.4 * (t - 20)'", &[("a", 1.0), ("b", 2.0)]);
    let lost = simulate(40.0, "n = 1", "n = '(t - 20) * 3 * n'", "").unwrap();
    assert!(lost.warnings.iter().any(|warning| warning.contains("`n` sinks further")), "{lost:?}");
}
