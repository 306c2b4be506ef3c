//! The interior-point method and the recursion under it, against an independent solver.

use super::ipm::OcpQpIpm;
use crate::halt::Halt;
use crate::optim::nlp::{OcpDims, QpData};
use crate::optim::random::Random;
use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT, SolverStatus, ZeroConeT};

/// A convex NLP with defects, bounds and both kinds of constraint. Some of them cannot be met.
fn random_chain(random: &mut Random) -> (OcpDims, QpData) {
    let (mut dims, stages) = (OcpDims::default(), 2 + random.below(8));
    for stage in 0..stages {
        let (controls, is_last) = (vec![(-1.0, 1.0); 1 + random.below(3)], stage + 1 == stages);
        let kinds: Vec<bool> = (0..random.below(3)).map(|j| is_last && j == 0).collect();
        dims.push(&controls, if is_last { 0 } else { 1 + random.below(5) }, &kinds);
    }
    let end = dims.end();
    let (mut jacobian, mut hessian) = (vec![0.0; end.jacobian], vec![0.0; end.hessian]);
    for stage in &dims.stages {
        for output in 0..stage.outputs().len() {
            jacobian[stage.jacobian_row(output)][..stage.size].fill_with(|| random.between(-1.0, 1.0));
        }
        let root: Vec<f64> = (0..stage.size).map(|_| random.normal()).collect();
        for (i, j) in (0..stage.size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            hessian[stage.hessian + i * stage.width + j] = root[i] * root[j] + 0.1 * f64::from(i == j);
        }
    }
    let outputs = (0..end.output).map(|_| random.between(-0.5, 0.3)).collect();
    (dims, QpData { variables: vec![0.0; end.variable], outputs, jacobian, hessian, cost_weight: 1.0 })
}

/// The same QP written out whole, with an unknown for each constraint's violation.
fn by_clarabel(dims: &OcpDims, at: &QpData, penalty: impl Fn(usize) -> f64) -> Vec<f64> {
    let (variables, n) = (dims.end().variable, dims.end().variable + dims.is_equality.len());
    let (mut curvature, mut cost) = (vec![vec![0.0; n]; n], vec![0.0; n]);
    let (mut equalities, mut inequalities) = (Vec::new(), Vec::new());
    for stage in &dims.stages {
        let row = |output: usize, sign: f64, less: usize| {
            let mut row = vec![0.0; n];
            stage
                .variables()
                .zip(&at.jacobian[stage.jacobian_row(output)])
                .for_each(|(i, derivative)| row[i] = sign * derivative);
            row[less] = -1.0;
            (row, -sign * at.outputs[stage.output + output])
        };
        cost[stage.variables()].copy_from_slice(&at.jacobian[stage.jacobian_row(stage.next)]);
        for (i, j) in (0..stage.width).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            curvature[stage.variable + j][stage.variable + i] =
                if i < stage.size { at.hessian[stage.hessian + i * stage.width + j] } else { f64::from(i == j) };
        }
        equalities.extend((0..stage.next).map(|i| row(i, 1.0, stage.variables().end + i)));
        for (output, j) in (stage.next + 1..).zip(stage.constraint..stage.constraint + stage.constraints) {
            cost[variables + j] = penalty(j);
            inequalities.push(row(output, 1.0, variables + j));
            inequalities.push(row(output, if dims.is_equality[j] { -1.0 } else { 0.0 }, variables + j));
        }
    }
    for (i, _) in dims.bounds.iter().enumerate().filter(|(_, bounds)| bounds.1.is_finite()) {
        inequalities.extend([1.0, -1.0].map(|side| ((0..n).map(|j| side * f64::from(i == j)).collect(), 1.0)));
    }
    let cones = [ZeroConeT(equalities.len()), NonnegativeConeT(inequalities.len())];
    let (rows, sides): (Vec<Vec<f64>>, Vec<f64>) = equalities.into_iter().chain(inequalities).unzip();
    let settings = DefaultSettings { verbose: false, tol_gap_abs: 1e-11, tol_gap_rel: 1e-11, ..Default::default() };
    let mut solver =
        DefaultSolver::new(&CscMatrix::from(&curvature), &cost, &CscMatrix::from(&rows), &sides, &cones, settings)
            .unwrap();
    solver.solve();
    assert_eq!(solver.solution.status, SolverStatus::Solved);
    solver.solution.x[..variables].to_vec()
}

#[test]
fn random_chains_are_solved_as_clarabel_solves_them() {
    for seed in 0..100 {
        let (dims, at) = random_chain(&mut Random::new(seed));
        let mut programme = OcpQpIpm::new(&dims);
        (programme.inequalities.penalty, programme.regularisation) = (10.0, 1e-10);
        // Every other NLP starts with most constraints asleep.
        programme.inequalities.reach = if seed % 2 == 0 { f64::INFINITY } else { 0.01 };
        programme.inequalities.begin(&at, 1e-2);
        assert!(programme.solve(&dims, &at, 1e-11, (100, &Halt::default())).unwrap() > 0.999);
        let expected = by_clarabel(&dims, &at, |j| programme.inequalities.penalty_of(j));
        let error =
            programme.step.iter().zip(expected).fold(0.0f64, |most, (own, other)| most.max((own - other).abs()));
        assert!(error < 1e-3, "seed {seed}: {error}");
    }
}
