//! What must be true of every model. Each is checked in random units, and errors are measured in plain ones.

use crate::draft::{DECAY, Draft, HORIZON, LOAD, Units};
use nmpc_mads::embed::{self, ProgressCallback, RunOutcome};
use nmpc_mads::{ControlStep, Controller, Error, Measurement, Options, Problem, Solution};
use serde_json::Value;

/// What went wrong, if anything did.
type Verdict = Result<(), String>;

/// Between two tight simulations, and between two searches or a search and its aim.
const SIMULATION_ERROR: f64 = 2e-6;
const SEARCH_ERROR: f64 = 1e-3;
/// The first estimates are wrong by 0.06, and under their drift the spreads settle at up to 0.002.
const ESTIMATION_ERROR: f64 = 2e-3;

fn options() -> Options {
    Options::default().threads(1)
}

fn text(error: Error) -> String {
    error.to_string()
}

/// Checks a file, and shows it with any fault.
fn check(file: &str, property: impl FnOnce(Problem) -> Verdict) -> Verdict {
    Problem::parse(file).map_err(text).and_then(property).map_err(|fault| format!("{fault}\n{file}"))
}

fn require(holds: bool, fault: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(fault()) }
}

fn near(what: &str, found: f64, expected: f64, tolerance: f64) -> Verdict {
    require((found - expected).abs() <= tolerance, || format!("{what} is {found}, not {expected}"))
}

/// `mpc.json`, and the predicted cost of each step.
fn closed_loop(problem: &Problem, options: &Options) -> Result<(Value, Vec<f64>), String> {
    let outcome: RunOutcome = embed::mpc(problem, options, false, &ProgressCallback::default()).map_err(text)?;
    let steps = outcome.csv("steps");
    let cost = |row: csv::Result<csv::StringRecord>| row.unwrap()[3].parse().unwrap_or(f64::NAN);
    Ok((
        serde_json::from_str(&outcome.json()).unwrap(),
        csv::Reader::from_reader(&steps[..]).records().map(cost).collect(),
    ))
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

fn final_state(draft: &Draft, solution: &Solution, state: &str) -> f64 {
    draft.units.state.plain(solution.scenarios[0].final_state[state])
}

/// With nothing to choose and all of the cost at the end, so that every step of a shrinking horizon must predict the whole.
fn pinned_file(draft: &mut Draft) -> String {
    let cost = format!("cost.terminal = '{} + integral({})'", draft.terminal_cost(), draft.running_cost());
    let input = draft.pinned_input();
    draft.file(&[&input, &cost, "mpc.horizon = 'shrinking'"])
}

pub fn pieces_equal_whole(seed: u64) -> Verdict {
    let mut draft = Draft::new(seed, Units::random(seed));
    check(&pinned_file(&mut draft), |problem| {
        let whole = problem.simulate(None, &options()).map_err(text)?;
        let (pieces, predictions) = closed_loop(&problem, &options())?;
        for &state in &draft.states {
            let found = draft.units.state.plain(number(&pieces["final_state"][state]));
            near(state, found, final_state(&draft, &whole, state), SIMULATION_ERROR)?;
        }
        near("the plant's cost", number(&pieces["terminal_cost"]), whole.cost, 10.0 * SIMULATION_ERROR)?;
        let mut steps = predictions.iter().enumerate();
        steps.try_for_each(|(step, &cost)| {
            near(&format!("step {step}'s cost"), cost, whole.cost, 10.0 * SIMULATION_ERROR)
        })
    })
}

pub fn loop_is_no_worse(seed: u64) -> Verdict {
    let draft = Draft::new(seed, Units::random(seed));
    check(&draft.file(&[&draft.control_task(), "mpc.horizon = 'shrinking'"]), |problem| {
        let plan = problem.solve(&options()).map_err(text)?;
        require(plan.feasible, || "no feasible plan was found, though an input of 0 is one".into())?;
        let (run, predictions) = closed_loop(&problem, &options().warm_start(&plan))?;
        require(run["feasible"] == true, || format!("the loop broke a limit: {}", run["constraints"]))?;
        // A plan's first level is exempt from its dwell time, and a loop's is not.
        let has_dwell = draft.input_keys.iter().any(|key| key.starts_with("min_hold"));
        let planned = if has_dwell { predictions[0] } else { plan.cost } - draft.scenario_excess;
        let cost = number(&run["cost"]) + number(&run["terminal_cost"]);
        require(cost <= planned + 0.1 * SEARCH_ERROR, || format!("the loop costs {cost}, and the plan {planned}"))
    })
}

pub fn estimators_follow(seed: u64) -> Verdict {
    let mut draft = Draft::new(seed, Units::random(seed));
    let estimator = draft.random.pick(&["ukf", "mhe"]);
    let (input, unit, load) = (draft.pinned_input(), draft.units.state, LOAD - 0.06);
    let truth = format!("mpc.steps = 10\nmpc.plant = {{ x = {:?}, load = {load} }}", unit.of(0.16));
    check(&draft.file(&[&input, &draft.estimation(estimator), &truth]), |problem| {
        let (run, _) = closed_loop(&problem, &options())?;
        let [x, estimate] = ["final_state", "final_estimate"].map(|table| unit.plain(number(&run[table]["x"])));
        near(&format!("the {estimator}'s x"), estimate, x, ESTIMATION_ERROR)?;
        near(&format!("the {estimator}'s load"), number(&run["final_estimate"]["load"]), load, ESTIMATION_ERROR)?;
        // While its error is large, the estimator's own approximations may set one exact reading outside its gate.
        let warnings = run["warnings"].as_array().unwrap();
        require(warnings.len() <= 1 && warnings.iter().all(|own| own.to_string().contains("left out")), || {
            format!("the {estimator} warns: {}", run["warnings"])
        })
    })
}

/// Some rows of a trajectory as a CSV file, without those at a jump, which have two values.
fn log_of(rows: &[(f64, f64)], least_gap: f64) -> String {
    let is_alone = |near: &&[(f64, f64)]| near[1].0 - near[0].0 > least_gap && near[2].0 - near[1].0 > least_gap;
    let kept = rows.windows(3).filter(is_alone).step_by(7).map(|near| format!("{:?},{:?}\n", near[1].0, near[1].1));
    kept.fold("t,x\n".into(), |log, row| log + &row)
}

pub fn fit_recovers(seed: u64) -> Verdict {
    let (mut draft, folder) = (Draft::new(seed, Units::random(seed)), tempfile::tempdir().unwrap());
    let (input, log) = (draft.pinned_input(), folder.path().join("log.csv"));
    check(&draft.file(&[&input]), |problem| {
        let rows = problem.simulate(None, &options()).map_err(text)?.signal("nominal", "x").unwrap();
        std::fs::write(&log, log_of(&rows, draft.span(1e-3))).map_err(|cause| cause.to_string())
    })?;
    let variables = "variables = { decay = { min = 0.2, max = 2 }, load = { min = -1, max = 1 } }";
    let data = format!("measurements.x.noise = {:?}\ndata.file = '{}'", 0.01 * draft.units.state.scale, log.display());
    check(&draft.file_with(&[&input, variables, &data, "solver.initial_frame = 1e-3"]), |problem| {
        let fit = problem.solve(&options()).map_err(text)?;
        near("the decay", fit.variables["decay"], DECAY, SEARCH_ERROR)?;
        near("the load", fit.variables["load"], LOAD, SEARCH_ERROR)
    })
}

/// A step of a live controller, whose measurements are made up and come a little early or late.
fn live_step(controller: &mut Controller, draft: &Draft, step: u32, has_sensor: bool) -> Result<ControlStep, String> {
    let period = draft.period.min(HORIZON / 4.0);
    let at = Measurement::at(draft.units.time.of(period * (f64::from(step) + 0.005 * f64::from(step * step).sin())));
    let value = draft.units.state.of(0.1 + 0.05 * f64::from(step));
    let names = if has_sensor { &["y"][..] } else { &draft.states };
    let values: Vec<(&str, f64)> = names.iter().map(|&name| (name, value)).collect();
    controller.observe(&if has_sensor { at.measured(&values) } else { at.state(&values) }).cloned().map_err(text)
}

pub fn resuming_changes_nothing(seed: u64) -> Verdict {
    let (mut draft, folder) = (Draft::new(seed, Units::random(seed)), tempfile::tempdir().unwrap());
    let horizon = format!("mpc.horizon = '{}'", draft.random.pick(&["receding", "shrinking"]));
    let estimation = draft.random.pick(&[None, Some("ukf"), Some("mhe")]).map(|own| draft.estimation(own));
    let (path, has_sensor) = (folder.path().join("state"), estimation.is_some());
    // A small budget makes each answer depend on all that the step starts from.
    let lines = [&draft.control_task()[..], &horizon, &estimation.unwrap_or_default(), "mpc.max_simulations = 30"];
    check(&draft.file(&lines), |problem| {
        let mut first = Controller::new(&problem, &options()).map_err(text)?;
        let mut second = first.clone();
        (0..2).try_for_each(|step| live_step(&mut first, &draft, step, has_sensor).map(drop))?;
        first.save(&path).and_then(|()| second.resume(&path)).map_err(text)?;
        (2..4).try_for_each(|step| {
            let [one, other] = [&mut first, &mut second].map(|own| {
                live_step(own, &draft, step, has_sensor)
                    .map(|step| (step.inputs, step.cost, step.estimate, step.spread))
            });
            require(one.is_ok() && one == other, || format!("step {step} gives {other:?}, not {one:?}"))
        })
    })
}

pub fn units_change_nothing(seed: u64) -> Verdict {
    let [mut plain, mut other] = [Units::PLAIN, Units::random(seed)].map(|units| Draft::new(seed, units));
    let simulate = |problem: Problem| problem.simulate(None, &options()).map_err(text);
    let expected = Problem::parse(&pinned_file(&mut plain)).map_err(text).and_then(simulate)?;
    check(&pinned_file(&mut other), |problem| {
        let found = simulate(problem)?;
        near("x", final_state(&other, &found, "x"), final_state(&plain, &expected, "x"), SIMULATION_ERROR)?;
        near("the cost", found.cost, expected.cost, 10.0 * SIMULATION_ERROR)
    })?;
    if plain.is_rugged {
        return Ok(());
    }
    let file = |draft: &Draft| draft.file(&[&draft.control_task(), "mpc.steps = 3"]);
    let (expected, _) = closed_loop(&Problem::parse(&file(&plain)).map_err(text)?, &options())?;
    check(&file(&other), |problem| {
        near(
            "the loop's cost",
            number(&closed_loop(&problem, &options())?.0["cost"]),
            number(&expected["cost"]),
            3.0 * SEARCH_ERROR,
        )
    })
}
