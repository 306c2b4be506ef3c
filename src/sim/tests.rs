use super::*;
use crate::expr::LANES;
use crate::model::{Layout, Model, Plan};
use crate::ocp::estimate_ranges;
use crate::optim::Random;
use crate::problem::Method;
use crate::solve::Problem;

/// The results of each plan, or why there are none, and the steps that the first took.
fn simulate(problem: &Problem, plans: &[Plan], accuracy: &Accuracy) -> (Vec<Result<Vec<f64>, Failure>>, f64) {
    let (mut simulator, width) = (Simulator::new(&problem.compiled), problem.compiled.shape.width);
    let jobs: Vec<Job> = plans
        .iter()
        .map(|plan| Job { plan, scenario: 0, constants: &problem.scenarios[0].constants, samples: None })
        .collect();
    let mut results = vec![0.0; jobs.len() * width];
    simulator.run(&jobs, accuracy, &mut results);
    let outcome = |(lane, row): (usize, &[f64])| simulator.failure(lane).cloned().map_or(Ok(row.to_vec()), Err);
    (results.chunks(width).enumerate().map(outcome).collect(), simulator.steps(0))
}

/// The errors at the end and at a point inside a step, with `steps` equal steps on a problem whose solution is known.
fn errors(method: Method, steps: f64) -> (f64, f64) {
    let end = |end: &str| {
        Problem::parse(&format!("time.end = {end}\nstates.x = 1\ndynamics.x = 'x * cos(t) + x^2 - exp(2 * sin(t)) '"))
            .unwrap()
    };
    let error = |problem: Problem| {
        let accuracy = Accuracy {
            method,
            rtol: 1e-15,
            atol: vec![1.0; 2],
            max_step: f64::INFINITY,
            fewest_steps: steps,
            most_steps: 1e6,
            ..Accuracy::for_range_estimate(problem.model())
        };
        let results = simulate(&problem, &[problem.model().guess()], &accuracy).0.remove(0).unwrap();
        (results[Model::FINAL_STATE] - results[Model::FINAL_TIME].sin().exp()).abs()
    };
    (error(end("1")), error(end(&format!("{{ when = 't > {}', max = 1 }}", 0.37 / steps))))
}

#[test]
fn the_explicit_stepper_has_order_five_and_its_dense_output_order_four() {
    let (coarse, fine) = (errors(Method::Explicit, 32.0), errors(Method::Explicit, 64.0));
    assert!((4.6..5.6).contains(&(coarse.0 / fine.0).log2()), "{coarse:?} {fine:?}");
    // Within the first step the error is local, which is one order higher.
    assert!((4.6..5.6).contains(&(coarse.1 / fine.1).log2()), "{coarse:?} {fine:?}");
}

#[test]
fn the_implicit_stepper_has_order_five_and_its_dense_output_order_three() {
    // A linear problem, on which the loose tolerance that fixes the steps does not cut the Newton iterations short.
    let errors = |steps: f64| {
        let error = |end: String| {
            let problem = Problem::parse(&format!(
                "time.end = {end}\nstates.x = 1\ndynamics.x = '2 * x + 3 * cos(3 * t) - 2 * sin(3 * t)'"
            ))
            .unwrap();
            let accuracy = Accuracy {
                method: Method::Implicit,
                rtol: 1.0,
                atol: vec![1.0; 2],
                max_step: 1.0,
                fewest_steps: steps,
                most_steps: 1e6,
                ..Accuracy::for_range_estimate(problem.model())
            };
            let results = simulate(&problem, &[problem.model().guess()], &accuracy).0.remove(0).unwrap();
            (results[Model::FINAL_STATE]
                - (2.0 * results[Model::FINAL_TIME]).exp()
                - (3.0 * results[Model::FINAL_TIME]).sin())
            .abs()
        };
        (error("1".into()), error(format!("{{ when = 't > {}', max = 1 }}", 0.37 / steps)))
    };
    let (coarse, fine) = (errors(4.0), errors(8.0));
    assert!((4.6..5.6).contains(&(coarse.0 / fine.0).log2()), "{coarse:?} {fine:?}");
    assert!((3.6..4.6).contains(&(errors(32.0).1 / errors(64.0).1).log2()));
}

#[test]
fn the_implicit_stepper_damps_an_infinitely_fast_mode_in_one_step() {
    let problem = Problem::parse("time.end = 1\nstates.x = 1\ndynamics.x = '-1e12 * x'").unwrap();
    let accuracy = Accuracy {
        method: Method::Implicit,
        rtol: 1.0,
        atol: vec![100.0; 2],
        max_step: 1.0,
        fewest_steps: 1.0,
        most_steps: 1e6,
        ..Accuracy::for_range_estimate(problem.model())
    };
    let (results, steps) = simulate(&problem, &[problem.model().guess()], &accuracy);
    assert!(steps == 1.0 && results[0].as_ref().unwrap()[Model::FINAL_STATE].abs() < 1e-6);
}

#[test]
fn a_lane_gives_the_same_bits_whatever_its_neighbours_do() {
    let models = [
        "states = { x = 'a', v = 'b' }\ndynamics = { x = 'v', v = 'u - x - 0.4 * sign(v)' }\ncost.running = 'abs(x) + abs(u)'",
        "states = { x = '1 + a^2', v = 'b' }\ndynamics = { x = 'v', v = 'u - 5' }\nevents.floor = { when = 'x < 0', set = { v = '-(0.6 + 0.2 * a) * v' } }",
        "states = { x = 'a', v = 'b' }\ndynamics = { x = 'x^2 + floor(2 * u)', v = 'sqrt(2 + v) - 1.5' }",
        "states = { x = 'a', v = 'b' }\ndynamics = { x = '10^(3 + 2 * a) * (v - x)', v = 'u - if(x^2 + v^2 > 1, v, 0)' }",
        "states = { x = 'a', v = 'b' }\nalgebraic.z = 1\ndynamics = { x = 'z - 1', v = 'u - sign(v)' }\nequations.e = 'z^2 == 2 - x * u - v'",
        "states = { x = 'a', v = 'b' }\ndynamics = { x = 'u - sign(x - v)', v = 'sign(x - v) - 0.7 * sign(v) + if(x > 0, sqrt(x), 0)' }",
        "integrator.method = 'implicit'\nstates = { x = 'a', q = 0, s = 0, v = 'b', p = 0, r = 0, w = 0 }\n\
         dynamics = { x = 'u - sign(x - v)', v = 'p - v', p = 'q - p', q = 'r - q', r = 's - r', s = 'w - s', w = '1e4 * (u - w)' }",
        "integrator.method = 'implicit'\nstates = { x = 'a', v = 'b', p = 0, q = 0, r = 0 }\nalgebraic.z = 0\n\
         equations = { a = 'z^3 + z == r', b = 'der(r) == 100 * (u - z)', c = 'der(q) + der(q)^3 == r - q', \
         d = 'der(p) == q - p', e = 'der(v) == p - v', f = 'der(x) == u - sign(x - v)' }",
        "states = { x = 'a^2', v = 'b', w = 'a' }\ncontacts.c = { gap = 'x', force = 'N', restitution = 0.4 }\n\
         dynamics = { x = 'v', v = 'N + 2 * u - 1', w = 'u - 0.3 * N * sign(w)' }",
        "states = { x = '0.5 * a', v = 'b', y = 0, w = 1 }\ncontacts.c = { gap = '[1 - hypot(x, y), y + 0.5]', force = 'N' }\n\
         dynamics = { x = 'v', y = 'w', v = 'u - N[1] * x - 0.2 * N[2] * tanh(9 * v)', w = 'N[2] - N[1] * y - 2' }",
    ];
    let shared = "time.end = 3\nvariables = { a = {}, b = {} }\ninputs.u = { kind = 'hold', intervals = 3, switching = 'free' }\n\
                  constraints.path.c = 'sin(3 * x) * v <= 1'\ncost.terminal = 'at(1, x) + peak(v)'";
    let (mut random, mut failures, mut completions) = (Random::new(4), 0, 0);
    for text in models {
        let problem = Problem::parse(&format!("{shared}\n{text}")).unwrap();
        let (model, input) = (problem.model(), &problem.model().inputs[0]);
        let accuracy = Accuracy { most_steps: 3000.0, ..Accuracy::for_search(model, &[], 1.0) };
        for _ in 0..4 {
            let draw = |_| {
                let mut plan = model.guess();
                (Layout::VARIABLES..Layout::VARIABLES + 2)
                    .chain(input.values.clone())
                    .for_each(|at| plan.numbers[at] = random.between(-1.5, 1.5));
                plan.numbers[input.times.start + 1] = random.between(0.0, 3.0).min(2.0);
                plan
            };
            let plans: Vec<Plan> = (0..LANES).map(draw).collect();
            for (plan, together) in plans.iter().zip(simulate(&problem, &plans, &accuracy).0) {
                assert_eq!(simulate(&problem, std::slice::from_ref(plan), &accuracy).0[0], together, "{text}");
                (failures, completions) =
                    (failures + usize::from(together.is_err()), completions + usize::from(together.is_ok()));
            }
        }
    }
    assert!(failures > 30 && completions > 200, "{failures} failures and {completions} completions");
}

#[test]
fn stiffness_and_sticking_take_few_steps() {
    for (name, most) in [("stiff_oscillator", 10_000.0), ("friction_sticks", 200.0), ("robertson", 1_000.0)] {
        let problem =
            Problem::load(format!("{}/tests/cases/dynamics/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let plans = [problem.model().guess()];
        let estimates = estimate_ranges(&mut problem.batch(1, None), &plans, &Default::default());
        let (results, steps) = simulate(&problem, &plans, &Accuracy::for_search(problem.model(), &estimates, 1.0));
        assert!(results[0].is_ok() && steps < most, "{name} took {steps} steps");
        let checked = problem.simulate(None, &Default::default()).unwrap().scenarios[0].steps as f64;
        assert!(
            checked < most.max(2000.0 * f64::from(name == "robertson")),
            "{name} took {checked} steps in its check"
        );
    }
}

#[test]
fn the_second_integrator_finds_a_known_solution_by_itself() {
    let text = "time.end = 10\nstates = { x = 0, n = 0 }\ndynamics = { x = 'cos(t) * if(t < 4, 1, 2)', n = 0 }\n\
                events.late = { when = 't > 7', set = { n = 'x' } }\nconstraints.path.cap = 'x <= 0.5'";
    let problem = Problem::parse(text).unwrap();
    let (model, plan) = (problem.model(), problem.model().guess());
    let job = Job { plan: &plan, scenario: 0, constants: &[], samples: None };
    let accuracy = Accuracy { atol: vec![1e-11; model.components.len()], ..Accuracy::for_check(model, &[], 1.0) };
    let mut results = vec![0.0; problem.compiled.shape.width];
    let recording = Simulator::new(&problem.compiled).record(&[job], &accuracy, &mut results).remove(0);
    results.fill(f64::NAN);
    second_opinion(&problem.compiled, &job, &recording, (&accuracy, &Default::default()), &mut results).unwrap();
    let exact = |t: f64| 2.0 * t.sin() - 4f64.sin();
    let found =
        [results[Model::FINAL_STATE], results[Model::FINAL_STATE + 1], results[model.constraints[0].parts[0].residual]];
    for (found, expected) in found.into_iter().zip([exact(10.0), exact(7.0), 1.5 - 4f64.sin()]) {
        assert!((found - expected).abs() < 1e-8, "{found} and not {expected}");
    }
}
