//! What an estimator adds to a warm step, and how a fit grows with its data.

use nmpc_mads::{Controller, Measurement, Options, Problem};
use std::time::Instant;

const STEPS: usize = 60;

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Two controllers solve the same problems: one estimates the state, and the other is given that estimate.
fn step_times(name: &str, estimator: &str) -> (usize, f64, f64) {
    let (path, options) =
        (format!("{}/problems/loops/{name}.toml", env!("CARGO_MANIFEST_DIR")), Options::default().threads(1));
    let plain = Problem::load(path).expect("a problem");
    let guess = plain.simulate(None, &options).expect("a guess");
    let (scenario, ending) = guess.scenarios.first().expect("a scenario");
    let mut state: Vec<(&str, f64)> = ending
        .final_state
        .keys()
        .map(|name| (name.as_str(), guess.signal(scenario, name).expect("a state")[0].1))
        .collect();
    let (mut sensed, period) = (plain.clone(), guess.inputs[0].times[1]);
    for (name, value) in &state {
        let size = 1e-4 * value.abs().max(0.1);
        sensed.set(&format!("measurements.{name}.noise"), &size.to_string()).expect("a sensor");
        sensed
            .set(&format!("estimate.{name}"), &format!("{{ spread = {size}, drift = {} }}", size / period.sqrt()))
            .expect("an entry");
    }
    sensed.set("mpc.estimator", estimator).expect("an estimator");
    let mut controllers = [&plain, &sensed].map(|problem| Controller::new(problem, &options).expect("a controller"));
    let (mut without, mut with) = (Vec::new(), Vec::new());
    for time in (0..STEPS).map(|step| step as f64 * period) {
        let step = controllers[1].observe(&Measurement::at(time).measured(&state)).expect("a step").clone();
        state.iter_mut().for_each(|own| own.1 = step.estimate[own.0]);
        without.push(controllers[0].step_in_place(time, &state).expect("a step").seconds);
        with.push(step.seconds);
        for (name, value) in &mut state {
            let course = controllers[0].predicted(name).expect("a prediction");
            *value = course.iter().find(|row| row.0 > time + 0.999 * period).expect("a row").1;
        }
    }
    (state.len(), median(without), median(with))
}

pub fn estimators() {
    println!(
        "| Closed loop | States | Warm step, ms | With the filter | With a moving horizon of 10 |\n|---|--:|--:|--:|--:|"
    );
    for name in ["pendulum", "cstr", "bioreactor", "quadrotor", "chain_5"] {
        let [filter, window] = ["ukf", "mhe"].map(|estimator| step_times(name, estimator));
        let added = |(_, without, with): (usize, f64, f64)| 100.0 * (with / without - 1.0);
        println!("| {name} | {} | {:.3} | {:+.0}% | {:+.0}% |", filter.0, 1e3 * filter.1, added(filter), added(window));
    }
}

pub fn rows() {
    println!("| Rows | Load and fit, s | Per row, against the first |\n|--:|--:|--:|");
    let (folder, mut first) = (tempfile::tempdir().expect("a folder"), None);
    let model = "time.end = 10\nvariables = { k.guess = 1, a = {} }\nstates.x = 0\ndynamics.x = 'a - k * x'\nmeasurements.x = {}\ndata.file = 'd.csv'";
    std::fs::write(folder.path().join("p.toml"), model).expect("a file");
    for count in [1_000, 10_000, 100_000, 1_000_000] {
        let row = |k: i32| (10.0 * f64::from(k) / f64::from(count), 0.01 * (f64::from(k).powi(2)).sin());
        let rows: String = (0..count)
            .map(row)
            .map(|(time, noise)| format!("{time},{}\n", 4.0 - 4.0 * (-0.5 * time).exp() + noise))
            .collect();
        std::fs::write(folder.path().join("d.csv"), format!("t,x\n{rows}")).expect("a file");
        let began = Instant::now();
        Problem::load(folder.path().join("p.toml"))
            .and_then(|problem| problem.solve(&Options::default().threads(1)))
            .expect("a fit");
        let each = began.elapsed().as_secs_f64() / f64::from(count);
        println!("| {count} | {:.3} | {:.2} |", each * f64::from(count), each / *first.get_or_insert(each));
    }
}
