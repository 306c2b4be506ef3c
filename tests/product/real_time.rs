//! The stage-wise controller: its costs beside other solvers', its budgets, and what it says of limits and forecasts.

use crate::closed_loop::{HOLD, converse, mpc, tracker};
use crate::support::{Scratch, assert_near, file, repository};
use nmpc_mads::{Controller, Options, Problem};
use serde_json::Value;

const LOOPS: [&str; 6] = ["pendulum", "cstr", "bioreactor", "quadrotor", "cstr_robust", "chain_5"];

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

#[test]
fn published_loops_cost_what_fatrop_reaches_with_few_simulations_a_step() {
    let costs: Value =
        serde_json::from_str(&std::fs::read_to_string(repository("problems/loops/reference.json")).unwrap()).unwrap();
    for (name, flags) in LOOPS.into_iter().flat_map(|name| [(name, "--set mpc.iterations=1"), (name, "")]) {
        let (scratch, theirs) = (Scratch::shipped(&format!("loops/{name}")), costs[name]["fatrop"].as_f64().unwrap());
        let run = mpc(&scratch, flags).exits(0);
        assert!(run.number("cost") < theirs + 0.01 * theirs.abs(), "{name} {flags}: {}", run.number("cost"));
        assert_eq!(run.number("infeasible_steps"), 0.0, "{name} {flags}");
        assert!(median(scratch.column("out/steps.csv", "simulations")) < 80.0, "{name} {flags}");
    }
}

#[test]
fn a_step_that_skips_its_check_says_so_and_is_feasible_only_if_its_plan_is() {
    let text = "time.end = 2\nstates = { x = 'x0', v = 'v0' }\nconstants = { x0 = 0, v0 = 0 }\nmpc.iterations = 1\n\
        inputs.u = { kind = 'linear', intervals = 20, min = -4, max = 4 }\ndynamics = { x = 'v', v = 'u - 3 * sin(x)' }\n\
        cost.running = '(x - 2)^2 + 0.01 * u^2'\nconstraints.path.speed = 'v * (1 + x^2) <= 1.5'";
    let mut problem = Problem::parse(text).unwrap();
    let (mut controller, options) = (Controller::new(&problem, &Options::default()).unwrap(), Options::default());
    let (mut state, mut plan, mut claims) = ([0.0, 0.0], problem.simulate(None, &options).unwrap(), 0);
    for k in 0..40 {
        let step = controller.step(0.1 * f64::from(k), &[("x", state[0]), ("v", state[1])]).unwrap();
        assert!(k == 0 || !step.checked || step.message.is_some());
        assert_eq!(step.feasible, step.message.is_none(), "step {k}");
        problem.set("x0", &state[0].to_string()).and(problem.set("v0", &state[1].to_string())).unwrap();
        plan.inputs["u"].values.clone_from(&step.plan["u"].values);
        let replay = problem.simulate(Some(&plan), &options).unwrap();
        assert!(replay.feasible || !step.feasible, "step {k}");
        claims += usize::from(step.feasible);
        let at = |name| replay.signal("nominal", name).unwrap().into_iter().find(|row| row.0 > 0.1 - 1e-9).unwrap().1;
        state = [at("x"), at("v") - 0.02 * f64::from(k % 3)];
    }
    assert!(claims >= 10, "{claims}");
}

#[test]
fn a_warm_step_allocates_nothing_and_answers_the_same_whether_or_not_it_was_prepared() {
    for (name, iterations) in [("cstr", None), ("cstr_robust", Some("1")), ("quadrotor", Some("1"))] {
        let mut problem = Problem::load(repository(&format!("problems/loops/{name}.toml"))).unwrap();
        iterations.into_iter().for_each(|most| problem.set("mpc.iterations", most).unwrap());
        let start = problem.simulate(None, &Options::default()).unwrap();
        let (scenario, end) = start.scenarios.first().unwrap();
        let mut state: Vec<(&str, f64)> =
            end.final_state.keys().map(|name| (name.as_str(), start.signal(scenario, name).unwrap()[0].1)).collect();
        let [mut eager, mut lazy] = [(); 2].map(|()| Controller::new(&problem, &Options::default()).unwrap());
        for k in 0..30 {
            let (time, mut inputs) = (f64::from(k) * end.final_time / 20.0, [0.0; 4]);
            let counted = allocation_counter::measure(|| {
                eager.prepare();
                let step = eager.step_in_place(time, &state).unwrap();
                inputs.iter_mut().zip(step.inputs.values()).for_each(|(own, value)| *own = *value);
            });
            assert!(k < 5 || counted.count_total == 0, "{name}, step {k}: {counted:?}");
            assert!(lazy.step(time, &state).unwrap().inputs.values().zip(&inputs).all(|(a, b)| a == b));
            state.iter_mut().for_each(|(name, value)| {
                *value =
                    eager.predicted(name).unwrap().iter().find(|row| row.0 > time + 0.049 * end.final_time).unwrap().1
            });
        }
    }
}

#[test]
fn a_state_outside_its_limit_is_reported_and_brought_back_at_once_for_little_work() {
    // The second input has no chain. At full rate, 1.9 comes down to the limit in two steps of 0.2.
    for input in [HOLD, "kind = 'hold', intervals = 10, step = 0.25", "kind = 'polynomial', degree = 2"] {
        let scratch = tracker(
            input,
            "constraints.path.cap = 'x <= 1.1'; mpc = { steps = 30, period = 0.2, disturbance.x = 'if(3.1 < t < 3.2, 9, 0)' }",
        );
        let run = mpc(&scratch, "--set states.x=1.89").exits(3).says("outside its limits (cap)");
        assert!(
            run.number("infeasible_steps") == 0.0 && (4.0..=6.0).contains(&run.number("outside_steps")),
            "{input}: {}",
            run.out
        );
        let (inputs, work) = (scratch.column("out/steps.csv", "u"), scratch.column("out/steps.csv", "simulations"));
        assert!(inputs[0] < -1.95 && inputs[16] < -1.95, "{input}: {inputs:?}");
        let usual = work[5..16].iter().copied().fold(0.0, f64::max);
        assert!(work[0] < 10_000.0 && work[16..19].iter().all(|&spent| spent <= 3.0 * usual), "{input}: {work:?}");
    }
}

#[test]
fn noise_at_an_active_limit_does_not_stall_the_loop() {
    let scratch = Scratch::shipped("loops/bioreactor");
    let run = scratch.run("mpc p.toml --json -o out --set mpc.noise.cells=0.01 --set solver.restarts=0");
    assert!(
        run.number("steps") == 150.0 && run.number("infeasible_steps") <= 10.0 && run.number("outside_steps") > 5.0,
        "{}",
        run.out
    );
    assert_near(run.number("cost"), -102.33, 1.0);
    assert!(run.number("constraints.pump.residual") < 1e-4, "no other limit is given up for it");
    assert!(scratch.column("out/steps.csv", "simulations")[1..].iter().sum::<f64>() < 150.0 * 100.0);
}

#[test]
fn a_budget_too_small_for_a_model_step_is_warned_of_with_one_that_works() {
    for input in [HOLD, "kind = 'polynomial', degree = 4"] {
        let scratch = tracker(input, "mpc.period = 0.1");
        let run = mpc(&scratch, "--max-simulations 3").says("mpc.max_simulations is too small for one model step");
        let needed = run.field("warnings.0").as_str().unwrap().rsplit(' ').next().unwrap().to_string();
        let run = mpc(&scratch, &format!("--max-simulations {needed}")).exits(0);
        assert_eq!(run.field("warnings"), serde_json::json!([]));
        assert_near(run.number("final_state.x"), 1.0, 0.05);
        mpc(&scratch, "--max-time 1e-9").says("mpc.max_time is too small");
    }
}

#[test]
fn the_first_step_has_a_budget_of_its_own() {
    let scratch = tracker(HOLD, "mpc = { steps = 5, max_simulations = 30, first.max_simulations = 400 }");
    mpc(&scratch, "").exits(0);
    let work = scratch.column("out/steps.csv", "simulations");
    assert!((31.0..=400.0).contains(&work[0]) && work[1..].iter().all(|&spent| spent <= 30.0), "{work:?}");
}

#[test]
fn iterations_bound_a_dense_step_too() {
    let scratch = tracker("kind = 'polynomial', degree = 4", "mpc = { period = 0.1, iterations = 1 }");
    assert_near(mpc(&scratch, "").exits(0).number("final_state.x"), 1.0, 0.01);
    assert!(scratch.column("out/steps.csv", "simulations")[1..].iter().all(|&spent| spent < 100.0));
}

#[test]
fn control_warns_once_when_the_horizon_runs_past_a_forecast() {
    let scratch = tracker(HOLD, "tables.r = { x = [0, 2.5], y = [0, 1] }; cost.terminal = '(x - r(t))^2'");
    let lines: Vec<String> =
        (0..5).map(|k| format!(r#"{{"t": {}, "state": {{"x": 1}}}}"#, 0.2 * f64::from(k))).collect();
    let answers = converse(&scratch, &lines.iter().map(String::as_str).collect::<Vec<_>>());
    assert!(answers[3]["warnings"][0].as_str().unwrap().contains("past the end of the table `r`"));
    assert_eq!(answers.iter().filter(|answer| !answer["warnings"].is_null()).count(), 1);
}

#[test]
fn irregular_times_and_new_constants_give_the_riccati_input() {
    // For x' = u and x^2 + 0.25 u^2, held for h = 0.1: the discrete Riccati equation's gain, by iteration.
    let (h, mut p) = (0.1f64, 0.0);
    let gain = |p: f64| (h * h / 2.0 + p * h) / (h.powi(3) / 3.0 + 0.25 * h + p * h * h);
    (0..50).for_each(|_| p = h + p - gain(p) * (h * h / 2.0 + p * h));
    let scratch = Scratch::with(
        "time.end = 5\nconstants.r = 0\nstates.x = 0\ninputs.u = { kind = 'hold', intervals = 50, min = -20, max = 20 }\ndynamics.x = 'u'\ncost.running = '(x - r)^2 + 0.25 * u^2'",
    );
    let cases = [
        (0.0, 1.0, 0.0),
        (0.1, 0.8, 0.0),
        (0.1, 0.7, 0.0),
        (0.13, -2.0, 1.0),
        (0.9, 0.3, 1.0),
        (0.95, 4.0, -1.0),
        (70.0, 1.0, 3.0),
    ];
    let lines = cases.map(|(t, x, r)| format!(r#"{{"t": {t}, "state": {{"x": {x}}}, "set": {{"r": {r}}}}}"#));
    for (answer, (_, x, r)) in converse(&scratch, &lines.each_ref().map(String::as_str)).iter().zip(cases) {
        assert_near(answer["inputs"]["u"].as_f64().unwrap(), -gain(p) * (x - r), 2e-3);
        assert!(answer["latency"].as_f64() <= answer["seconds"].as_f64());
    }
}

#[test]
fn each_prediction_starts_at_the_plant_and_comes_true_when_the_model_is_right() {
    let scratch = tracker(HOLD, "mpc.steps = 6");
    mpc(&scratch, "").exits(0);
    let plant: Vec<(f64, f64)> = scratch
        .column("out/closed_loop.csv", "t")
        .into_iter()
        .zip(scratch.column("out/closed_loop.csv", "x"))
        .collect();
    let [steps, times, states] = ["step", "t", "x"].map(|name| scratch.column("out/predictions.csv", name));
    let mut compared = 0;
    for ((step, time), state) in
        steps.iter().zip(&times).zip(&states).filter(|((step, time), _)| **time < 0.2 * **step + 0.2001)
    {
        if let Some(real) = plant.iter().find(|row| (row.0 - time).abs() < 1e-9) {
            assert!((state - real.1).abs() < 1e-4, "step {step} at {time}");
            compared += 1;
        }
    }
    assert!(compared >= 12 && (times.last().unwrap() - 3.0).abs() < 1e-9);
}

#[test]
fn one_iteration_moves_discrete_and_continuous_inputs_together() {
    let scratch = Scratch::with(
        "time.end = 3\nstates = { a = 0, b = 0 }\ninputs.on = { kind = 'hold', intervals = 6, values = [0, 1] }\n\
         inputs.u = { kind = 'hold', intervals = 6, min = -2, max = 2 }\ndynamics = { a = 'on - a', b = 'u - b' }\n\
         cost.running = '(a - (t > 6))^2 + (b + (t > 6))^2'\nmpc = { steps = 24, iterations = 1 }",
    );
    let run = mpc(&scratch, "").exits(0);
    assert_near(run.number("final_state.a"), 1.0, 0.01);
    assert_near(run.number("final_state.b"), -1.0, 0.05);
}

#[test]
fn one_iteration_holds_a_plant_that_is_too_unstable_for_single_shooting() {
    let scratch = Scratch::with(
        "time.end = 4\nstates.x = 0.1\ninputs.u = { kind = 'hold', intervals = 40, min = -20, max = 20 }\n\
         dynamics.x = '10 * x + u + 0.5'\ncost.running = 'x^2'\nmpc = { steps = 30, iterations = 1 }",
    );
    assert_near(mpc(&scratch, "").exits(0).number("final_state.x"), 0.0, 1e-3);
}

#[test]
fn an_unstable_plant_keeps_its_warm_steps_as_its_state_dies_away() {
    let scratch = Scratch::with(
        "time.end = 5\nstates = { x = 0.1, v = 0 }\ninputs.u = { kind = 'hold', intervals = 25, min = -50, max = 50 }\n\
         dynamics = { x = 'v', v = '25 * x + u' }\ncost.running = 'x^2 + 0.01 * u^2'\nmpc.steps = 30",
    );
    // The discrete Riccati recursion gives this, and the first step must predict it.
    assert_near(mpc(&scratch, "").exits(0).number("cost"), 0.029_818_841, 1e-7);
    assert_near(scratch.column("out/steps.csv", "cost")[0], 0.029_818_841, 1e-6);
    let work = scratch.column("out/steps.csv", "simulations");
    assert!(work[1..].iter().all(|&spent| spent < 200.0), "{work:?}");
}

#[test]
fn scenarios_share_all_that_acts_before_the_next_step() {
    // The scenarios pull equally both ways, so any move before they can be told apart would favour one.
    for (kind, period) in [("hold", 1.0), ("linear", 0.5), ("hold", 0.7)] {
        let scratch = Scratch::with(&format!(
            "constants.d = 0\nuncertain.d.values = [-1, 1]\ntime.end = 2\nstates.x = 0\ndynamics.x = 'u - d'\n\
             inputs.u = {{ kind = '{kind}', intervals = 4, min = -9, max = 9, shared = 1 }}\n\
             cost = {{ running = 'u^2 + 10 * x^2', scenarios = 'mean' }}\nmpc = {{ steps = 2, period = {period} }}"
        ));
        assert_near(mpc(&scratch, "").exits(0).number("final_state.x"), 0.0, 2e-3);
    }
}

#[test]
fn a_smooth_first_step_is_one_descent_unless_more_is_asked_for() {
    let scratch = Scratch::shipped("loops/cstr");
    let first = |flags: &str| {
        mpc(&scratch, &format!("--set mpc.steps=1 {flags}")).exits(0);
        scratch.column("out/steps.csv", "simulations")[0]
    };
    let quick = first("");
    assert!(quick < 500.0 && first("--effort quick") == quick, "{quick}");
    assert!(first("--effort normal") > 2.0 * quick && first("--set mpc.first.max_time=60") > 2.0 * quick);
}

#[test]
fn a_loop_with_recourse_keeps_its_stages_and_applies_the_optimal_input() {
    // After a first move u, each scenario's best cost is (x + u + 20 d)^2 / 20. With d = ±1 that gives u = -x / 21.
    let scratch = file(
        "time.end = 20; constants.d = 0; scenarios = { up.d = 1, down.d = -1 }; states.x = 42; dynamics.x = 'u + d'; \
         inputs.u = { kind = 'hold', intervals = 20, min = -9, max = 9, shared = 1 }; \
         cost = { running = 'u^2', terminal = 'x^2', scenarios = 'mean' }",
    );
    let states = [42.0, 40.5, 37.0, 36.5, 33.0];
    let lines = (0..).zip(states).map(|(t, x)| format!(r#"{{"t": {t}, "state": {{"x": {x}}}}}"#)).collect::<Vec<_>>();
    let answers = converse(&scratch, &lines.iter().map(String::as_str).collect::<Vec<_>>());
    for (answer, x) in answers.iter().zip(states) {
        assert_near(answer["inputs"]["u"].as_f64().unwrap(), -x / 21.0, 0.02);
        assert!(answer["feasible"] == true && answer["simulations"].as_u64() < Some(100), "{answer}");
    }
}

#[test]
fn a_stiff_linear_loop_takes_a_few_jacobians_a_step() {
    let scratch = Scratch::shipped("models/rod");
    assert_eq!(mpc(&scratch, "--set mpc.steps=15").exits(0).number("infeasible_steps"), 0.0);
    // A Jacobian takes 26 simulations, and the Hessian ten times as many.
    let work = scratch.column("out/steps.csv", "simulations");
    assert!(work[1..].iter().all(|&spent| spent < 200.0), "{work:?}");
}

#[test]
fn a_real_time_iteration_on_a_stiff_reactor_keeps_its_limit_and_its_pace() {
    // Robertson's kinetics in a stirred tank. The radical lives for a fortieth of a period, or a thousandth of the longer one.
    let scratch = file(
        "constants.period = 0.04; time.end = '25 * period'; states = { a = 0.9, b = 3e-5, c = 0.1 }; \
         inputs.feed = { kind = 'hold', intervals = 25, min = 0, max = 1, guess = 0.2 }; \
         inputs.light = { kind = 'hold', intervals = 25, min = 0.5, max = 3, guess = 1 }; \
         dynamics.a = 'feed * (1 - a) - 0.04 * light * a + 1e4 * b * c'; dynamics.c = '1e7 * b^2 - feed * c'; \
         dynamics.b = '0.04 * light * a - 1e4 * b * c - 1e7 * b^2 - feed * b'; \
         cost.running = '1e4 * (c - 0.12)^2 + 0.1 * (feed - 0.05)^2 + 0.01 * (light - 1)^2'; \
         cost.terminal = '1e3 * (c - 0.12)^2'; constraints.path.radical = 'b <= 3.1e-5'; mpc.steps = 80",
    );
    for period in ["--set period=0.04", "--set period=1"] {
        let converged = mpc(&scratch, period).exits(0).number("cost");
        let run = mpc(&scratch, &format!("{period} --set mpc.iterations=1")).exits(0);
        assert_near(run.number("cost"), converged, 1e-3 * converged);
        assert!(run.field("constraints.radical.active") == true && run.number("infeasible_steps") == 0.0);
        let work = scratch.column("out/steps.csv", "simulations").split_off(1);
        assert!(work.iter().all(|&spent| spent <= 4.0 * median(work.clone())), "{period}: {work:?}");
    }
}

#[test]
fn iterations_bound_every_step_whatever_the_plant_does() {
    for input in ["kind = 'hold', intervals = 10", "kind = 'polynomial', degree = 3"] {
        let scratch = file(&format!(
            "time.end = 2; states = {{ x = 1, v = 0 }}; inputs.u = {{ min = -2, max = 2, {input} }}; \
             dynamics = {{ x = 'v', v = 'u + x^3 - 4 * x' }}; cost.running = 'x^2 + 0.01 * u^2'; \
             constraints = {{ path.near = 'x <= 1.5', boundary.home = 'x == 0' }}; mpc = {{ iterations = 2, period = 0.2 }}"
        ));
        // From the larger of these states, no input can keep the plant from blowing up.
        let states = [1.0, 0.8, 1.45, 2.6, -1.9, 5.0, 0.3, -3.0, 0.1, 0.0];
        let line = |(k, x): (i32, f64)| format!(r#"{{"t": {}, "state": {{"x": {x}, "v": 0}}}}"#, 0.2 * f64::from(k));
        let lines: Vec<String> = (0..).zip(states).map(line).collect();
        let answers = converse(&scratch, &lines.iter().map(String::as_str).collect::<Vec<_>>());
        let work: Vec<u64> = answers[1..].iter().map(|answer| answer["simulations"].as_u64().unwrap()).collect();
        assert!(work.iter().all(|&spent| spent < 500), "{input}: {work:?}");
        assert!(answers[9]["inputs"]["u"].as_f64().unwrap().abs() < 2.0, "{input}: {}", answers[9]);
    }
}

#[test]
fn a_warm_step_keeps_a_plan_that_crosses_a_dead_band() {
    // Dynamic programming gives 1.8356 for one horizon, and doing nothing costs 3.05.
    let scratch = file(
        "time.end = 10; states.x = 0; dynamics.x = '-0.5 * x + u - clamp(u, -0.6, 0.6)'; \
         inputs.u = { kind = 'hold', intervals = 100, min = -2, max = 2, guess = '1.2 * sin(t + 0.9)' }; \
         cost.running = '(x - 0.8 * sin(t))^2 + 0.2 * u^2'",
    );
    for flags in ["", "--set mpc.iterations=1"] {
        mpc(&scratch, &format!("--set mpc.steps=4 {flags}")).exits(0);
        let costs = scratch.column("out/steps.csv", "cost");
        assert!(costs.iter().all(|cost| (1.8..2.0).contains(cost)), "{flags}: {costs:?}");
    }
}

#[test]
fn a_first_step_balances_a_pendulum_however_long_its_horizon() {
    // From a guess of 0, IPOPT gives 2.60127. To let it fall and swing up again costs 152.
    for (end, flags) in [3, 4, 5].into_iter().flat_map(|end| ["", "--set mpc.iterations=1"].map(|flags| (end, flags))) {
        let scratch = file(&format!(
            "time.end = {end}; states = {{ q = 0.3, w = 0 }}; dynamics = {{ q = 'w', w = '25 * sin(q) + u' }}; \
             inputs.u = {{ kind = 'hold', intervals = {end}0, min = -15, max = 15 }}; \
             cost.running = '10 * q^2 + w^2 + 0.1 * u^2'"
        ));
        mpc(&scratch, &format!("--set mpc.steps=2 {flags}")).exits(0);
        assert_near(scratch.column("out/steps.csv", "cost")[0], 2.60127, 1e-3);
    }
}
