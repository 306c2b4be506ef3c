//! Contacts, against motions that are known in closed form.

use crate::support::{Run, Scratch, assert_near, file};

const FALL: &str = "states = { y = 1.25, v = 0 }; dynamics = { y = 'v', v = 'N - 10' }";

#[track_caller]
fn simulate(text: &str) -> Run {
    let run = file(text).run("simulate p.toml --json").exits(0);
    assert!(!run.err.contains("warning"), "{}", run.err);
    run
}

#[track_caller]
fn assert_ends_at(text: &str, expected: &[(&str, f64)]) {
    let run = simulate(text);
    for (name, value) in expected {
        let found = run.number(&format!("scenarios.nominal.final_state.{name}"));
        assert!((found - value).abs() < 1e-7, "{name} is {found} and not {value} in {text}");
    }
}

#[test]
fn bounces_accumulate_and_their_impulses_add_up_to_the_weight() {
    // It lands at t = 0.5, and the arcs after that last e / (1 - e) in all.
    for (restitution, end) in [(0.0, 1.0), (0.5, 2.0), (0.95, 25.0)] {
        for method in ["auto", "implicit"] {
            let run = simulate(&format!(
                "time.end = {end}; {FALL}; integrator.method = '{method}'; cost.terminal = 'integral(N) + N + abs(v)'; \
                 contacts.floor = {{ gap = 'y', force = 'N', restitution = {restitution} }}"
            ));
            assert_near(run.number("cost"), 10.0 * end + 10.0, 1e-6);
        }
    }
    let elastic = format!("time.end = 20.25; {FALL}; contacts.floor = {{ gap = 'y', force = 'N', restitution = 1 }}");
    assert_ends_at(&elastic, &[("y", 0.9375), ("v", -2.5)]);
}

#[test]
fn each_scenario_has_its_own_restitution() {
    let run = simulate(&format!(
        "time.end = 0.6; {FALL}; constants.r = 0; scenarios = {{ dead.r = 0, live.r = 0.8 }}; \
         contacts.floor = {{ gap = 'y', force = 'N', restitution = 'r' }}"
    ));
    assert_near(run.number("scenarios.dead.final_state.N"), 10.0, 1e-9);
    assert_near(run.number("scenarios.live.final_state.y"), 0.35, 1e-9);
}

#[test]
fn one_impact_acts_through_a_stack() {
    // The third body hits two that touch. Without restitution all share its momentum.
    let row = |restitution: f64| {
        format!(
            "time.end = 2; states = {{ x = [0, 0, 1], v = [0, 0, -3] }}; \
             dynamics = {{ x = 'v', v = '[-N[1], N[1] - N[2], N[2]]' }}; \
             contacts.row = {{ gap = 'diff(x)', force = 'N', restitution = {restitution} }}"
        )
    };
    assert_ends_at(&row(0.0), &[("v[1]", -1.0), ("v[3]", -1.0)]);
    assert_ends_at(&row(1.0), &[("v[1]", -2.0), ("v[2]", -2.0), ("v[3]", 1.0)]);
    let on_a_block = "time.end = 3; states = { y = [0, 1.25], v = [0, 0] }; \
                      dynamics = { y = 'v', v = '[(N[1] - N[2]) / 3, N[2]] - 10' }; \
                      contacts.stack = { gap = '[y[1], y[2] - y[1]]', force = 'N', restitution = 0.5 }";
    assert_ends_at(on_a_block, &[("y[1]", 0.0), ("y[2]", 0.0), ("N[1]", 40.0), ("N[2]", 10.0)]);
}

#[test]
fn friction_takes_part_in_an_impact_until_the_slip_is_zero() {
    let lands = |speed: f64, friction: &str| {
        format!(
            "time.end = 0.55; states = {{ y = 1.25, v = 0, a = {speed}, b = 0 }}; \
             dynamics = {{ y = 'v', v = 'N - 10', a = '-0.3 * N * {friction}', b = 0 }}; \
             contacts.floor = {{ gap = 'y', force = 'N', restitution = 0.5 }}"
        )
    };
    // The impulse is 7.5, so friction can take 2.25.
    for friction in ["sign(a)", "if(a > 0, 1, -1)", "a / hypot(a, b)", "tanh(a / 0.01)", "clamp(a / 0.01, -1, 1)"] {
        assert_ends_at(&lands(4.0, friction), &[("a", 1.75), ("v", 2.0)]);
        assert_ends_at(&lands(-1.0, friction), &[("a", 0.0), ("v", 2.0)]);
    }
}

#[test]
fn a_spinning_disc_rolls_after_its_impact_and_a_rod_slips_back() {
    // Its angular momentum about the floor is kept, so it rolls at 2/3 of its speed.
    let disc = "time.end = 1; states = { y = 1.25, v = 0, a = 3, w = 0 }; definitions.F = '-0.4 * N * sign(a - w)'; \
                dynamics = { y = 'v', v = 'N - 10', a = 'F', w = '-2 * F' }; contacts.floor = { gap = 'y', force = 'N' }";
    assert_ends_at(disc, &[("a", 2.0), ("w", 2.0), ("N", 10.0)]);
    // With the inverse inertia [[2, -1], [-1, 2]], the slip of 0.7 stops after an impulse of 0.5, when v is -0.9. Friction
    // cannot hold it, so then each unit adds 1.8 to v and -0.6 to the slip.
    let rod = "time.end = 1; states = { y = 1, v = -2, a = 0.7 }; definitions.F = '-0.2 * N * sign(a)'; \
               dynamics = { y = 'v', v = '2 * N - F', a = '2 * F - N' }; contacts.floor = { gap = 'y', force = 'N' }";
    assert_ends_at(rod, &[("a", -0.3), ("v", 0.0)]);
    // With 0.8 it stops after 0.7 / 2.6, and stays.
    assert_ends_at(&rod.replace("0.2", "0.8"), &[("a", 0.0), ("v", 0.0)]);
}

#[test]
fn a_block_sticks_slips_and_lifts_off() {
    // A pull of 5 t at 53 degrees: it slips when 3 t > 0.5 (10 - 4 t), at t = 1, and lifts off at t = 2.5.
    let text = "time.end = 3; states = { y = 0, v = 0, a = 0 }; contacts.floor = { gap = 'y', force = 'N' }; \
                dynamics = { y = 'v', v = 'N - 10 + 4 * t', a = '3 * t - 0.5 * N * sign(a)' }";
    assert_ends_at(text, &[("a", 2.5 * 1.5 * 1.5 + 1.5 * (9.0 - 6.25)), ("v", 0.5), ("y", 1.0 / 12.0)]);
}

#[test]
fn overflows_cascade_and_a_diode_holds_its_peak() {
    let tanks = "time.end = 5; states = { h = [0, 0], lost = 0 }; contacts.rim = { gap = '[1, 2] - h', force = 'q' }; \
                 dynamics = { h = '[1 - q[1], q[1] - q[2]]', lost = 'q[2]' }";
    assert_ends_at(tanks, &[("h[1]", 1.0), ("h[2]", 2.0), ("lost", 2.0), ("q[2]", 1.0)]);
    let rectifier = "time.end = 7; states.c = 0; dynamics.c = 'i[1] + i[2]'; \
                     contacts.diodes = { gap = '[c - sin(t), c + 2 * sin(t)]', force = 'i' }";
    assert_ends_at(rectifier, &[("c", 2.0)]);
    let through_equations = "time.end = 3; states.c = 0; algebraic.d = 0; contacts.diode = { gap = 'd', force = 'i' }; \
                             equations = { a = 'd + d^3 == c - sin(t)', b = '2 * der(c) == i' }; cost.running = 'i'";
    assert_near(simulate(through_equations).number("cost"), 2.0, 1e-7);
}

#[test]
fn a_jump_into_a_gap_is_undone_and_one_out_of_it_opens_the_contact() {
    let dumped = "time.end = 2; states = { h = 0.5, lost = 0 }; dynamics = { h = '-q', lost = 'q' }; \
                  events.dump = { every = 9, first = 1, set.h = 'h + 2' }; contacts.rim = { gap = '1 - h', force = 'q' }";
    assert_ends_at(dumped, &[("h", 1.0), ("lost", 1.5)]);
    let kicked = format!(
        "time.end = 1.2; {FALL}; contacts.floor = {{ gap = 'y', force = 'N' }}; events.kick = {{ when = 't > 1', set.v = 3 }}"
    );
    assert_ends_at(&kicked, &[("y", 0.4), ("N", 0.0)]);
    let step_down = format!("time.end = 1.2; {FALL}; contacts.floor = {{ gap = 'y + if(t > 1, 1, 0)', force = 'N' }}");
    assert_ends_at(&step_down, &[("y", -0.2)]);
}

#[test]
fn events_and_conditions_can_read_a_force() {
    let text = "time.end = 3; states = { y = 1.25, v = 0, resting = 0, landings = 0 }; contacts.floor = { gap = 'y', force = 'N' }; \
                dynamics = { y = 'v', v = 'N - 10 + 10 * max(t - 1, 0)', resting = 'if(N > 0, 1, 0)', landings = 0 }; \
                events.land = { when = 'N > 5', set.landings = 'landings + 1' }";
    assert_ends_at(text, &[("resting", 1.5), ("landings", 1.0)]);
}

#[test]
fn a_gap_may_move_have_corners_and_lie_in_a_stiff_model() {
    // The table throws the ball off when it slows at g, where sin(t) = 1/2.
    let table = "time.end = 1; states = { y = 0, v = 20 }; dynamics = { y = 'v', v = 'N - 10' }; \
                 contacts.table = { gap = 'y - 20 * sin(t)', force = 'N' }";
    assert_ends_at(table, &[("v", 20.0 * 0.75f64.sqrt() - 10.0 * (1.0 - std::f64::consts::FRAC_PI_6))]);
    let slot = "time.end = 4; states = { x = 0, v = 1 }; dynamics = { x = 'v', v = '-N * sign(x)' }; \
                contacts.slot = { gap = '1 - abs(x)', force = 'N', restitution = 1 }";
    assert_ends_at(slot, &[("x", 0.0), ("v", 1.0)]);
    let stiff = "time.end = 100; states = { x = 0, v = 0, f = 0 }; contacts.stop = { gap = '1 - x', force = 'N' }; \
                 dynamics = { x = 'v', v = 'f - N', f = '1e6 * (2 - f)' }";
    assert_ends_at(stiff, &[("x", 1.0), ("N", 2.0)]);
    let arrays = "time.end = 1; states.x = [1.25, 0]; constants = { A = [[0, 1], [0, 0]], b = [0, 1] }; \
                  dynamics.x = 'A @ x + b * (N - 10)'; contacts.floor = { gap = 'x[1]', force = 'N' }";
    assert_ends_at(arrays, &[("x[1]", 0.0), ("N", 10.0)]);
}

#[test]
fn a_taut_string_keeps_its_length_and_its_energy() {
    let text = "time.end = 50; states = { p = [0.6, -0.8], v = [0, 0] }; contacts.string = { gap = '1 - norm(p)', force = 'T' }; \
                dynamics = { p = 'v', v = '[0, -10] - T * p' }; cost.terminal = 'dot(v, v) / 2 + 10 * p[2] + norm(p)'";
    assert_near(simulate(text).number("cost"), -7.0, 1e-6);
}

#[test]
fn what_has_no_answer_is_refused_with_the_reason() {
    for (contacts, force, code, words) in [
        ("contacts.a = { gap = 'y', force = 'N' }", "0", 2, "cannot open"),
        ("contacts.a = { gap = 'y', force = 'N' }", "-N", 2, "change its sign"),
        ("contacts.a = { gap = 'y', force = 'N' }", "-N * (1 + y)", 3, "`N` (contacts.a) cannot open"),
        ("contacts.a = { gap = 'y', force = 'N' }", "N^2", 2, "must be linear"),
        ("contacts.a = { gap = 'y + N', force = 'N' }", "N", 2, "cannot depend"),
        ("contacts.a = { gap = 'y - 2', force = 'N' }", "N", 2, "is -0.75 at the start"),
        ("variables.h.guess = 2; contacts.a = { gap = 'y - h', force = 'N' }", "N", 3, "is -0.75 at the start"),
        ("contacts.a = { gap = 'y', force = 'N', restitution = 1.5 }", "N", 2, "from 0 to 1"),
        ("contacts.a = { gap = 'v + 1', force = 'N', restitution = 0.5 }", "N", 2, "no impact"),
        ("contacts.a = { gap = 'y', force = 'v' }", "0", 2, "declared twice"),
        ("contacts.a = { gap = '[y, 2 * y]', force = 'N' }", "sum(N)", 3, "no unique value"),
        ("contacts.a = { gap = '[y, 2 - 3 * t - y]', force = 'N' }", "N[1] - N[2]", 3, "no unique value"),
    ] {
        let text = format!("time.end = 1; {}; {contacts}", FALL.replace("N - 10", &format!("{force} - 10")));
        file(&text).run("simulate p.toml").exits(code).says(words);
    }
}

const PUSH: &str = "time.end = 2; states = { finger = 0, block = 0.5, v = 0, w = 0 }; cost.running = 'u^2'; \
                    dynamics = { finger = 'v', block = 'w', v = 'u - N', w = 'N' }; \
                    contacts.tip = { gap = 'block - finger', force = 'N' }; constraints.boundary.mark = 'block == 1.5'";

#[test]
fn both_searches_push_a_block_to_its_mark() {
    // The centre of mass needs the integral of (2 - t) u to be 2.5, and the least-norm levels follow.
    for (intervals, unused) in [(40.0f64, ""), (10.0, "; definitions.d = 'delay(v, 1)'")] {
        let input = format!("inputs.u = {{ kind = 'hold', intervals = {intervals}, min = -5, max = 5, guess = 1 }}");
        let run = file(&format!("{PUSH}; {input}{unused}")).run("solve p.toml --json --set solver.restarts=0").exits(0);
        assert_near(run.number("cost"), 6.25 / (8.0 / 3.0 - 2.0 / 3.0 / intervals.powi(2)), 1e-4);
        assert_ne!(run.field("optimality"), "global");
    }
}

#[test]
fn a_final_force_can_be_constrained() {
    let text = "time.end = 2; states = { x = 0, v = 0 }; inputs.u = { kind = 'hold', intervals = 40, guess = 1 }; \
                dynamics = { x = 'v', v = 'u - N' }; contacts.wall = { gap = '-x', force = 'N' }; \
                cost.running = '(u - 1)^2'; constraints.boundary.grip = 'N >= 3'";
    assert_near(file(text).run("solve p.toml --json --set solver.restarts=0").exits(0).number("cost"), 0.2, 1e-4);
}

#[test]
fn estimators_follow_a_body_that_rests_on_a_stop() {
    let text = "time.end = 1; states = { x = 0, v = 0 }; inputs.u = { kind = 'hold', intervals = 10, min = -2, max = 2 }; \
                dynamics = { x = 'v', v = 'u - v - N' }; contacts.stop = { gap = '0.5 - x', force = 'N' }; \
                cost.running = '(x - 1)^2 + 0.01 * (u - 1)^2'; measurements.x.noise = 0.01; \
                estimate = { x.spread = 0.05, v = { spread = 0.1, drift = 0.05 } }; mpc.steps = 30";
    for estimator in ["ukf", "mhe"] {
        let scratch = file(&format!("{text}; mpc.estimator = '{estimator}'"));
        let run = scratch.run("mpc p.toml --json --out o").exits(0);
        assert_near(run.number("final_state.x"), 0.5, 1e-9);
        assert_near(run.number("final_state.N"), 1.0, 0.05);
    }
}

#[test]
fn a_hammer_swings_back_before_it_strikes() {
    let depth = (3.0 - 8f64.sqrt()) * 16.0 / (32f64.sqrt() * 1.1);
    assert_near(Scratch::shipped("worked/hammer").run("solve p.toml --json").exits(0).number("cost"), depth, 1e-5);
}

#[test]
fn the_corners_of_a_box_stick_slip_and_rock_together() {
    let rigid = |start: &str, push: &str, friction: f64| {
        format!(
            "time.end = 3; states = {{ x = 0, vy = 0, w = 0, {start} }}; contacts.c = {{ gap = 'y + ry', force = 'N' }}; \
             definitions = {{ c = [-0.5, 0.5], rx = 'c * cos(a) + sin(a)', ry = 'c * sin(a) - cos(a)', \
             F = '-{friction} * N * sign(vx - w * ry)' }}; dynamics = {{ x = 'vx', y = 'vy', a = 'w', \
             vx = 'sum(F) + {push}', vy = 'sum(N) - 10', w = 'sum(rx * N - ry * F) * 2.4' }}"
        )
    };
    assert_ends_at(&rigid("y = 1, a = 0, vx = 2", "0", 0.4), &[("x", 0.5), ("vx", 0.0), ("N[1]", 5.0)]);
    assert_ends_at(&rigid("y = 1, a = 0, vx = 0", "3", 0.4), &[("x", 0.0), ("N[1]", 2.0), ("N[2]", 8.0)]);
    assert_ends_at(&rigid("y = 1, a = 0, vx = 0", "4 * t", 0.4), &[("vx", 8.0), ("N[2]", 9.0)]);
    // It rocks from corner to corner without slipping, so it comes to rest on the corner's first place.
    let tilted = rigid("y = '0.5 * sin(0.2) + cos(0.2)', a = 0.2, vx = 0", "0", 0.8);
    assert_ends_at(&tilted, &[("x", 0.5 - 0.5 * 0.2f64.cos() + 0.2f64.sin()), ("a", 0.0), ("N[1]", 5.0)]);
}

#[test]
fn an_estimate_never_lies_inside_a_gap() {
    let text = "time.end = 3; states.h = 3.5; inputs.u = { kind = 'hold', intervals = 3, min = 0, max = 0.5 }; \
                dynamics.h = '1 - u - q'; contacts.rim = { gap = '4 - h', force = 'q' }; cost.running = 'u^2 + 0.4 * q'; \
                measurements.h.noise = 0.05; estimate.h = { spread = 0.2, drift = 0.1 }; mpc.steps = 10";
    for estimator in ["ukf", "mhe"] {
        let scratch = file(&format!("{text}; mpc.estimator = '{estimator}'"));
        scratch.run("mpc p.toml --out o").exits(0);
        let highest = |column: &str| scratch.column("o/closed_loop.csv", column).into_iter().fold(0.0, f64::max);
        assert!(highest("measured(h)") > 4.01);
        assert_near(highest("estimate(h)"), 4.0, 1e-6);
    }
}
