//! What a user is told when a problem is infeasible, or a file is not what it seems.

use crate::support::{Scratch, assert_near};

const HEATER: &str = "time.end = 2\nconstants.k = 1\nstates.Ti = 10\ndynamics.Ti = 'k * u'\ncost.running = 'u^2'\n\
                      inputs.u = { kind = 'hold', intervals = 2, min = 0, max = 1 }\n";

#[test]
fn an_infeasible_result_gives_the_text_both_sides_the_time_and_advice() {
    let scratch = Scratch::with(&format!("{HEATER}constraints.boundary.warm = 'Ti >= 20 * k'"));
    let run = scratch.run("solve p.toml --json").exits(3);
    assert_near(run.number("constraints.warm.left"), 12.0, 1e-6);
    run.says("needs `Ti >= 20 * k`, but at t = 2, the left side is 12 and the right side 20").says("Try wider bounds");
    scratch
        .run("solve p.toml --set constraints.path.cool='Ti<=9'")
        .exits(3)
        .says("the initial state already breaks it");
    let late = scratch.run("solve p.toml --set constraints.path.late='t<1~or~Ti>=15'").exits(3).says("Ti is 1");
    assert!(!late.out.contains("initial state"));
}

#[test]
fn a_limit_that_is_missed_by_much_of_its_range_is_not_called_feasible() {
    let tiny = "time.end = 1\nstates.c = 0\ndynamics.c = 'u'\nconstraints.path.cap = 'c <= 5e-9'\ncost.running = 'u'\n\
                inputs.u = { kind = 'hold', intervals = 2, min = 1e-7, max = 2e-7 }";
    Scratch::with(tiny).run("solve p.toml").exits(3).says("the left side is 1e-7 and the right side 5e-9");
}

#[test]
fn a_baseline_that_spent_such_a_tolerance_still_passes() {
    let scratch = Scratch::with(include_str!("../cases/trust/tiny_tolerance.toml"));
    std::fs::create_dir(scratch.path("b")).unwrap();
    // The input at its upper bound throughout gives 1e-7 (1 - e^-10).
    let inputs =
        serde_json::json!({ "u": { "kind": "hold", "times": (0..10).collect::<Vec<_>>(), "values": vec![1e-7; 10] } });
    let baseline =
        serde_json::json!({ "format": 1, "problem": "p", "feasible": true, "cost": 9.999546e-8, "inputs": inputs });
    scratch.write("b/p.json", baseline.to_string());
    scratch.run("check p.toml --baseline b").exits(0);
}

#[test]
fn mistakes_of_a_new_user_get_the_right_hint() {
    let scratch = Scratch::with(HEATER);
    scratch.write("data.xlsx", b"PK\x03\x04\x14\0\0\0");
    let mistakes = [
        ("dynamics.Ti=u~%~kg", "a comment goes after the closing quote"),
        ("dynamics.Ti=u~%~heat~in~kW", "a comment goes after the closing quote"),
        ("dynamics.Ti=if(true,u,0)", "write 1"),
        ("k=true", "write 1 or 0"),
        ("cost.terminal=Ti-Ti(0)", "initial(Ti)"),
        ("cost.terminal=Ti(1.5)", "at(1.5, Ti)"),
        ("k=2020-01-01", "is a date"),
        ("tables.a={file='data.xlsx',x='a',y='b'}", "export the sheet as CSV"),
    ];
    for (change, hint) in mistakes {
        scratch.run(&format!("solve p.toml --set {change}")).exits(2).says(hint);
    }
    scratch.run("solve p").exits(2).says("did you mean p.toml");
    for (text, hint) in [
        ("time = [0, 1]", "time = { start = 0, end = 1 }"),
        ("time.end = 1\ncost = ['1', '2']", "not an array"),
        ("time.end = 1\nconstants.a = 2020-01-01", "is a date"),
        ("time.end = 1\n[states]\nTi(0) = 3", "Ti = 3"),
        ("time.end = 1 % hours", "comments start with #"),
    ] {
        Scratch::with(text).run("validate p.toml").exits(2).says(hint);
    }
}

#[test]
fn a_quoted_key_keeps_its_dots() {
    let scratch = Scratch::with(&format!("{HEATER}[scenarios]\n'k=0.5' = {{ k = 0.5 }}"));
    let run = scratch.run("simulate p.toml --json --set scenarios.\"k=0.5\".k=3").exits(0);
    assert_near(run.json()["scenarios"]["k=0.5"]["final_state"]["Ti"].as_f64().unwrap(), 13.0, 1e-9);
}

#[test]
fn no_name_repeats_a_heading() {
    let scratch = Scratch::with(
        "time.end = 1\nstates = { scenario = 1, running_cost = 2 }\ndynamics = { scenario = 'step', running_cost = 0 }\n\
         inputs.step = { kind = 'hold', intervals = 2, min = 0, max = 1 }\nconstraints.path.t = 'scenario >= 0'",
    );
    scratch.run("simulate p.toml --out o").exits(0);
    scratch.run("mpc p.toml --out o").exits(0);
    for file in ["trajectory", "violations", "closed_loop", "steps"] {
        let text = scratch.read(&format!("o/{file}.csv"));
        let header: Vec<&str> = text.lines().next().unwrap().split(',').collect();
        assert_eq!(header.iter().collect::<std::collections::HashSet<_>>().len(), header.len(), "{header:?}");
    }
    assert_eq!(scratch.column("o/trajectory.csv", "states.running_cost")[0], 2.0);
}
