//! Plain MADS against Algorithm 1 of the paper, written out line by line, with the coordinate directions.

use super::{Memory, run};
use crate::halt::Halt;
use crate::optim::linalg;
use crate::optim::{
    Axis, Blackbox, Composite, Evaluation, IterationOutcome, Poll, Purpose, Settings, Space, Structure,
};

/// F and H on the unit square.
type Function = fn(&[f64]) -> (f64, f64);

/// After an iteration: how it turned out, the feasible cost, the infeasible incumbent's F and H, and η.
type Row = (IterationOutcome, Option<f64>, Option<(f64, f64)>, f64);

fn literal(function: Function, start: [f64; 2], iterations: usize) -> Vec<(f64, Row)> {
    let (mut feasible, mut infeasible) =
        if function(&start).1 == 0.0 { (Some(start), None) } else { (None, Some(start)) };
    let (mut frame, mut eta, mut success, mut rows) = (0.125, f64::INFINITY, [0.0; 2], Vec::new());
    for _ in 0..iterations {
        let mut directions = [[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]];
        // The paper leaves the order open. Ours starts nearest to the last success.
        directions.sort_by_key(|d| (-1e6 * linalg::dot(d, &success) / linalg::norm(&success)) as i64);
        let step = |c: [f64; 2]| directions.map(|d| [0, 1].map(|i| (c[i] + frame * d[i]).clamp(0.0, 1.0)));
        let (mut outcome, mut improving) = (IterationOutcome::Unsuccessful, Vec::new());
        for p in feasible.into_iter().chain(infeasible).flat_map(step).collect::<Vec<_>>() {
            let (f, h) = function(&p);
            let dominates = |c: [f64; 2]| f <= function(&c).0 && h <= function(&c).1 && (f, h) != function(&c);
            let replaced = if h == 0.0 && feasible.is_none_or(|c| f < function(&c).0) {
                feasible.replace(p).or(infeasible)
            } else if h > 0.0 && infeasible.is_some_and(dominates) {
                eta = h;
                infeasible.replace(p)
            } else {
                improving.extend((h > 0.0 && h < eta).then_some(p));
                continue;
            };
            (outcome, success) =
                (IterationOutcome::Dominating, replaced.map_or([0.0; 2], |c| [p[0] - c[0], p[1] - c[1]]));
            break;
        }
        let largest = improving.into_iter().max_by(|a, b| function(a).1.total_cmp(&function(b).1));
        if let Some(v) = largest.filter(|_| outcome != IterationOutcome::Dominating) {
            (outcome, infeasible, eta) = (IterationOutcome::Improving, Some(v), function(&v).1);
        }
        rows.push((frame, (outcome, feasible.map(|c| function(&c).0), infeasible.map(|c| function(&c)), eta)));
        frame *= match outcome {
            IterationOutcome::Dominating => 2.0,
            IterationOutcome::Improving => 1.0,
            IterationOutcome::Unsuccessful => 0.5,
        };
    }
    rows
}

struct Square(Function, Structure);

impl Blackbox for Square {
    fn structure(&self) -> &Structure {
        &self.1
    }

    fn evaluate(&mut self, points: &[Vec<f64>], _: Purpose, _: &Halt) -> Vec<Evaluation> {
        let judge = |(cost, violation)| Evaluation { cost, violation, extreme: 0.0, rows: vec![cost], simulated: true };
        points.iter().map(|point| judge(self.0(point))).collect()
    }

    fn work(&self) -> f64 {
        0.0
    }
}

#[test]
fn plain_mads_takes_the_steps_of_the_papers_algorithm() {
    let functions: [Function; 3] = [
        |x| (x[0] + 1.3 * x[1], ((x[0] - 0.71).hypot(x[1] - 0.63) - 0.2).max(0.0).powi(2)),
        |x| ((x[0] - 0.33).abs() + (x[1] - 0.41).powi(2), (x[0] + 0.9 * x[1] - 1.1).max(0.0).powi(2)),
        |x| (-x[0] - 0.7 * x[1], (x[0] * x[1] - 0.93).max(0.0)),
    ];
    let settings = Settings {
        searches: Vec::new(),
        poll: Poll::Coordinate,
        initial_frame: 0.125,
        min_frame: 1e-4,
        ..Settings::default()
    };
    let (space, mut widest) = (Space { axes: vec![Axis::new(0.0, 1.0, 0.5, false); 2] }, 0.0f64);
    for (function, start) in
        functions.into_iter().flat_map(|f| [[0.0, 0.0], [0.75, 0.5], [1.0, 0.875]].map(|start| (f, start)))
    {
        let mut square =
            Square(function, Structure { costs: vec![Composite::default()], batch: 1, ..Structure::default() });
        let history =
            run(&mut square, (&space, &start), &settings, Memory::default(), &Halt::default(), &mut |_| {}).record.rows;
        for (ours, theirs) in history.iter().zip(literal(function, start, history.len())) {
            assert_eq!(
                (ours.frame, (ours.outcome, ours.feasible_cost, ours.infeasible, ours.eta)),
                theirs,
                "{start:?} {}",
                ours.number
            );
            widest = widest.max(ours.frame);
        }
        assert!(history.len() > 10);
    }
    assert!(widest > 1.0);
}
