//! Ranges, weights, risk and recourse. The expected values are worked out in the comments.

use crate::closed_loop::{converse_with, mpc};
use crate::support::{Run, Scratch, assert_near, file, repository};

fn solve(scratch: &Scratch, flags: &str) -> Run {
    scratch.run(&format!("solve p.toml --json -o out {flags}"))
}

/// The most input that keeps x at or below 1, where x' = gain * u.
fn ceiling(gain: &str, rest: &str) -> Scratch {
    file(&format!(
        "time.end = 1; states.x = 0; inputs.u = {{ kind = 'hold', intervals = 1, min = 0, max = 3 }}; dynamics.x = '({gain}) * u'; \
         cost = {{ running = 'u', goal = 'maximize' }}; constraints.path.ceiling = 'x <= 1'; {rest}"
    ))
}

const UNIT: &str = "constants.p = 0.1; uncertain.p = { min = 0, max = 1 }";

#[test]
fn the_worst_case_is_found_wherever_it_lies() {
    let pair = "constants = { a = 0, b = 0 }; uncertain = { a = { min = -1, max = 1 }, b = { min = -1, max = 1 } }";
    let forty = "constants.g = '[0 for i in 1:40]'; uncertain.g = { min = -1, max = 1 }";
    for (gain, rest, highest) in [
        ("1 + exp(-((p - 0.7137) / 0.002)^2)", UNIT, 2.0),
        ("2 + sin(40 * p) * (1 - (p - 0.51051)^2)", UNIT, 3.0),
        ("2 - abs(p - 0.3)", UNIT, 2.0),
        ("if(0.6 < p < 0.61, 4, 1)", UNIT, 4.0),
        ("5 - (a - 0.3)^2 - 10 * (b - a^2)^2", pair, 5.0),
        ("2 - sum((g[i] - 0.5 * sin(i))^2 for i in 1:40) / 100", forty, 2.0),
        ("1 + sum((g[i] - 0.1 * (-1)^i)^2 for i in 1:40) / 40", forty, 2.21),
        ("twice", "constants = { k = 1, twice = '2 * k' }; uncertain.k = { min = '0.5 * k', max = '1.25 * k' }", 2.5),
        ("1 + exp(-(log10(k) + 4)^2 * 9)", "constants.k = 1; uncertain.k = { min = 1e-6, max = 10 }", 2.0),
        ("g[1] + g[2]", "constants.g = [1, 1]; uncertain.'g[2]' = { min = 0, max = 3 }", 4.0),
    ] {
        let run = solve(&ceiling(gain, rest), "").exits(0).says("not a proof");
        assert!((run.number("cost") - 1.0 / highest).abs() < 1e-5, "{gain}: {}", run.out);
        assert!(run.number("uncertainty.samples") >= 1000.0);
    }
}

#[test]
fn a_plan_is_judged_over_the_whole_range_by_simulate_check_and_batch() {
    let scratch = ceiling("1 + p * (1 - p)", UNIT);
    let solved = solve(&scratch, "").exits(0);
    assert_near(solved.number("scenarios.nominal.constants.p"), 0.1, 0.0);
    let worst = solved.json()["constraints"]["ceiling"]["scenario"].as_str().unwrap().to_string();
    assert_near(solved.json()["scenarios"][&worst]["constants"]["p"].as_f64().unwrap(), 0.5, 1e-3);
    let replayed = scratch.run("simulate p.toml --plan out/solution.json --json").exits(0);
    assert!(replayed.field("feasible") == true && replayed.json()["scenarios"].get(&worst).is_some());
    let drawn = scratch.run("batch p.toml --plan out/solution.json --sample 200 --json -o drawn").exits(0);
    let values = scratch.column("drawn/summary.csv", "p");
    assert!(drawn.number("feasible") == 200.0 && (values.iter().sum::<f64>() / 200.0 - 0.5).abs() < 0.1);
    scratch.run("check p.toml --baseline b --update").exits(0);
    scratch.run("check p.toml --baseline b").exits(0);
    scratch
        .run("check p.toml --baseline b --set uncertain.p.min=-0.5 --set dynamics.x=(1.25-p)*u")
        .exits(1)
        .says("the model changed");
    // An override ends the range, and the plan for one value does not hold over it.
    assert_near(solve(&scratch, "--set p=0").exits(0).number("cost"), 1.0, 1e-5);
    let exposed = scratch.run("simulate p.toml --plan out/solution.json --json").exits(0);
    assert!(exposed.field("feasible") == false);
    assert_near(exposed.number("constraints.ceiling.residual"), 0.25, 1e-5);
}

#[test]
fn the_rocket_holds_in_ten_thousand_random_replays() {
    let scratch = Scratch::shipped("rocket_ranges");
    solve(&scratch, "").exits(0);
    assert_eq!(
        scratch.run("batch p.toml --plan out/solution.json --sample 10000 --json").exits(0).number("feasible"),
        1e4
    );
}

#[test]
fn what_cannot_hold_over_a_range_is_not_called_feasible() {
    solve(&ceiling("1 + p", &format!("{UNIT}; constraints.boundary.there = 'x == 0.5'")), "")
        .exits(3)
        .says("there: violated");
    solve(&ceiling("sqrt(0.9 - p)", UNIT), "").exits(3).says("in scenario p=");
    let cut_short = solve(&ceiling("1 + p", UNIT), "--max-simulations 40");
    assert!(cut_short.field("feasible") == false || cut_short.number("cost") <= 0.500_001, "{}", cut_short.out);
}

#[test]
fn one_final_time_serves_a_whole_range() {
    let scratch = file(
        "constants.k = 1; uncertain.k = { min = 0.5, max = 2 }; time.end = { min = 0.1, max = 9 }; states.x = 0; \
         inputs.u = { kind = 'hold', intervals = 3, min = -1, max = 1 }; dynamics.x = 'k * u'; cost.terminal = 't'; \
         constraints.boundary.past = 'x >= 1'",
    );
    let run = solve(&scratch, "").exits(0);
    assert_near(run.number("scenarios.nominal.final_time"), 2.0, 1e-5);
    scratch.run("simulate p.toml --plan out/solution.json").exits(0).says("feasible, cost");
}

#[test]
fn the_cost_over_values_and_a_range_is_the_worst_of_their_blend() {
    // The mean over d = 0 and 2 of (q - p d)^2 is worst at p = 2, where q = 2 gives 4. So is the worse three quarters'.
    let scratch = file(
        "constants = { d = 0, p = 1 }; uncertain = { d.values = [0, 2], p = { min = 1, max = 2 } }; time.end = 1; states.x = 0; \
         variables.q = { min = 0, max = 9 }; dynamics.x = 'q - p * d'; cost = { terminal = 'x^2', scenarios = 'mean' }",
    );
    for risk in ["mean", "{cvar=0.75}", "worst"] {
        assert_near(solve(&scratch, &format!("--set cost.scenarios={risk}")).exits(0).number("cost"), 4.0, 1e-4);
    }
}

#[test]
fn weights_and_a_tail_are_exact_in_the_dense_and_the_stage_wise_search() {
    // With a constant input q the cost is q^2 plus the blend of (q - d)^2. The mean of d is 2.2 and that of d^2 is 11.8.
    // The worse half is d = 10 and 0.8 of whichever other is further, which makes a kink at q = 1.5.
    let listed = "scenarios = { a.d = 1, b.d = 2, c.d = 10 }; cost.weights = { a = 6, b = 3 }";
    for spread in ["uncertain.d = { values = [1, 2, 10], weights = [6, 3, 1] }", listed] {
        let scratch = file(&format!(
            "constants.d = 0; time.end = 1; states.x = 0; inputs.u = {{ kind = 'hold', intervals = 2, min = -20, max = 20 }}; \
             dynamics.x = 'u - d'; cost.running = 'u^2'; cost.terminal = 'x^2'; {spread}"
        ));
        for (risk, expected) in
            [("mean", 9.38), ("sum", 28.14), ("{cvar=1}", 9.38), ("{cvar=0.5}", 16.9), ("{cvar=0.05}", 50.0)]
        {
            for intervals in [2, 300] {
                let run = solve(
                    &scratch,
                    &format!(
                        "--set cost.scenarios={risk} --set inputs.u.intervals={intervals} --set solver.restarts=0"
                    ),
                )
                .exits(0);
                assert!(
                    (run.number("cost") / expected - 1.0).abs() < 1e-6 && run.number("simulations") < 2e3,
                    "{risk} {intervals}: {}",
                    run.out
                );
            }
        }
        solve(&scratch, "").exits(0).says("the weights have no effect");
    }
}

fn two_stages(intervals: usize, values: &str) -> Scratch {
    file(&format!(
        "constants.d = 0; uncertain.d = {{ {values} }}; time.end = 2; states.x = 0; dynamics.x = 'u'; cost.running = 'u^2'; \
         inputs.u = {{ kind = 'hold', intervals = {intervals}, min = -5, max = 5, shared = {} }}; \
         cost.scenarios = 'mean'; constraints.boundary.met = 'x == d'",
        intervals / 2
    ))
}

#[test]
fn each_scenario_reacts_after_the_shared_nodes() {
    // The shared level a costs a^2, and the rest (d - a)^2. It is half the mean of d under the weights that count.
    for intervals in [2, 60] {
        let scratch = two_stages(intervals, "values = [0, 2], weights = [3, 1]");
        for (risk, level, cost) in
            [("worst", 1.0, 2.0), ("{cvar=0.5}", 0.5, 1.5), ("sum", 0.25, 1.75), ("mean", 0.25, 0.875)]
        {
            let flags = format!("--set cost.scenarios={risk}");
            let run = solve(&scratch, &flags).exits(0);
            assert_near(run.number("cost"), cost, 2e-5);
            assert_near(run.number("scenarios.d=0.inputs.u.values.0"), level, 5e-3);
            assert_near(run.number(&format!("scenarios.d=2.inputs.u.values.{}", intervals - 1)), 2.0 - level, 5e-3);
            let replayed = scratch.run(&format!("simulate p.toml --plan out/solution.json --json {flags}")).exits(0);
            assert!(replayed.field("feasible") == true && replayed.number("cost") == run.number("cost"));
        }
        scratch.run("batch p.toml --plan out/solution.json --sample 20").exits(0);
        scratch
            .run("simulate p.toml --plan out/solution.json --set inputs.u.shared=99")
            .exits(2)
            .says("a node that this problem shares");
        scratch.run("simulate p.toml --plan out/solution.json --set d=7").exits(2).says("it has none for");
    }
}

#[test]
fn ten_times_the_scenarios_take_about_as_many_simulations() {
    let [few, many] = [11, 101].map(|count| {
        let values: Vec<f64> = (0..count).map(|k| 2.0 * f64::from(k) / f64::from(count - 1)).collect();
        let run = solve(&two_stages(20, &format!("values = {values:?}")), "").exits(0);
        assert_near(run.number("cost"), values.iter().map(|d| d * d).sum::<f64>() / f64::from(count) - 0.5, 2e-5);
        run.number("simulations")
    });
    assert!(many < 1.5 * few, "{few} and {many}");
}

const LOOP: &str = "constants = { p = 0.2, load = 0 }; time.end = 1; states.x = 0; dynamics.x = '(1 + 4 * p * (1 - p)) * u - load'; \
    inputs.u = { kind = 'hold', intervals = 4, min = -3, max = 3 }; cost.running = '(x - 2)^2 + 0.01 * u^2'; \
    constraints.path.ceiling = 'x <= 1'; mpc.plant.p = 0.5; mpc.steps = 8";

#[test]
fn a_controller_keeps_a_limit_whatever_the_plant_is_within_the_range() {
    mpc(&file(LOOP), "").exits(3);
    let ranged = "uncertain.p = { min = 0, max = 1 }";
    let sensed = format!("{ranged}; measurements.x.noise = 1e-9; estimate = {{ load.spread = 1e-9, x.drift = 1 }}");
    for extra in
        [ranged, &sensed, &format!("{ranged}; mpc.horizon = 'shrinking'; tables.unused = {{ x = [0, 1], y = [0, 1] }}")]
    {
        let run = mpc(&file(&format!("{LOOP}; {extra}")), "").exits(0);
        assert!(run.number("infeasible_steps") == 0.0 && run.number("final_state.x") > 0.99, "{}", run.out);
    }
    let scratch = file(&format!(
        "{}; uncertain.p.values = [0, 0.5]; cost.scenarios = 'mean'",
        LOOP.replace("max = 3", "max = 3, shared = 1")
    ));
    assert!(mpc(&scratch, "").exits(0).number("final_state.x") > 0.99);
}

#[test]
fn a_step_starts_from_the_last_worst_cases_also_after_a_restart() {
    let scratch = file(&format!("{LOOP}; uncertain.p = {{ min = 0, max = 1 }}"));
    let lines = [
        r#"{"t": 0, "state": {"x": 0}}"#,
        r#"{"t": 0.25, "state": {"x": 0.5}}"#,
        r#"{"t": 0.5, "state": {"x": 0.5}, "set": {"p": 0}}"#,
    ];
    let whole = converse_with(&scratch, "--state whole", &lines);
    // The gain is at most 2, and then 1, and the first quarter of a second may fill the room that is left.
    [2.0, 1.0, 2.0]
        .iter()
        .zip(&whole)
        .for_each(|(input, step)| assert_near(step["inputs"]["u"].as_f64().unwrap(), *input, 1e-3));
    assert!(whole[1]["simulations"].as_u64() < whole[0]["simulations"].as_u64());
    for (line, step) in lines.iter().zip(&whole) {
        assert_eq!(converse_with(&scratch, "--state broken", &[line])[0]["inputs"], step["inputs"]);
    }
}

/// The reactor's guess costs over a hundred times its optimum, and the threshold has all that way to go.
#[test]
fn a_tail_takes_about_the_steps_of_a_mean() {
    let reactor = Scratch::with(&std::fs::read_to_string(repository("problems/loops/cstr_robust.toml")).unwrap());
    let [mean, tail, worst] = ["mean", "{cvar=0.3}", "worst"].map(|risk| {
        let flags = "--set inputs.flow.shared=1 --set inputs.heat.shared=1 --set solver.restarts=0";
        solve(&reactor, &format!("{flags} --set cost.scenarios={risk}")).exits(0)
    });
    assert!(mean.number("cost") < tail.number("cost") && tail.number("cost") < worst.number("cost"));
    assert!(tail.number("simulations").max(worst.number("simulations")) < 2.0 * mean.number("simulations"));
}

/// The expected cost is from dynamic programming over the exact steps of the lag, for each pair of shared levels.
#[test]
fn a_discrete_input_has_recourse_too() {
    let heater = file(
        "constants.out = 5; uncertain.out = { values = [0, 5, 10], weights = [1, 2, 1] }; time.end = 12; states.T = 18; \
         inputs.q = { kind = 'hold', intervals = 12, values = [0, 3, 6, 9], shared = 2 }; dynamics.T = 'q - 0.3 * (T - out)'; \
         cost = { running = 'q', scenarios = 'mean' }; constraints.path.warm = 'T >= 16'",
    );
    assert_near(solve(&heater, "").exits(0).number("cost"), 45.75, 1e-9);
}

#[test]
fn a_mistake_in_the_uncertainty_names_its_key() {
    for (rest, message) in [
        ("uncertain.q = { min = 0, max = 1 }", "uncertain.q: `q` is not declared"),
        ("uncertain.p = { min = 1, max = 0 }", "uncertain.p: a range needs finite ends in order"),
        ("uncertain.p = { min = 0, max = inf }", "uncertain.p: a range needs finite ends"),
        ("uncertain.p = { min = 0 }", "give either `min` and `max`"),
        ("uncertain.p = [0, 1]", "uncertain.p: this is a table"),
        ("uncertain.p.values = []", "give either"),
        ("uncertain.p.values = [1, 1]", "uncertain.p.values.1: this value is listed twice"),
        ("uncertain.p = { values = [1, 2], weights = [1] }", "1 weights for 2 values"),
        ("uncertain.p = { values = [1, 2], weights = [1, -1] }", "uncertain.p.weights.1: must be"),
        ("uncertain.p = { values = [1, 2], weights = [0, 0] }", "a finite sum above 0"),
        ("uncertain.p.values = [1, 2]; scenarios.a.p = 3", "a scenario also gives `p`"),
        ("uncertain.p = { min = 1, max = 2 }; variables.k.max = 'p'", "over a range"),
        ("uncertain.p = { min = 1, max = 2 }; solver.shooting = 2", "a range in [uncertain]"),
    ] {
        ceiling("p", &format!("constants.p = 1; {rest}")).run("validate p.toml").exits(2).says(message);
    }
    for (flags, message) in [
        ("cost.scenarios={cvar=0}", "cost.scenarios.cvar: must be"),
        ("cost.weights.d=1", "not declared in [scenarios]"),
        ("inputs.u.shared=0.5", "a whole number"),
        ("inputs.u.switching=free", "use a fixed grid"),
    ] {
        two_stages(2, "values = [0, 1]").run(&format!("validate p.toml --set {flags}")).exits(2).says(message);
    }
    file(LOOP).run("batch p.toml --sample 3").exits(2).says("--sample needs --draw");
}
