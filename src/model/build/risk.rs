//! Reads the scenarios' weights and `cost.risk`.

use super::builder::Builder;
use crate::error::{Result, suggestion};
use crate::model::risk::RiskMeasure;
use crate::problem::{Combination, Cost, Expr, Key};

impl Builder<'_> {
    /// Normalised. Those that are not given are 1.
    fn weights<'w>(&mut self, key: &Key, given: impl Iterator<Item = (Key, Option<&'w Expr>)>) -> Result<Vec<f64>> {
        let weights = given.map(|(key, weight)| weight.map_or(Ok(1.0), |weight| self.non_negative(&key, weight)));
        let weights = weights.collect::<Result<Vec<f64>>>()?;
        let sum = Some(weights.iter().sum::<f64>()).filter(|sum| *sum > 0.0 && sum.is_finite());
        let sum = sum.ok_or_else(|| self.document.error_on_key(key, "the weights must have a finite sum above 0"))?;
        Ok(weights.into_iter().map(|weight| weight / sum).collect())
    }

    /// In the order of the scenarios.
    fn scenario_weights(&mut self, cost: &Cost) -> Result<Vec<f64>> {
        let (key, listed) =
            (Key::new("cost.weights"), self.model.constants.listed().map(String::from).collect::<Vec<_>>());
        if let Some(name) = cost.weights.keys().find(|name| !listed.contains(name)) {
            let hint = suggestion(name, listed.iter().map(String::as_str));
            return Err(self
                .document
                .error_on_key(&key.join(name), format!("`{name}` is not declared in [scenarios]{hint}")));
        }
        let mut weights = self.weights(&key, listed.iter().map(|name| (key.join(name), cost.weights.get(name))))?;
        for (name, entry) in self.file.uncertain.iter().filter(|_| self.file.data.is_none()) {
            let (Some(values), key) = (&entry.values, Key::new("uncertain").join(name).join("weights")) else {
                continue;
            };
            if let Some(given) = entry.weights.as_ref().filter(|given| given.len() != values.len()) {
                return Err(self
                    .document
                    .error(&key, format!("there are {} weights for {} values", given.len(), values.len())));
            }
            let own = self.weights(
                &key,
                (0..values.len()).map(|at| (key.join(at), entry.weights.as_ref().map(|given| &given[at]))),
            )?;
            weights = weights.iter().flat_map(|weight| own.iter().map(move |own| weight * own)).collect();
            self.model.cost.chances.push((name.clone(), own));
        }
        Ok(weights)
    }

    pub fn risk(&mut self, cost: &Cost) -> Result<()> {
        let (key, weights, is_fit) =
            (Key::new("cost.scenarios"), self.scenario_weights(cost)?, self.model.estimation.data.is_some());
        let (combination, count) =
            (cost.scenarios.unwrap_or(if is_fit { Combination::Sum } else { Combination::Worst }), weights.len());
        if is_fit
            && count > 1
            && !(matches!(combination, Combination::Sum | Combination::Mean) && cost.weights.is_empty())
        {
            return Err(self
                .document
                .error(&key, "a fit sums its experiments, so this must be \"sum\" or \"mean\", with no weights"));
        }
        let scaled = |factor: f64| weights.iter().map(|weight| factor * weight).collect();
        self.model.cost.risk = match combination {
            Combination::Cvar(share) if !(share > 0.0 && share <= 1.0) => {
                return Err(self
                    .document
                    .error(&key.join("cvar"), format!("must be a share above 0 and at most 1, not {share}")));
            }
            _ if count == 1 || self.model.role.is_driven() => RiskMeasure::Worst,
            Combination::Worst => RiskMeasure::Worst,
            Combination::Mean | Combination::Cvar(1.0) => RiskMeasure::Shares(scaled(1.0)),
            Combination::Sum => RiskMeasure::Shares(scaled(count as f64)),
            Combination::Cvar(share) => RiskMeasure::Tail(scaled(1.0 / share)),
        };
        if self.has_task() && combination == Combination::Worst && weights.iter().any(|weight| *weight != weights[0]) {
            self.warn("the weights have no effect while the worst scenario is the cost; set cost.scenarios to \"mean\" or { cvar = 0.1 }".into());
        } else if count == 1 && combination != Combination::Worst && self.model.constants.has_ranges() {
            self.warn("a range has no probabilities, so the cost is its worst; for a mean, give `values` in place of the range".into());
        }
        Ok(())
    }
}
