//! Friction, contacts and switches on fine grids, with one descent. Expected values are from analysis.

use crate::support::{assert_near, file};

const MASS: &str = "states = { x = 0, v = 0 }; dynamics.x = 'v'; ";

/// Returns the searches that improved on the best point.
#[track_caller]
fn reaches(text: &str, optimum: f64, share: f64) -> Vec<String> {
    let scratch = file(text);
    let run = scratch.run("solve p.toml --json --out o --set solver.restarts=0").exits(0);
    assert_eq!(run.field("strategy.obstacles"), serde_json::json!([]));
    assert_near(run.number("cost"), optimum, share * optimum.abs());
    scratch.table("o/history.csv").into_iter().map(|row| row["solver"].clone()).collect()
}

fn hold(intervals: usize, (min, max): (f64, f64)) -> String {
    format!("inputs.u = {{ kind = 'hold', intervals = {intervals}, min = {min}, max = {max} }}; ")
}

#[test]
fn continuation_frees_a_block_that_friction_holds_however_that_is_written() {
    // Moving for a time s takes an effort of 12 / s^3 + 4 s, which is least at s^2 = 3.
    let task = "time.end = 3; cost.running = 'u^2'; constraints.boundary = { there = 'x == 1', still = 'v == 0' }; \
        tables.drag = { x = [-9, 0], y = [-2, 2], interpolation = 'previous' }; ";
    for friction in
        ["2 * sign(v)", "if(v > 0, 2, -2)", "4 * (not (v < 0) and x < 50) - 2", "drag(v)", "4 * floor(v / 9) + 2"]
    {
        let text = [MASS, task, &hold(60, (-5.0, 5.0)), &format!("dynamics.v = 'u - ({friction})'")].concat();
        assert_eq!(reaches(&text, 16.0 / 3f64.sqrt(), 5e-3)[0], "continuation", "{friction}");
    }
}

#[test]
fn continuation_leaves_a_dead_band() {
    // Each unit of distance costs at least 4, at u = 2, and the guess costs 100. Each choice of the intervals that
    // stay in the band is a local optimum.
    let task = "time.end = 1; states.x = 0; dynamics.x = 'u - clamp(u, -1, 1)'; \
        cost = { running = 'u^2', terminal = '100 * (x - 1)^2' }";
    reaches(&(hold(250, (-3.0, 3.0)) + task), 3.96, 0.05);
}

#[test]
fn continuation_finds_a_contact_that_the_guess_never_makes() {
    // The puck ends with half of the impulse, so a speed w takes an effort of w^2.
    let task = "time.end = 4; states = { x = 0, v = 0, q = 1, w = 0 }; contacts.touch = { gap = 'q - x', force = 'N' }; \
        dynamics = { x = 'v', v = 'u - N', q = 'w', w = 'N' }; cost = { running = 'u^2', terminal = '100 * (w - 1)^2' }";
    let text = hold(40, (-2.0, 2.0)) + task;
    reaches(&text, 100.0 / 101.0, 1e-3);
    reaches(&(text.clone() + "; solver.searches = ['model', 'continuation']"), 100.0 / 101.0, 1e-3);
    reaches(&(text + "; solver.searches = ['model']"), 100.0, 0.0);
}

#[test]
fn a_test_that_guards_a_root_is_not_smoothed() {
    let text = [MASS, &hold(60, (-1.0, 1.0)), "time.end = 1; dynamics.v = 'u - if(v > 0, sqrt(v), 0)'"].concat();
    let run = file(&text).run("validate p.toml --json").exits(0);
    assert!(!run.out.contains("continuation") && run.out.contains("stagewise_sqp"), "{}", run.out);
}

#[test]
fn variation_is_added_up_along_the_stages() {
    // The mean of the input must be 1, so it must rise from 0 to at least that.
    let task = "time.end = 1; states.x = 0; dynamics.x = 'u'; constraints.boundary.there = 'x == 1'; ";
    for kind in ["hold", "linear"] {
        let input = format!("inputs.u = {{ kind = '{kind}', intervals = 3000, min = -4, max = 4, previous = 0 }}; ");
        reaches(&[task, &input, "cost.terminal = 'variation(u)'"].concat(), 1.0, 1e-4);
    }
    let limited = "time.end = 1; states.x = 0; dynamics.x = 'u'; cost.terminal = '-x'; \
        inputs.u = { kind = 'hold', intervals = 300, min = -4, max = 4, previous = 0 }; \
        constraints.boundary.calm = 'variation(u) <= 1.5'";
    reaches(limited, -1.5, 1e-4);
}

#[test]
fn free_switching_times_are_the_durations_of_the_stages() {
    // Full thrust at 2, then full braking at 1, covers a distance of T^2 / 3.
    let task = "time.end = { min = 0.5, max = 5 }; dynamics.v = 'u'; cost.terminal = 't'; \
        constraints.boundary = { there = 'x == 1', still = 'v == 0' }; \
        inputs.u = { kind = 'hold', intervals = 101, min = -1, max = 2, switching = 'free' }";
    assert_eq!(reaches(&[MASS, task].concat(), 3f64.sqrt(), 2e-6)[0], "stagewise_sqp");
}

#[test]
fn an_end_event_is_a_final_time_for_the_stages() {
    // A distance of 1 at the speed u costs u + 1 / u. The inputs after the end have no effect, so ends on a node near the
    // best one are local optima.
    let task = "time.end = { when = 'x > 1', max = 2.9 }; states.x = 0; dynamics.x = 'u'; cost.running = '1 + u^2'";
    assert_eq!(reaches(&(hold(4000, (0.0, 3.0)) + task), 2.0, 1e-2)[0], "stagewise_sqp");
}

#[test]
fn an_event_on_a_clock_keeps_its_time_while_the_horizon_stretches() {
    let task = "time.end = { min = 1, max = 9 }; states = { v = 0, k = 1 }; dynamics = { v = 'k * u', k = 0 }; \
        events.staging = { first = 1, every = 20, set.k = 2 }; cost.terminal = 't'; constraints.boundary.fast = 'v == 5'";
    assert_eq!(reaches(&(hold(300, (0.0, 1.0)) + task), 3.0, 1e-4)[0], "stagewise_sqp");
}

#[test]
fn a_limit_that_depends_on_position_holds_from_where_it_begins() {
    // Braking from 2 to 1 takes 1 s and 1.5 m, and must end at x = 10.
    let task = "time.end = 10; states = { x = 0, v = 2 }; dynamics = { x = 'v', v = 'u' }; cost.terminal = '-x'; \
        tables.limit = { x = [0, 10, 30], y = [2, 1, 1], interpolation = 'previous' }; ";
    for limit in [
        "constraints.path.speed = 'v <= limit(x)'",
        "constraints.path.speed = 'v <= if(x < 10, 2, 1)'",
        "constraints.path = { top = 'v <= 2', slow = { require = 'v <= 1', when = 'x > 10' } }",
    ] {
        reaches(&[&hold(197, (-1.0, 1.0)), task, limit].concat(), -14.75, 2e-4);
    }
}

#[test]
fn scenarios_that_end_at_different_times_share_the_stages() {
    // The slow one needs 2 and the fast one 1 at full thrust, which is best for both.
    let task = "time.end = { min = 0.2, max = 5 }; constants.k = 1; scenarios = { slow.k = 0.5, fast.k = 1 }; states.x = 0; \
        dynamics.x = 'k * u'; cost = { terminal = 't', scenarios = 'mean' }; constraints.boundary.there = 'x == 1'";
    assert_eq!(reaches(&(hold(300, (0.0, 1.0)) + task), 1.5, 1e-4)[0], "stagewise_sqp");
}

#[test]
fn more_effort_takes_more_simulations_and_never_ends_worse() {
    let task = "time.end = 3; dynamics.v = 'u - 2 * sign(v)'; cost.running = 'u^2'; \
        constraints.boundary = { there = 'x == 1', still = 'v == 0' }";
    let scratch = file(&[MASS, &hold(40, (-5.0, 5.0)), task].concat());
    let runs =
        ["quick", "normal", "thorough"].map(|own| scratch.run(&format!("solve p.toml --json --effort {own}")).exits(0));
    for pair in runs.windows(2) {
        assert!(pair[0].number("simulations") < pair[1].number("simulations"));
        assert!(pair[1].number("cost") <= pair[0].number("cost") * (1.0 + 1e-6));
    }
    scratch.run("solve p.toml --effort hard").exits(2).says("thorough");
}

#[test]
fn a_loop_with_friction_follows_a_new_setpoint_with_warm_steps() {
    let task = "time.end = 2; dynamics.v = 'u - sign(v)'; mpc.steps = 100; constraints.path.fast = 'v <= 1.2'; \
        cost.running = '10 * (x - if(t < 5, 1, -0.5))^2 + 0.1 * u^2'";
    let scratch = file(&[MASS, &hold(20, (-5.0, 5.0)), task].concat());
    let run = scratch.run("mpc p.toml --json -o o").exits(0);
    assert_near(run.number("final_state.x"), -0.5, 0.1);
    let mut counts = scratch.column("o/steps.csv", "simulations");
    counts.sort_by(f64::total_cmp);
    assert!(counts[counts.len() / 2] < 100.0, "{counts:?}");
}

#[test]
fn a_loop_frees_a_plant_that_has_come_to_rest() {
    let task = "time.end = 2; cost.running = '100 * (x - r)^2 + 0.01 * u^2'; mpc.steps = 40; ";
    let block = "dynamics.v = 'u - 2 * sign(v)'; definitions.r = 'if(t < 4, 1, 0.9)'";
    let ball = "dynamics.v = 'u - 10 + N'; contacts.floor = { gap = 'x', force = 'N' }; definitions.r = 'if(t < 4, 0, 0.9)'; \
        mpc.noise = { x = 0.005, v = 0.01 }";
    for (range, plant) in [((-6.0, 6.0), block), ((0.0, 15.0), ball)] {
        let run = file(&[MASS, &hold(10, range), task, plant].concat()).run("mpc p.toml --json").exits(0);
        assert_near(run.number("final_state.x"), 0.9, 0.04);
    }
}
