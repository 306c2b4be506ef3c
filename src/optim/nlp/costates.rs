//! The multipliers of the states that each stage hands on, as one step of a controller leaves them to the next.

use super::dims::OcpDims;

#[derive(Clone, Debug, Default)]
pub struct Costates {
    /// In the units of the cost.
    stages: Vec<Vec<f64>>,
    /// As `OcpDims::shares`.
    shares: Vec<f64>,
}

impl Costates {
    /// `weights` has one for each output.
    pub fn of(dims: &OcpDims, weights: &[f64]) -> Costates {
        let stages = dims.stages.iter().map(|stage| weights[stage.output..stage.cost()].to_vec());
        Costates { stages: stages.take(dims.shares.len()).collect(), shares: dims.shares.clone() }
    }

    pub fn stages(&self) -> &[Vec<f64>] {
        &self.stages
    }

    /// For a horizon that has moved on by this share of its length. The stages past the old end repeat the last.
    pub fn shift(&mut self, moved: f64) {
        let nearest = |share: &f64| {
            let after = self.shares.partition_point(|own| *own < share + moved).clamp(1, self.shares.len() - 1);
            after - usize::from(2.0 * (share + moved) < self.shares[after - 1] + self.shares[after])
        };
        self.stages = self.shares.iter().map(|share| self.stages[nearest(share)].clone()).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shift_gives_each_stage_the_costates_of_its_time() {
        let mut costates =
            Costates { stages: (0..5).map(|k| vec![f64::from(k)]).collect(), shares: vec![0.0, 0.25, 0.5, 0.75, 1.0] };
        costates.shift(0.26);
        assert_eq!(costates.stages().concat(), [1.0, 2.0, 3.0, 4.0, 4.0]);
    }
}
