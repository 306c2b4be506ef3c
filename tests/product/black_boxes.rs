//! External models that restart, that are integrated here, and that round their answers.

use crate::closed_loop::mpc;
use crate::external::{WORKER, command, compile, fmu, packed, solve};
use crate::support::{Scratch, assert_near, file};

const LOOP: &str =
    "time.end = 3; inputs.u = { kind = 'hold', intervals = 6, min = -1, max = 1 }; cost.running = 'x1^2 + x2^2 + u^2'";
const OWN: &str = "states = { x1 = 0, x2 = 1 }; dynamics = { x1 = '(1 - x2^2) * x1 - x2 + u', x2 = 'x1' }";

fn restartable(fault: &str) -> String {
    let model = "inputs.u = 'u', parameters.mu = 1, states = { x1 = 0, x2 = 1 }, step = 0.02, timeout = 0.3";
    format!("external = {{ command = ['{}', '17', '{fault}'], {model} }}", WORKER.display())
}

#[test]
fn a_model_that_restarts_does_what_the_same_equations_in_the_file_do() {
    let sensed = "measurements.x2.noise = 0.01; estimate = { x1.spread = 0.3, x2.spread = 0.3 }; mpc.plant.x1 = 0.2";
    for (run, extra, field) in [
        ("mpc", "", "cost"),
        ("mpc", sensed, "final_estimate.x1"),
        ("mpc", &format!("{sensed}; mpc.estimator = 'mhe'"), "cost"),
        ("solve", "solver.shooting = 3", "cost"),
    ] {
        let [own, external] = [OWN, &restartable("")].map(|model| {
            file(&format!("{LOOP}; {model}; {extra}"))
                .run(&format!("{run} p.toml --json --allow-external"))
                .exits(0)
                .number(field)
        });
        assert_near(external, own, 3e-3);
    }
    file(&format!("{LOOP}; {}; events.e = {{ when = 't > 1', set.x1 = 0 }}", restartable("")))
        .run("validate p.toml")
        .exits(2)
        .says("no event can set it");
}

#[test]
fn a_step_answers_although_its_simulator_crashes_or_hangs() {
    // The worker fails where the last input is above 0.3, and the plant is sound.
    for fault in ["crash", "hang"] {
        let plant = restartable("").replace("external", "mpc.external");
        let scratch = file(&format!(
            "{}; cost.terminal = '-u'; {}; {plant}; mpc.steps = 2",
            LOOP.replace("intervals = 6", "intervals = 2"),
            restartable(fault)
        ));
        let run = mpc(&scratch, "--allow-external --max-simulations 25").exits(0);
        assert!(run.number("steps") == 2.0 && run.number("infeasible_steps") == 0.0, "{}", run.out);
    }
}

#[test]
fn model_exchange_follows_events_and_arrays() {
    let scratch = packed(("balls", &std::fs::read(compile("balls", "cdylib")).unwrap()), 3, "", ("", ""));
    let simulate = |top: &str, model: &str| {
        scratch.write("p.toml", format!("{top}; [external]; fmu = 'm.fmu'; {model}").replace("; ", "\n"));
        scratch.run("simulate p.toml --json --allow-external")
    };
    let end = |run: &crate::support::Run, name: &str| run.number(&format!("scenarios.nominal.final_state.{name}"));
    // Under 8 m/s², a ball lands after 0.5 s and leaves at 2 m/s.
    let two = "parameters.n = 2; inputs.g = [8, 2]; step = 0.25";
    let run = simulate("time.end = 0.75", &format!("{two}; outputs = ['x', 'ticks']")).exits(0);
    [("x[1,1]", 0.25), ("x[1,2]", 0.0), ("x[2,1]", 0.4375), ("ticks", 2.0)]
        .iter()
        .for_each(|(name, value)| assert_near(end(&run, name), *value, 1e-9));
    let run = simulate("time.end = 0.75", &format!("{two}; states.x = [[5, 1], [3, 0]]")).exits(0);
    assert_near(end(&run, "x[1,1]"), 3.5, 1e-9);
    // A failure counts only if the end event has not come by then.
    let falling = "inputs.g = 8; outputs = ['x']; step = 0.01";
    assert_near(
        simulate("time.end = { when = 'x[1,2] < -2', max = 2 }", falling)
            .exits(0)
            .number("scenarios.nominal.final_time"),
        0.25,
        1e-9,
    );
    simulate("time.end = { when = 'x[1,2] < -9', max = 2 }", falling).exits(3).says("SetTime returned Error");
    // A law sees the inputs in the very first output.
    let law = "time.end = 0.5; states.sum = 0; dynamics.sum = 'u'; inputs.u = { kind = 'feedback', law = 'weight' }";
    assert_near(
        end(&simulate(law, "inputs = { g = 4, gear = 'u' }; outputs = ['weight']; step = 0.25").exits(0), "sum"),
        2.0,
        1e-9,
    );
    simulate("time.end = 0.5", "inputs.gear = 200; outputs = ['x']").exits(3).says("Int8 has no room");
    simulate("time.end = 0.5", "inputs.g = [1, 2]; outputs = ['x']").exits(2).says("external.inputs.g");
}

#[test]
fn an_answer_from_rounded_samples_holds_on_the_exact_model() {
    for (digits, flags) in [(3, ""), (4, ""), (4, "--set inputs.u.intervals=4 --set inputs.u.switching=free")] {
        let (rounded, exact) = (command(digits, ""), command(17, ""));
        let run = solve(&rounded, flags).exits(0);
        // Rounding is even over half a unit of the last digit to either side, and the limit is on a value below 1.
        let (found, expected) = (run.number("noise.constraints.floor"), 10f64.powi(-(digits as i32)) / 12f64.sqrt());
        assert!((0.2..5.0).contains(&(found / expected)), "{found} for {expected}");
        exact.write("plan.json", &run.out);
        exact
            .run(&format!("simulate p.toml --allow-external --plan plan.json --set external.step=0.002 {flags}"))
            .exits(0);
    }
}

#[test]
fn a_sharp_but_exact_model_is_not_taken_for_a_noisy_one() {
    // Its third differences are large, although it has no noise.
    let model = format!(
        "external = {{ command = ['{}', '17', ''], inputs.u = '2 * sin(40 * k)', parameters.mu = 1, outputs = ['x1', 'x2'] }}",
        WORKER.display()
    );
    let scratch = file(&format!(
        "time.end = 1; {model}; variables.k = {{ min = -0.5, max = 0.5, guess = 0.01 }}; cost.terminal = '1 + 100 * k^2 + x1^2'"
    ));
    let run = solve(&scratch, "").exits(0);
    assert!(run.number("noise.cost") < 1e-6, "{}", run.out);
}

#[test]
fn a_sum_of_squares_takes_few_simulations() {
    let scratch = command(17, "");
    let model = format!(
        "time.end = 2; external = {{ command = ['{}', '17', ''], inputs.u = 'push', parameters.mu = 'mu', outputs = ['x1', 'x2'] }}",
        WORKER.display()
    );
    scratch.write("p.toml", format!("{model}; constants = {{ mu = 1.7, push = -0.6 }}").replace("; ", "\n"));
    let truth = scratch.run("simulate p.toml --json --allow-external").exits(0);
    let [x1, x2] = ["x1", "x2"].map(|name| truth.number(&format!("scenarios.nominal.final_state.{name}")));
    let variables = "variables = { mu = { min = 0, max = 2 }, push = { min = -1, max = 1 } }";
    scratch.write(
        "p.toml",
        format!("{model}; {variables}; cost.terminal = '(x1 - {x1})^2 + (x2 - {x2})^2'").replace("; ", "\n"),
    );
    let first = scratch.run("simulate p.toml --json --allow-external").number("cost");
    let run = solve(&scratch, &format!("--target {}", 1e-3 * first)).exits(0);
    assert!(run.field("stop") == "target" && run.number("simulations") <= 30.0, "{}", run.out);
    assert_near(solve(&scratch, "").exits(0).number("variables.mu"), 1.7, 1e-3);
}

#[test]
fn a_long_horizon_is_searched_stage_by_stage() {
    let long = |intervals: u32, kind: &str| {
        let grid = LOOP.replace("intervals = 6", &format!("intervals = {intervals}")).replace("hold", kind);
        format!("{grid}; constraints.path.floor = 'x1 >= -0.3'")
    };
    // The nodes do not lie on the sample grid, and a line reaches the model as a staircase.
    for (problem, tolerance) in [(long(230, "hold"), 2e-3), (long(170, "linear"), 1e-2)] {
        let own = file(&format!("{problem}; {OWN}")).run("solve p.toml --json").exits(0);
        let external = solve(&file(&format!("{problem}; {}", restartable("").replace("0.3", "60"))), "").exits(0);
        assert_near(external.number("cost"), own.number("cost"), tolerance);
        // The dense search would spend this on a few rounds of differences.
        assert!(external.number("simulations") < 1200.0, "{}", external.out);
    }
}

#[test]
fn a_noisy_cost_is_followed_down_into_its_valley() {
    // The cost is linear in all that the file knows, so it is left to MADS, whose forward differences are soon lost.
    let problem = |fault: &str| {
        let model = format!(
            "command = ['{}', '17', '{fault}'], inputs.u = '(a - 1)^2 + 3 * (b - a)^2 + 0.5', parameters.mu = 0, outputs = ['x1']",
            WORKER.display()
        );
        file(&format!(
            "time.end = 1; external = {{ {model} }}; variables = {{ a.guess = -2, b.guess = 3 }}; cost.terminal = 'x1'"
        ))
    };
    let run = solve(&problem("noisy"), "").exits(0);
    assert!(
        (run.number("variables.a") - 1.0).abs() < 0.05 && (run.number("variables.b") - 1.0).abs() < 0.05,
        "{}",
        run.out
    );
}

#[test]
fn an_fmu_sets_the_default_step_and_may_take_its_time_to_terminate() {
    let simulate_with_no_step = |scratch: Scratch| {
        scratch.write("p.toml", scratch.read("p.toml").replace("step = ", "# step = "));
        scratch.run("simulate p.toml --allow-external")
    };
    // An FMU that cannot vary its step needs one that meets every node of the input.
    let fixed = r#"canHandleVariableCommunicationStepSize="false"/><DefaultExperiment stepSize="0.125""#;
    simulate_with_no_step(fmu(3, "", (r#"canHandleVariableCommunicationStepSize="true""#, fixed))).exits(0);
    simulate_with_no_step(fmu(
        3,
        "",
        (r#"canHandleVariableCommunicationStepSize="true""#, &fixed.replace("0.125", "0.3")),
    ))
    .exits(2)
    .says("cannot vary its step");
    let inner = fmu(3, "", ("<CoSimulation", r#"<CoSimulation fixedInternalStepSize="0.04""#));
    inner.run("validate p.toml").exits(0).says("no multiple of the FMU's own step of 0.04");
    let folder = Scratch::new();
    fmu(3, &format!("slow {}", folder.path("end").display()), ("", ""))
        .run("simulate p.toml --allow-external")
        .exits(0);
    assert_eq!(folder.read("end"), "terminated");
}
