//! The library's front door: load a problem, change it, and solve or simulate it in its scenarios.

use super::driver;
use super::driver::Attempt;
use super::status::order_of_magnitude;
use super::strategy::{Strategy, Task, segments_for};
use crate::error::{Error, Result};
use crate::expr::Isa;
use crate::external::{Journal, Pool, PoolOptions, SharedPool, fingerprint, fmu};
use crate::halt::Halt;
use crate::model::{Model, Plan, Role, Scenario};
use crate::ocp;
use crate::optim::Progress;
use crate::problem::{Document, FittedValues, Override};
use crate::sim::Compiled;
use crate::sim::{BatchSimulator, Sampler};
use crate::solution::{Solution, StoredPlan};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

/// How to run, as opposed to what: seeds, budgets and tolerances are keys of the problem, see [`Problem::set`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options {
    pub(crate) threads: Option<usize>,
    pub(crate) allow_external: bool,
    pub(crate) interrupt: Arc<AtomicBool>,
    /// A plan to start from, and where it came from.
    pub(crate) warm_start: Option<(StoredPlan, PathBuf)>,
    /// Where to journal an external model's answers, and whether to reuse those that are there.
    pub(crate) journal: Option<(PathBuf, bool)>,
    /// The `nmpc-mads` program, which hosts FMUs. By default it is looked for on the path.
    pub(crate) host: Option<PathBuf>,
    /// A controller's workers, which last from step to step.
    pub(crate) pool: Option<SharedPool>,
    /// Leaves out the trajectories, for callers that will not write them.
    pub(crate) is_brief: bool,
}

impl Options {
    /// The most threads, or workers of an external model. The default is one per core. Results do not depend on it.
    pub fn threads(self, threads: usize) -> Options {
        Options { threads: Some(threads), ..self }
    }

    /// Lets the problem run the program or FMU that it names. An FMU needs `nmpc-mads` on the path, to host it.
    pub fn allow_external(self) -> Options {
        Options { allow_external: true, ..self }
    }

    /// Setting this flag ends a search, which keeps its best point.
    pub fn interrupt(self, flag: Arc<AtomicBool>) -> Options {
        Options { interrupt: flag, ..self }
    }

    /// Starts from an earlier solution, which may have other intervals or input kinds.
    pub fn warm_start(self, solution: &Solution) -> Options {
        Options { warm_start: Some((solution.plan(), "the warm start".into())), ..self }
    }

    pub(crate) fn task(&self) -> Task {
        Task::Solve { is_warm: self.warm_start.is_some() }
    }

    pub(crate) fn thread_count(&self) -> usize {
        static CORES: std::sync::LazyLock<usize> =
            std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        self.threads.unwrap_or_else(|| *CORES).clamp(1, 1024)
    }

    pub(crate) fn halt(&self, began: Instant, seconds: Option<f64>) -> Halt {
        let deadline = seconds.and_then(|seconds| began.checked_add(Duration::try_from_secs_f64(seconds).ok()?));
        Halt::new(deadline, self.interrupt.clone())
    }
}

/// A checked and compiled problem. Cloning it is cheap.
#[derive(Clone)]
pub struct Problem {
    pub(crate) document: Arc<Document>,
    pub(crate) compiled: Arc<Compiled>,
    pub(crate) scenarios: Vec<Scenario>,
    /// The constants that have been set since it was compiled.
    pub(crate) fixed: Vec<(usize, f64)>,
}

impl std::fmt::Debug for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Problem").field("name", &self.name()).finish_non_exhaustive()
    }
}

impl Problem {
    /// Reads a problem file.
    pub fn load(path: impl AsRef<Path>) -> std::result::Result<Problem, Error> {
        Problem::open(path.as_ref(), &[], Role::OpenLoop)
    }

    /// Reads a problem from text. Paths in it are relative to the current folder.
    pub fn parse(text: &str) -> std::result::Result<Problem, Error> {
        Problem::build(Document::parse(text, Path::new("problem.toml"))?.into(), Role::OpenLoop)
    }

    pub(crate) fn open(path: &Path, changes: &[Override], role: Role) -> Result<Problem> {
        let mut document = Document::load(path)?;
        changes.iter().try_for_each(|change| document.apply(change))?;
        Problem::build(document.into(), role)
    }

    pub(crate) fn build(document: Arc<Document>, role: Role) -> Result<Problem> {
        let (model, scenarios) = Model::build(&document, role, fmu::outline)?;
        Ok(Problem { document, compiled: Arc::new(Compiled::new(model, Isa::best())), scenarios, fixed: Vec::new() })
    }

    pub(crate) fn in_role(&self, role: Role) -> Result<Problem> {
        if self.model().role == role { Ok(self.clone()) } else { Problem::build(self.document.clone(), role) }
    }

    /// `None` without data. The variables are fitted, unless a warm start has them.
    pub(crate) fn fitted_values(&self, options: &Options) -> Result<Option<FittedValues>> {
        if !self.document.table.contains_key("data") {
            return Ok(None);
        }
        let (open, own) = (self.in_role(Role::OpenLoop)?, Options { is_brief: true, ..options.clone() });
        let fit = match &options.warm_start {
            Some(_) => open.deliver(
                driver::simulate(
                    &mut open.batch(1, open.pool(options, 1)?.as_mut()),
                    &open.starting_plan(options, &mut Vec::new())?,
                    false,
                ),
                open.warnings(),
            )?,
            None => open.solve_listed(&own, &mut |_| {})?,
        };
        Ok(Some(FittedValues {
            values: super::fit::shared_values(open.model(), &fit.variables),
            noises: fit.fit.map(|own| own.noises).unwrap_or_default(),
            experiments: open.scenarios.iter().map(|own| own.name.clone()).collect(),
            warnings: fit.warnings,
        }))
    }

    /// For a closed loop, in which fitted variables are constants.
    pub(crate) fn fitted(&self, options: &Options) -> Result<(Problem, Options)> {
        let Some(fit) = self.fitted_values(options)? else {
            return Ok((self.in_role(Role::Controller)?, options.clone()));
        };
        let problem = Problem::build(self.document.with_fit(&fit).into(), Role::Controller)?;
        Ok((problem, Options { warm_start: None, ..options.clone() }))
    }

    /// The `name` in the file, or else the file's stem.
    pub fn name(&self) -> &str {
        &self.model().info.name
    }

    /// Does what `--set KEY=VALUE` does: `key` is a constant's name or a dotted key, such as `solver.seed`.
    ///
    /// On error the problem stays as it was.
    pub fn set(&mut self, key: &str, value: &str) -> std::result::Result<(), Error> {
        *self = self.with(&[Override::new(key, value)])?;
        Ok(())
    }

    /// Compiles again only if a change reaches further than the values of constants.
    pub(crate) fn with(&self, changes: &[Override]) -> Result<Problem> {
        let (mut document, constants) = (Document::clone(&self.document), &self.model().constants);
        changes.iter().try_for_each(|change| document.apply(change))?;
        let number = |change: &Override| {
            let value = change
                .value
                .as_float()
                .or(change.value.as_integer().map(|whole| whole as f64))
                .filter(|value| value.is_finite());
            constants.position(change.constant()?).filter(|&at| !constants.is_uncertain(at)).zip(value)
        };
        if let Some(mut fixed) = changes.iter().rev().map(number).collect::<Option<Vec<_>>>() {
            let earlier: Vec<(usize, f64)> =
                self.fixed.iter().filter(|old| fixed.iter().all(|new| new.0 != old.0)).copied().collect();
            fixed.extend(earlier);
            // A new size is an error here, and none for a model that is built again.
            if let Some(scenarios) =
                constants.scenarios(&document, &fixed).ok().filter(|scenarios| constants.fit(scenarios))
            {
                return Ok(Problem { document: document.into(), compiled: self.compiled.clone(), scenarios, fixed });
            }
        }
        Problem::build(document.into(), self.model().role)
    }

    pub(crate) fn model(&self) -> &Model {
        &self.compiled.model
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        [&self.document.warnings[..], &self.model().info.warnings].concat()
    }

    pub(crate) fn pool(&self, options: &Options, workers: usize) -> Result<Option<Pool>> {
        let host = options.host.as_deref().unwrap_or(Path::new("nmpc-mads"));
        Pool::new(&self.document, &self.compiled, &PoolOptions { is_allowed: options.allow_external, workers, host })
    }

    pub(crate) fn batch<'a>(&'a self, threads: usize, pool: Option<&'a mut Pool>) -> BatchSimulator<'a> {
        BatchSimulator::new(&self.compiled, &self.scenarios, threads, pool.map(|pool| pool as &mut dyn Sampler))
    }

    fn guess(&self) -> Plan {
        driver::guess(self.model(), &self.scenarios[0])
    }

    pub(crate) fn starting_plan(&self, options: &Options, warnings: &mut Vec<String>) -> Result<Plan> {
        let Some((stored, path)) = &options.warm_start else { return Ok(self.guess()) };
        ocp::warm_start(self.model(), &self.scenarios, stored, warnings)
            .map_err(|cause| Error::in_file(path, format!("cannot start from it: {cause}")))
    }

    /// The workers of a solve, with their journal.
    pub(crate) fn journalled_pool(&self, options: &Options, warnings: &mut Vec<String>) -> Result<Option<Pool>> {
        let mut pool = self.pool(options, options.thread_count())?;
        if let Some((pool, (path, resume))) = pool.as_mut().zip(options.journal.as_ref()) {
            pool.journal = Journal::open(
                path,
                &fingerprint(&self.document, self.model(), &["solver", "name", "description"]),
                *resume,
            )?;
            warnings.extend(
                (*resume && pool.journal.recovered == 0)
                    .then(|| format!("{} held nothing to resume from", path.display())),
            );
        }
        Ok(pool)
    }

    pub(crate) fn strategy(&self, task: Task) -> Strategy {
        Strategy::choose(&self.compiled, &self.scenarios, task)
    }

    /// In the scenarios as they stand, whatever ranges there are.
    pub(crate) fn solve_listed(&self, options: &Options, observer: &mut dyn FnMut(&Progress)) -> Result<Solution> {
        let mut warnings = self.warnings();
        let (start, mut pool) =
            (self.starting_plan(options, &mut warnings)?, self.journalled_pool(options, &mut warnings)?);
        let strategy = self.strategy(options.task());
        let halt = options.halt(Instant::now(), self.model().settings.solver.max_time);
        let attempt = driver::solve(
            &mut self.batch(options.thread_count(), pool.as_mut()),
            (start, &strategy),
            &halt,
            observer,
            !options.is_brief,
        );
        let solved =
            attempt.and_then(|attempt| self.split_if_unstable(attempt, (options, pool.as_mut()), &halt, observer));
        warnings.extend(pool.and_then(|pool| pool.journal.warning()));
        self.deliver(solved, warnings)
    }

    /// The same problem with these points of its ranges as scenarios, after the nominal one.
    pub(crate) fn at_points(&self, points: &[Vec<f64>]) -> Result<Problem> {
        let document = Arc::new(self.document.with_points(points));
        let scenarios = self.model().constants.scenarios(&document, &self.fixed)?;
        if scenarios.len() == self.scenarios.len() {
            Ok(Problem { document, scenarios, ..self.clone() })
        } else {
            Problem::build(document, self.model().role)
        }
    }

    /// The same problem under multiple shooting.
    pub(crate) fn with_segments(&self, segments: usize) -> Result<Problem> {
        self.with(&[Override::new("solver.shooting", &segments.to_string())])
    }

    /// Solves again with multiple shooting if errors grow too much for one simulation, and keeps the better answer.
    fn split_if_unstable(
        &self,
        first: Attempt,
        (options, mut pool): (&Options, Option<&mut Pool>),
        halt: &Halt,
        observer: &mut dyn FnMut(&Progress),
    ) -> Result<Solution> {
        let Some(growth) = first.growth else { return first.solution };
        let split = self.with_segments(segments_for(growth))?;
        let (start, mut strategy) = (split.starting_plan(options, &mut Vec::new())?, split.strategy(options.task()));
        strategy.settings.max_simulations = strategy.settings.max_simulations.saturating_sub(first.simulations).max(1);
        pool.iter_mut().for_each(|pool| pool.serve(&split.compiled));
        let second = driver::solve(
            &mut split.batch(options.thread_count(), pool),
            (start, &strategy),
            halt,
            observer,
            !options.is_brief,
        )?;
        let mut solution = match (first.solution, second.solution) {
            (Ok(single), Ok(multiple))
                if single.feasible
                    && !(multiple.feasible && self.model().cost.sign * (multiple.cost - single.cost) < 0.0) =>
            {
                single
            }
            (Ok(single), Err(_)) => single,
            (_, multiple) => multiple?,
        };
        (solution.simulations, solution.seconds) =
            (first.simulations + second.simulations, first.seconds + second.seconds);
        solution.warnings.extend(solution.shooting.as_ref().map(|shooting| format!(
            "the plant is unstable: a small error grows about {} times over the horizon, so this plan cannot be replayed \
             in open loop and needs feedback; it is stored, and was checked, as {} segments with their starting states",
            order_of_magnitude(growth),
            shooting.segments
        )));
        Ok(solution)
    }

    pub(crate) fn replay_listed(&self, stored: Option<(&StoredPlan, &Path)>, options: &Options) -> Result<Solution> {
        // The solver may have chosen the segments itself.
        let segments = stored.and_then(|(stored, _)| stored.shooting.as_ref()).map(|shooting| shooting.segments);
        if let Some(segments) = segments.filter(|_| self.model().settings.solver.shooting.is_none()) {
            return self.with_segments(segments)?.replay_listed(stored, options);
        }
        let plan = self.stored_plan(stored)?;
        let mut pool = self.pool(options, options.thread_count())?;
        let mut batch = self.batch(1, pool.as_mut());
        batch.obey(options.halt(Instant::now(), None));
        self.deliver(driver::simulate(&mut batch, &plan, !options.is_brief), self.warnings())
    }

    /// With none, the guess.
    pub(crate) fn stored_plan(&self, stored: Option<(&StoredPlan, &Path)>) -> Result<Plan> {
        let Some((stored, path)) = stored else { return Ok(self.guess()) };
        ocp::replay(self.model(), &self.scenarios, stored).map_err(|cause| {
            Error::in_file(path, format!("it is not a plan for {}: {cause}", self.document.path.display()))
        })
    }

    pub(crate) fn deliver(&self, outcome: Result<Solution>, warnings: Vec<String>) -> Result<Solution> {
        let mut solution = outcome.map_err(|mut error| {
            error.message = format!("{}: {}", self.document.path.display(), error.message);
            error
        })?;
        solution.warnings.splice(0..0, warnings);
        Ok(solution)
    }
}
