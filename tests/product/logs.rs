//! Fits to logs as plants and laboratories write them: several experiments, odd columns, unknown noise, and doubts.

use crate::fitting::{every, log};
use crate::support::{Run, Scratch, assert_near, file, normals};

const DECAY: &str = "time.end = 10; states.x = 2; dynamics.x = '-k * x'; data.file = 'd.csv'";

fn decay(more: &str, mut reading: impl FnMut(f64, f64) -> f64) -> Scratch {
    let scratch = file(&format!("{DECAY}; {more}"));
    scratch.write("d.csv", log("t,x", every(0.05, 200), |time| reading(time, 2.0 * (-0.3 * time).exp()).to_string()));
    scratch
}

#[track_caller]
fn fit(scratch: &Scratch, flags: &str) -> Run {
    scratch.run(&format!("fit p.toml --json {flags}")).exits(0)
}

#[test]
fn the_controllers_scenarios_do_not_count_a_log_again() {
    let errors = ["", "scenarios = { a.load = 1, b.load = 2, c.load = 3, d.load = 4 }"].map(|scenarios| {
        let (mut normal, more) = (normals(1), "constants.load = 1; variables.k.guess = 1; measurements.x.noise = 0.01");
        let run = fit(&decay(&format!("{more}; {scenarios}"), |_, x| x + 0.01 * normal()), "");
        assert_eq!(run.number("fit.residuals.x.count"), 200.0);
        run.number("fit.standard_errors.k")
    });
    let information: f64 = every(0.05, 200).map(|t| (2.0 * t * (-0.3 * t).exp() / 0.01).powi(2)).sum();
    errors.into_iter().for_each(|error| assert_near(error * information.sqrt(), 1.0, 0.01));
}

#[test]
fn a_logarithmic_variable_is_reported_in_the_users_units() {
    let [plain, logarithmic] = ["", ", scale = 'log'"].map(|scale| {
        let (mut normal, more) = (normals(2), format!("variables.k = {{ min = 1e-6, max = 1e3{scale} }}"));
        fit(&decay(&format!("{more}; measurements.x.noise = 0.01"), |_, x| x + 0.01 * normal()), "")
    });
    for field in ["variables.k", "fit.standard_errors.k"] {
        assert_near(logarithmic.number(field) / plain.number(field), 1.0, 1e-4);
    }
    let scratch = decay("variables.k = { min = -1, max = 1, scale = 'log' }; measurements.x = {}", |_, x| x);
    scratch.run("fit p.toml").exits(2).says("variables.k");
}

#[test]
fn an_unknown_noise_is_that_of_the_greatest_likelihood() {
    // For a constant level, the estimates are the mean and the root mean square about it.
    for (sensor, is_logarithmic) in [("noise = 'sd'", false), ("noise = 'sd', residual = 'log'", true)] {
        let scratch = file(&format!(
            "time.end = 10; variables = {{ level = {{ min = 0.1, max = 50 }}, sd = {{ min = 1e-3, max = 10, scale = 'log' }} }}; \
             states.x = 'level'; dynamics.x = 0; measurements.x = {{ {sensor} }}; data.file = 'd.csv'"
        ));
        let mut normal = normals(3);
        let values: Vec<f64> = (0..100).map(|_| 2.0 + 0.2 * normal()).collect();
        let (undo, mut cells) = (|own: f64| if is_logarithmic { own.exp() } else { own }, values.iter());
        scratch.write("d.csv", log("t,x", every(0.1, 100), |_| undo(*cells.next().unwrap()).to_string()));
        let mean = values.iter().sum::<f64>() / 100.0;
        let deviation = (values.iter().map(|own| (own - mean).powi(2)).sum::<f64>() / 100.0).sqrt();
        let run = fit(&scratch, "");
        assert_near(run.number("variables.level"), undo(mean), 1e-5);
        assert_near(run.number("variables.sd"), deviation, 1e-5);
        assert_near(run.number("cost"), 100.0 + 200.0 * deviation.ln(), 1e-6);
        assert_near(run.number("fit.standard_errors.sd"), deviation / 200f64.sqrt(), 1e-5);
    }
}

#[test]
fn a_noise_may_follow_the_signal() {
    let mut normal = normals(4);
    let more = "variables = { k.guess = 1, share = { min = 0.001, max = 1 } }; measurements.x.noise = 'share * x'";
    let run = fit(&decay(more, |_, x| x * (1.0 + 0.05 * normal())), "");
    assert_near(run.number("variables.k"), 0.3, 3.0 * 0.05 / every(0.05, 200).map(|t| t * t).sum::<f64>().sqrt());
    assert_near(run.number("variables.share"), 0.05, 3.0 * 0.05 / 20.0);
    assert_eq!(run.field("warnings"), serde_json::json!([]));
}

#[test]
fn subjects_in_one_file_are_experiments_with_their_own_constants_and_variables() {
    let model = "constants.dose = 1; variables = { k.guess = 1, base = { min = -5, max = 5, each = true } }; time.end = 5; \
                 states.x = 'dose'; dynamics.x = '-k * x'; measurements.y.of = 'x + base'; data.file = 'd.csv'";
    let subjects = [("ann", 2.0, 0.5), ("7", 5.0, -1.0)];
    let row = |time: f64, (name, dose, base): (&str, f64, f64)| {
        format!("{name},{time},{dose},{}\n", base + dose * (-0.4 * time).exp())
    };
    let interleaved: String = every(0.5, 11).flat_map(|time| subjects.map(|own| row(time, own))).collect();
    let in_turn: String = subjects.iter().flat_map(|&own| every(0.5, 11).map(move |time| row(time, own))).collect();
    let scratch = file(model);
    for rows in [interleaved, in_turn] {
        scratch.write("d.csv", format!("Subject,t,dose,y\n{rows}"));
        let run = fit(&scratch, "--set data.by=Subject -o out");
        [("k", 0.4), ("base[ann]", 0.5), ("base[7]", -1.0)]
            .iter()
            .for_each(|(name, value)| assert_near(run.number(&format!("variables.{name}")), *value, 1e-5));
        assert_near(run.number("scenarios.7.final_state.x"), 5.0 * (-2f64).exp(), 1e-5);
        let replayed = scratch.run("simulate p.toml --json --set data.by=Subject --plan out/solution.json").exits(0);
        assert!(replayed.number("cost") < 1e-9);
    }
    scratch.run("fit p.toml").exits(2).says("the time starts again").says("data.by = \"Subject\"");
}

#[test]
fn columns_are_found_by_heading_by_number_and_behind_units() {
    let model = "variables = { gain = {}, tau = { min = 1, max = 50 } }; time.end = 40; states.x = 0; data.file = 'd.csv'; \
                 inputs.u = { kind = 'hold', intervals = 2 }; dynamics.x = '(gain * u - x) / tau'; measurements.x.noise = 0.01";
    let cells = |time: f64| format!("2,{}", 3.0 * (1.0 - (-time / 8.0).exp()));
    let bare: String = every(4.0, 11).map(|time| cells(time) + "\n").collect();
    for (text, flags) in [
        (log("t [s],u (V),x [K]", every(4.0, 11), cells), ""),
        (log("t,Valve~A,TT 101", every(4.0, 11), cells), "--set inputs.u.column=2 --set measurements.x.column=TT~101"),
        (format!("u,x\n{bare}"), "--set data.step=4"),
        (bare, "--set data.step=4 --set inputs.u.column=1 --set measurements.x.column=2"),
    ] {
        let scratch = file(model);
        scratch.write("d.csv", text);
        let run = fit(&scratch, flags);
        assert_near(run.number("variables.gain"), 1.5, 1e-5);
        assert_near(run.number("variables.tau"), 8.0, 1e-4);
        assert_eq!(run.number("fit.residuals.x.count"), 11.0);
        scratch
            .run(&format!("fit p.toml {flags} --set measurements.x.column=9"))
            .exits(2)
            .says("measurements.x.column");
    }
}

#[test]
fn each_doubt_is_raised_where_it_applies_and_only_there() {
    type Reading = fn(f64, f64) -> f64;
    let doubts: [(&str, Reading, &str); 4] = [
        ("max = 0.29", |_, x| x, "on a bound of `k`"),
        ("max = 5", |time, x| x + 0.02 * (2.0 * time).sin(), "correlated from one reading to the next"),
        ("max = 5", |time, x| if time == 1.0 { -9999.0 } else { x }, "d.csv:22: column `x` holds -9999"),
        ("max = 5", |time, x| x + 0.2 * (1e4 * time * time).sin(), "times its noise"),
    ];
    let warnings = |bound: &str, reading: Reading| {
        let (mut normal, more) =
            (normals(5), format!("variables.k = {{ min = 0, {bound} }}; measurements.x.noise = 0.01"));
        let noisy = |time, x: f64| reading(time, x + 0.01 * normal());
        fit(&decay(&more, noisy), "").field("warnings").to_string()
    };
    doubts.into_iter().for_each(|(bound, reading, said)| assert!(warnings(bound, reading).contains(said), "{said}"));
    assert_eq!(warnings("max = 5", |_, x| x), "[]");
}

#[test]
fn a_fit_that_is_cut_short_keeps_its_gains_and_says_so() {
    let scratch = decay("variables.k.guess = 3; measurements.x = {}", |_, x| x);
    let (first, run) = (scratch.run("simulate p.toml --json").number("cost"), fit(&scratch, "--max-simulations 25"));
    assert!(run.field("stop") == "max_simulations" && run.number("cost") < 0.9 * first, "{}", run.out);
    let run = fit(&scratch, "--set solver.restarts=1000000000 --max-time 0.5");
    assert_eq!(run.field("stop"), "max_time");
    assert_near(run.number("variables.k"), 0.3, 1e-5);
}

#[test]
fn weights_that_start_at_zero_leave_it() {
    let scratch = file(
        "variables = { a.guess = 0, b.guess = 0 }; time.end = 4; states.x = 0; dynamics.x = 1; \
         measurements.y.of = 'a * tanh(b * x)'; data.file = 'd.csv'; solver.restarts = 0",
    );
    scratch.write("d.csv", log("t,y", every(0.1, 41), |time| (1.5 * (0.7 * time).tanh()).to_string()));
    assert_near(fit(&scratch, "").number("variables.b").abs(), 0.7, 1e-5);
}

#[test]
fn a_first_step_does_not_switch_the_model_off() {
    // From here, a step that follows the Jacobian's scaling takes `rate` to where the exponential has no effect.
    let scratch = file(
        "variables = { top.guess = 1, rate.guess = 1 }; time.end = 10; states.x = 0; dynamics.x = 1; \
         measurements.y.of = 'top * (1 - exp(-rate * x))'; data.file = 'd.csv'; solver.restarts = 0",
    );
    let exact = |time: f64| (200.0 * (1.0 - (-0.5 * time).exp())).to_string();
    scratch.write("d.csv", log("t,y", [1.0, 2.0, 3.0, 5.0, 7.0, 10.0].into_iter(), exact));
    assert_near(fit(&scratch, "").number("variables.rate"), 0.5, 1e-6);
}

#[test]
fn a_logged_table_takes_no_more_steps_than_a_logged_input() {
    let table =
        "tables.logged = { file = 'd.csv', x = 't', y = 'u', interpolation = 'previous' }; definitions.u = 'logged(t)'";
    let steps = ["inputs.u = { kind = 'hold', intervals = 2 }", table].map(|input| {
        let scratch = file(&format!(
            "variables.tau.guess = 5; time.end = 999; states.x = 0; dynamics.x = '(u - x) / tau'; {input}; \
             measurements.x.noise = 0.01; data.file = 'd.csv'"
        ));
        let (mut normal, mut x) = (normals(6), 0.0);
        let cells = |_| {
            let (u, before) = (normal(), x);
            x = u + (x - u) * (-1.0f64 / 40.0).exp();
            format!("{u},{before}")
        };
        scratch.write("d.csv", log("t,u,x", every(1.0, 1000), cells));
        let run = fit(&scratch, "");
        assert_near(run.number("variables.tau"), 40.0, 1e-4);
        run.number("scenarios.nominal.steps")
    });
    assert!(steps.iter().all(|&own| own < 2000.0), "{steps:?}");
}

#[test]
fn a_variable_that_starts_next_to_zero_is_not_called_stationary() {
    let scratch =
        decay("constants.k = 0.3; variables.b.min = 1e-12; measurements.x = { of = 'x + b' }", |_, x| x + 5.0);
    assert_near(fit(&scratch, "").number("variables.b"), 5.0, 1e-5);
}

#[test]
fn a_missing_first_reading_takes_its_step() {
    let scratch = file(&format!("{DECAY}; data.step = 1; variables.k.guess = 1; measurements.x.column = 1"));
    let rows: String = (1..6).map(|row| format!("{}\n", 2.0 * (-0.3 * f64::from(row)).exp())).collect();
    for top in ["x\nNaN\n", "NaN\n"] {
        scratch.write("d.csv", format!("{top}{rows}"));
        assert_near(fit(&scratch, "").number("variables.k"), 0.3, 1e-6);
    }
    scratch.write("d.csv", format!("x\n\n{rows}"));
    fit(&scratch, "").says("d.csv:3: this is taken as the first row");
}

#[test]
fn a_constant_in_a_log_is_never_silently_wrong() {
    let scratch = file(
        "constants = { dose = 1, g = 1 }; variables.k = {}; time.end = 1; states.x = 'dose'; dynamics.x = 'k * g'; \
         measurements.x = {}; data.file = 'd.csv'",
    );
    scratch.write("d.csv", "id,t,Dose [mg],G,x\na,0,5,7,5\na,1,5,7,7\n");
    fit(&scratch, "").says("column `Dose [mg]` is not used");
    assert_near(fit(&scratch, "--set data.by=id").number("variables.k"), 2.0, 1e-6);
    scratch.write("d.csv", "id,t,dose,x\na,0,5,5\na,1,5,7\nb,1,,4\n");
    scratch.run("fit p.toml --set data.by=id").exits(2).says("d.csv:4: the constant `dose` has no value");
    scratch.write("d.csv", "id,t,dose,x\nann,0,5,5\nAnn,1,5,7\n");
    fit(&scratch, "--set data.by=id").says("`ann` and `Ann` in `data.by` are taken as two experiments");
}

#[test]
fn the_readings_may_follow_the_inputs_in_a_block_of_their_own() {
    let scratch = file(
        "variables.k = {}; time.end = 3; states.x = 0; inputs.u = { kind = 'hold', intervals = 1 }; dynamics.x = 'k * u'; \
         measurements.x = {}; data.file = 'd.csv'",
    );
    scratch.write("d.csv", "t,u,x\n0,1,\n1,2,\n2,0,\n3,0,\n0.5,,0.25\n1.5,,1\n2.5,,1.5\n");
    assert_near(fit(&scratch, "").number("variables.k"), 0.5, 1e-6);
}

#[test]
fn a_long_log_is_fitted_whole_although_its_first_part_says_too_little() {
    let scratch = file(
        "variables = { a = {}, b = {} }; time.end = 60; states.x = 0; dynamics.x = 1; \
         measurements.y = { of = 'a + b * max(0, x - 30)', noise = 0.1 }; data.file = 'd.csv'",
    );
    let mut normal = normals(7);
    let cells = |time: f64| (2.0 + 0.5 * (time - 30.0).max(0.0) + 0.1 * normal()).to_string();
    scratch.write("d.csv", log("t,y", every(1e-3, 60_000), cells));
    let run = fit(&scratch, "");
    assert_near(run.number("variables.a"), 2.0, 2e-3);
    assert_near(run.number("variables.b"), 0.5, 2e-4);
}

#[test]
fn the_command_needs_data() {
    Scratch::shipped("van_der_pol").run("fit p.toml").exits(2).says("[data]");
}

#[test]
fn a_log_in_an_old_encoding_is_warned_of_once_whether_or_not_its_time_is_named() {
    let scratch = file(
        "time.end = 3; variables.k = { min = 0, max = 5 }; states.x = 0; dynamics.x = 'k'; measurements.x = {}; data.file = 'log.csv'",
    );
    scratch.write("log.csv", b"t,x,\xb0C\n0,0,20\n1,2.01,20\n2,3.99,20\n3,6,20\n");
    for flags in ["", "--set data.time=t"] {
        assert_eq!(scratch.run(&format!("validate p.toml {flags}")).exits(0).err.matches("Windows-1252").count(), 1);
    }
}
