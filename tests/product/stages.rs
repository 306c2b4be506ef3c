//! Long horizons, guesses and unstable plants. Expected values are from analysis, or from IPOPT for `problems/hard`.

use crate::support::{Scratch, assert_near, repository, toml_files};
use nmpc_mads::{Options, Problem, Solution, Stop};

/// Moving a unit mass by 1 in a time of 1, from rest to rest, takes an effort of 12.
const TRANSFER: &str = "time.end = 1; states = { x = 0, v = 0 }; cost.running = 'u^2'; \
    constraints.boundary = { there = 'x == 1', still = 'v == 0' };";
const PUSH: &str = "dynamics = { x = 'v', v = 'u' };";
const LINE: &str = "inputs.u = { kind = 'linear', intervals = 300, min = -40, max = 40 };";

fn solve(text: &str) -> Solution {
    Problem::parse(&format!("{text}; solver.restarts = 0").replace(';', "\n"))
        .unwrap()
        .solve(&Options::default())
        .unwrap()
}

/// The dense search would need more simulations than this for a dozen steps on 300 unknowns.
#[track_caller]
fn reaches(text: &str, optimum: f64, share: f64) -> Solution {
    let solution = solve(text);
    assert!(solution.feasible && solution.stop == Stop::Converged, "{text}");
    assert!(solution.warnings.is_empty(), "{:?}", solution.warnings);
    assert_near(solution.cost, optimum, share * optimum.abs());
    assert!(solution.simulations < 3600, "{} simulations", solution.simulations);
    solution
}

#[track_caller]
fn comes_within(share: f64, name: &str, effort: &str) {
    let references: serde_json::Value =
        serde_json::from_str(&std::fs::read_to_string(repository("problems/hard/reference.json")).unwrap()).unwrap();
    let path = repository(&format!("problems/hard/{name}.toml"));
    let sign = if std::fs::read_to_string(&path).unwrap().contains("maximize") { -1.0 } else { 1.0 };
    let (mut problem, reference) = (Problem::load(&path).unwrap(), references[name]["cost"].as_f64().unwrap());
    problem.set("solver.target", &(reference * (1.0 + sign * share)).to_string()).unwrap();
    problem.set("solver.effort", effort).unwrap();
    let solution = problem.solve(&Options::default()).unwrap();
    assert!(solution.feasible && solution.stop == Stop::Target, "{name}: {}", solution.cost);
    assert!(sign * (solution.cost / reference - 1.0) > -1e-4, "{name}: {}", solution.cost);
}

#[test]
fn hard_problems_but_the_double_pendulum_reach_their_references() {
    let paths = toml_files("problems/hard");
    let names = paths.iter().map(|path| path.file_stem().unwrap().to_str().unwrap());
    names.filter(|name| *name != "double_pendulum").for_each(|name| {
        // From its guess, IPOPT ends in a worse optimum too.
        comes_within(1e-3, name, if name == "free_flying" { "thorough" } else { "normal" })
    });
}

/// It has many local optima, and the best known is not found.
#[test]
fn the_double_pendulum_ends_within_15_percent_of_its_reference() {
    comes_within(0.15, "double_pendulum", "thorough");
}

#[test]
fn simulations_do_not_grow_with_the_horizon() {
    for intervals in ["300", "3000", "12000"] {
        let solution = reaches(&[TRANSFER, PUSH, &LINE.replace("300", intervals)].concat(), 12.0, 1e-5);
        assert!(solution.simulations < 500, "{intervals}: {}", solution.simulations);
    }
}

#[test]
fn a_path_constraint_holds_between_the_nodes() {
    // Bryson and Denham: the optimum is 4 / (9 l).
    let text = "time.end = 1; states = { x = 0, v = 1 }; cost.running = 'u^2 / 2'; \
        constraints = { path.wall = 'x <= 1 / 9', boundary = { back = 'x == 0', leaving = 'v == -1' } };";
    reaches(&[text, PUSH, LINE].concat(), 4.0, 2e-5);
}

#[test]
fn stiff_and_implicit_models_and_tables_are_chained() {
    for dynamics in [
        "dynamics = { x = 'v', v = 'a' }; algebraic.a = 0; equations.cubic = 'a^3 + a == u^3 + u';",
        "dynamics = { x = 'v', v = 'gain(u)' }; tables.gain = { x = [-50, 0, 50], y = [-50, 0, 50] };",
    ] {
        reaches(&[TRANSFER, dynamics, LINE].concat(), 12.0, 1e-5);
    }
    let lagged =
        TRANSFER.replace("v = 0 }", "v = 0, a = 0 }") + "dynamics = { x = 'v', v = 'a', a = '1e7 * (u - a)' };";
    reaches(&(lagged + LINE), 12.0, 1e-5);
}

#[test]
fn an_event_and_a_jump_are_chained() {
    // A kick of 1 at half time leaves the control to go 1/2 and to end at a speed of -1: an effort of 3 + 6 + 4.
    let kick = "events.kick = { when = 't >= 0.5', set = { v = 'v + 1' } };";
    reaches(&[TRANSFER, PUSH, LINE, kick].concat(), 13.0, 1e-5);
}

#[test]
fn a_corner_at_the_optimum_is_reached() {
    // Least fuel for a distance of 1 in a time of 2.5 with |u| <= 1: half a unit of thrust at each end.
    let text = TRANSFER.replace("end = 1", "end = 2.5").replace("u^2", "abs(u)");
    reaches(&[&text, PUSH, "inputs.u = { kind = 'hold', intervals = 300, min = -1, max = 1 }"].concat(), 1.0, 1e-5);
}

#[test]
fn a_free_final_time_is_chained() {
    let text = TRANSFER
        .replace("end = 1", "end = { min = 0.1, max = 50, guess = 9 }")
        .replace("running = 'u^2'", "terminal = 't'");
    reaches(&[&text, PUSH, "inputs.u = { kind = 'hold', intervals = 300, min = -1, max = 1 }"].concat(), 2.0, 1e-5);
}

#[test]
fn scenarios_are_chained() {
    // The weaker scenario must reach 1, which with a gain of 1/2 takes a constant input of 2.
    let text = "time.end = 1; constants.k = 1; scenarios = { weak = { k = 0.5 }, strong = { k = 1 } }; states.x = 0; \
        dynamics.x = 'k * u'; cost.running = 'u^2'; constraints.boundary.there = 'x >= 1';";
    reaches(&[text, LINE].concat(), 4.0, 1e-5);
}

#[test]
fn an_initial_state_may_be_left_to_the_solver() {
    // Tracking sin t on a cycle: the error's amplitude squared is r / (g + r), with r = 1 and g = 1/2.
    let text = "time.end = '2 * pi'; states.x = { initial = { min = -3, max = 3, guess = 1 } }; dynamics.x = 'u - x'; \
        cost.running = '(x - sin(t))^2 + u^2'; constraints.boundary.cycle = 'x == initial(x)';";
    reaches(&[text, LINE].concat(), std::f64::consts::PI * 2.0 / 3.0, 1e-5);
}

#[test]
fn a_guess_that_cannot_be_simulated_is_no_obstacle() {
    // The guess drives y out of the root's domain. Staying in the middle is best, and covers 10.
    let text = "time.end = 10; states = { y = 0, s = 0 }; dynamics = { y = 'u', s = 'sqrt(1 - y^2)' }; \
        cost = { terminal = '-s', running = 'u^2' }; inputs.u = { kind = 'hold', intervals = 300, min = 0, max = 40 }";
    reaches(text, -10.0, 1e-5);
}

#[test]
fn guesses_for_the_states_choose_the_way_round() {
    let text = |side: &str| {
        format!(
        "time.end = 1; states.x = {{ initial = 0, guess = '{side} * sin(pi * t)' }}; dynamics.x = 'u'; {LINE} \
        cost.running = 'u^2'; constraints.boundary = {{ back = 'x == 0', out = 'at(0.5, x)^2 >= 1' }}; solver.restarts = 0"
    ).replace(';', "\n")
    };
    for side in [1.0, -1.0] {
        let scratch = Scratch::with(&text(&side.to_string()));
        assert_near(scratch.run("solve p.toml --json --out o").exits(0).number("cost"), 4.0, 0.02);
        let furthest = scratch.column("o/trajectory.csv", "x").into_iter().fold(0.0f64, |most, x| most.max(side * x));
        assert_near(furthest, 1.0, 1e-3);
    }
}

#[test]
fn an_unstable_plant_is_split_and_said_to_need_feedback() {
    // For x' = a x + u and the cost x^2 + u^2, Riccati's equation gives a + sqrt(a^2 + 1).
    let solution =
        solve(&["time.end = 10; states.x = 1; dynamics.x = '3 * x + u'; cost.running = 'x^2 + u^2';", LINE].concat());
    assert!(solution.feasible && solution.warnings.iter().any(|warning| warning.contains("open loop")));
    assert_near(solution.cost, 3.0 + 10f64.sqrt(), 1e-4);
}

#[test]
fn staged_results_are_the_same_on_any_number_of_threads() {
    let scratch = Scratch::shipped("hard/low_thrust");
    let [one, four] = [1, 4].map(|threads| scratch.run(&format!("solve p.toml --json --threads {threads}")).exits(0));
    for field in ["cost", "simulations", "inputs"] {
        assert_eq!(one.field(field), four.field(field));
    }
}
