//! Frees the node that an input with free switching needs least, and spends it on splitting another interval.

use crate::model::{Input, Plan};
use crate::ocp::encoding::Encoding;
use crate::problem::InputKind;

const REMOVALS: usize = 3;
const SPLITS: usize = 4;

/// An input's nodes as times and values. A hold has one more, at the end of its grid, whose value is unused.
#[derive(Clone)]
pub struct Nodes {
    pub is_hold: bool,
    pub points: Vec<(f64, f64)>,
}

impl Nodes {
    pub fn new(kind: InputKind, times: &[f64], values: &[f64], until: f64) -> Nodes {
        let mut points: Vec<(f64, f64)> = times.iter().copied().zip(values.iter().copied()).collect();
        points.extend((kind == InputKind::Hold).then_some((until, 0.0)));
        Nodes { is_hold: kind == InputKind::Hold, points }
    }

    pub fn length(&self, interval: usize) -> f64 {
        self.points[interval + 1].0 - self.points[interval].0
    }

    /// About the integral of the squared change that removing an interior node makes.
    pub fn loss(&self, node: usize) -> f64 {
        let (before, after, p) = (self.length(node - 1), self.length(node), &self.points);
        let total = (before + after).max(f64::MIN_POSITIVE);
        match self.is_hold {
            true => before * after / total * (p[node].1 - p[node - 1].1).powi(2),
            false => total * (p[node].1 - (p[node - 1].1 * after + p[node + 1].1 * before) / total).powi(2),
        }
    }

    pub fn remove(&mut self, node: usize) {
        let (before, after) = (self.length(node - 1), self.length(node));
        let (_, value) = self.points.remove(node);
        if self.is_hold && after > 0.0 {
            self.points[node - 1].1 += (value - self.points[node - 1].1) * after / (before + after);
        }
    }

    pub fn split(&mut self, interval: usize, share: f64) {
        let (a, b) = (self.points[interval], self.points[interval + 1]);
        self.points.insert(
            interval + 1,
            (a.0 + share * (b.0 - a.0), if self.is_hold { a.1 } else { a.1 + share * (b.1 - a.1) }),
        );
    }

    pub fn write(&self, input: &Input, plan: &mut Plan) {
        for (node, (time, value)) in self.points.iter().take(input.nodes.len()).enumerate() {
            (plan.numbers[input.times.start + node], plan.numbers[input.values.start + node]) = (*time, *value);
        }
    }
}

pub fn rearrangements(encoding: &Encoding, point: &[f64]) -> Vec<Vec<f64>> {
    let (plan, mut found) = (encoding.decode(point), Vec::new());
    for input in encoding.model.inputs.iter().filter(|input| input.free_switching) {
        let nodes = Nodes::new(
            input.kind,
            &plan.numbers[input.times.clone()],
            &plan.numbers[input.values.clone()],
            encoding.span(input, &plan).1,
        );
        let mut removals: Vec<usize> = (1..input.intervals()).collect();
        removals.sort_by(|&a, &b| nodes.loss(a).total_cmp(&nodes.loss(b)));
        for (rank, &node) in removals.iter().take(REMOVALS).enumerate() {
            let mut fewer = nodes.clone();
            fewer.remove(node);
            let mut splits: Vec<usize> = (0..input.intervals() - 1).collect();
            splits.sort_by(|&a, &b| fewer.length(b).total_cmp(&fewer.length(a)));
            // A line also gains from a node where it climbs far, even in a short interval.
            let climb = |i: usize| fewer.length(i) * (fewer.points[i + 1].1 - fewer.points[i].1).abs();
            if let Some(shorter) = splits.get_mut(SPLITS - 1..).filter(|_| !fewer.is_hold) {
                shorter.sort_by(|&a, &b| climb(b).total_cmp(&climb(a)));
            }
            for &interval in splits.iter().take(SPLITS + usize::from(!fewer.is_hold)) {
                let (mut moved, mut changed) = (fewer.clone(), plan.clone());
                let domain = &input.nodes[interval + 1];
                moved.split(interval, if domain.is_discrete() { 0.9 } else { 0.5 });
                // Two equal levels can drift apart only if they are continuous.
                if domain.is_discrete() {
                    let rank = domain.rank(domain.nearest(moved.points[interval].1));
                    moved.points[interval + 1].1 = domain.value(if rank + 0.5 < domain.rank(domain.max) {
                        rank + 1.0
                    } else {
                        (rank - 1.0).max(0.0)
                    });
                }
                moved.write(input, &mut changed);
                found.push((rank, encoding.encode(&changed)));
            }
        }
    }
    found.sort_by_key(|candidate| candidate.0);
    found.into_iter().map(|candidate| candidate.1).collect()
}
