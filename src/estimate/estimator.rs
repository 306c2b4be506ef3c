//! One step of estimation: predict to the present, screen the readings, and correct.

use super::belief::{Belief, clamped};
use super::gate::Verdict;
use super::knowledge::Knowledge;
use super::observer::{Observer, Output};
use super::readings::{Expectation, Reading};
use super::visibility::unseen;
use super::window::{Arrival, Stage, Window};
use crate::error::{Error, Result, brief};
use crate::external::SharedPool;
use crate::model::{Follower, Model, Place, Role, Scenario};
use crate::sim::{Drive, Leg};
use crate::solve::Problem;

/// What an estimator has of a problem. It changes when the problem's constants do.
#[derive(Clone)]
pub struct Models {
    observer: Observer,
    /// One for each of the controller's scenarios at a point of the ranges.
    followers: Vec<Follower>,
}

impl Models {
    fn new(controller: &Problem, observer: Observer) -> Result<Models> {
        let constants = &controller.model().constants;
        let leaders: Vec<usize> =
            observer.unknowns.constants.iter().copied().chain(constants.ranged_positions()).collect();
        let of = |(number, scenario)| {
            constants.follower(&controller.document, (Some(number), scenario), &leaders, &controller.fixed)
        };
        let followers = controller.scenarios.iter().enumerate().take(constants.base_count()).map(of);
        Ok(Models { followers: followers.collect::<Result<_>>()?, observer })
    }
}

#[derive(Clone)]
pub struct Estimator {
    models: Models,
    knowledge: Knowledge,
    /// How the last prediction came to the present, until it has been corrected.
    arrival: Option<Arrival>,
    /// The sensors whose last readings were refused.
    pub rejected: Vec<usize>,
    /// What has yet to be told.
    pub warnings: Vec<String>,
}

impl Estimator {
    /// `None` if the controller's problem has no sensors.
    pub fn new(controller: &Problem, pool: Option<SharedPool>) -> Result<Option<Estimator>> {
        if controller.model().estimation.sensors.is_empty() {
            return Ok(None);
        }
        let mut observer = Observer::new(controller.in_role(Role::Observer)?, &[], pool)?;
        let mut knowledge = Knowledge::new(&observer);
        knowledge.note_sizes();
        let warnings = unseen(&mut observer).unwrap_or_default();
        observer.scale_tolerances(&knowledge.sizes);
        let models = Models::new(controller, observer)?;
        Ok(Some(Estimator { models, knowledge, arrival: None, rejected: Vec::new(), warnings }))
    }

    /// For a controller whose constants have changed. Nothing changes here before `adopt`.
    pub fn changed(&self, controller: &Problem, is_recompiled: bool) -> Result<Models> {
        let (old, constants) = (&self.models.observer, &self.model().constants);
        let nominal =
            (!is_recompiled).then(|| constants.nominal(&controller.document, &controller.fixed)).transpose()?;
        let problem = match nominal.map(|nominal| vec![nominal]).filter(|scenarios| constants.fit(scenarios)) {
            Some(scenarios) => Problem { document: controller.document.clone(), scenarios, ..old.problem.clone() },
            None => controller.in_role(Role::Observer)?,
        };
        let observer = Observer::new(problem, &controller.fixed, old.pool.clone())?;
        let shape = |own: &Observer| {
            let model = own.model();
            let sizes = [model.estimation.sensors.len(), model.layout.size, model.constants.count()];
            (own.unknowns.constant_entries(), sizes)
        };
        if shape(&observer) != shape(old) {
            return Err(Error::invalid("that changes a size, which a controller with an estimator cannot follow"));
        }
        Models::new(controller, observer)
    }

    /// Goes on with other models. An estimated constant that has been `set` starts again from that value. Returns whether
    /// the programs are new.
    pub fn adopt(&mut self, models: Models, set: &[(&str, f64)]) -> bool {
        let old = std::mem::replace(&mut self.models, models).observer;
        let (observer, knowledge) = (&mut self.models.observer, &mut self.knowledge);
        if observer.unknowns.count() != old.unknowns.count() {
            self.arrival = None;
        }
        knowledge.refit(observer);
        for own in &observer.model().estimation.estimated {
            if let Some((_, value)) = set.iter().rfind(|(name, _)| *name == own.name) {
                knowledge.belief.mean[observer.unknowns.index(own)] = value.clamp(own.bounds.0, own.bounds.1);
                knowledge.window = None;
            }
        }
        observer.scale_tolerances(&knowledge.sizes);
        !std::ptr::eq(observer.model(), old.model())
    }

    pub fn model(&self) -> &Model {
        self.models.observer.model()
    }

    /// Lets `change` replace the observer's programs or rewrite its tables.
    pub fn with_problem(&mut self, change: impl FnOnce(&mut Problem)) {
        let observer = &mut self.models.observer;
        let before = observer.problem.compiled.clone();
        change(&mut observer.problem);
        if !std::sync::Arc::ptr_eq(&before, &observer.problem.compiled) {
            observer.reconnect();
        }
    }

    pub fn knowledge(&self) -> &Knowledge {
        &self.knowledge
    }

    pub fn recall(&mut self, knowledge: Knowledge) {
        self.knowledge = knowledge;
        self.knowledge.refit(&self.models.observer);
        self.models.observer.scale_tolerances(&self.knowledge.sizes);
    }

    /// The earliest time that may still be simulated.
    pub fn reach(&self) -> Option<f64> {
        self.knowledge.window.as_ref()?.start()
    }

    fn note_sizes(&mut self) {
        if self.knowledge.note_sizes() {
            self.models.observer.scale_tolerances(&self.knowledge.sizes);
        }
    }

    /// Brings the belief to the time of a measurement. If that `is_last`, the timed events that are due then have fired.
    pub fn predict(&mut self, time: f64, drive: Drive, is_last: bool) {
        self.note_sizes();
        let (model, snapshot) = (self.models.observer.model(), &mut self.knowledge.snapshot);
        match self.knowledge.time.replace(time) {
            None => snapshot.set_clock(model, time),
            Some(last) if last < time => {
                let sample = snapshot.next_sample_near(model, time);
                self.advance(drive, sample.unwrap_or(time), is_last);
                if sample.is_some() {
                    self.knowledge.snapshot.set_clock(self.models.observer.model(), time);
                }
            }
            Some(_) => {}
        }
        self.note_sizes();
    }

    fn advance(&mut self, drive: Drive, until: f64, is_last: bool) {
        let (observer, Knowledge { belief, snapshot, window, .. }) = (&mut self.models.observer, &mut self.knowledge);
        let (from, mut leg) = (snapshot.time, observer.leg(snapshot, drive, until));
        if is_last {
            leg.close(observer.model());
        }
        let drifts = observer.unknowns.directions(observer.model(), |own| own.drift * (until - from).sqrt());
        let image = observer.transform(&leg, Output::Estimate, &belief.mean, &belief.root().columns);
        observer.follow(&leg, &belief.mean, snapshot);
        let (mean, covariance) = (image.mean(), image.covariance());
        if mean.iter().chain(&covariance).all(|value| value.is_finite()) {
            *belief = Belief { mean: clamped(&mean, &observer.unknowns.bounds), covariance };
        } else {
            let spreads = observer.spreads();
            (belief.covariance, *window) = (&spreads * spreads.transpose(), None);
            self.warnings.push(format!(
                "the estimate could not be simulated from t = {}, so it stays where it was, with its first spread; give it \
                 bounds in [estimate]",
                brief(from)
            ));
        }
        belief.covariance += &drifts * drifts.transpose();
        self.arrival = Some(Arrival { leg, drifts });
    }

    fn expect(&mut self, instant: &Leg) -> Expectation {
        Expectation::new(&mut self.models.observer, instant, &self.knowledge.belief, &mut self.knowledge.gates)
    }

    /// Each admitted sensor with its reading, and whether they show that the plant has changed.
    fn screen(&mut self, expected: &Expectation, readings: &[Option<f64>]) -> (Vec<(usize, f64)>, bool) {
        let (mut admitted, mut has_changed) = (Vec::new(), false);
        self.rejected.clear();
        for (index, sensor) in self.models.observer.model().estimation.sensors.iter().enumerate() {
            let Some(reading) = readings[index] else { continue };
            let (gate, predicted) = (&mut self.knowledge.gates[index], expected.mean[index]);
            let unwrapped = sensor.period.map_or(reading, |_| predicted + sensor.difference(reading, predicted));
            let verdict = gate.judge(unwrapped, predicted, expected.deviation(index));
            let was_refused = std::mem::replace(&mut gate.was_refused, verdict == Verdict::Wild);
            has_changed |= verdict == Verdict::Change;
            if verdict != Verdict::Wild {
                admitted.push((index, unwrapped));
                continue;
            }
            self.rejected.push(index);
            if !was_refused {
                let what = match reading.is_finite() {
                    true => format!("{}, where {} was expected", brief(reading), brief(predicted)),
                    false => "not a number".into(),
                };
                let (name, time) = (&sensor.name, brief(self.knowledge.snapshot.time));
                self.warnings.push(format!("the reading of `{name}` at t = {time} was left out: it is {what}"));
            }
        }
        (admitted, has_changed)
    }

    /// At the time last predicted for. `readings` has an entry for each sensor, and NaN for one that is no number.
    pub fn correct(&mut self, drive: Drive, readings: &[Option<f64>]) {
        let instant = self.models.observer.instant(&self.knowledge.snapshot, drive);
        let mut expected = self.expect(&instant);
        let (admitted, has_changed) = self.screen(&expected, readings);
        // The belief has been shown to be too sure, so it becomes as doubtful as it was at first.
        if has_changed {
            let spreads = self.models.observer.spreads();
            self.knowledge.belief.covariance += &spreads * spreads.transpose();
            (self.knowledge.window, expected) = (None, self.expect(&instant));
        }
        let readings: Vec<Reading> = admitted.into_iter().map(|(sensor, own)| expected.reading(sensor, own)).collect();
        match self
            .model()
            .window()
            .and_then(|length| self.look_back(length, instant.clone(), &expected, readings.clone()))
        {
            Some(found) => self.knowledge.belief = found,
            None => {
                self.knowledge.window = None;
                expected.update(&mut self.knowledge.belief, &readings);
                self.knowledge.belief.keep_within(&self.models.observer.unknowns.bounds);
            }
        }
        self.leave_gaps(&instant);
    }

    /// Moves the estimate out of the gap of any contact, as the start of a simulation does.
    fn leave_gaps(&mut self, instant: &Leg) {
        let (observer, mean) = (&mut self.models.observer, &mut self.knowledge.belief.mean);
        if observer.model().contacts.exact.is_empty() {
            return;
        }
        let point = nalgebra::DMatrix::from_column_slice(mean.len(), 1, mean.as_slice());
        let (moved, model) = (observer.evaluate(instant, &point, Output::Estimate), observer.model());
        for state in (0..model.written_states().len())
            .filter(|&state| model.contacts.may_hold(state) && moved[state].is_finite())
        {
            mean[state] = moved[state];
        }
    }

    /// A step of the moving horizon. If that fails, the filter takes the step, and the window starts again.
    fn look_back(
        &mut self,
        length: usize,
        instant: Leg,
        expected: &Expectation,
        mut readings: Vec<Reading>,
    ) -> Option<Belief> {
        let (observer, Knowledge { belief, window, sizes, .. }) = (&mut self.models.observer, &mut self.knowledge);
        let local = observer.linearise(&instant, Output::Readings, &belief.mean, sizes).jacobian;
        for reading in readings.iter_mut().filter(|own| local.row(own.sensor).norm() == 0.0) {
            expected.regress(belief, reading);
        }
        let stage = Stage { arrival: self.arrival.take(), instant, readings };
        window.get_or_insert_with(|| Window::new(belief.clone())).push(observer, stage, length, sizes)
    }

    /// For a state that is known exactly, as when the plant has been reset.
    pub fn overwrite(&mut self, state: &[f64]) {
        let (observer, Knowledge { belief, window, snapshot, .. }) = (&self.models.observer, &mut self.knowledge);
        let (model, unknowns) = (observer.model(), &observer.unknowns);
        belief.mean.as_mut_slice()[..state.len()].copy_from_slice(state);
        if !snapshot.is_continued {
            snapshot.take_first_state(model, state);
            unknowns.read(model, snapshot, belief.mean.as_mut_slice());
        }
        for entry in (0..unknowns.count()).filter(|entry| !unknowns.constant_entries().contains(entry)) {
            belief.covariance.row_mut(entry).fill(0.0);
            belief.covariance.column_mut(entry).fill(0.0);
        }
        (*window, self.rejected) = (None, Vec::new());
    }

    /// The states of the file, then the pending values of the sampled ones.
    pub fn states(&self) -> &[f64] {
        &self.knowledge.belief.mean.as_slice()[..self.model().states.len()]
    }

    /// The states, then the estimated constants: each one's name, mean and standard deviation.
    pub fn entries(&self) -> impl Iterator<Item = (&str, f64, f64)> {
        let (model, belief) = (self.model(), &self.knowledge.belief);
        let constants = model.estimation.estimated.iter().filter(|own| matches!(own.place, Place::Constant(_)));
        let constants = constants.map(|own| (&own.name, self.models.observer.unknowns.index(own)));
        let all = model.written_states().iter().map(|state| &state.name).zip(0..).chain(constants);
        all.map(|(name, i)| (name.as_str(), belief.mean[i], belief.covariance[(i, i)].max(0.0).sqrt()))
    }

    /// Gives the controller's scenarios the estimated constants. Returns the largest change, as a share of a constant's size.
    pub fn pass_on_constants(&mut self, scenarios: &mut [Scenario]) -> f64 {
        let Models { observer: Observer { unknowns, .. }, followers } = &mut self.models;
        let estimates = &self.knowledge.belief.mean.as_slice()[unknowns.constant_entries()];
        let each = unknowns.constants.iter().zip(estimates).zip(&self.knowledge.sizes[unknowns.constant_entries()]);
        let changes = each.map(|((&at, new), size)| (new - scenarios[0].constants[at]).abs() / size.max(new.abs()));
        let change = changes.fold(0.0, f64::max);
        for scenarios in scenarios.chunks_mut(followers.len()) {
            followers
                .iter_mut()
                .zip(scenarios)
                .for_each(|(follower, own)| follower.apply(estimates, &mut own.constants));
        }
        change
    }
}
