//! `control` against the signals of a real plant: bad readings, forecasts, overrides and restarts.

use crate::closed_loop::{converse, converse_with};
use crate::support::{Scratch, assert_near, file};
use nmpc_mads::{Controller, Measurement, Options, Problem};
use serde_json::{Value, json};

const TANK: &str = "constants = { load = 0, weight = 0.01 }; time.end = 2; states.x = 0.5; inputs.u = { kind = 'hold', intervals = 10, min = -3, max = 3, previous = 0.5 }; tables.goal = { x = [0, 100], y = [0.5, 0.5] }; cost = { running = '(x - goal(t))^2', terminal = 'weight * roughness(u)' }";
const SENSED: &str =
    "measurements.x.noise = 0.01; estimate = { x.spread = 0.1, load = { spread = 0.1, drift = 0.01 } }";

fn talk(scratch: &Scratch, flags: &str, lines: &[String]) -> Vec<Value> {
    converse_with(scratch, flags, &lines.iter().map(String::as_str).collect::<Vec<_>>())
}

fn number(answer: &Value, table: &str, name: &str) -> f64 {
    answer[table][name].as_f64().unwrap_or_else(|| panic!("{answer}"))
}

#[test]
fn a_wild_reading_counts_as_none_and_a_lasting_change_is_believed() {
    for estimator in ["ukf", "mhe"] {
        let scratch = file(&format!("{TANK}; {SENSED}; dynamics.x = 'u - x - load'; mpc.estimator = '{estimator}'"));
        let run = |odd: &str| {
            let line = |k: i32| {
                format!(
                    r#"{{"t": {}, "measured": {{"x": {}}}}}"#,
                    0.2 * f64::from(k),
                    if (3..8).contains(&k) { odd } else { "0.5" }
                )
            };
            talk(&scratch, "", &(0..9).map(line).collect::<Vec<_>>())
        };
        let missing = run("null");
        for odd in ["1e30", "-9999", "NaN", "-Infinity", r#""I/O error""#, "true"] {
            let answers = run(odd);
            assert!(
                answers[3..8].iter().all(|answer| answer["rejected"] == json!(["x"]))
                    && answers[8].get("rejected").is_none(),
                "{odd}"
            );
            assert!(
                answers[3]["warnings"][0].as_str().unwrap().contains("left out")
                    && answers[4].get("warnings").is_none()
            );
            assert!(
                answers[8]["estimate"] == missing[8]["estimate"] && answers[8]["inputs"] == missing[8]["inputs"],
                "{odd}"
            );
        }
        let moved = run("1.5");
        assert!(moved[4].get("rejected").is_some() && number(&moved[7], "estimate", "x") > 0.8, "{}", moved[7]);
    }
}

#[test]
fn a_forecast_on_a_line_does_what_that_table_in_the_file_would() {
    let ramp = |count: u32| {
        (
            json!((0..count).map(|k| 2.0 * f64::from(k) / f64::from(count - 1)).collect::<Vec<_>>()),
            json!((0..count).map(|k| (f64::from(k) / f64::from(count)).sin()).collect::<Vec<_>>()),
        )
    };
    for kind in ["linear", "previous", "cubic"] {
        let scratch = file(&format!("{TANK}; dynamics.x = 'u - x'"));
        let flag = format!("--set tables.goal.interpolation={kind}");
        let lines = [3, 700, 2].map(|count| json!({ "t": 0, "state": { "x": 0.5 }, "applied": { "u": 0.5 }, "tables": { "goal": { "x": ramp(count).0, "y": ramp(count).1 } } }).to_string());
        for (count, answer) in [3, 700, 2].into_iter().zip(talk(&scratch, &flag, &lines)) {
            let solved = scratch.run(&format!(
                "solve p.toml --json {flag} --set tables.goal.x={} --set tables.goal.y={}",
                ramp(count).0,
                ramp(count).1
            ));
            assert_near(answer["cost"].as_f64().unwrap(), solved.number("cost"), 1e-4 * solved.number("cost"));
        }
    }
}

#[test]
fn a_copy_of_a_controller_keeps_its_own_forecasts() {
    let problem = Problem::parse(&format!("{TANK}; dynamics.x = 'u - x'").replace("; ", "\n")).unwrap();
    let step = |own: &mut Controller, time: f64, goal: &[f64]| {
        let tables = [("goal", &[0.0][..goal.len()], goal)];
        own.observe(&Measurement::at(time).state(&[("x", 0.5)]).tables(&tables[..goal.len()])).unwrap().inputs["u"]
    };
    let mut first = Controller::new(&problem, &Options::default()).unwrap();
    assert!(step(&mut first, 0.0, &[2.0]) > 2.0);
    let mut second = first.clone();
    assert!(step(&mut second, 0.2, &[-2.0]) < -1.0 && step(&mut first, 0.2, &[]) > 2.0);
    assert_near(problem.solve(&Options::default()).unwrap().cost, 0.0, 1e-8);
}

#[test]
fn a_line_that_is_refused_changes_nothing() {
    let scratch = file(&format!("{TANK}; {SENSED}; dynamics.x = 'u - x - load'"));
    let (first, last) = (r#"{"t": 0, "measured": {"x": 0.4}}"#, r#"{"t": 0.2, "measured": {"x": 0.45}}"#);
    let expected = converse(&scratch, &[first, last]).remove(1);
    for (line, said) in [
        (r#""measured": {"y": 1}"#, "`y` is not a sensor"),
        (r#""measured": {}, "state": {"x": 1}"#, "either"),
        (r#""applied": {"w": 1}, "set": {"weight": 5}"#, "`w` is not an input"),
        (r#""applied": {"u": 1}, "tables": {"gaol": {"x": [0], "y": [1]}}"#, "did you mean `goal`"),
        (r#""tables": {"goal": {"x": [0, 1], "y": [1]}}"#, "as many"),
        (r#""tables": {"goal": {"x": [0, 2, 1], "y": [1, 2, 3]}}"#, "in order"),
    ] {
        let answers = converse(&scratch, &[first, &format!(r#"{{"t": 0.1, {line}}}"#), last]);
        assert!(answers[1]["error"].as_str().unwrap().contains(said), "{}", answers[1]);
        assert!(answers[2]["estimate"] == expected["estimate"] && answers[2]["inputs"] == expected["inputs"], "{line}");
    }
}

#[test]
fn a_controller_that_is_restarted_gives_the_same_inputs() {
    for model in [
        format!("{SENSED}; dynamics.x = 'delay(u, 0.5) - x - load'"),
        format!("{SENSED}; dynamics.x = 'u - delay(x, 0.3) - load'; mpc = {{ estimator = 'mhe', window = 3 }}"),
        format!("{SENSED}; time.step = 0.2; updates.x = '0.8 * x + 0.2 * (u - load)'; mpc.iterations = 1"),
        "dynamics.x = 'u - x^3'; mpc.horizon = 'shrinking'; constraints.boundary.top = 'peak(x) <= 2'".into(),
    ] {
        let scratch = file(&format!("{TANK}; {model}"));
        let line = |k: i32| {
            let mut line = json!({ "t": 0.2 * f64::from(k) });
            line[if model.contains("measurements") { "measured" } else { "state" }] =
                json!({ "x": 0.5 + 0.01 * f64::from(k) });
            line["tables"] = if k == 1 { json!({ "goal": { "x": [0, 9], "y": [0.7, 1] } }) } else { json!({}) };
            line["set"] = if k == 2 { json!({ "weight": 0.05 }) } else { json!({}) };
            line.to_string()
        };
        let lines: Vec<String> = (0..8).map(line).collect();
        let (plain, whole) = (talk(&scratch, "", &lines), talk(&scratch, "--state whole", &lines));
        for (k, expected) in whole.iter().enumerate() {
            // Each process is sent the last line again, as by a caller that never had its answer.
            let answers = talk(&scratch, "--state parts", &lines[k.saturating_sub(1)..=k]);
            assert_eq!(answers[0]["inputs"], whole[k.saturating_sub(1)]["inputs"]);
            let last = answers.last().unwrap();
            assert!(
                last["inputs"] == expected["inputs"] && last.get("estimate") == expected.get("estimate"),
                "{model}: {last} {expected}"
            );
            // A single iteration ends wherever its warm start leads, and the two have different ones.
            if !model.contains("iterations") {
                assert_near(number(last, "inputs", "u"), number(&plain[k], "inputs", "u"), 2e-3);
            }
        }
        scratch.run("control p.toml --state parts --set inputs.u.intervals=7").exits(2).says("another problem");
        scratch.write("torn", &std::fs::read(scratch.path("parts")).unwrap()[..100]);
        scratch.run("control p.toml --state torn").exits(2).says("damaged");
        scratch.run("control p.toml --state p.toml").exits(2).says("not the state of a controller");
    }
}
