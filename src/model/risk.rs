//! How the scenarios' costs become one: their weights, and the risk that the file takes.

/// For the scenarios at one point of the ranges. Of the points, the worst counts.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum RiskMeasure {
    #[default]
    Worst,
    /// Each cost times its share.
    Shares(Vec<f64>),
    /// The largest mean in which no cost has more than its share, which is the conditional value at risk.
    Tail(Vec<f64>),
}

impl RiskMeasure {
    /// By how much the total rises if every cost rises by 1.
    pub fn mass(&self) -> f64 {
        if let RiskMeasure::Shares(shares) = self { shares.iter().sum() } else { 1.0 }
    }
}
