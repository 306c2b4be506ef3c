//! Runs the cases that have no record yet, and gathers the records into one summary.

use super::Cases;
use super::records::{self, Log};
use crate::error::{Error, Result};
use crate::external::{digest, file_digest, fingerprint};
use crate::halt::Stop;
use crate::output::replace_all;
use crate::problem::limits;
use crate::solution::{BatchSummary, CaseResult, CaseRow, StoredPlan};
use crate::solve::{Options, Problem};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::atomic::Ordering;
use std::sync::{Mutex, PoisonError};

/// Every `count`th case, from the `index`th, counting from 1.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Shard, &'static str> {
        let numbers = text.split_once('/').and_then(|(index, count)| index.parse().ok().zip(count.parse().ok()));
        numbers
            .filter(|(index, count)| (1..=*count).contains(index))
            .map(|(index, count)| Shard { index, count })
            .ok_or("expected i/n, with i from 1 to n")
    }
}

pub struct Campaign {
    /// A file that cannot be loaded fails its own cases only.
    problems: Vec<(PathBuf, Result<Problem>)>,
    cases: Cases,
    plan: Option<(StoredPlan, PathBuf)>,
    options: Options,
    folder: PathBuf,
    /// A digest of everything that each case's result depends on.
    keys: Vec<String>,
    records: HashMap<String, CaseResult>,
    pub warnings: Vec<String>,
}

impl Campaign {
    pub fn new(
        problems: Vec<(PathBuf, Result<Problem>)>,
        cases: Cases,
        plan: Option<(StoredPlan, PathBuf)>,
        options: &Options,
        folder: &Path,
    ) -> Result<Campaign> {
        if problems.len().saturating_mul(cases.count()) > limits::CASES {
            return Err(Error::invalid(format!("the batch has more cases than the limit of {}", limits::CASES)));
        }
        let stored =
            serde_json::to_string(&[&plan, &options.warm_start].map(|given| given.as_ref().map(|given| &given.0)))
                .unwrap_or_default();
        let (mut keys, mut warnings) = (Vec::new(), Vec::new());
        for (path, problem) in &problems {
            let shared = match problem {
                Ok(problem) => fingerprint(&problem.document, problem.model(), &[]) + problem.name(),
                Err(error) => error.to_string(),
            };
            let shared = digest(format!("{} {shared} {stored}", env!("CARGO_PKG_VERSION")).as_bytes());
            for case in 0..cases.count() {
                let mut text = shared.clone();
                for (key, value) in cases.keys().zip(cases.values(case)) {
                    let file = (key.ends_with(".file") || key.ends_with(".fmu"))
                        .then(|| file_digest(&path.with_file_name(value.trim_matches('"'))));
                    text += &format!("\n{key}={value}{}", file.flatten().unwrap_or_default());
                }
                keys.push(digest(text.as_bytes()));
            }
            if let Ok(problem) = problem {
                problem
                    .pool(options, 1)
                    .map(drop)
                    .or_else(|error| if options.allow_external { Ok(()) } else { Err(error) })?;
                warnings.extend(problem.with(&cases.overrides(0)).as_ref().unwrap_or(problem).warnings());
            }
        }
        warnings.dedup();
        let (options, records) =
            (Options { is_brief: true, ..options.clone() }, records::load(&folder.join("records")));
        let campaign = Campaign { problems, cases, plan, options, folder: folder.into(), keys, records, warnings };
        campaign.refuse_if_hopeless().map(|()| campaign)
    }

    /// A mistake that fails the first, the middle and the last case of every file in the same way is not a result.
    fn refuse_if_hopeless(&self) -> Result<()> {
        let count = self.cases.count();
        let fault = |(_, problem): &(PathBuf, Result<Problem>)| {
            let attempt = |case: usize| problem.clone().and_then(|problem| problem.with(&self.cases.overrides(case)));
            let tried = if count <= 50 { (0..count).collect() } else { vec![0, count / 2, count - 1] };
            tried
                .into_iter()
                .map(|case| attempt(case).err())
                .collect::<Option<Vec<Error>>>()
                .map(|mut errors| errors.swap_remove(0))
        };
        self.problems
            .iter()
            .map(fault)
            .collect::<Option<Vec<Error>>>()
            .and_then(|errors| errors.into_iter().next())
            .map_or(Ok(()), Err)
    }

    pub fn count(&self) -> usize {
        self.keys.len()
    }

    fn of(&self, shard: Option<Shard>) -> impl Iterator<Item = usize> + use<> {
        let Shard { index, count } = shard.unwrap_or(Shard { index: 1, count: 1 });
        (index - 1..self.keys.len()).step_by(count)
    }

    pub fn missing(&self, shard: Option<Shard>) -> Vec<usize> {
        self.of(shard).filter(|&case| !self.records.contains_key(&self.keys[case])).collect()
    }

    /// Picks up what other shards have finished.
    pub fn reload(&mut self) {
        self.records = records::load(&self.folder.join("records"));
    }

    /// `None` if it was interrupted. Only a failure to write is an error.
    fn run_case(&self, case: usize, options: &Options) -> Result<Option<CaseResult>> {
        let (key, count) = (&self.keys[case], self.cases.count());
        let problem = self.problems[case / count]
            .1
            .as_ref()
            .map_err(Error::clone)
            .and_then(|problem| problem.with(&self.cases.overrides(case % count)));
        let outcome = problem.and_then(|problem| match &self.plan {
            Some((plan, path)) => problem.replay(Some((plan, path)), options),
            None => problem.solve(options),
        });
        match &outcome {
            Ok(solution) if solution.stop == Stop::Interrupted => return Ok(None),
            // A replay that was cut short says nothing about its case.
            _ if options.interrupt.load(Ordering::Relaxed) => return Ok(None),
            Err(error) if error.kind() == crate::ErrorKind::Write => return Err(error.clone()),
            Ok(solution) if self.plan.is_none() => {
                replace_all(&self.folder.join("solutions"), &[(&format!("{key}.json"), solution.to_json().into())])?
            }
            _ => {}
        }
        Ok(Some(CaseResult::new(key, &outcome, &self.warnings)))
    }

    /// Cases go to threads whole, since that scales better than spreading one solve.
    pub fn run(&mut self, cases: &[usize], on_done: &(dyn Fn() + Sync)) -> Result<()> {
        if cases.is_empty() {
            return Ok(());
        }
        let threads = self.options.thread_count().min(cases.len());
        let options = self.options.clone().threads(self.options.thread_count() / threads);
        let shared = Mutex::new((cases.iter(), Log::create(&self.folder.join("records"))?, Vec::new(), Ok(())));
        let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
        let next =
            || Some(lock()).filter(|shared| shared.3.is_ok() && !options.interrupt.load(Ordering::Relaxed))?.0.next();
        let drain = || {
            while let Some(&case) = next() {
                let outcome = self.run_case(case, &options);
                let mut shared = lock();
                match outcome
                    .and_then(|record| record.iter().try_for_each(|record| shared.1.append(record)).map(|()| record))
                {
                    Ok(record) => shared.2.extend(record),
                    Err(error) => shared.3 = Err(error),
                }
                drop(shared);
                on_done();
            }
        };
        std::thread::scope(|scope| {
            (1..threads).for_each(|_| drop(scope.spawn(drain)));
            drain();
        });
        let (_, _, done, outcome) = shared.into_inner().unwrap_or_else(PoisonError::into_inner);
        self.records.extend(done.into_iter().map(|record| (record.key.clone(), record)));
        outcome
    }

    /// The finished cases, in order.
    pub fn summary(&self, shard: Option<Shard>) -> BatchSummary<'_> {
        let row = |case: usize| {
            let (path, problem) = &self.problems[case / self.cases.count()];
            let name = problem
                .as_ref()
                .map_or_else(|_| path.file_stem().unwrap_or_default().to_str().unwrap_or_default(), Problem::name);
            Some(CaseRow {
                case: case + 1,
                problem: name,
                values: self.cases.values(case % self.cases.count()),
                result: self.records.get(&self.keys[case])?,
            })
        };
        BatchSummary {
            keys: self.cases.keys().collect(),
            is_replay: self.plan.is_some(),
            rows: self.of(shard).filter_map(row).collect(),
            warnings: &self.warnings,
        }
    }
}
