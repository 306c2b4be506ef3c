//! The points of the ranges that a plan is made for: added when they are found, and dropped when they stop mattering.

use super::adversary::Findings;

/// A case is dropped after it has not mattered to so many plans in a row.
const PATIENCE: u32 = 3;
/// The most that are added at once. The rest are found again if they still matter.
const MOST_ADDED: usize = 24;

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Cases {
    pub points: Vec<Vec<f64>>,
    idle: Vec<u32>,
}

impl Cases {
    pub fn new(points: Vec<Vec<f64>>) -> Cases {
        Cases { idle: vec![0; points.len()], points }
    }

    /// Notes which cases have mattered to the plan behind the findings.
    pub fn age(&mut self, findings: &Findings) {
        self.idle
            .iter_mut()
            .zip(&findings.matters)
            .for_each(|(idle, &matters)| *idle = if matters { 0 } else { *idle + 1 });
    }

    /// Each breach takes the place of an idle case if there is one, which spares a controller a new layout.
    pub fn add(&mut self, findings: &Findings) {
        for point in findings.breaches.iter().take(MOST_ADDED) {
            match self.idle.iter().position(|&idle| idle >= PATIENCE) {
                Some(place) => (self.points[place], self.idle[place]) = (point.clone(), 0),
                None => {
                    self.points.push(point.clone());
                    self.idle.push(0);
                }
            }
        }
    }

    pub fn drop_idle(&mut self) {
        (self.points, self.idle) =
            self.points.drain(..).zip(self.idle.drain(..)).filter(|own| own.1 < PATIENCE).unzip();
    }

    /// What a result lists: those that matter, and the worst points that were found besides.
    pub fn worst(&self, findings: &Findings) -> Vec<Vec<f64>> {
        let kept = self.points.iter().zip(&findings.matters).filter(|own| *own.1).map(|own| own.0);
        let mut points: Vec<Vec<f64>> = Vec::new();
        for point in kept.chain(&findings.peaks).chain(findings.breaches.iter().take(MOST_ADDED)) {
            points.extend((!points.contains(point)).then(|| point.clone()));
        }
        points
    }
}
