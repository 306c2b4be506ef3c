//! Sampled states, clocks, delays, and constraints and costs that span time.

use crate::closed_loop::{converse, converse_with, mpc};
use crate::support::{Run, assert_near, file};

fn end(run: &Run, state: &str) -> f64 {
    run.number(&format!("scenarios.nominal.final_state.{state}"))
}

#[test]
fn delays_follow_the_method_of_steps() {
    // x' = -x(t - 1) from 1 is the sum of (-1)^k (t - k + 1)^k / k!, and at t = 3.5 that has five terms.
    let expected = 1.0 - 3.5 + 2.5f64.powi(2) / 2.0 - 1.5f64.powi(3) / 6.0 + 0.5f64.powi(4) / 24.0;
    for (rate, extra) in [
        ("-delay(x, 1)", ""),
        ("delay(-delay(x, 0.3), 0.7)", ""),
        ("-delay(x, lag)", "variables.lag = { guess = 1 }"),
        ("-delay(x, 1)", "integrator.method = 'implicit'"),
    ] {
        let run = file(&format!("time.end = 3.5; states.x = 1; dynamics.x = '{rate}'; {extra}"))
            .run("simulate p.toml --json")
            .exits(0);
        assert_near(end(&run, "x"), expected, 1e-8);
    }
    // The area under u = t up to 1.3, and 0.7 of the value before it.
    for input in [
        "kind = 'linear', intervals = 4",
        "kind = 'linear', intervals = 4, switching = 'free'",
        "kind = 'polynomial', degree = 2",
    ] {
        let scratch = file(&format!(
            "time.end = 2; states.x = 0; inputs.u = {{ {input}, guess = 't', previous = 3 }}; dynamics.x = 'delay(u, 0.7)'"
        ));
        assert_near(end(&scratch.run("simulate p.toml --json").exits(0), "x"), 2.1 + 1.3 * 1.3 / 2.0, 1e-8);
    }
    // A jump of the state comes back as a jump of the delayed one.
    let jump = "time.end = 3; states = { x = 0, y = 0 }; dynamics = { x = 0, y = 'delay(x > 2, 0.9)' }; events.e = { when = 't > 1.25', set.x = 5 }";
    assert_near(end(&file(jump).run("simulate p.toml --json").exits(0), "y"), 0.85, 1e-9);
}

#[test]
fn a_delay_can_be_searched() {
    let scratch = file(
        "time.end = 4; variables.lag = { min = 0, max = 3 }; states = { x = 0, y = 0 }; dynamics = { x = 1, y = 'delay(x, lag)' }; cost.terminal = '(y - 2)^2'",
    );
    assert_near(scratch.run("solve p.toml --json").exits(0).number("variables.lag"), 2.0, 1e-4);
}

#[test]
fn the_stage_wise_search_takes_each_addition_and_agrees_with_the_dense_one() {
    for (input, extra) in [
        ("kind = 'hold', intervals = 60", "dynamics.x = 'delay(u, 0.33) - x'"),
        ("kind = 'linear', intervals = 60", "dynamics.x = 'delay(u, 0.3) - x^3'; cost.terminal = 'roughness(u)'"),
        (
            "kind = 'hold', times = '[3 * (i / 60)^2 for i in 0:59]'",
            "dynamics.x = 'u - x'; cost.terminal = 'roughness(u)'",
        ),
        (
            "kind = 'hold', intervals = 60",
            "dynamics.x = 'u - x'; constraints.boundary.fuel = 'integral(u^2) <= 1'; constraints.path.rest = { require = 'x <= 0.3', when = '1 < t < 1.5' }",
        ),
        (
            "kind = 'hold', intervals = 60",
            "time.step = 0.05; updates.x = '0.9 * x + 0.1 * u'; constraints.path.both = 'x + u <= 1.5'",
        ),
        (
            "kind = 'hold', intervals = 60",
            "dynamics.x = '-x'; events.dose = { every = 0.1, first = 0, set.x = 'x + 0.1 * u' }; constraints.path.cap = 'x <= 0.9'",
        ),
    ] {
        let scratch = file(&format!(
            "time.end = 3; states.x = 0; inputs.u = {{ {input}, min = -3, max = 3, previous = 0.5 }}; cost.running = '(x - 1)^2 + 0.1 * u^2'; solver.restarts = 0; {extra}"
        ));
        // A guess for a state puts the stages first, and `variation` leaves them out.
        let staged = scratch.run("solve p.toml --json --set states.x.guess=0.5").exits(0);
        let dense = scratch.run("solve p.toml --json --set constraints.boundary.idle=variation(u)<=1e3").exits(0);
        assert!(
            (staged.number("cost") / dense.number("cost") - 1.0).abs() < 2e-5,
            "{extra}: {} {}",
            staged.number("cost"),
            dense.number("cost")
        );
        if !input.contains("times") {
            let long = scratch.run("solve p.toml --json --set inputs.u.intervals=300").exits(0);
            assert!(long.number("simulations") < 4000.0, "{extra}: {}", long.number("simulations"));
        }
    }
}

#[test]
fn roughness_is_the_sum_of_squared_moves_on_any_grid() {
    for input in [
        "kind = 'hold', intervals = 3",
        "kind = 'linear', intervals = 2",
        "kind = 'hold', times = [0, 0.1, 1.7]",
        "kind = 'linear', times = [0, 0.1, 1.7]",
        "kind = 'hold', intervals = 3, switching = 'free'",
        "kind = 'hold', intervals = 3, until = 1",
    ] {
        for (previous, expected) in [("", 13.0), (", previous = 2", 14.0)] {
            let scratch = file(&format!(
                "time.end = 2; inputs.u = {{ {input}, guess = [1, 4, 2]{previous} }}; cost.terminal = 'roughness(u)'"
            ));
            assert_near(scratch.run("simulate p.toml --json").exits(0).number("cost"), expected, 1e-8);
        }
    }
}

#[test]
fn a_closed_loop_simulates_what_one_long_run_does() {
    // With nothing to choose, the plant must end as the open loop does, and the controller predict that from any step.
    for model in [
        "dynamics.x = 'u - 2 * delay(x, 0.45)'",
        "dynamics.x = 'delay(u, 0.45) - x'",
        "time.step = 0.2; updates.x = '0.5 * x + u + t'",
        "time.step = 0.05; updates.x = '0.5 * x + u + t'",
        "dynamics.x = '-x'; events.dose = { every = 0.5, first = 0, set.x = 'x + u' }",
        "dynamics.x = '-x'; events.dose = { every = 0.35, set.x = 'x + u' }",
    ] {
        let scratch = file(&format!(
            "time.end = 2; states.x = 1; inputs.u = {{ kind = 'hold', intervals = 20, min = 2, max = 2, previous = -1 }}; cost.terminal = 'x + integral(x)'; mpc.horizon = 'shrinking'; {model}"
        ));
        let (open, closed) = (scratch.run("simulate p.toml --json").exits(0), mpc(&scratch, "").exits(0));
        assert!((closed.number("final_state.x") - end(&open, "x")).abs() < 1e-7, "{model}");
        assert!(
            scratch.column("out/steps.csv", "cost").iter().all(|cost| (cost - open.number("cost")).abs() < 1e-5),
            "{model}"
        );
    }
}

#[test]
fn a_controller_remembers_the_inputs_on_their_way() {
    let scratch = file(
        "time.end = 6; states.y = 0; inputs.u = { kind = 'hold', intervals = 24, min = 0, max = 3, previous = 0 }; dynamics.y = 'delay(u, 1.6) - y'; cost.running = '(y - 1)^2'; constraints.path.ceiling = 'y <= 1.001'; mpc.steps = 40",
    );
    for flags in [
        "",
        "--set mpc.iterations=1",
        "--set inputs.u.kind=linear --set inputs.u.max_change=1",
        "--set mpc.period=0.125",
    ] {
        assert_near(mpc(&scratch, flags).exits(0).number("final_state.y"), 1.0, 5e-3);
    }
    // Nothing has arrived yet, and it has already sent nearly all that is needed.
    let lines = [0.0, 0.25, 0.5, 0.75].map(|time| format!(r#"{{"t": {time}, "state": {{"y": 0}}}}"#));
    let answers = converse(&scratch, &lines.each_ref().map(String::as_str));
    assert!(answers[0]["inputs"]["u"] == 3.0 && (answers[3]["inputs"]["u"].as_f64().unwrap() - 1.0).abs() < 0.05);
}

#[test]
fn a_sampled_controller_reaches_its_reference_and_hides_its_own_states() {
    let scratch = file(
        "time = { end = 2, step = 0.1 }; states.x = [0, 0]; inputs.u = { kind = 'hold', intervals = 20, min = -2, max = 2 }; updates.x = '[[1, 0.1], [0, 1]] @ x + [0, 0.1] * u'; cost.running = '(x[1] - 1)^2 + 0.01 * u^2'; constraints.path.mixed = 'x[2] + 0.2 * u <= 0.8'; mpc.steps = 60",
    );
    let run = mpc(&scratch, "").exits(0);
    assert_near(run.number("final_state.x[1]"), 1.0, 1e-3);
    assert!(
        run.field("final_state").as_object().unwrap().len() == 2
            && !scratch.read("out/closed_loop.csv").contains("next")
    );
}

#[test]
fn a_closed_loop_counts_the_time_that_a_level_has_been_held() {
    let scratch = file(
        "time.end = 3; states.x = 0.4; inputs.u = { kind = 'hold', intervals = 12, values = [0, 1], min_hold = 0.75 }; dynamics.x = 'u - x'; cost.running = '(x - 0.4)^2'; mpc.steps = 40",
    );
    mpc(&scratch, "").exits(0);
    let inputs = scratch.column("out/steps.csv", "u");
    let runs: Vec<usize> = inputs.chunk_by(|a, b| a == b).map(<[f64]>::len).collect();
    assert!(runs.len() > 6 && runs[1..runs.len() - 1].iter().all(|&length| length >= 3), "{runs:?}");
}

#[test]
fn a_constraint_with_a_condition_on_the_state_holds_just_there() {
    // At 1 m/s over the middle metre of three, and at 2 m/s elsewhere, the trip takes 2 s. The grid costs a little.
    let scratch = file(
        "time.end = { min = 1, max = 5, guess = 4 }; states.x = 0; inputs.v = { kind = 'hold', intervals = 3, switching = 'free', min = 0, max = 2, guess = 0.75 }; dynamics.x = 'v'; cost.running = 1; constraints = { boundary.there = 'x >= 3', path.zone = { require = 'v <= 1', when = '1 < x < 2' } }",
    );
    assert!((2.0 - 1e-5..2.02).contains(&scratch.run("solve p.toml --json").exits(0).number("cost")));
}

#[test]
fn what_cannot_work_is_refused_with_the_reason() {
    for (extra, said) in [
        ("dynamics.x = 'delay(u, 1)'", "`previous`"),
        ("dynamics.x = 'delay(x, -1)'", "0 or more"),
        ("dynamics.x = 'delay(x, t)'", "constants and variables"),
        ("dynamics.x = 'delay(x, 1)'; solver.shooting = 3", "a delay"),
        ("updates.x = 'x'", "time.step"),
        ("time.step = 1e-9; updates.x = 'x'", "limit"),
        ("time.step = 1; updates.x = 'x'; dynamics.x = 0", "both"),
        ("dynamics.x = 0; events.e = { when = 'x > 1', every = 1 }", "either"),
        ("dynamics.x = 0; inputs.w = { kind = 'hold', times = [0.5, 1] }", "begins at the start"),
        ("dynamics.x = 0; inputs.w = { kind = 'hold', intervals = 4, min_hold = 1 }", "continuous"),
        ("dynamics.x = 0; time.origin = 2026-01-01", "time.unit"),
    ] {
        file(&format!("time.end = 2; states.x = 0; inputs.u = {{ kind = 'hold', intervals = 2 }}; {extra}"))
            .run("validate p.toml")
            .exits(2)
            .says(said);
    }
}

#[test]
fn lines_that_come_a_little_early_or_late_get_the_answers_of_punctual_ones() {
    for model in [
        "time.step = 0.2; updates.x = '0.5 * x + u'; measurements.x.noise = 0.01; estimate.x = { spread = 1, drift = 0.01 }",
        "time.step = 0.2; updates.x = '0.5 * x + u'; mpc.horizon = 'shrinking'",
        "time.step = 0.2; updates.x = '0.5 * delay(x, 0.4) + u'",
        "time.step = 0.4; updates.x = '0.5 * x + u'; mpc.period = 0.2",
        "dynamics.x = '-x'; events.dose = { every = 0.2, first = 0, set.x = 'x + u' }",
        "dynamics.x = 'u - x'; mpc.horizon = 'shrinking'",
    ] {
        let scratch = file(&format!(
            "time.end = 2; states.x = 0; inputs.u = {{ kind = 'hold', intervals = 10, min = -9, max = 9 }}; cost.running = '(x - 1)^2 + 0.1 * u^2'; {model}"
        ));
        let answers = |jitter: f64| {
            let key = if model.contains("measurements") { "measured" } else { "state" };
            let line = |k: i32| {
                let (time, x) = (0.2 * f64::from(k) + jitter * f64::from((k + 1) % 3 - 1), 1.0 - 0.5f64.powi(k));
                format!(r#"{{"t": {time}, "{key}": {{"x": {x}}}}}"#)
            };
            converse(&scratch, &[0, 1, 2, 3, 4, 5].map(line).each_ref().map(String::as_str))
        };
        for (found, expected) in answers(0.001).iter().zip(answers(0.0)) {
            println!("{model}: {found} {expected}");
            assert_near(found["inputs"]["u"].as_f64().unwrap(), expected["inputs"]["u"].as_f64().unwrap(), 2e-3);
        }
    }
}

#[test]
fn a_shrinking_horizon_counts_the_inputs_that_were_applied() {
    // Of 3 units, 2 are gone after the first step whatever was planned, so each of the other two steps gets a half.
    let scratch = file(
        "time.end = 3; states.x = 0; inputs.u = { kind = 'hold', intervals = 3, min = 0, max = 9 }; dynamics.x = 'u'; cost.running = '(u - 2)^2'; constraints.boundary.fuel = 'integral(u) <= 3'; mpc.horizon = 'shrinking'",
    );
    let lines = [r#"{"t": 0, "state": {"x": 0}}"#, r#"{"t": 1, "state": {"x": 2}, "applied": {"u": 2}}"#];
    for (answer, expected) in converse(&scratch, &lines).iter().zip([1.0, 0.5]) {
        assert_near(answer["inputs"]["u"].as_f64().unwrap(), expected, 1e-3);
    }
}

#[test]
fn a_dead_time_keeps_its_limit_at_any_period() {
    let scratch = file(
        "time.end = 3; states.x = 0; inputs.u = { kind = 'hold', intervals = 15, min = -1, max = 1, previous = 0 }; dynamics.x = 'delay(u, 0.5)'; cost.running = '(x - 1)^2'; constraints.path.top = 'x <= 1'; mpc.steps = 12",
    );
    for flags in
        ["--set mpc.period=0.2713", "--set mpc.period=0.4", "--set mpc.period=0.13 --set mpc.horizon=shrinking"]
    {
        assert!(mpc(&scratch, flags).exits(0).number("final_state.x") > 0.99, "{flags}");
    }
    // A caller that holds each answer for the whole period does not follow the plan.
    let answers = converse_with(&scratch, "--set mpc.period=0.3", &[r#"{"t": 0, "state": {"x": 0}}"#]);
    assert!(answers[0]["warnings"][0].as_str().unwrap().contains("whole number of periods"));
}
