//! The two estimators, against the Kalman filter, their own claims, and plants that the model gets wrong.

use crate::closed_loop::mpc;
use crate::support::{assert_near, file, normals};
use nalgebra::{Matrix3, RowVector3, Vector3};
use nmpc_mads::{Controller, Measurement, Options, Problem};

const ESTIMATORS: [&str; 2] = ["mpc.estimator = 'ukf'", "mpc.estimator = 'mhe'; mpc.window = 4"];

fn controller(text: &str) -> Controller {
    Controller::new(&Problem::parse(&text.replace("; ", "\n")).unwrap(), &Options::default()).unwrap()
}

#[test]
fn on_a_linear_model_both_are_the_kalman_filter() {
    for estimator in ESTIMATORS {
        let mut own = controller(&format!(
            "constants = {{ load = 0.1, force = '2 * load' }}; time.end = 2; states = {{ x = 1, v = 0 }}; inputs.u = {{ kind = 'hold', intervals = 10, min = -2, max = 2 }}; dynamics = {{ x = 'v', v = 'u + force' }}; cost.running = 'x^2 + u^2'; measurements = {{ x.noise = 0.1, sum = {{ of = 'x + 3 * v', noise = 0.3 }} }}; estimate = {{ x.spread = 1, v = {{ spread = 0.5, drift = 0.2 }}, load = {{ spread = 0.4, drift = 0.05 }} }}; {estimator}"
        ));
        let (mut mean, mut covariance) =
            (Vector3::new(1.0, 0.0, 0.1), Matrix3::from_diagonal(&Vector3::new(1.0, 0.25, 0.16)));
        let (mut truth, mut normal, mut time, mut asked) = (Vector3::new(0.3, 0.2, -0.3), normals(1), 0.0, 0.0);
        for step in 0..30 {
            // Irregular times, a slow sensor, lines with none, and an operator who overrides the input.
            let (gap, input) = (
                if step == 0 { 0.0 } else { 0.1 + 0.05 * f64::from(step % 4) },
                if step % 7 == 3 { 0.25 } else { asked },
            );
            let transition = Matrix3::new(1.0, gap, gap * gap, 0.0, 1.0, 2.0 * gap, 0.0, 0.0, 1.0);
            let push = Vector3::new(gap * gap / 2.0, gap, 0.0) * input;
            (truth, mean, time) = (transition * truth + push, transition * mean + push, time + gap);
            covariance = transition * covariance * transition.transpose()
                + Matrix3::from_diagonal(&Vector3::new(0.0, 0.04, 0.0025)) * gap;
            let mut readings = Vec::new();
            for (name, row, noise, is_there) in [
                ("x", RowVector3::new(1.0, 0.0, 0.0), 0.1, step % 5 != 4),
                ("sum", RowVector3::new(1.0, 3.0, 0.0), 0.3, step % 3 == 0),
            ] {
                if is_there {
                    let reading = (row * truth)[0] + noise * normal();
                    let gain = covariance * row.transpose() / ((row * covariance * row.transpose())[0] + noise * noise);
                    (mean, covariance) =
                        (mean + gain * (reading - (row * mean)[0]), covariance - gain * row * covariance);
                    readings.push((name, reading));
                }
            }
            let applied = [("u", input)];
            let answer = own
                .observe(&Measurement::at(time).measured(&readings).applied(&applied[..usize::from(step % 7 == 3)]))
                .unwrap();
            for i in 0..3 {
                assert_near(answer.estimate[i], mean[i], 1e-6);
                assert_near(answer.spread[i], covariance[(i, i)].sqrt(), 1e-6);
            }
            asked = answer.inputs["u"];
        }
    }
}

#[test]
fn on_a_pendulum_the_errors_are_as_large_as_the_spreads_say() {
    for estimator in ESTIMATORS {
        let fresh = controller(&format!(
            "time.end = 1; states = {{ q = 1.5, w = 0 }}; dynamics = {{ q = 'w', w = '-9 * sin(q)' }}; measurements.across = {{ of = 'sin(q)', noise = 0.05 }}; estimate = {{ q.spread = 0.1, w = {{ spread = 0.2, drift = 0.1 }} }}; {estimator}"
        ));
        let (runs, mut squares) = (200, [0.0; 2]);
        for seed in 0..runs {
            let (mut own, mut normal) = (fresh.clone(), normals(seed));
            let (mut q, mut w) = (1.5 + 0.1 * normal(), 0.2 * normal());
            for step in 0..=20 {
                let answer = own
                    .observe(&Measurement::at(0.1 * f64::from(step)).measured(&[("across", q.sin() + 0.05 * normal())]))
                    .unwrap();
                for (i, truth) in [q, w].into_iter().enumerate().filter(|_| step == 20) {
                    squares[i] += ((answer.estimate[i] - truth) / answer.spread[i]).powi(2) / runs as f64;
                }
                for _ in 0..100 {
                    let middle = q + 5e-4 * w;
                    w -= 9e-3 * middle.sin();
                    q = middle + 5e-4 * w;
                }
                w += 0.1 * 0.1f64.sqrt() * normal();
            }
        }
        // A mean of 200 squares of standard normal numbers has a standard deviation of 0.1.
        assert!(squares.iter().all(|mean| (mean - 1.0).abs() < 0.3), "{estimator}: {squares:?}");
    }
}

#[test]
fn an_estimated_load_removes_the_offset_in_every_kind_of_model() {
    for model in [
        "dynamics.x = 'u - x - load'",
        "dynamics.x = 'u - max(x, 2 * x - 0.3) - twice / 2'",
        "dynamics.x = 'delay(u, 0.5) - x - load'",
        "dynamics.x = 'u - delay(x, 0.3) - load'",
        "time.step = 0.25; updates.x = '0.8 * x + 0.2 * (u - load)'",
        "states.fast = 0; dynamics = { x = 'fast - x - load', fast = '1e5 * (u - fast)' }",
        "algebraic.z = 0; equations = { a = 'z^3 + z == x', b = '2 * der(x) == u - z - load' }",
        "states.n = 0; dynamics = { x = 'u - x - load', n = 1 }; events.wrap = { when = 'n > 0.9', set.n = 0 }",
        "dynamics.x = 'u - x - load'; scenarios = { low.gain = 1, high.gain = 2 }",
    ] {
        for estimator in ESTIMATORS {
            let scratch = file(&format!(
                "constants = {{ load = 0, twice = '2 * load', gain = 1 }}; time.end = 3; states.x = 0; inputs.u = {{ kind = 'hold', intervals = 12, min = -3, max = 3, previous = 0 }}; cost = {{ running = 'gain * (x - 0.6)^2', terminal = '0.01 * roughness(u)' }}; measurements.x.noise = 1e-4; estimate = {{ x.spread = 0.2, load = {{ spread = 0.5, drift = 1e-3 }} }}; solver.restarts = 0; mpc.steps = 40; mpc.plant = {{ load = 0.3, x = 0.1 }}; {estimator}; {model}"
            ));
            println!("{model}, {estimator}");
            let run = mpc(&scratch, "").exits(0);
            assert_near(run.number("final_state.x"), 0.6, 2e-3);
            assert_near(run.number("final_estimate.load"), 0.3, 5e-3);
            assert!(run.field("warnings") == serde_json::json!([]), "{}", run.err);
            let column = |name: &str| scratch.column("out/closed_loop.csv", name);
            assert!(column("x")[0] == 0.1 && column("load")[0] == 0.3 && column("spread(load)")[0] == 0.5);
            assert_near(column("measured(x)")[0], 0.1, 5e-4);
            assert_near(column("estimate(x)")[0], 0.1, 5e-4);
            assert!(scratch.read("out/report.html").contains("two spreads away"));
        }
    }
}

#[test]
fn bounds_keep_an_estimate_where_its_model_has_a_value() {
    for estimator in ESTIMATORS {
        let scratch = file(&format!(
            "time.end = 1; states.h = 0.05; dynamics.h = '-sqrt(h)'; measurements.h.noise = 0.05; estimate.h = {{ spread = 0.5, drift = 0.05, min = 0 }}; mpc.steps = 60; mpc.plant.h = 1; {estimator}"
        ));
        let run = mpc(&scratch, "").exits(0);
        assert!(scratch.column("out/closed_loop.csv", "estimate(h)").iter().all(|&level| level >= 0.0));
        assert!(run.number("final_estimate.h") < 0.05 && run.field("warnings") == serde_json::json!([]), "{}", run.out);
    }
}

#[test]
fn what_cannot_be_seen_or_cannot_work_is_said() {
    let base = "constants = { a = 0, b = 0 }; time.end = 2; states = { x = 0, y = 1 }; inputs.u = { kind = 'hold', intervals = 4, min = -1, max = 1 }; dynamics = { x = 'u - x + a + b', y = 'x' }";
    for (extra, code, said) in [
        ("measurements.x = {}; estimate = { x.spread = 1, y.spread = 1 }", 0, "`y` in [estimate] cannot be seen"),
        (
            "measurements.x = {}; estimate = { x.spread = 1, a.spread = 1, b.drift = 1 }",
            0,
            "`a`, `b` in [estimate] cannot be seen apart",
        ),
        ("measurements.x = {}", 0, "cannot correct"),
        ("estimate.x.spread = 1", 2, "needs [measurements]"),
        ("measurements.z = {}", 2, "with `of`"),
        ("measurements.x.noise = -1", 2, "above 0"),
        ("measurements.x = {}; estimate.u.spread = 1", 2, "neither a state nor a constant"),
        ("measurements.x = {}; estimate.a = { min = 1, max = 0 }", 2, "below `max`"),
        (
            "measurements.x = {}; estimate.a.spread = 1; inputs.w = { kind = 'hold', intervals = 1, max = 'a + 1' }",
            2,
            "changes with the estimate",
        ),
        ("measurements.x = {}; inputs.w = { kind = 'feedback', law = 'x' }", 2, "true state"),
        ("measurements.x = {}; mpc.noise.x = 1", 2, "give the `noise` there"),
    ] {
        file(&format!("{base}; {extra}")).run("validate p.toml").exits(code).says(said);
    }
    let seen =
        file(&format!("{base}; measurements.y = {{}}; estimate = {{ x.spread = 1, y.spread = 1, a.spread = 1 }}"));
    assert_eq!(seen.run("validate p.toml").exits(0).err, "");
}

#[test]
fn a_late_sensor_of_a_sampled_state_gives_the_kalman_filter_of_the_augmented_state() {
    for estimator in ESTIMATORS {
        let mut own = controller(&format!(
            "time = {{ end = 2, step = 0.5 }}; states.x = 1; updates.x = '0.8 * x + 0.1 * delay(x, 0.5)'; measurements.y = {{ of = 'delay(x, 1)', noise = 0.1 }}; estimate.x = {{ spread = 0.5, drift = 0.2 }}; mpc.period = 0.5; {estimator}"
        ));
        // The state now, one sample ago and two ago. Before the start they were all the same.
        let (transition, row) =
            (Matrix3::new(0.8, 0.1, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0), RowVector3::new(0.0, 0.0, 1.0));
        let (mut mean, mut covariance, mut normal) = (Vector3::repeat(1.0), Matrix3::repeat(0.25), normals(2));
        for step in 0..12 {
            let reading = 0.7 + 0.1 * normal();
            let gain = covariance * row.transpose() / (covariance[(2, 2)] + 0.01);
            (mean, covariance) = (mean + gain * (reading - mean[2]), covariance - gain * row * covariance);
            // The caller's clock starts anywhere, and runs slow.
            let answer =
                own.observe(&Measurement::at(7.23 + 0.49 * f64::from(step)).measured(&[("y", reading)])).unwrap();
            assert_near(answer.estimate["x"], mean[0], 1e-6);
            assert_near(answer.spread["x"], covariance[(0, 0)].sqrt(), 1e-6);
            (mean, covariance) = (transition * mean, transition * covariance * transition.transpose());
            covariance[(0, 0)] += 0.04 * 0.5;
        }
    }
}

#[test]
fn a_late_exact_sensor_leaves_no_error_once_the_load_is_known() {
    let text = "time.end = 2; states.x = 0.1; constants.load = 0.1; inputs.u = { kind = 'hold', intervals = 5, min = 0.4, max = 0.4 }; \
        dynamics.x = 'u - 0.9 * x + load - 0.2 * delay(x, 0.6)'; measurements.y.of = 'delay(x, 0.3)'; \
        estimate = { x = { spread = 0.1, drift = 0.001 }, load = { spread = 0.1, drift = 0.001 } }; \
        mpc = { period = 0.6, steps = 30, estimator = 'ukf', plant = { x = 0.16, load = 0.04 } }";
    let run = file(text).run("mpc p.toml --json").exits(0);
    assert_near(run.number("final_estimate.load"), 0.04, 1e-5);
    assert_near(run.number("final_estimate.x"), run.number("final_state.x"), 1e-5);
}

#[test]
fn sensors_that_wrap_round_or_switch_show_the_load() {
    for (sensor, tolerance) in [
        ("of = 'x', wraps = 0.25, noise = 1e-3", 0.01),
        ("of = '(100 * x + 260) % 360', noise = 0.1", 0.01),
        ("of = 'atan2(sin(pi * x), cos(pi * x)) * 180 / pi', noise = 0.1", 0.01),
        ("of = 'floor(20 * x) / 20'", 0.03),
        ("of = 'ceil(delay(x, 0.4) * 50)'", 0.02),
        ("of = 'if(x > 1, 1, 0)', noise = 0.3", 0.05),
    ] {
        for estimator in ESTIMATORS {
            let scratch = file(&format!(
                "constants.load = 0; time.end = 2; states.x = 0.9; inputs.u = {{ kind = 'hold', intervals = 10, min = -3, max = 3 }}; dynamics.x = 'u - x - load'; cost.running = '(x - 1)^2'; measurements.y = {{ {sensor} }}; estimate = {{ x = {{ spread = 0.03, drift = 0.01 }}, load = {{ spread = 0.2, drift = 0.01 }} }}; mpc.steps = 80; mpc.plant.load = 0.2; {estimator}"
            ));
            println!("{sensor}, {estimator}");
            let run = mpc(&scratch, "").exits(0);
            assert_near(run.number("final_estimate.load"), 0.2, tolerance);
            assert_eq!(run.field("warnings"), serde_json::json!([]));
        }
    }
}

#[test]
fn the_gate_treats_a_change_and_a_stuck_sensor_alike_wherever_the_zero_is() {
    for (zero, estimator) in [0.0, 300.0, 5.4e6].into_iter().flat_map(|zero| ESTIMATORS.map(|own| (zero, own))) {
        let mut own = controller(&format!(
            "constants.flow = 0; time.end = 1; states.x = {zero:?}; dynamics.x = 'flow'; measurements.x.noise = 1e-5; estimate = {{ x.spread = 1e-3, flow.spread = 1e-3 }}; {estimator}"
        ));
        for step in 0..30 {
            let (time, is_stuck) = (f64::from(step), (3..9).contains(&step));
            let reading = if is_stuck { -9999.0 } else { zero + 2.0 * (time - 12.0).max(0.0) };
            let answer = own.observe(&Measurement::at(time).measured(&[("x", reading)])).unwrap();
            assert!(
                step > 15 || answer.rejected.is_empty() != (is_stuck || step == 13 || step == 14),
                "{zero}, {step}"
            );
            assert!(step < 25 || (answer.estimate["flow"] - 2.0).abs() < 1e-3, "{zero}, {estimator}: {answer:?}");
        }
    }
}

#[test]
fn too_many_sensors_are_refused() {
    file("time.end = 2; states.x = 0; dynamics.x = '-x'; measurements.y.of = '[x * i for i in 1:3001]'; estimate.x.spread = 1")
        .run("mpc p.toml")
        .exits(2)
        .says("limit of 3000");
}
