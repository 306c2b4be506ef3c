//! What a batch is asked to vary.

use super::cases::{Cases, Draw, Sweep};
use crate::error::{Error, Result};
use crate::solve::Problem;
use std::path::PathBuf;

/// A batch runs every combination of these.
#[derive(Default)]
pub struct Recipe {
    /// A CSV file with a column per key.
    pub rows: Option<PathBuf>,
    /// Keys, each with its values.
    pub sweeps: Vec<Sweep>,
    /// How many random points to draw.
    pub sample: Option<u32>,
    /// Their distributions. Default: those of `[uncertain]`.
    pub draws: Vec<Draw>,
    /// How many seeds to solve with.
    pub seeds: Option<u32>,
}

/// Those of `[uncertain]`, which all the files must agree on.
fn default_draws(problems: &[(PathBuf, Result<Problem>)]) -> Result<Vec<Draw>> {
    let mut all = Vec::new();
    for (path, problem) in problems {
        let draws = Draw::of_uncertain(problem.as_ref().map_err(Error::clone)?)?;
        if draws.is_empty() || !(all.is_empty() || all == draws) {
            return Err(Error::in_file(
                path,
                "--sample needs --draw, or an [uncertain] table that is the same in every file",
            ));
        }
        all = draws;
    }
    Ok(all)
}

impl Recipe {
    pub(crate) fn cases(
        &self,
        problems: &[(PathBuf, Result<Problem>)],
        seed: u64,
        warnings: &mut Vec<String>,
    ) -> Result<Cases> {
        let mut cases = Cases::default();
        if let Some(path) = &self.rows {
            let all = problems.iter().flat_map(|(_, problem)| problem).map(|problem| &problem.model().constants);
            let constants: indexmap::IndexSet<&str> = all.flat_map(|own| own.declared().chain(own.names())).collect();
            cases.add_rows(path, &Vec::from_iter(constants), warnings)?;
        }
        self.sweeps.iter().try_for_each(|sweep| cases.add_sweep(sweep))?;
        if let Some(count) = self.sample {
            let draws = if self.draws.is_empty() { default_draws(problems)? } else { self.draws.clone() };
            cases.add_sample(count as usize, &draws, seed)?;
        }
        self.seeds.map_or(Ok(()), |count| cases.add_seeds(seed, count as usize)).map(|()| cases)
    }
}
