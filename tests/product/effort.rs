//! How long a solve goes on, and how sure its one descent is. Expected values are from analysis, unless they are named.

use crate::support::{Scratch, assert_near, file};

#[test]
fn a_default_smooth_solve_takes_a_small_multiple_of_its_first_descent() {
    for name in ["hard/quadrotor", "hard/fed_batch", "hard/launch"] {
        let scratch = Scratch::shipped(name);
        let [quick, normal] =
            ["--effort quick", ""].map(|flag| scratch.run(&format!("solve p.toml --json {flag}")).exits(0));
        assert_eq!((normal.field("stop"), normal.field("optimality")), ("converged".into(), "local".into()), "{name}");
        // A simulation on the coarse grid counts as much as any.
        assert!(
            normal.number("simulations") < 8.0 * quick.number("simulations"),
            "{name}: {}",
            normal.number("simulations")
        );
    }
}

#[test]
fn a_convex_problem_ends_with_its_first_descent_and_asks_for_no_more_effort() {
    let scratch = file(
        "time.end = 1; states = { x = 0, v = 0 }; dynamics = { x = 'v', v = 'u' }; \
         inputs.u = { kind = 'hold', intervals = 200, min = -9, max = 9 }; cost.running = '1e-3 * u^2 + (x - 1)^2'",
    );
    let [quick, normal] =
        ["--effort quick", ""].map(|flag| scratch.run(&format!("solve p.toml --json {flag}")).exits(0));
    assert_eq!(
        (normal.field("simulations"), normal.field("optimality")),
        (quick.field("simulations"), "global".into())
    );
    assert!(!scratch.run("solve p.toml").out.contains("--effort"));
}

#[test]
fn more_effort_finds_a_better_optimum_and_check_spends_it_before_blaming_the_solver() {
    // From the guess, IPOPT ends at 7.9137. The best of its 51 starts is 7.695117.
    let scratch = Scratch::shipped("hard/free_flying");
    let cost = |effort: &str| scratch.run(&format!("solve p.toml --json --effort {effort}")).exits(0).number("cost");
    assert_near(cost("quick") / 7.9137, 1.0, 1e-3);
    assert_near(cost("thorough"), 7.695117, 1e-4);
    scratch.run("solve p.toml --effort quick").says("--effort thorough");
    scratch.run("check p.toml --baseline b --update --effort thorough").exits(0);
    (0..3).for_each(|seed| {
        drop(scratch.run(&format!("check p.toml --baseline b --seed {seed}")).exits(0).says("unchanged"))
    });
    scratch.run("check p.toml --baseline b --effort quick").exits(1).says("the solver got worse");
}

/// A slow machine can only lengthen the time, so this cannot fail for that.
#[test]
fn a_solve_that_stops_for_max_time_has_spent_it() {
    for name in ["hard/oval_lap", "hard/shuttle"] {
        let began = std::time::Instant::now();
        let run = Scratch::shipped(name).run("solve p.toml --json --max-time 1 --set solver.restarts=1000000");
        assert!(run.field("stop") == "max_time" && began.elapsed().as_secs_f64() > 0.9, "{name}: {}", run.out);
    }
}

#[test]
fn a_state_that_starts_at_nearly_zero_is_not_taken_for_a_runaway() {
    // Reaching x = 1e5 from rest in a time of 100, with a free end speed, takes an effort of 3 x^2 / T^3.
    let scratch = file(
        "time.end = 100; states = { x = { initial = 0, guess = '1000 * t' }, v = { initial = 1e-9, guess = '0' } }; \
         dynamics = { x = 'v', v = 'u' }; inputs.u = { kind = 'linear', intervals = 80, min = 0, max = 100 }; \
         cost.running = 'u^2'; constraints.boundary.there = 'x == 1e5'",
    );
    let run = scratch.run("solve p.toml --json --effort quick").exits(0);
    assert_near(run.number("cost"), 3e4, 0.3);
    assert!(run.number("simulations") < 500.0, "{}", run.out);
}

#[test]
fn a_car_at_rest_finds_its_way_sideways() {
    // With no speed, no input moves y. Sliding straight there would take an effort of 1 / 2, so no plan takes less.
    let scratch = file(
        "time.end = 2; states = { x = 0, y = 0, heading = 0 }; \
         inputs.speed = { kind = 'hold', intervals = 60, min = -9, max = 9 }; \
         inputs.turn = { kind = 'hold', intervals = 60, min = -9, max = 9 }; \
         dynamics = { x = 'speed * cos(heading)', y = 'speed * sin(heading)', heading = 'turn' }; \
         cost.running = 'speed^2 + 0.1 * turn^2'; constraints.boundary = { same = 'x == 0', aside = 'y == 1' }",
    );
    // Turning by a right angle for 0.7 and then driving for 1.3 takes 1.13.
    let cost = scratch.run("solve p.toml --json --effort quick").exits(0).number("cost");
    assert!((0.5..1.13).contains(&cost), "{cost}");
}

/// The references are those of `problems/nonsmooth/reference.json`, from IPOPT.
#[test]
fn a_skidding_car_gets_round_its_track_from_rest() {
    let run = Scratch::shipped("nonsmooth/schumacher").run("solve p.toml --json --effort quick").exits(0);
    assert_near(run.number("cost"), 3.805765, 0.019);
}

#[test]
fn guesses_for_the_states_do_not_lose_a_better_guess_for_the_inputs() {
    // The states' guess leads to x = -1, which costs about 0.3. The inputs' guess reaches x = 1, for 0.005 - 0.3.
    let scratch = file(
        "time.end = 2; states.x = { initial = 0, guess = '-0.5 * t' }; dynamics.x = 'u'; \
         inputs.u = { kind = 'hold', intervals = 80, min = -3, max = 3, guess = 0.5 }; \
         cost = { running = '0.01 * u^2', terminal = '(x^2 - 1)^2 - 0.3 * x' }",
    );
    assert!(scratch.run("solve p.toml --json --effort quick").exits(0).number("cost") <= -0.295);
}

#[test]
fn a_plateau_is_not_called_an_optimum_for_its_state_guesses() {
    let scratch = file(
        "time.end = 2; states.x = { initial = 0, guess = '0' }; dynamics.x = 'if(u > 5, 1, 0) - x'; \
         inputs.u = { kind = 'hold', intervals = 20, min = -3, max = 3 }; cost.terminal = '(x - 1)^2'",
    );
    assert_eq!(scratch.run("solve p.toml --json").exits(0).field("optimality"), "unconfirmed");
}

/// Hanging at rest costs 2, and any small swing costs less.
#[test]
fn a_start_on_a_saddle_is_left_by_a_quick_solve_and_by_a_first_step() {
    let scratch = file(
        "time.end = 2; states = { x = 0, v = 0 }; dynamics = { x = 'v', v = 'u - sin(x)' }; \
         inputs.u = { kind = 'hold', intervals = 80, min = -3, max = 3 }; cost.running = '0.01 * u^2 + cos(x)'",
    );
    assert!(scratch.run("solve p.toml --json --effort quick").exits(0).number("cost") < 1.9999);
    scratch.run("mpc p.toml --set mpc.steps=1 -o out").exits(0);
    assert!(scratch.column("out/steps.csv", "cost")[0] < 1.0);
}

#[test]
fn a_quick_solve_descends_into_the_basin_that_its_poll_has_found() {
    // Each minimum of Rastrigin's function lies within 0.03 of whole numbers.
    let scratch = file(
        "time.end = 1; variables = { a = { min = -5, max = 5, guess = 3.2 }, b = { min = -5, max = 5, guess = -2.2 } }; \
         states.x = 0; dynamics.x = '20 + a^2 + b^2 - 10 * cos(2 * pi * a) - 10 * cos(2 * pi * b)'; cost.terminal = 'x'",
    );
    for seed in 0..8 {
        let run = scratch.run(&format!("solve p.toml --json --effort quick --seed {seed}")).exits(0);
        for value in [run.number("variables.a"), run.number("variables.b")] {
            assert_near(value, value.round(), 0.03);
        }
    }
}
