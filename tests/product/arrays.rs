//! Arrays and functions, against the same things written out.

use crate::closed_loop::{converse, converse_with};
use crate::support::{Scratch, assert_near, file, repository};
use nmpc_mads::{Options, Problem};

const AROUND: &str =
    "time.end = 1\nconstants = { A = [[1, 2], [3, 4]], b = [5, 6], n = 3 }\nstates.x = [1, -2, 3]\ndynamics.x = 0\n";

fn value(expression: &str) -> f64 {
    let problem = Problem::parse(&format!("{AROUND}definitions.'twice(x)' = '2 * x'\ncost.terminal = '{expression}'"));
    problem.unwrap_or_else(|error| panic!("{expression}: {error}")).simulate(None, &Options::default()).unwrap().cost
}

#[test]
fn array_expressions_have_the_values_worked_out_by_hand() {
    for (expression, expected) in [
        ("(A @ b)[2]", 39.0),
        ("(A * b)[1]", 17.0),
        ("(b @ A)[2]", 34.0),
        ("(A @ A)[2, 1]", 15.0),
        ("(A .* A)[2][2]", 16.0),
        ("transpose(A)[1, 2]", 3.0),
        ("transpose(b) @ b", 61.0),
        ("sum(A[:, 2])", 6.0),
        ("sum(x[2:])", 1.0),
        ("sum(x[3:2])", 0.0),
        ("mean(abs(x))", 2.0),
        ("max(x) - min(x)", 5.0),
        ("sum(max(x, 0))", 4.0),
        ("norm(x)^2", 14.0),
        ("sum(x > 0)", 2.0),
        ("cross(x, [0, 0, 1])[1]", -2.0),
        ("sum(diag(A))", 5.0),
        ("sum(diag(x) @ x)", 14.0),
        ("diff(x)[2]", 5.0),
        ("concat(x, 7, b)[5]", 5.0),
        ("concat(A, b)[3, 2]", 6.0),
        ("solve(A, b)[2]", 4.5),
        ("solve(A, A @ A)[2, 1]", 3.0),
        ("solve([[0, 1, 0], [0, 0, x[1]], [2, 0, 0]], x)[1]", 1.5),
        ("sum(i * j for i in 1:n for j in 1:i)", 25.0),
        ("sum(if(i < n, x[i + 1], 0) for i in 1:n)", 1.0),
        ("if(n > 3, x[4], 8)", 8.0),
        ("sum(x for x in 1:n) + x[2]", 4.0),
        ("sum(twice(twice(x)))", 8.0),
        ("-x[2]^2", -4.0),
        ("sum(if(x > 0, x, 10))", 14.0),
    ] {
        assert!((value(expression) - expected).abs() < 1e-12, "{expression} is {}", value(expression));
    }
}

/// A random vector of two, and the same written out.
fn vector(state: &mut u64, depth: u32) -> (String, [String; 2]) {
    *state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
    let choice = if depth == 0 { (*state >> 33) % 2 } else { 2 + (*state >> 33) % 7 };
    if choice < 2 {
        return [("b", ["5", "6"]), ("x[2:3]", ["(-2)", "3"])]
            .map(|(whole, each)| (whole.into(), each.map(String::from)))[choice as usize]
            .clone();
    }
    let ((u, [u1, u2]), (v, [v1, v2])) = (vector(state, depth - 1), vector(state, depth - 1));
    match choice {
        2 => (format!("({u} - {v})"), [format!("({u1} - {v1})"), format!("({u2} - {v2})")]),
        3 => (format!("({u} * {v})"), [format!("({u1} * {v1})"), format!("({u2} * {v2})")]),
        4 => (format!("(A @ {u})"), [format!("({u1} + 2 * {u2})"), format!("(3 * {u1} + 4 * {u2})")]),
        5 => (format!("sin({u})"), [format!("sin({u1})"), format!("sin({u2})")]),
        6 => (format!("[{u}[3 - i] / i for i in 1:2]"), [u2, format!("({u1} / 2)")]),
        7 => {
            (format!("[dot({u}, {v}), max({v})]"), [format!("({u1} * {v1} + {u2} * {v2})"), format!("max({v1}, {v2})")])
        }
        _ => (format!("twice({u})"), [format!("(2 * {u1})"), format!("(2 * {u2})")]),
    }
}

#[test]
fn random_array_expressions_equal_their_elements_written_out_and_none_of_their_parts_panics() {
    let mut state = 1;
    for round in 0..150 {
        let (whole, [first, second]) = vector(&mut state, 1 + round % 3);
        let expected = value(&format!("{first} + 7 * {second}"));
        assert_near(value(&format!("{whole} @ [1, 7]")), expected, 1e-9 * expected.abs().max(1.0));
        let cut = state as usize % whole.len();
        let damaged = format!("{}{}", &whole[..cut], &whole[cut + 1..]);
        if let Err(error) = Problem::parse(&format!("{AROUND}cost.terminal = 'sum({damaged})'")) {
            assert!(error.to_string().contains("cost.terminal"), "{error}");
        }
    }
}

#[test]
fn faults_give_their_place_and_the_shapes() {
    for (extra, said) in [
        ("cost.running = 'A @ x'", "5:19: cost.running: the shapes do not fit for a product: 2×2 with 3"),
        ("cost.running = 'sum(A * A)'", "`.*`"),
        ("cost.running = 'sum(x + b)'", "3 with 2"),
        ("cost.running = 'x'", "a vector of 3"),
        ("cost.running = 'x[4]'", "past the end of a vector of 3"),
        ("cost.running = 'x[1.5]'", "whole number"),
        ("cost.running = 'x[floor(t)]'", "known when the file loads"),
        ("cost.running = 'x(1)'", "square brackets"),
        ("definitions.M = [[1, 2], [3]]", "2 with 1"),
        ("definitions = { 'f(a)' = 'g(a)', 'g(a)' = 'f(a)' }", "circle"),
        ("definitions.'f(a)' = 'a[7]'\ncost.running = 'f(x)'", "definitions.f(a): the index is 7"),
        ("scenarios = { one = {}, two.b = [1, 2, 3] }", "one shape"),
        ("scenarios = { one = {}, two.n = 2 }\ncost.running = 'x[n]'", "the same in every scenario"),
        ("states.y = { size = [1e5, 1e5], initial = 0 }\ndynamics.y = 0", "limit"),
        ("definitions.d = '[[0 for i in 1:9999] for j in 1:9999]'", "limit"),
    ] {
        let message = Problem::parse(&format!("{AROUND}{extra}")).unwrap_err().to_string();
        assert!(message.contains(said), "{extra}: {message}");
    }
}

#[test]
fn elements_can_be_set_and_a_zero_that_is_set_comes_back_into_the_product() {
    let scratch = Scratch::with(
        "time.end = 1\nconstants = { A = { file = 'A.csv' }, c = '2 * A[1, 2]' }\nstates = { x = [1, 10], y = [0, 0] }\n\
        dynamics = { x = 0, y = 'A @ x + u + c' }\ninputs.u = { kind = 'hold', size = 2, intervals = 2, guess = [100, 200] }",
    );
    scratch.write("A.csv", "1;0\n0,5;2\n");
    let ends = |flags: &str| {
        ["y[1]", "y[2]"].map(|name| {
            scratch
                .run(&format!("simulate p.toml --json {flags}"))
                .exits(0)
                .number(&format!("scenarios.nominal.final_state.{name}"))
                .round()
        })
    };
    assert_eq!(ends("--set A[2,1]=1"), [101.0, 221.0]);
    assert_eq!(ends("--set A[1,2]=3 --set states.x[1]=2 --set inputs.u[2].guess=0"), [138.0, 27.0]);
    scratch.run("simulate p.toml --set A[3,1]=1").exits(2).says("a 2×2 matrix");
    scratch.run("simulate p.toml --set cost.running[1]=1").exits(2).says("no array here");
    scratch.write("rows.csv", "label,\"A[1,2]\"\nnone,0\nsome,3\n");
    scratch.run("simulate p.toml -o plan").exits(0);
    scratch.run("batch p.toml --cases rows.csv --plan plan/solution.json -o out").exits(0);
    assert_near(scratch.column("out/summary.csv", "nominal.y[1]")[1], 137.0, 1e-9);
    assert_eq!(scratch.table("out/summary.csv")[1]["label"], "some");
}

#[test]
fn arrays_work_in_equations_events_scenarios_and_feedback() {
    // Two balls dropped from 1 m and 4 m stop dead at t = sqrt(h / 5), and each event counts for its own ball.
    let balls = "time.end = 0.6\nconstants.g = [10, 10]\nscenarios = { earth = {}, light = { 'g[1]' = 1 } }\n\
        states = { y = [1, 4], v = [0, 0], hits = [0, 0] }\ndynamics = { y = 'v', hits = 0 }\nalgebraic.f = [0, 0]\n\
        equations = { newton = '2 * der(v) == f', weight = 'f == -2 * g * (1 - hits)' }\nevents.floor = { when = 'y < 0', set = { v = 0, hits = 'hits + 1' } }";
    let run = Scratch::with(balls).run("simulate p.toml --json").exits(0);
    assert_eq!(
        ["earth.final_state.hits[1]", "earth.final_state.hits[2]", "light.final_state.hits[1]"]
            .map(|at| run.number(&format!("scenarios.{at}"))),
        [1.0, 0.0, 0.0]
    );
    assert_near(run.number("scenarios.earth.final_state.y[2]"), 2.2, 1e-8);
    // The Riccati gains of two integrators are 1 and 2.
    let gains = "time.end = 20\nvariables.k = { size = 2, min = 0, max = [5, 9] }\nstates.x = [1, 1]\ndynamics.x = 'u'\n\
        inputs.u = { kind = 'feedback', size = 2, law = '-k * x' }\ncost.running = 'x @ diag([1, 4]) @ x + u @ u'";
    assert_near(Scratch::with(gains).run("solve p.toml --json").exits(0).number("variables.k[2]"), 2.0, 1e-3);
}

#[test]
fn control_takes_whole_lists_or_elements() {
    let scratch = Scratch::with(
        "time.end = 1\nconstants.r = [0, 0]\nstates.x = [0, 0]\ndynamics.x = 'u'\n\
        inputs.u = { kind = 'hold', size = 2, intervals = 5, min = -1, max = 1 }\ncost.running = 'sum((x - r)^2)'",
    );
    let answers = converse(
        &scratch,
        &[
            r#"{"t": 0, "state": {"x": [5, -5]}}"#,
            r#"{"t": 0.2, "state": {"x[1]": 5, "x[2]": -5}, "set": {"r": [9, -9]}}"#,
            r#"{"t": 1, "state": {"x": [1]}}"#,
        ],
    );
    assert!(
        answers[0]["inputs"]["u[1]"] == -1.0
            && answers[1]["inputs"]["u[1]"] == 1.0
            && answers[1]["inputs"]["u[2]"] == -1.0
    );
    assert!(answers[2]["error"].as_str().unwrap().contains("`x[2]` is missing"));
}

#[test]
fn the_worked_models_are_short_and_solve() {
    for (name, flags) in [("chain", "--set n=2"), ("rod", ""), ("battery", "")] {
        let path = repository(&format!("problems/models/{name}.toml"));
        assert!(std::fs::read_to_string(&path).unwrap().lines().count() < 50);
        let run = |command: &str| {
            Scratch::new().run(&format!("{command} {path} --json --set solver.restarts=0 {flags}")).exits(0)
        };
        let (guess, solved) = (run("simulate"), run("solve"));
        assert!(
            solved.number("cost") < 0.7 * guess.number("cost") && solved.field("warnings") == serde_json::json!([]),
            "{name}: {}",
            solved.err
        );
    }
}

/// 16 by 16 entries of a sixteenth, which is large enough to be kept whole.
fn averaging_matrix() -> String {
    format!("constants.A = {:?}; states.x = {:?}", [[0.0625; 16]; 16], [0.0; 16])
}

#[test]
fn a_narrow_pulse_is_found_on_either_side_of_a_dense_matrix() {
    let pulse = |of: &str| format!("max(0, 1 - abs({of} - 5.3) / 0.005)");
    for (rate, running, area) in [
        ("0 * x + 1".into(), pulse("(A @ x)[1]"), 0.005),
        (format!("A @ (0 * x + {})", pulse("t")), "x[1]".into(), 0.005 * 4.7),
    ] {
        let model = format!("time.end = 10; {}; dynamics.x = '{rate}'; cost.running = '{running}'", averaging_matrix());
        assert_near(file(&model).run("simulate p.toml --json").exits(0).number("cost"), area, 1e-7);
    }
}

#[test]
fn an_entry_of_a_large_matrix_can_be_set_under_an_estimator() {
    let scratch = file(&format!(
        "time.end = 1; {}; dynamics.x = 'A @ x + u'; inputs.u = {{ kind = 'hold', intervals = 2, min = -9, max = 9 }}; \
         cost.running = '(x[1] - 1)^2 + u^2'; measurements.x.noise = 0.1; estimate.x.spread = 0.1",
        averaging_matrix()
    ));
    let line = |set: &str| format!(r#"{{"t": 0, "measured": {{"x": {:?}}}{set}}}"#, [0.0; 16]);
    let input = |flags: &str, set: &str| {
        let answers = converse_with(&scratch, flags, &[&line(set)]);
        answers[0]["inputs"]["u"].as_f64().unwrap_or_else(|| panic!("{}", answers[0]))
    };
    let live = input("", r#", "set": {"A[1,1]": -3}"#);
    assert_near(live, input("--set A[1,1]=-3", ""), 1e-4);
    assert!((live - input("", "")).abs() > 0.05);
}
