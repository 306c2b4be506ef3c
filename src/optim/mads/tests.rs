//! Problems and optima are from Lukšan and Vlček's non-smooth collection, Hock and Schittkowski, and Audet and Dennis.

use super::*;
use crate::halt::Stop;
use crate::optim::linalg::dot;
use crate::optim::qp::Qp;
use crate::optim::{Poll, Random, Search};
use std::collections::HashSet;

const POLLS: [Poll; 4] = [Poll::Ortho2n, Poll::OrthoNPlus1, Poll::Ltmads, Poll::Coordinate];

fn top(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::MIN, f64::max)
}

fn cb2(x: &[f64]) -> f64 {
    top(&[x[0].powi(2) + x[1].powi(4), (2.0 - x[0]).powi(2) + (2.0 - x[1]).powi(2), 2.0 * (x[1] - x[0]).exp()])
}

fn rosen_suzuki(x: &[f64]) -> [f64; 4] {
    let [a, b, c, d] = [x[0], x[1], x[2], x[3]];
    [
        a * a + b * b + 2.0 * c * c + d * d - 5.0 * a - 5.0 * b - 21.0 * c + 7.0 * d,
        a * a + b * b + c * c + d * d + a - b + c - d - 8.0,
        a * a + 2.0 * b * b + c * c + 2.0 * d * d - a - d - 10.0,
        2.0 * a * a + b * b + c * c + 2.0 * a - b - d - 5.0,
    ]
}

/// A linear cost on a ball, whose minimum is -n √3.
fn ball(x: &[f64]) -> Outputs {
    Outputs::cost(x.iter().sum()).at_most_zero(dot(x, x) - 3.0 * x.len() as f64)
}

fn assert_reaches(found: Minimum, optimum: f64, tolerance: f64) {
    assert!(
        found.feasible && found.stop == Stop::Converged && (found.cost - optimum).abs() < tolerance,
        "{found:?} is not {optimum}"
    );
}

#[test]
fn published_non_smooth_problems_are_solved() {
    let crescent = |x: &[f64]| {
        top(&[x[0].powi(2) + (x[1] - 1.0).powi(2) + x[1] - 1.0, -x[0].powi(2) - (x[1] - 1.0).powi(2) + x[1] + 1.0])
    };
    let mifflin = |x: &[f64]| -x[0] + 2.0 * (dot(x, x) - 1.0) + 1.75 * (dot(x, x) - 1.0).abs();
    let minimax = |x: &[f64]| rosen_suzuki(x)[0] + 10.0 * top(&rosen_suzuki(x)[1..]).max(0.0);
    let maxq = |x: &[f64]| top(&x.iter().map(|x| x * x).collect::<Vec<_>>());
    for seed in 0..3 {
        let from = |start: &[f64]| Minimizer::new(start).seed(seed);
        assert_reaches(from(&[1.0, -0.1]).minimize(cb2).unwrap(), 1.952_224_5, 1e-5);
        assert_reaches(from(&[-1.5, 2.0]).minimize(crescent).unwrap(), 0.0, 1e-5);
        assert_reaches(from(&[-1.0, -1.0]).minimize(mifflin).unwrap(), -1.0, 1e-5);
        assert_reaches(from(&[0.0; 4]).minimize(minimax).unwrap(), -44.0, 1e-3);
        assert_reaches(
            from(&[1.0, 2.0, 3.0, 4.0, 5.0, -6.0, -7.0, -8.0, -9.0, -10.0]).minimize(maxq).unwrap(),
            0.0,
            1e-8,
        );
    }
}

#[test]
fn published_constrained_problems_are_solved() {
    let hs43 = |x: &[f64]| {
        rosen_suzuki(x)[1..].iter().fold(Outputs::cost(rosen_suzuki(x)[0]), |outputs, &g| outputs.at_most_zero(g))
    };
    assert_reaches(Minimizer::new(&[0.0; 4]).minimize(hs43).unwrap(), -44.0, 1e-5);
    let hs71 = |x: &[f64]| {
        Outputs::cost(x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
            .at_most_zero(25.0 - x.iter().product::<f64>())
            .zero(dot(x, x) - 40.0)
    };
    assert_reaches(
        Minimizer::new(&[1.0, 5.0, 5.0, 1.0]).bounds(&[1.0; 4], &[5.0; 4]).minimize(hs71).unwrap(),
        17.014_017_3,
        1e-5,
    );
    let hs6 = |x: &[f64]| Outputs::cost((1.0 - x[0]).powi(2)).zero(10.0 * (x[1] - x[0] * x[0]));
    assert_reaches(Minimizer::new(&[-1.2, 1.0]).minimize(hs6).unwrap(), 0.0, 1e-8);
    assert_reaches(Minimizer::new(&[3.0; 20]).minimize(ball).unwrap(), -20.0 * 3f64.sqrt(), 1e-5);
}

#[test]
fn plain_mads_converges_with_every_poll_from_an_infeasible_start() {
    for (poll, opportunistic) in POLLS.into_iter().flat_map(|poll| [(poll, true), (poll, false)]) {
        let plain = |start: &[f64]| {
            Minimizer::new(start)
                .bounds(&vec![-5.0; start.len()], &vec![5.0; start.len()])
                .searches(&[])
                .poll(poll, opportunistic)
        };
        let smooth = |x: &[f64]| (x[0] - 1.0).powi(2) + (x[1] + 2.0).powi(2) + (x[2] - x[0]).powi(2);
        assert_reaches(plain(&[4.0; 3]).minimize(smooth).unwrap(), 0.0, 1e-8);
        // Along a ridge or a constraint few directions descend, so a run can reach `min_frame` before it draws one.
        let ridge = |x: &[f64]| Outputs::cost((x[0] - 1.0).abs() + (x[1] + 2.0).powi(2) + x[2].abs());
        let median = |start: &[f64], function: &dyn Fn(&[f64]) -> Outputs| {
            let mut runs: Vec<_> = (0..9).map(|seed| plain(start).seed(seed).minimize(function).unwrap()).collect();
            assert!(runs.iter().all(|run| run.feasible));
            runs.sort_by(|a, b| a.cost.total_cmp(&b.cost));
            runs.swap_remove(4)
        };
        assert_reaches(median(&[4.0; 3], &ridge), 0.0, 1e-2);
        let on_ball = median(&[3.0; 2], &ball);
        match poll {
            // Anywhere on the boundary, no axis is both feasible and downhill.
            Poll::Coordinate => assert!((dot(&on_ball.point, &on_ball.point) - 6.0).abs() < 1e-4),
            _ => assert_reaches(on_ball, -2.0 * 3f64.sqrt(), 2e-2),
        }
    }
}

#[test]
fn dense_directions_leave_a_kink_on_which_the_coordinate_poll_stalls() {
    let plain = |poll| {
        Minimizer::new(&[1.0, 1.0])
            .bounds(&[-5.0; 2], &[5.0; 2])
            .searches(&[])
            .poll(poll, true)
            .minimize(|x| x[0].abs().max(x[1].abs()))
            .unwrap()
    };
    assert!((plain(Poll::Coordinate).cost - 1.0).abs() < 1e-9);
    assert!(plain(Poll::Ortho2n).cost < 1e-4 && plain(Poll::Ltmads).cost < 1e-4);
}

#[test]
fn every_poll_spans_the_space_positively() {
    let mut random = Random::new(5);
    for (poll, n) in POLLS.into_iter().flat_map(|poll| (1..7).map(move |n| (poll, n))) {
        let directions = poll::directions(poll, &vec![1.0; n], 0.1, &mut random);
        assert_eq!(directions.len(), if poll == Poll::OrthoNPlus1 { n + 1 } else { 2 * n });
        for _ in 0..200 {
            let any: Vec<f64> = (0..n).map(|_| random.normal()).collect();
            assert!(directions.iter().any(|direction| dot(direction, &any) > 0.0));
        }
    }
}

#[test]
fn a_start_outside_the_extreme_barrier_or_with_no_value_is_an_ordinary_start() {
    let outside = |x: &[f64]| Outputs::cost(x[0] * x[0]).rejected_above_zero(x[0] + 3.0);
    let undefined = |x: &[f64]| (x[0] - 3.0).ln().powi(2);
    for searches in [&[][..], &[Search::Model]] {
        let search = Minimizer::new(&[2.0]).bounds(&[-5.0], &[5.0]).searches(searches);
        assert_reaches(search.minimize(outside).unwrap(), 9.0, 1e-4);
        assert_reaches(search.minimize(undefined).unwrap(), 0.0, 1e-9);
    }
    assert!(Minimizer::new(&[0.0]).minimize(|_| f64::NAN).is_err());
    assert!(Minimizer::new(&[0.0]).bounds(&[1.0], &[0.0]).minimize(|x| x[0]).is_err());
}

#[test]
fn the_budget_is_exact_the_best_point_is_kept_and_none_is_paid_for_twice() {
    for budget in [1, 7, 60] {
        let (mut seen, mut least) = (HashSet::new(), f64::INFINITY);
        let watched = |x: &[f64]| {
            assert!(seen.insert(format!("{x:?}")));
            least = least.min(cb2(x));
            cb2(x)
        };
        let found = Minimizer::new(&[1.0, -0.1])
            .searches(&[])
            .poll(Poll::Coordinate, true)
            .max_evaluations(budget)
            .minimize(watched)
            .unwrap();
        assert_eq!((found.cost, found.evaluations as usize), (least, seen.len()));
        assert_eq!((found.evaluations, found.stop), (budget, Stop::MaxSimulations));
    }
}

#[test]
fn restarts_leave_a_local_optimum_and_integers_stay_whole() {
    let wells = |x: &[f64]| (x[0] * x[0] - 4.0).powi(2) + x[0];
    let search = Minimizer::new(&[2.0]).bounds(&[-3.0], &[3.0]);
    assert!(search.clone().restarts(0).minimize(wells).unwrap().cost > 0.0);
    assert!(search.minimize(wells).unwrap().cost < -2.0);
    let mixed = Minimizer::new(&[9.0, 0.0])
        .bounds(&[0.0, -1.0], &[10.0, 1.0])
        .integers(&[0])
        .minimize(|x| Outputs::cost(x[1] * x[1]).zero(x[0] + x[1] - 3.7))
        .unwrap();
    assert!(mixed.point[0] == 4.0 && (mixed.cost - 0.09).abs() < 1e-5);
}

/// The optimal value by Clarabel, or `None` if it finds the QP infeasible.
fn by_clarabel(qp: &Qp, n: usize) -> Option<f64> {
    use clarabel::algebra::CscMatrix;
    use clarabel::solver::*;
    let mut rows: Vec<Vec<f64>> = qp.rows.chunks(n).map(<[f64]>::to_vec).collect();
    rows.extend(
        [1.0, -1.0]
            .into_iter()
            .flat_map(|sign| (0..n).map(move |i| (0..n).map(|j| sign * f64::from(i == j)).collect())),
    );
    let limits: Vec<f64> = qp.limits.iter().chain(&qp.upper).copied().chain(qp.lower.iter().map(|low| -low)).collect();
    let hessian: Vec<Vec<f64>> = qp.hessian.chunks(n).map(<[f64]>::to_vec).collect();
    let cones = [ZeroConeT(qp.equalities), NonnegativeConeT(rows.len() - qp.equalities)];
    let settings = DefaultSettingsBuilder::default().verbose(false).build().unwrap();
    let mut solver = DefaultSolver::new(
        &CscMatrix::from(&hessian).to_triu(),
        &qp.linear,
        &CscMatrix::from(&rows),
        &limits,
        &cones,
        settings,
    )
    .unwrap();
    solver.solve();
    (solver.solution.status == SolverStatus::Solved).then_some(solver.solution.obj_val)
}

#[test]
fn the_qp_agrees_with_clarabel_on_random_and_degenerate_programmes() {
    let (mut random, mut solved) = (Random::new(6), 0);
    for _ in 0..300 {
        let (n, m) = (1 + random.below(12), random.below(20));
        let mut draw = |count: usize| (0..count).map(|_| random.normal()).collect::<Vec<f64>>();
        let (root, mut rows, mut limits) =
            (draw(n * n), draw(m * n), draw(m).iter().map(|b| 0.5 + 0.5 * b).collect::<Vec<_>>());
        rows.extend_from_within(..n * m.min(3));
        limits.extend_from_within(..m.min(3));
        let hessian = (0..n * n)
            .map(|k| dot(&root[k / n * n..][..n], &root[k % n * n..][..n]) + 0.01 * f64::from(k / n == k % n))
            .collect();
        let linear = draw(n).iter().map(|c| 5.0 * c).collect();
        let qp = Qp {
            hessian,
            linear,
            lower: vec![-1.0; n],
            upper: vec![0.7; n],
            rows,
            limits,
            equalities: random.below(3).min(m),
            ..Qp::default()
        };
        let ours = qp.solve(&[crate::optim::qp::Constraint::Lower(0)]).map(|found| {
            dot(&found.x, &crate::optim::linalg::times(&qp.hessian, &found.x)) / 2.0 + dot(&found.x, &qp.linear)
        });
        match (ours, by_clarabel(&qp, n)) {
            (Some(ours), Some(theirs)) => {
                assert!((ours - theirs).abs() < 1e-6 * (1.0 + theirs.abs()), "{ours} and {theirs}")
            }
            (ours, theirs) => assert_eq!(ours, theirs),
        }
        solved += usize::from(ours.is_some());
    }
    assert!((150..290).contains(&solved), "{solved} were feasible");
}
