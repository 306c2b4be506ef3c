//! The problem and its results, as Python holds them.

use crate::controller::Controller;
use crate::simulator::{bridged, bytes_of};
use crate::supervise::{InvalidError, raised, supervise};
use crate::values::to_toml;
use nmpc_mads::embed::{self, Origin, ProgressCallback, toml};
use nmpc_mads::{Error, Options, Solution};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyDict};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

/// How to run, as the attributes of `_problem.Run`.
#[derive(FromPyObject)]
pub struct Run {
    threads: Option<usize>,
    allow_external: bool,
    host: Option<PathBuf>,
    /// To start from, or to replay.
    warm_start: Option<Py<RunOutcome>>,
    plan: Option<Py<RunOutcome>>,
    show: Option<Py<PyAny>>,
}

fn solution(outcome: &Option<Py<RunOutcome>>) -> PyResult<Option<&Solution>> {
    match outcome.as_ref().map(|outcome| &outcome.get().0) {
        Some(embed::RunOutcome::Solution(solution)) => Ok(Some(solution)),
        Some(embed::RunOutcome::Loop(_)) => Err(InvalidError::new_err("a closed loop holds no plan")),
        None => Ok(None),
    }
}

impl Run {
    fn options(&self, interrupt: &Arc<AtomicBool>) -> PyResult<Options> {
        let options = embed::with_host(Options::default().interrupt(interrupt.clone()), self.host.clone());
        let options = if self.allow_external { options.allow_external() } else { options };
        let options = self.threads.into_iter().fold(options, Options::threads);
        Ok(solution(&self.warm_start)?.into_iter().fold(options, Options::warm_start))
    }

    /// After an interrupt, the exception carries what the work had reached.
    fn outcome(
        &self,
        py: Python,
        work: impl FnOnce(&Options, &ProgressCallback) -> Result<embed::RunOutcome, Error> + Send,
    ) -> PyResult<RunOutcome> {
        let interrupt = Arc::default();
        let options = self.options(&interrupt)?;
        match supervise(py, &interrupt, self.show.as_ref(), |on_progress| work(&options, on_progress))? {
            (outcome, None) => outcome.map(RunOutcome).map_err(raised),
            (outcome, Some(pending)) => {
                pending.value(py).setattr("result", outcome.ok().map(RunOutcome)).and(Err(pending))
            }
        }
    }
}

fn changes(changes: &Bound<PyDict>) -> PyResult<Vec<(String, toml::Value)>> {
    changes.iter().map(|(key, value)| Ok((key.extract()?, to_toml(&value, 0)?))).collect()
}

#[pyclass(frozen, module = "nmpc_mads._native")]
pub struct Problem(nmpc_mads::Problem);

#[pymethods]
impl Problem {
    /// From the file at `path`, unless there is a `spec`. `simulator` is a `Bridge`.
    #[new]
    fn new(
        py: Python,
        path: PathBuf,
        spec: Option<&Bound<PyAny>>,
        set: &Bound<PyDict>,
        simulator: Option<Py<PyAny>>,
    ) -> PyResult<Problem> {
        let origin = match spec.map(|spec| to_toml(spec, 0)).transpose()? {
            Some(toml::Value::Table(table)) => Origin::Table(table, path),
            Some(_) => {
                return Err(InvalidError::new_err("a problem is a dict shaped like the file; `load` reads a file"));
            }
            None => Origin::File(path),
        };
        let is_batched = simulator.as_ref().map_or(Ok(false), |bridge| bridge.getattr(py, "batched")?.extract(py))?;
        let simulator = simulator.map(|bridge| (bridged(bridge), is_batched));
        let set = changes(set)?;
        py.detach(|| embed::open(origin, set, simulator)).map(Problem).map_err(raised)
    }

    #[getter]
    fn name(&self) -> &str {
        self.0.name()
    }

    #[getter]
    fn warnings(&self) -> Vec<String> {
        embed::warnings(&self.0)
    }

    fn changed(&self, set: &Bound<PyDict>) -> PyResult<Problem> {
        embed::changed(&self.0, changes(set)?).map(Problem).map_err(raised)
    }

    fn solve(&self, py: Python, run: Run) -> PyResult<RunOutcome> {
        run.outcome(py, |options, on_progress| embed::solve(&self.0, options, on_progress))
    }

    fn simulate(&self, py: Python, run: Run) -> PyResult<RunOutcome> {
        let plan = solution(&run.plan)?;
        run.outcome(py, |options, _| embed::simulate(&self.0, plan, options))
    }

    fn mpc(&self, py: Python, run: Run, cold: bool) -> PyResult<RunOutcome> {
        run.outcome(py, |options, on_progress| embed::mpc(&self.0, options, cold, on_progress))
    }

    fn controller(&self, py: Python, run: Run) -> PyResult<Controller> {
        let interrupt = Arc::default();
        let options = run.options(&interrupt)?;
        let (made, pending) = supervise(py, &interrupt, None, |_| nmpc_mads::Controller::new(&self.0, &options))?;
        pending.map_or(Ok(()), Err)?;
        Ok(Controller { inner: Mutex::new(made.map_err(raised)?), interrupt })
    }

    /// Returns the summary, the report and the warnings.
    fn batch(
        &self,
        py: Python,
        run: Run,
        recipe: &Bound<PyAny>,
        folder: PathBuf,
    ) -> PyResult<Option<(String, String, Vec<String>)>> {
        let recipe = to_recipe(recipe)?;
        let (interrupt, plan) = (Arc::default(), solution(&run.plan)?);
        let options = run.options(&interrupt)?;
        let (done, pending) = supervise(py, &interrupt, run.show.as_ref(), |on_progress| {
            embed::batch(&self.0, &recipe, &folder, plan, &options, on_progress)
        })?;
        pending.map_or(Ok(()), Err)?;
        Ok(done.map_err(raised)?.map(|(files, warnings)| (files.summary, files.report, warnings)))
    }
}

/// From a dict with the same keys. Each draw is as `--draw` takes it.
fn to_recipe(given: &Bound<PyAny>) -> PyResult<embed::Recipe> {
    let sweep = |(key, values): (String, Vec<Bound<PyAny>>)| {
        embed::sweep(key, values.iter().map(|value| to_toml(value, 0)).collect::<PyResult<_>>()?).map_err(raised)
    };
    let (sweeps, draws): (Vec<_>, Vec<String>) =
        (given.get_item("sweeps")?.extract()?, given.get_item("draws")?.extract()?);
    Ok(embed::Recipe {
        rows: given.get_item("rows")?.extract()?,
        sweeps: sweeps.into_iter().map(sweep).collect::<PyResult<_>>()?,
        sample: given.get_item("sample")?.extract()?,
        draws: draws.iter().map(|draw| draw.parse().map_err(InvalidError::new_err)).collect::<PyResult<_>>()?,
        seeds: given.get_item("seeds")?.extract()?,
    })
}

#[pyclass(frozen, name = "Outcome", module = "nmpc_mads._native")]
pub struct RunOutcome(embed::RunOutcome);

#[pymethods]
impl RunOutcome {
    #[staticmethod]
    fn load(path: PathBuf) -> PyResult<RunOutcome> {
        Solution::load(path).map(|solution| RunOutcome(embed::RunOutcome::Solution(solution.into()))).map_err(raised)
    }

    fn json(&self) -> String {
        self.0.json()
    }

    fn annotations(&self) -> String {
        self.0.annotations()
    }

    fn summary(&self) -> String {
        self.0.summary()
    }

    fn report(&self, py: Python) -> String {
        py.detach(|| self.0.report())
    }

    fn write(&self, py: Python, folder: PathBuf) -> PyResult<()> {
        py.detach(|| self.0.write(&folder)).map_err(raised)
    }

    fn csv<'py>(&self, py: Python<'py>, name: &str) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &self.0.csv(name))
    }

    /// The columns' names, and each scenario's rows as the bytes of doubles.
    fn signals<'py>(&self, py: Python<'py>) -> (Vec<String>, Vec<(String, Bound<'py, PyByteArray>)>) {
        let (names, scenarios) = self.0.signals();
        (names, scenarios.into_iter().map(|(name, numbers)| (name, bytes_of(py, &numbers))).collect())
    }
}
