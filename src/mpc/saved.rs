//! A controller's memory as a file, from which another process can go on.

use super::Controller;
use super::forecasts::SavedTable;
use super::history::History;
use super::planner::SavedPlanner;
use crate::error::{Error, Result};
use crate::estimate::Knowledge;
use crate::model::{DelayedInput, Model, Role};
use crate::problem::FORMAT;
use crate::robust::Cases;
use crate::sim::Snapshot;
use crate::solve::Problem;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::path::Path;

/// A file holds this, a SHA-256 of the rest, and MessagePack, which unlike JSON has NaN.
const MARK: &[u8] = b"nmpc-mads controller\n";

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u64,
    shape: String,
    segments: usize,
    /// The worst cases that the plan was made for, and those for the next.
    #[serde(default)]
    cases: (Vec<Vec<f64>>, Cases),
    constants: IndexMap<String, f64>,
    tables: IndexMap<String, SavedTable>,
    time: f64,
    period: Option<f64>,
    inputs: IndexMap<String, f64>,
    /// Earlier releases kept it in the plan alone.
    #[serde(default)]
    snapshot: Option<Snapshot>,
    applied: Vec<Option<f64>>,
    history: History,
    peak_cost: f64,
    planner: SavedPlanner,
    knowledge: Option<Knowledge>,
    /// The last line and its answer.
    exchange: (String, String),
}

fn read(path: &Path) -> Result<Saved> {
    let bytes = std::fs::read(path).map_err(|cause| Error::in_file(path, format!("cannot read it: {cause}")))?;
    let refuse =
        |cause: &str| Error::in_file(path, format!("{cause}; name another file, or delete this one to start afresh"));
    let parts =
        bytes.strip_prefix(MARK).ok_or_else(|| refuse("this is not the state of a controller"))?.split_at_checked(32);
    let (_, body) =
        parts.filter(|(sum, body)| Sha256::digest(body)[..] == **sum).ok_or_else(|| refuse("this state is damaged"))?;
    let saved = rmp_serde::from_slice::<Saved>(body).ok().filter(|saved| saved.format == FORMAT);
    saved.ok_or_else(|| refuse("this state needs a newer nmpc-mads"))
}

/// The size of a plan, with one piece of each delayed input for each period and nothing on when pieces or samples began.
/// It is the same in every release, and `Model::make_room_for_the_past` adds the rest.
fn stable_size(model: &Model) -> usize {
    let values = |own: &DelayedInput| own.periods() * own.past.len() / own.levels.max(1);
    let kept = model.hybrid.switch_times.len() + model.delays.inputs.iter().map(values).sum::<usize>();
    model.layout.size - (model.layout.state - model.layout.past.inputs.start) + kept
}

impl Controller {
    /// All that the saved numbers depend on for their meaning. Weights, limits and values may change between runs.
    fn shape(&self) -> String {
        let model = self.problem.model();
        let states: Vec<_> = model.states.iter().map(|own| &own.name).collect();
        let inputs: Vec<_> = model.inputs.iter().map(|own| (&own.name, own.kind, own.nodes.len())).collect();
        let (sensors, entries): (Vec<_>, Vec<_>) = (
            model.estimation.sensors.iter().map(|own| &own.name).collect(),
            model.estimation.estimated.iter().map(|own| &own.name).collect(),
        );
        let observer = self
            .estimator
            .as_ref()
            .map(|own| (stable_size(own.model()), own.model().delays.lines.len(), model.constants.count()));
        let sizes = [
            stable_size(model),
            model.layout.scenarios,
            model.variables.len(),
            model.delays.lines.len(),
            model.components.len(),
            model.outputs.signals.len(),
        ];
        serde_json::json!([states, inputs, sensors, entries, observer, model.window(), sizes]).to_string()
    }

    /// Writes the estimate, the plan and the delayed past to a file, which is replaced whole or not at all.
    ///
    /// The search's own warm start is not saved. It is dropped here too, and built again by [`Controller::prepare`], so
    /// this controller and one that resumes from the file give the same answers. On error nothing changes.
    pub fn save(&mut self, path: impl AsRef<Path>) -> std::result::Result<(), Error> {
        self.save_with(path.as_ref(), Default::default())
    }

    pub(crate) fn save_with(&mut self, path: &Path, exchange: (String, String)) -> Result<()> {
        let saved = Saved {
            format: FORMAT,
            shape: self.shape(),
            segments: self.problem.model().layout.segments,
            cases: (self.problem.document.points.clone(), self.cases.clone()),
            constants: self.constants.clone(),
            tables: self.forecasts.saved(),
            time: self.answer.t,
            period: self.period,
            inputs: self.answer.inputs.clone(),
            snapshot: Some(self.snapshot.clone()),
            applied: self.applied.clone(),
            history: self.history.clone(),
            peak_cost: self.peak_cost,
            planner: self.planner.saved(),
            knowledge: self.estimator.as_ref().map(|own| own.knowledge().clone()),
            exchange,
        };
        let body = rmp_serde::to_vec_named(&saved).map_err(|cause| Error::write(path, cause))?;
        crate::output::replace_durably(path, &[MARK, &Sha256::digest(&body)[..], &body].concat())?;
        self.preparation = None;
        self.planner.recall(saved.planner);
        Ok(())
    }

    /// Goes on from a file that [`Controller::save`] wrote for a problem of the same shape. On error nothing changes.
    ///
    /// A controller that has taken steps forgets them, with the constants and forecasts that it has been given.
    pub fn resume(&mut self, path: impl AsRef<Path>) -> std::result::Result<(), Error> {
        self.resume_with(path.as_ref()).map(drop)
    }

    /// Returns the last line and its answer.
    pub(crate) fn resume_with(&mut self, path: &Path) -> Result<(String, String)> {
        let saved = read(path)?;
        let mut new = match self.period {
            Some(_) => Controller::of(Problem::build(self.original.clone(), Role::Controller)?, &self.options)?,
            None => self.clone(),
        };
        let foreign = |cause: String| {
            Error::in_file(path, format!("this state is that of another problem ({cause}); delete it to start afresh"))
        };
        let constants: Vec<(&str, f64)> = saved.constants.iter().map(|(name, value)| (name.as_str(), *value)).collect();
        if saved.segments != new.problem.model().layout.segments
            && new.problem.model().settings.solver.shooting.is_none()
        {
            new.problem = new.problem.with_segments(saved.segments)?;
        }
        if !constants.is_empty() {
            new.adopt(new.with_constants(&constants).map_err(|error| foreign(error.to_string()))?, &constants);
        }
        new.cases = Cases::new(saved.cases.0);
        new.pose_cases()?;
        new.cases = saved.cases.1;
        if saved.shape != new.shape() {
            return Err(foreign("its states, inputs, sensors or sizes differ".into()));
        }
        new.forecasts.restore(new.problem.model(), saved.tables).map_err(|error| foreign(error.to_string()))?;
        new.rewrite_tables(true);
        if let Some((estimator, knowledge)) = new.estimator.as_mut().zip(saved.knowledge) {
            estimator.recall(knowledge);
            estimator.pass_on_constants(&mut new.problem.scenarios);
        }
        new.planner.recall(saved.planner);
        let model = new.problem.model();
        model.make_room_for_the_past(&mut new.planner.plan);
        new.snapshot = saved.snapshot.unwrap_or_else(|| Snapshot::of(model, &new.planner.plan));
        new.snapshot.refit(model);
        (new.answer.t, new.answer.inputs, new.period, new.preparation) = (saved.time, saved.inputs, saved.period, None);
        (new.applied, new.history, new.peak_cost) = (saved.applied, saved.history, saved.peak_cost);
        *self = new;
        Ok(saved.exchange)
    }
}
