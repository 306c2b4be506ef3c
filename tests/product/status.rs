//! What a result says of how it was found and how sure it is. Expected values are from analysis.

use crate::support::{assert_near, file};

const CART: &str = "time.end = 1; states = { x = 0, v = 0 }; dynamics = { x = 'v', v = 'u' }; cost.running = 'u^2'; \
    inputs.u = { kind = 'hold', intervals = 8, min = -40, max = 40 }; constraints.boundary.there = 'x == 1'";

#[test]
fn a_limit_that_varies_with_time_is_priced_for_a_shift_of_all_of_it() {
    // It binds at the end, so the input is 1.5 + c, and the cost (c - 1.5)^2 has a slope of -3.
    let text = "time.end = 1; states.x = 0; dynamics.x = 'u'; cost.running = '(u - 3)^2'; constraints.path.cap = 'x <= 0.5 + t'";
    for intervals in [4, 200] {
        let input = format!("inputs.u = {{ kind = 'hold', intervals = {intervals}, min = 0, max = 5 }}");
        let run = file(&format!("{text}; {input}")).run("solve p.toml --json").exits(0);
        assert_near(run.number("constraints.cap.price"), 3.0, 0.03);
    }
}

#[test]
fn a_limit_that_a_linear_input_rides_has_no_price() {
    let text = "time.end = 1; states.x = 0; dynamics.x = 'u'; cost.running = '(u - 3)^2'; constraints.path.cap = 'u <= 1 + t'; \
        inputs.u = { kind = 'linear', intervals = 4, min = 0, max = 5 }";
    let limit = file(text).run("solve p.toml --json").exits(0).field("constraints.cap");
    assert!(limit["active"] == true && limit.get("price").is_none(), "{limit}");
}

#[test]
fn the_history_tells_the_two_sqps_apart() {
    for (intervals, wanted) in [(8, "dense_sqp"), (400, "stagewise_sqp")] {
        let scratch = file(CART);
        let run = scratch.run(&format!("solve p.toml --json --out o --set inputs.u.intervals={intervals}")).exits(0);
        assert_eq!(run.field("strategy.searches.0"), wanted);
        let first = &scratch.table("o/history.csv")[0];
        assert_eq!((first["step"].as_str(), first["solver"].as_str()), ("model", wanted));
        assert!(run.number("timings.differences") > 0.0 && run.number("timings.check") > 0.0);
    }
}

#[test]
fn validate_refuses_what_solve_would_and_names_the_cause() {
    let scratch = file(&CART.replace("v = 'u'", "v = 'u - delay(x, 0.2)'"));
    scratch.run("validate p.toml").exits(0).says("a delayed signal");
    for command in ["validate", "solve"] {
        scratch.run(&format!("{command} p.toml --set inputs.u.intervals=20000")).exits(2).says("a delayed signal");
    }
}

#[test]
fn a_guess_that_the_search_never_left_is_not_called_an_optimum() {
    let stuck = "time.end = 3; states = { x = 0, v = 0 }; dynamics = { x = 'v', v = 'u - 2 * sign(v)' }; \
        inputs.u = { kind = 'hold', intervals = 60, min = -5, max = 5 }; \
        cost = { running = 'u^2', terminal = '100 * (x - 1)^2' }; solver = { searches = ['model'], restarts = 0 }";
    let run = file(stuck).run("solve p.toml --json").exits(0);
    assert_near(run.number("cost"), 100.0, 1e-3);
    assert_eq!((run.field("stop"), run.field("optimality")), ("converged".into(), "unconfirmed".into()));
    assert!(!run.err.contains("Converged"), "{}", run.err);
}

#[test]
fn a_term_that_dwarfs_the_others_never_gives_a_wrong_global_optimum() {
    let box_of_two = "time.end = 1; states.x = 0; dynamics.x = '0'; variables = { p = { min = -1, max = 1 }, q = { min = -1, max = 1 } }";
    let ramp =
        "time.end = 1; states.x = 0; dynamics.x = 'u'; inputs.u = { kind = 'hold', intervals = 20, min = -5, max = 5 }";
    for (text, cost, optimum) in [
        (box_of_two, "cost.terminal = '1e8 * (p - 0.3)^2 + 1e-3 * (q - 0.7)^2'", 0.0),
        (box_of_two, "cost.terminal = '1e6 * (p + q - 0.3)^2 + 1e-3 * (q - 0.7)^2'", 0.0),
        (ramp, "cost = { running = '(u - 2 * t)^2', terminal = '1e10 * (x - 1)^2' }", 1.0 / 1200.0),
    ] {
        let run = file(&format!("{text}; {cost}")).run("solve p.toml --json").exits(0);
        assert!(run.number("cost") < optimum + 2e-6 || run.field("optimality") == "unconfirmed", "{cost}: {}", run.err);
    }
}

#[test]
fn a_limit_that_jumps_with_the_state_has_no_price() {
    let limited =
        CART.replace("boundary.there = 'x == 1'", "path.slow = 'v <= if(x < 0.3, 1, 50)'; cost.terminal = '-30 * x'");
    let run = file(&limited).run("solve p.toml --json --set solver.restarts=0").exits(0);
    assert!(run.field("constraints.slow.active") == true && run.field("constraints.slow").get("price").is_none());
}

#[test]
fn a_run_that_is_cut_short_is_unconfirmed() {
    let run = file(&CART.replace("x == 1", "x <= 1").replace("u^2", "(u - 1)^2"))
        .run("solve p.toml --json --max-simulations 2");
    assert_eq!(run.exits(0).field("optimality"), "unconfirmed");
}

#[test]
fn a_step_of_a_loop_does_not_inherit_the_hessian_of_a_corner() {
    // The dense SQP creeps along a corner in the second step. CMA-ES has no Hessian, and gives the third step's optimum.
    let text = "time.end = 2; states.x = 0.1; algebraic.z = 0; equations.valve = 'z^3 + z == x + 0.2 * u'; \
        dynamics.x = 'u - 0.9 * x + 0.1 - 0.2 * delay(x, 1) - 0.2 * z'; constants.goal = 1; \
        inputs.u = { kind = 'hold', intervals = 3, previous = 0, min = -1.5, max = 1.5 }; \
        cost = { running = '(x - goal)^2 + 0.1 * u^2', terminal = '0.2 * (x - 0.5)^2', scenarios = 'mean' }; \
        constraints.path.top = 'x <= 0.7'; scenarios = { low.goal = 0.9, high.goal = 1.1 }; \
        mpc = { period = 1, steps = 3 }; solver = { restarts = 0, min_frame = 1e-3 }";
    let [own, sampled] = ["", "--set solver.searches=['covariance']"].map(|flags| {
        let scratch = file(text);
        scratch.run(&format!("mpc p.toml --out o {flags}")).exits(0);
        scratch.column("o/steps.csv", "cost")[2]
    });
    assert!(own < sampled + 1e-3, "{own} against {sampled}");
}
