//! `mpc` and `control`.

use crate::support::{Run, Scratch, assert_near};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

/// An integrator that tracks a reference. `extra` is further TOML, with `;` for line ends.
pub fn tracker(input: &str, extra: &str) -> Scratch {
    Scratch::with(&format!(
        "time.end = 2\nconstants.reference = 1\nstates.x = 0\ninputs.u = {{ min = -2, max = 2, {input} }}\n\
         dynamics.x = 'u'\ncost.running = '(x - reference)^2 + 0.01 * u^2'\n{}",
        extra.replace(';', "\n")
    ))
}

pub const HOLD: &str = "kind = 'hold', intervals = 10";

pub fn converse(scratch: &Scratch, lines: &[&str]) -> Vec<Value> {
    converse_with(scratch, "", lines)
}

pub fn converse_with(scratch: &Scratch, flags: &str, lines: &[&str]) -> Vec<Value> {
    let mut child = scratch
        .command(&format!("control p.toml {flags}"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, mut output) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    // Each answer is awaited before the next line is sent, so this hangs unless every line is flushed.
    let answers = lines
        .iter()
        .map(|line| {
            writeln!(input, "{line}").map(|()| serde_json::from_str(&output.next().unwrap().unwrap()).unwrap()).unwrap()
        })
        .collect();
    drop(input);
    assert!(child.wait().unwrap().success());
    answers
}

pub fn mpc(scratch: &Scratch, flags: &str) -> Run {
    scratch.run(&format!("mpc p.toml --json -o out {flags}"))
}

#[test]
fn every_input_kind_closes_the_loop() {
    let inputs = [
        HOLD,
        "kind = 'hold', intervals = 4, switching = 'free'",
        "kind = 'linear', intervals = 8",
        "kind = 'polynomial', degree = 4",
        "kind = 'feedback', law = 'k * (1 - x)'",
    ];
    for (input, horizon) in inputs.iter().flat_map(|input| [(input, "receding"), (input, "shrinking")]) {
        let scratch = tracker(
            input,
            &format!("variables.k = {{ min = 0, max = 20 }}; mpc = {{ period = 0.1, horizon = '{horizon}' }}"),
        );
        let run = mpc(&scratch, "").exits(0);
        assert_near(run.number("final_state.x"), 1.0, 5e-3);
        // At full rate until the error is 0.2, then the Riccati cost 0.1 x^2, gives 0.18533.
        assert!(
            run.number("steps") == 20.0 && (0.1853..0.192).contains(&run.number("cost")),
            "{input} {horizon}: {}",
            run.number("cost")
        );
        assert_eq!(scratch.column("out/closed_loop.csv", "running_cost").last(), Some(&run.number("cost")));
    }
}

#[test]
fn a_shrinking_horizon_without_surprises_repeats_the_open_loop_optimum() {
    let scratch = Scratch::shipped("bryson_denham");
    let run = mpc(&scratch, "--set mpc.horizon=shrinking").exits(0);
    assert_near(run.number("cost"), 4.0, 1e-3);
    assert!(run.field("constraints.position.satisfied") == true && run.number("final_time") == 1.0);
}

#[test]
fn time_is_absolute_and_moves_count_from_the_input_last_applied() {
    let scratch = tracker(
        &format!("{HOLD}, previous = 0, max_change = 0.3"),
        "tables.r = { x = [0, 4, 20], y = [0, 3, 3], interpolation = 'previous' }; mpc.steps = 50",
    );
    assert_near(mpc(&scratch, "--set cost.running=(x-r(t))^2").exits(0).number("final_state.x"), 3.0, 1e-2);
    let inputs = [vec![0.0], scratch.column("out/steps.csv", "u")].concat();
    assert!(inputs.windows(2).all(|pair| (pair[1] - pair[0]).abs() <= 0.3 + 1e-6));
    assert!(
        inputs[1..8].iter().all(|u| u.abs() < 1e-3) && inputs[19] > 0.5,
        "it must wait for the step, and then anticipate it"
    );
}

#[test]
fn noise_is_seeded_and_a_budget_of_simulations_is_kept_and_repeatable() {
    let scratch = tracker(HOLD, "mpc = { steps = 30, max_simulations = 25, noise.x = 0.05 }");
    let trajectory = |flags: &str| (mpc(&scratch, flags).exits(0).code, scratch.read("out/closed_loop.csv"));
    assert!(trajectory("--threads 1") == trajectory("--threads 2") && trajectory("") != trajectory("--seed 1"));
    assert!(scratch.column("out/steps.csv", "simulations").iter().all(|&count| count <= 25.0));
    assert_near(mpc(&scratch, "--max-time 1e-9").exits(0).number("simulations"), 30.0, 0.0);
}

#[test]
fn an_infeasible_step_says_so_the_next_recovers_and_the_plants_violation_is_reported() {
    let scratch = tracker(
        HOLD,
        "constraints.path.cap = 'x <= 1.1'; mpc = { steps = 25, disturbance.x = 'if(t > 2 and t < 2.1, 10, 0)' }",
    );
    let run = mpc(&scratch, "").exits(3).says("least-violating");
    assert!(
        run.field("constraints.cap.satisfied") == false && (2.09..2.21).contains(&run.number("constraints.cap.time"))
    );
    let steps = scratch.table("out/steps.csv");
    assert!(steps[11]["feasible"] == "false" && steps[11]["u"] == "-2" && steps[24]["feasible"] == "true");
    assert_near(run.number("final_state.x"), 1.0, 1e-3);
}

#[test]
fn a_warm_step_needs_a_fraction_of_a_cold_one_for_the_same_cost() {
    let scratch = Scratch::shipped("mpc/cart_pole");
    let of = |flags: &str| {
        let cost =
            mpc(&scratch, &format!("--set states.q.initial=2.9 --set mpc.steps=40 {flags}")).exits(0).number("cost");
        (cost, scratch.column("out/steps.csv", "simulations")[1..].iter().sum::<f64>())
    };
    let (warm, cold) = (of(""), of("--cold"));
    assert!(warm.1 < cold.1 / 5.0 && (warm.0 / cold.0 - 1.0).abs() < 1e-3, "{warm:?} {cold:?}");
}

#[test]
fn the_worked_loops_do_their_jobs() {
    assert_near(mpc(&Scratch::shipped("mpc/cart_pole"), "").exits(0).number("final_state.q").cos(), -1.0, 1e-5);
    let converter = Scratch::shipped("mpc/converter");
    assert_near(mpc(&converter, "").exits(0).number("final_state.voltage"), 12.0, 0.5);
    assert!(converter.column("out/steps.csv", "closed").iter().all(|&closed| closed == 0.0 || closed == 1.0));
    assert_eq!(mpc(&Scratch::shipped("mpc/reactor"), "").exits(0).number("infeasible_steps"), 0.0);
    for (cd, isp) in [(0.45, 1450), (0.55, 1550)] {
        let flight =
            mpc(&Scratch::shipped("mpc/rocket"), &format!("--set mpc.plant.cd={cd} --set mpc.plant.isp={isp}"))
                .exits(0);
        assert!((flight.number("final_state.h") - 3048.0).abs() < 102.9 && flight.number("final_state.v").abs() < 1e-6);
    }
}

#[test]
fn control_answers_every_line_and_survives_bad_ones() {
    let scratch = tracker(HOLD, "constraints.path.defined = 'sqrt(x + 5) >= 0'");
    let bad = [
        "not json",
        r#"{"t": 0.3, "state": {"y": 1}}"#,
        r#"{"t": 0.3, "state": {}, "set": {"reference": 9}}"#,
        r#"{"t": 0.3, "state": {"x": null}}"#,
        r#"{"t": 0.3, "state": {"x": NaN}}"#,
        r#"{"t": -1, "state": {"x": 1}}"#,
        r#"{"t": 0.3, "state": {"x": 1}, "set": {"referense": 2}}"#,
        &"x".repeat(2 << 20),
    ];
    let good = [
        r#"{"t": 0.37, "state": {"x": 1}}"#,
        r#"{"t": 0.5, "state": {"x": -9}}"#,
        r#"{"t": 0.51, "state": {"x": 1}, "set": {"reference": -3}}"#,
        r#"{"t": 1e6, "state": {"x": -3}}"#,
    ];
    let answers = converse(&scratch, &[&[r#"{"t": 0, "state": {"x": 0}}"#], &bad[..], &good].concat());
    assert!(answers[1..9].iter().all(|answer| answer["error"].is_string()));
    assert!(answers[7]["error"].as_str().unwrap().contains("did you mean `reference`"));
    for (index, input, feasible) in
        [(0, 2.0, true), (9, 0.0, true), (10, 0.0, false), (11, -2.0, true), (12, 0.0, true)]
    {
        assert_near(answers[index]["inputs"]["u"].as_f64().unwrap(), input, 5e-3);
        assert_eq!(answers[index]["feasible"], feasible);
    }
    assert!(answers[10]["message"].as_str().unwrap().contains("shifted previous plan"));
}

#[test]
fn a_loop_fires_each_event_once_wherever_the_periods_end() {
    for (when, count) in [
        ("t >= 0.3", 1.0),
        ("t > 0.7", 1.0),
        ("t % 0.2 == 0", 10.0),
        ("t % 0.5 < 0.1", 4.0),
        ("a > 0.6", 1.0),
        ("a % 0.3 == 0", 6.0),
    ] {
        let scratch = Scratch::with(&format!(
            "time.end = 1\nstates = {{ a = 0, n = 0 }}\ndynamics = {{ a = 1, n = 0 }}\ncost.running = 'u^2'\nmpc.steps = 20\n\
             inputs.u = {{ kind = 'hold', intervals = 10, min = -1, max = 1 }}\nevents.e = {{ when = '{when}', set = {{ n = 'n + 1' }} }}"
        ));
        assert_eq!(scratch.run("mpc p.toml --json").exits(0).number("final_state.n"), count, "{when}");
    }
}

#[test]
fn a_controller_counts_the_cost_of_an_event_that_its_first_input_fires() {
    // Running for one period gains 1, and each start costs 3, so it never pays.
    let scratch = Scratch::with(
        "time.end = 4\nstates.n = 0\ndynamics.n = 0\ninputs.u = { kind = 'hold', intervals = 4, values = [0, 1] }\n\
         events.start = { when = 'u > 0.5', set = { n = 'n + 1' } }\nmpc.steps = 4\n\
         cost = { running = 'u * if(2 < t < 3, -1, 5)', terminal = '3 * n' }",
    );
    assert_eq!(scratch.run("mpc p.toml --json").exits(0).number("final_state.n"), 0.0);
}

#[test]
fn a_shrinking_horizon_remembers_its_peak_and_keeps_a_rate_limit_between_nodes() {
    // A peak of 2 is paid for in the first interval, so staying at it is free.
    let scratch = Scratch::with(
        "time.end = 3\nstates.x = 0\ndynamics.x = 'u'\nmpc.horizon = 'shrinking'\ncost.terminal = '3 * peak(u) - x'\n\
         inputs.u = { kind = 'hold', intervals = 3, min = [2, 0, 0], max = 5 }\ncost.running = '0.01 * u'",
    );
    assert!((scratch.run("mpc p.toml --json").exits(0).number("final_state.x") - 6.0).abs() < 1e-4);
    // The nodes are 1, 2 and 3, however often the plan is renewed.
    let scratch = Scratch::with(
        "time.end = 2\nstates.x = 0\ndynamics.x = 'u'\nmpc = { horizon = 'shrinking', period = 0.25 }\ncost.terminal = '-x'\n\
         inputs.u = { kind = 'linear', intervals = 2, min = 0, max = 9, max_change = 1, previous = 0 }",
    );
    assert!((scratch.run("mpc p.toml --json").exits(0).number("final_state.x") - 4.0).abs() < 1e-4);
}
