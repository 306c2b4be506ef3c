//! The choice of a strategy, which simulates nothing.

use super::{Opening, StepStart, Strategy, Task, tracking_cost};
use crate::model::Role;
use crate::optim::{Continuation, Fallback, Restarts, SqpPlan};
use crate::solve::Problem;

const SOLVE: Task = Task::Solve { is_warm: false };

/// A pendulum on a grid of so many intervals, with some keys set.
fn pendulum(intervals: usize, changes: &[(&str, &str)]) -> Problem {
    let mut problem = Problem::parse(&format!(
        "time.end = 2\nstates = {{ x = 0, v = 0 }}\ndynamics = {{ x = 'v', v = 'u - sin(x)' }}\n\
         inputs.u = {{ kind = 'hold', intervals = {intervals}, min = -2, max = 2 }}\ncost.running = '(x - 1)^2 + u^2'"
    ))
    .unwrap();
    changes.iter().for_each(|(key, value)| problem.set(key, value).unwrap());
    problem
}

fn choose(problem: &Problem, task: Task) -> Strategy {
    Strategy::choose(&problem.compiled, &problem.scenarios, task)
}

#[test]
fn the_stagewise_sqp_leads_on_long_horizons_and_from_guessed_states() {
    let plan = |intervals, changes| choose(&pendulum(intervals, changes), SOLVE).settings.sqp;
    assert_eq!(plan(10, &[]), SqpPlan::DenseThenStagewise);
    assert_eq!(plan(200, &[]), SqpPlan::Stagewise(Fallback::AsLastResort));
    assert_eq!(plan(20_000, &[]), SqpPlan::Stagewise(Fallback::Never));
    assert_eq!(plan(10, &[("states.x", "{ initial = 0, guess = 't' }")]), SqpPlan::Stagewise(Fallback::AfterStall));
    assert_eq!(plan(200, &[("dynamics.v", "u - abs(x)")]), SqpPlan::Stagewise(Fallback::AfterStall));
}

#[test]
fn an_obstacle_is_named_and_refused_only_past_the_dense_limit() {
    let delayed = [("dynamics.v", "u - delay(x, 0.3)")];
    for (intervals, is_refused) in [(200, false), (20_000, true)] {
        let problem = pendulum(intervals, &delayed);
        let strategy = choose(&problem, SOLVE);
        assert_eq!(strategy.settings.sqp, SqpPlan::Dense);
        assert!(strategy.describe(problem.model()).obstacles[0].starts_with("dynamics.v: a delayed signal"));
        let refusal = strategy.check_size(&problem.compiled).err().map(|error| error.to_string());
        assert_eq!(refusal.is_some_and(|text| text.contains("dynamics.v")), is_refused);
    }
}

#[test]
fn continuation_leads_between_jumps_and_follows_beside_corners() {
    let when = |rate, task| choose(&pendulum(10, &[("dynamics.v", rate)]), task).settings.continuation;
    for rate in ["u - sign(v)", "if(x > 1, u, 2 * u)", "round(u) - x"] {
        assert_eq!(when(rate, SOLVE), Continuation::BeforeEachDescent, "{rate}");
    }
    assert_eq!(when("max(u - 1, 0) - x", SOLVE), Continuation::AfterTheFirstDescent);
    for rate in ["u - v * abs(v)", "u * sign(t - 1) - sin(x)", "u - sign(delay(v, 0.1))"] {
        assert_eq!(when(rate, SOLVE), Continuation::Never, "{rate}");
    }
    assert_eq!(when("u - sign(v)", Task::Step { start: StepStart::Warm, is_outside: false }), Continuation::Never);
}

#[test]
fn restarts_follow_the_file_the_task_and_convexity() {
    let restarts = |changes, task| choose(&pendulum(10, changes), task).settings.restarts;
    assert_eq!(restarts(&[], SOLVE), Restarts::WhilePaying);
    assert_eq!(restarts(&[("dynamics.v", "u - x")], SOLVE), Restarts::UntilStationary);
    assert_eq!(restarts(&[("dynamics.v", "u - x"), ("solver.restarts", "3")], SOLVE), Restarts::AtMost(3));
    let first = Task::Step { start: StepStart::First, is_outside: false };
    assert_eq!(restarts(&[], first), Restarts::NONE);
    assert_eq!(restarts(&[("solver.effort", "normal")], first), Restarts::WhilePaying);
    assert_eq!(restarts(&[], Task::Step { start: StepStart::Warm, is_outside: false }), Restarts::NONE);
}

#[test]
fn the_horizon_is_split_only_where_the_file_and_the_task_allow() {
    assert!(choose(&pendulum(10, &[]), SOLVE).may_split());
    assert!(!choose(&pendulum(10, &[("solver.shooting", "2")]), SOLVE).may_split());
    assert!(!choose(&pendulum(10, &[]), Task::Step { start: StepStart::Warm, is_outside: false }).may_split());
}

#[test]
fn a_file_that_lists_searches_gets_only_those() {
    let problem = pendulum(200, &[("solver.searches", "['covariance']")]);
    let strategy = choose(&problem, SOLVE);
    assert_eq!(strategy.opening, None::<Opening>);
    assert_eq!(strategy.describe(problem.model()).searches, ["poll"]);
    assert!(tracking_cost(&problem.in_role(Role::Controller).unwrap().compiled).is_none());
    assert!(tracking_cost(&pendulum(200, &[]).in_role(Role::Controller).unwrap().compiled).is_some());
}

#[test]
fn convexity_is_proved_where_it_holds_and_nowhere_else() {
    let is_convex = |changes: &[(&str, &str)]| {
        let all = [&[("dynamics.v", "u - x")], changes].concat();
        choose(&pendulum(4, &all), SOLVE).is_convex
    };
    let table = |y: &'static str| [("tables.p", y), ("cost.running", "p(t) * u^2")];
    let convex: [&[(&str, &str)]; 11] = [
        &[],
        &[("dynamics.v", "cos(t) * u - t * x")],
        &[("cost.running", "x^2 + x * v + v^2 + 0.5 * u * u")],
        &[("cost.running", "abs(x - 1) + max(u, v, 0)^2 + exp(v) + hypot(x, v) + norm([x, v, u])")],
        &[("cost.running", "sqrt(u + 2) + ln(x + 9) - v^4"), ("cost.goal", "maximize")],
        &[("cost.running", "(u + 2)^3 + 1 / (u + 3)")],
        &[("cost.terminal", "peak(abs(x)) + variation(u) + at(1, x)^2")],
        &[("constraints.boundary.c", "integral(u^2) <= 1 + v")],
        &[("constraints.path.c", "{ require = 'x^2 + v^2 <= 4', when = 't > 1' }")],
        &[("events.kick", "{ when = 't > 1', set.v = 'v + u' }")],
        &table("{ x = [0, 1, 2], y = [3, 0, 1] }"),
    ];
    let not_convex: [&[(&str, &str)]; 17] = [
        &[("dynamics.v", "u * x")],
        &[("dynamics.v", "u^2 - x")],
        &[("cost.running", "x^2 + 3 * x * v + v^2")],
        &[("cost.running", "x * u")],
        &[("cost.running", "(x^2 - 1)^2")],
        &[("cost.running", "u^3")],
        &[("cost.running", "1 / (u + 1)")],
        &[("cost.running", "sqrt(abs(u))")],
        &[("cost.running", "sin(5 * t) * u^2")],
        &[("cost.running", "if(u > 0, 1 + u, 0)")],
        &[("cost.goal", "maximize")],
        &[("constraints.path.c", "x^2 + v^2 >= 0.1 * t")],
        &[("constraints.boundary.c", "x^2 == 1")],
        &[("events.wall", "{ when = 'x > 1', set.v = '-v' }")],
        &[("time.end", "{ min = 1, max = 3 }")],
        &[("inputs.u", "{ kind = 'hold', intervals = 4, values = [0, 1] }")],
        &table("{ x = [0, 1, 2], y = [3, -1, 1] }"),
    ];
    convex.iter().for_each(|changes| assert!(is_convex(changes), "{changes:?}"));
    not_convex.iter().for_each(|changes| assert!(!is_convex(changes), "{changes:?}"));
    // A constant can change without the model being compiled again.
    let weighted = |weight| [("constants", "{ w = 1 }"), ("cost.running", "w * x^2"), ("w", weight)];
    assert!(is_convex(&weighted("2")) && !is_convex(&weighted("-2")));
}
