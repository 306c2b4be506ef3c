//! Fits to data, against the formulas of regression and against known truths.

use crate::closed_loop::{converse_with, mpc};
use crate::support::{Run, Scratch, assert_near, file, normals, repository};

pub fn log(header: &str, times: impl Iterator<Item = f64>, mut cells: impl FnMut(f64) -> String) -> String {
    times.fold(format!("{header}\n"), |text, time| text + &format!("{time},{}\n", cells(time)))
}

pub fn every(gap: f64, count: u32) -> impl Iterator<Item = f64> + Clone {
    (0..count).map(move |k| gap * f64::from(k))
}

#[test]
fn a_straight_line_has_the_errors_that_regression_gives_it() {
    for count in [12, 100_000] {
        let (times, mut normal, n) = (every(10.0 / f64::from(count), count), normals(3), f64::from(count));
        let values: Vec<f64> = times.clone().map(|time| 2.0 + 0.7 * time + 0.3 * normal()).collect();
        let (mean, level) = (times.clone().sum::<f64>() / n, values.iter().sum::<f64>() / n);
        let spread: f64 = times.clone().map(|time| (time - mean).powi(2)).sum();
        let slope = times.clone().zip(&values).map(|(time, value)| (time - mean) * value).sum::<f64>() / spread;
        let sum: f64 =
            times.clone().zip(&values).map(|(time, value)| (value - level - slope * (time - mean)).powi(2)).sum();
        for (noise, cost, deviation) in [("", sum, (sum / (n - 2.0)).sqrt()), ("noise = 0.5", 4.0 * sum, 0.5)] {
            let scratch = file(&format!(
                "time.end = 10; variables.b = {{}}; states.x.initial = {{}}; dynamics.x = 'b'; measurements.x = {{ {noise} }}; data.file = 'd.csv'"
            ));
            let mut cells = values.iter();
            scratch.write("d.csv", log("t,x", times.clone(), |_| cells.next().unwrap().to_string()));
            let run = scratch.run("solve p.toml --json -o out").exits(0);
            assert_near(run.number("cost"), cost, 1e-7 * cost);
            assert_near(run.number("variables.b"), slope, 1e-6);
            assert_near(run.number("fit.standard_errors.b") * spread.sqrt(), deviation, 1e-6);
            assert_near(run.number("fit.correlations.b.initial(x)"), -mean / (spread / n + mean * mean).sqrt(), 1e-6);
            assert_near(run.number("fit.residuals.x.rms"), (sum / n).sqrt(), 1e-7);
            assert!(run.number("simulations") < 500.0 && run.number("scenarios.nominal.steps") < 300.0, "{}", run.out);
            assert!(scratch.read("out/report.html").contains("Data and fit"));
        }
    }
}

#[test]
fn experiments_share_their_variables_and_have_their_own_logs() {
    for (input, rate) in [
        ("inputs.u = { kind = 'hold', intervals = 5, previous = 0 }", "u"),
        ("tables.u = { file = { a = 'a.csv', b = 'b.csv' }, x = 't', y = 'u', interpolation = 'previous' }", "u(t)"),
    ] {
        let scratch = file(&format!(
            "constants.start = 0; scenarios = {{ a = {{}}, b.start = 2 }}; time.end = 6; variables = {{ gain = {{}}, tau = {{ min = 0.1, max = 10 }}, dead = {{ min = 0, max = 1 }} }}; states.x = 'start'; {input}; dynamics.x = '(gain * delay({rate}, dead) - x) / tau'; measurements.y.of = '10 * x'; data.file = {{ a = 'a.csv', b = 'b.csv' }}"
        ));
        for (name, start, (at, size), count) in [("a.csv", 0.0, (1.0, 1.0), 25), ("b.csv", 2.0, (2.0, -3.0), 17)] {
            let exact = |time: f64| {
                start * (-time / 1.5).exp() + 0.8 * size * (1.0 - (-(time - at - 0.37f64).max(0.0) / 1.5).exp())
            };
            let cells = |time: f64| {
                format!(
                    "{},{}",
                    if time >= at { size } else { 0.0 },
                    if time == 3.0 { String::new() } else { (10.0 * exact(time)).to_string() }
                )
            };
            scratch.write(name, log(if start == 0.0 { "t,u,y" } else { "T,U,Y" }, every(0.25, count), cells));
        }
        let run = scratch.run("solve p.toml --json").exits(0);
        [("gain", 0.8), ("tau", 1.5), ("dead", 0.37)]
            .iter()
            .for_each(|(name, value)| assert_near(run.number(&format!("variables.{name}")), *value, 1e-5));
        assert!(
            run.number("fit.residuals.y.count") == 40.0 && run.field("warnings") == serde_json::json!([]),
            "{}",
            run.out
        );
    }
}

#[test]
fn every_kind_of_model_can_be_fitted() {
    type Exact = fn(f64) -> f64;
    let models: [(&str, f64, Exact); 6] = [
        (
            "variables.k = { min = 0.5, max = 12 }; states = { x = 1, v = 0 }; dynamics = { x = 'v', v = '-k^2 * x' }",
            9.0,
            |t| (9.0 * t).cos(),
        ),
        (
            "variables.k.guess = 1; states = { x = 1, z = 0 }; dynamics = { x = '-z', z = '1e6 * (k * x - z)' }",
            0.4,
            |t| (-0.4 * t).exp(),
        ),
        (
            "variables.k.min = 0; states.z = 1; algebraic.x = 1; equations = { a = 'x^3 == z', b = 'der(z) == -3 * k * z' }",
            0.4,
            |t| (-0.4 * t).exp(),
        ),
        ("variables.k = {}; states.x = 1; time.step = 0.1; updates.x = 'k * x'", 0.9, |t| {
            0.9f64.powf((10.0 * t).round())
        }),
        (
            "variables.k = { min = 0.1, max = 1 }; states.x = 1; dynamics.x = '-k'; events.fill = { when = 'x < 0', set.x = 1 }",
            0.33,
            |t| 1.0 - (0.33 * t).fract(),
        ),
        (
            "variables.k = { min = 0, max = 5 }; states.x = 1; dynamics.x = '-k * x'; constraints.boundary.left = 'x >= exp(-1.5)'",
            0.3,
            |t| (-0.4 * t).exp(),
        ),
    ];
    for (model, expected, exact) in models {
        let scratch = file(&format!("time.end = 5; measurements.x = {{}}; data.file = 'd.csv'; {model}"));
        scratch.write("d.csv", log("t,x", every(0.1, 51), |time| exact(time).to_string()));
        println!("{model}");
        assert_near(scratch.run("solve p.toml --json").exits(0).number("variables.k"), expected, 1e-5);
    }
}

#[test]
fn faults_in_the_data_are_named() {
    let scratch = file(
        "time.end = 2; variables = { k = {}, idle = {} }; states.T = 1; dynamics.T = '-k * T'; measurements.T = {}; data.file = 'd.csv'",
    );
    for (text, code, said) in [
        ("t,T\n0,1\n1,warm\n", 2, "d.csv:3: column `T` holds `warm`"),
        ("t,U\n0,1\n1,2\n", 2, "no reading of T"),
        ("s,x\n0,1\n", 2, "no column `t`"),
        ("t,T\n1,0.5\n0,1\n2,NaN\n3,0.1\n", 0, "1 row(s) of the data lie outside"),
        ("t,T\n0,1\n1,0.5\n2,0.3\n", 0, "say nothing about `idle`"),
    ] {
        scratch.write("d.csv", text);
        scratch.run("solve p.toml").exits(code).says(said);
    }
    assert!(scratch.run("solve p.toml --json --max-simulations 9").number("simulations") <= 9.0);
}

#[test]
fn one_file_is_fitted_tuned_and_run() {
    let scratch = Scratch::shipped("plant/heater");
    scratch.write("heater.csv", std::fs::read(repository("problems/plant/heater.csv")).unwrap());
    let fit = scratch.run("solve p.toml --json -o fit").exits(0);
    for (name, truth) in [("gain", 0.6), ("cooling", 150.0), ("lag", 20.0)] {
        let error = fit.number(&format!("fit.standard_errors.{name}"));
        assert!(
            error < 0.01 * truth && (fit.number(&format!("variables.{name}")) - truth).abs() < 4.0 * error,
            "{}",
            fit.out
        );
    }
    for flags in ["", "--warm-start fit/solution.json --set mpc.plant.gain=0.5"] {
        assert_near(mpc(&scratch, flags).exits(0).number("final_state.plate"), 45.0, 0.15);
    }
    let answers = converse_with(&scratch, "--state saved", &[r#"{"t": 0, "measured": {"probe": 20}}"#]);
    assert!(answers[0]["inputs"]["power"].as_f64().unwrap() > 50.0 && answers[0].get("variables").is_none());
}

#[track_caller]
fn assert_fits(scratch: &Scratch, expected: &[(&str, f64)]) -> Run {
    let run = scratch.run("solve p.toml --json -o out").exits(0);
    expected
        .iter()
        .for_each(|(name, value)| assert_near(run.number(&format!("variables.{name}")), *value, 1e-5 * value));
    assert_eq!(run.field("warnings"), serde_json::json!([]));
    run
}

#[test]
fn each_experiment_ends_with_its_own_log() {
    // The strong run has no solution beyond t = 1.
    for (input, rate) in [("", "k * x^2"), ("inputs.u = { kind = 'hold', intervals = 2 }", "k * u * x^2")] {
        let scratch = file(&format!(
            "constants.x0 = 0.1; variables.k = {{ min = 0.01, max = 1 }}; time.end = 10; states.x = 'x0'; {input}; \
             dynamics.x = '{rate}'; scenarios = {{ weak = {{}}, strong.x0 = 2 }}; measurements.x.noise = 0.01; \
             data.file = {{ weak = 'a.csv', strong = 'b.csv' }}"
        ));
        for (name, start, gap) in [("a.csv", 0.1, 2.5), ("b.csv", 2.0, 0.2)] {
            scratch
                .write(name, log("t,u,x", every(gap, 5), |time| format!("1,{}", start / (1.0 - 0.5 * start * time))));
        }
        assert_near(assert_fits(&scratch, &[("k", 0.5)]).number("scenarios.strong.final_time"), 0.8, 1e-12);
    }
}

#[test]
fn each_experiment_starts_at_its_first_row_and_keeps_its_own_clock() {
    let scratch = file(
        "variables = { gain = {}, tau = { min = 1, max = 50 } }; time.end = 40; states.x = 0; scenarios = { a = {}, b = {} }; \
         inputs.u = { kind = 'hold', intervals = 20 }; dynamics.x = '(gain * u - x) / tau'; \
         measurements.y = { of = 'x + 0.01 * t', noise = 0.01 }; data.file = { a = 'a.csv', b = 'b.csv' }",
    );
    for (name, first, size) in [("a.csv", 100.0, 2.0), ("b.csv", 3.0, -1.0)] {
        let cells = |time: f64| format!("{size},{}", 1.5 * size * (1.0 - ((first - time) / 8.0).exp()) + 0.01 * time);
        scratch.write(name, log("t,u,y", every(3.0, 11).map(|time| first + time), cells));
    }
    let run = assert_fits(&scratch, &[("gain", 1.5), ("tau", 8.0)]);
    assert_eq!((scratch.column("out/trajectory.csv", "t")[0], run.number("scenarios.a.final_time")), (100.0, 130.0));
    scratch.run("simulate p.toml --set time.start=0").exits(0).says("`u` is first logged after the start");
}

#[test]
fn the_last_reading_sees_the_input_of_its_own_row() {
    let (logged, table) = (
        "inputs.i = { kind = 'hold', intervals = 2 }",
        "tables.logged = { file = 'd.csv', x = 't', y = 'i', interpolation = 'previous' }; definitions.i = 'logged(t)'",
    );
    let (direct, implicit) =
        ("definitions.v = 'q / C + R * i'", "algebraic.v = 0; equations.loop = 'v == q / C + R * i'");
    for (input, output) in [(logged, direct), (table, direct), (logged, implicit)] {
        let scratch = file(&format!(
            "variables = {{ C = {{ min = 0.5, max = 10 }}, R = {{ min = 0, max = 2 }} }}; time.end = 4; states.q = 0; \
             dynamics.q = 'i'; {input}; {output}; measurements.v.noise = 0.01; data.file = 'd.csv'"
        ));
        scratch.write("d.csv", "t,i,v\n0,1,0.3\n1,1,0.8\n2,-1,0.7\n3,2,1.1\n4,0,1.5\n");
        assert_fits(&scratch, &[("C", 2.0), ("R", 0.3)]);
    }
}

#[test]
fn a_frequency_is_found_among_many_periods() {
    for (noise, frequency, damping, rows) in [("noise = 0.01", 7.3, 0.001, 201), ("", 13.7, 0.02, 801)] {
        let scratch = file(&format!(
            "variables = {{ w = {{ min = 1, max = 20 }}, d = {{ min = 0, max = 1 }} }}; time.end = 80; states = {{ x = 1, y = 0 }}; \
             dynamics = {{ x = '-d * x - w * y', y = 'w * x - d * y' }}; measurements.x = {{ {noise} }}; data.file = 'd.csv'"
        ));
        let exact = |time: f64| ((-damping * time).exp() * (frequency * time).cos()).to_string();
        scratch.write("d.csv", log("t,x", every(0.1, rows), exact));
        let run = scratch.run(&format!("solve p.toml --json --set time.end={}", (rows - 1) / 10)).exits(0);
        assert_near(run.number("variables.w"), frequency, 1e-4);
        assert_near(run.number("variables.d"), damping, 1e-4);
    }
}

#[test]
fn a_doubtful_fit_says_why() {
    let scratch = file(
        "variables.k = { min = 0.1, max = 5 }; time.end = 2; states.x = 0; dynamics.x = 'k * u'; cost.running = 'u^2'; \
         inputs.u = { kind = 'hold', intervals = 1, min = 0, max = 3 }; measurements.x.noise = 0.01; data.file = 'd.csv'",
    );
    scratch.write("d.csv", "t,heater,x\n0,1,0\n1,1,1\n2,1,2\n");
    scratch.run("solve p.toml").exits(0).says("the columns are t, heater, x; name one with `column`");
    assert!(!scratch.run("solve p.toml --set inputs.u.column=false").exits(0).err.contains("no column"));
    for (text, code, said) in [
        ("t,x\n0,0\n1,1\n2,2\n", 0, "the input `u`, so it is fitted too, under the file's cost"),
        ("t,u,x\n0,1,0\n1,1,2\n2,1,1.5\n", 0, "the residuals of `x` are 65 times its noise"),
        ("t,u,x\n0,1,0\n1,1,1\n0,1,0\n1,1,1\n", 2, "d.csv:4: the time starts again"),
    ] {
        scratch.write("d.csv", text);
        scratch.run("solve p.toml").exits(code).says(said);
    }
}
