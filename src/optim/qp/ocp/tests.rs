//! The interior-point method and the recursion under it, against an independent solver.

use super::ipm::Interior;
use crate::halt::Halt;
use crate::optim::nlp::{Links, Quadratic};
use crate::optim::random::Random;
use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT, SolverStatus, ZeroConeT};

/// A convex chain with gaps, bounds and both kinds of constraint. Some of them cannot be met.
fn random_chain(random: &mut Random) -> (Links, Quadratic) {
    let (mut links, stages) = (Links::default(), 2 + random.below(8));
    for stage in 0..stages {
        let (controls, is_last) = (vec![(-1.0, 1.0); 1 + random.below(3)], stage + 1 == stages);
        let kinds: Vec<bool> = (0..random.below(3)).map(|j| is_last && j == 0).collect();
        links.push(&controls, if is_last { 0 } else { 1 + random.below(5) }, &kinds);
    }
    let end = links.end();
    let (mut slopes, mut bends) = (vec![0.0; end.slope], vec![0.0; end.bend]);
    for link in &links.links {
        for output in 0..link.outputs().len() {
            slopes[link.slopes_of(output)][..link.size].fill_with(|| random.between(-1.0, 1.0));
        }
        let root: Vec<f64> = (0..link.size).map(|_| random.normal()).collect();
        for (i, j) in (0..link.size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            bends[link.bend + i * link.width + j] = root[i] * root[j] + 0.1 * f64::from(i == j);
        }
    }
    let outputs = (0..end.output).map(|_| random.between(-0.5, 0.3)).collect();
    (links, Quadratic { variables: vec![0.0; end.variable], outputs, slopes, bends, cost_weight: 1.0 })
}

/// The same programme written out whole, with an unknown for each constraint's violation.
fn by_clarabel(links: &Links, at: &Quadratic, price: impl Fn(usize) -> f64) -> Vec<f64> {
    let (variables, n) = (links.end().variable, links.end().variable + links.is_equality.len());
    let (mut curvature, mut cost) = (vec![vec![0.0; n]; n], vec![0.0; n]);
    let (mut equalities, mut limits) = (Vec::new(), Vec::new());
    for link in &links.links {
        let row = |output: usize, sign: f64, less: usize| {
            let mut row = vec![0.0; n];
            link.variables().zip(&at.slopes[link.slopes_of(output)]).for_each(|(i, slope)| row[i] = sign * slope);
            row[less] = -1.0;
            (row, -sign * at.outputs[link.output + output])
        };
        cost[link.variables()].copy_from_slice(&at.slopes[link.slopes_of(link.next)]);
        for (i, j) in (0..link.width).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            curvature[link.variable + j][link.variable + i] =
                if i < link.size { at.bends[link.bend + i * link.width + j] } else { f64::from(i == j) };
        }
        equalities.extend((0..link.next).map(|i| row(i, 1.0, link.variables().end + i)));
        for (output, j) in (link.next + 1..).zip(link.constraint..link.constraint + link.constraints) {
            cost[variables + j] = price(j);
            limits.push(row(output, 1.0, variables + j));
            limits.push(row(output, if links.is_equality[j] { -1.0 } else { 0.0 }, variables + j));
        }
    }
    for (i, _) in links.bounds.iter().enumerate().filter(|(_, bounds)| bounds.1.is_finite()) {
        limits.extend([1.0, -1.0].map(|side| ((0..n).map(|j| side * f64::from(i == j)).collect(), 1.0)));
    }
    let cones = [ZeroConeT(equalities.len()), NonnegativeConeT(limits.len())];
    let (rows, sides): (Vec<Vec<f64>>, Vec<f64>) = equalities.into_iter().chain(limits).unzip();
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
        let (links, at) = random_chain(&mut Random::new(seed));
        let mut programme = Interior::new(&links);
        (programme.limits.price, programme.damping) = (10.0, 1e-10);
        // Every other chain starts with most constraints asleep.
        programme.limits.reach = if seed % 2 == 0 { f64::INFINITY } else { 0.01 };
        programme.limits.begin(&at, 1e-2);
        assert!(programme.solve(&links, &at, 1e-11, (100, &Halt::default())).unwrap() > 0.999);
        let expected = by_clarabel(&links, &at, |j| programme.limits.price_of(j));
        let error =
            programme.step.iter().zip(expected).fold(0.0f64, |most, (own, other)| most.max((own - other).abs()));
        assert!(error < 1e-3, "seed {seed}: {error}");
    }
}
