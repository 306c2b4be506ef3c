//! One step of estimation: predict to the present, screen the readings, and correct.

use super::belief::{Belief, clamped};
use super::gate::admits;
use super::image::SIGMA_REACH;
use super::observer::{Drive, Leg, Observer, Output};
use super::visibility::unseen;
use super::window::{Stage, Window};
use crate::error::{Result, brief};
use crate::external::SharedPool;
use crate::model::{Follower, Model, Place, Plan, Role, Scenario, StateKind};
use crate::solve::Problem;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

/// A sensor with no `noise` is taken to be exact to this share of its value and its uncertainty.
const EXACT: f64 = 1e-6;

/// All that an estimator has learnt.
#[derive(Clone, Serialize, Deserialize)]
pub struct Knowledge {
    time: Option<f64>,
    belief: Belief,
    /// What events and delays remember.
    past: Plan,
    window: Option<Window>,
    /// For each sensor: its wild readings in a row, and whether its last was refused.
    streaks: Vec<(u32, bool)>,
    /// About the largest that each entry has been.
    sizes: Vec<f64>,
}

#[derive(Clone)]
pub struct Estimator {
    observer: Observer,
    /// One for each of the controller's scenarios at a point of the ranges.
    followers: Vec<Follower>,
    knowledge: Knowledge,
    arrival: Option<(Leg, DMatrix<f64>)>,
    /// The sensors whose last readings were refused.
    pub rejected: Vec<usize>,
    /// What has yet to be told.
    pub warnings: Vec<String>,
}

fn followers(controller: &Problem, estimated: &[usize]) -> Result<Vec<Follower>> {
    let leaders: Vec<usize> =
        estimated.iter().copied().chain(controller.model().constants.ranged_positions()).collect();
    let of = |(number, scenario)| {
        controller.model().constants.follower(
            &controller.document,
            (Some(number), scenario),
            &leaders,
            &controller.fixed,
        )
    };
    controller.scenarios.iter().enumerate().take(controller.model().constants.base_count()).map(of).collect()
}

impl Estimator {
    /// `None` if the controller's problem has no sensors.
    pub fn new(controller: &Problem, pool: Option<SharedPool>) -> Result<Option<Estimator>> {
        if controller.model().estimation.sensors.is_empty() {
            return Ok(None);
        }
        let observer = Observer::new(controller.in_role(Role::Observer)?, &[], pool)?;
        let (spreads, model) = (observer.directions(|own| own.spread), observer.model());
        let belief = Belief {
            mean: clamped(&observer.first_estimate(), &observer.bounds),
            covariance: &spreads * spreads.transpose(),
        };
        let (streaks, sizes) = (vec![(0, false); model.estimation.sensors.len()], vec![0.0; belief.mean.len()]);
        let knowledge = Knowledge { time: None, belief, past: model.guess(), window: None, streaks, sizes };
        let followers = followers(controller, &observer.constants)?;
        let mut estimator =
            Estimator { observer, followers, knowledge, arrival: None, rejected: Vec::new(), warnings: Vec::new() };
        estimator.note_sizes(true);
        estimator.warnings = unseen(&mut estimator.observer).unwrap_or_default();
        Ok(Some(estimator))
    }

    /// The same, for a controller whose constants have changed.
    pub fn changed(&self, controller: &Problem, is_recompiled: bool) -> Result<Estimator> {
        let (mut problem, constants) = (self.observer.problem.clone(), &self.model().constants);
        let nominal =
            (!is_recompiled).then(|| constants.nominal(&controller.document, &controller.fixed)).transpose()?;
        match nominal.map(|nominal| vec![nominal]).filter(|scenarios| constants.fit(scenarios)) {
            Some(scenarios) => (problem.document, problem.scenarios) = (controller.document.clone(), scenarios),
            None => problem = controller.in_role(Role::Observer)?,
        }
        let observer = Observer::new(problem, &controller.fixed, self.observer.pool.clone())?;
        let shape = |own: &Observer| {
            (
                own.bounds.len(),
                own.model().estimation.sensors.len(),
                own.model().layout.size,
                own.model().constants.leaves.len(),
            )
        };
        if shape(&observer) != shape(&self.observer) {
            return Err(crate::Error::invalid(
                "that changes a size, which a controller with an estimator cannot follow",
            ));
        }
        let (followers, knowledge, warnings) =
            (followers(controller, &observer.constants)?, self.knowledge.clone(), self.warnings.clone());
        let mut estimator = Estimator { observer, followers, knowledge, arrival: None, rejected: Vec::new(), warnings };
        estimator.note_sizes(true);
        Ok(estimator)
    }

    /// Takes over what another has learnt. An estimated constant that has been `set` starts again from that value.
    pub fn succeed(&mut self, mut other: Estimator, set: &[(&str, f64)]) {
        for (own, (_, value)) in self
            .model()
            .estimation
            .estimated
            .iter()
            .filter_map(|own| Some((own, set.iter().rfind(|set| set.0 == own.name)?)))
        {
            other.knowledge.belief.mean[self.observer.index(own)] = value.clamp(own.bounds.0, own.bounds.1);
            other.knowledge.window = None;
        }
        (self.arrival, self.warnings) = (other.arrival, other.warnings);
        self.recall(other.knowledge);
    }

    pub fn model(&self) -> &Model {
        self.observer.model()
    }

    /// Lets `change` replace the observer's programs or rewrite its tables.
    pub fn with_problem(&mut self, change: impl FnOnce(&mut Problem)) {
        let before = self.observer.problem.compiled.clone();
        change(&mut self.observer.problem);
        if !std::sync::Arc::ptr_eq(&before, &self.observer.problem.compiled) {
            self.observer.reconnect();
        }
    }

    pub fn knowledge(&self) -> &Knowledge {
        &self.knowledge
    }

    pub fn recall(&mut self, knowledge: Knowledge) {
        self.knowledge = knowledge;
        self.observer.scale_tolerances(&self.knowledge.sizes);
    }

    /// The earliest time that may still be simulated.
    pub fn reach(&self) -> Option<f64> {
        self.knowledge.window.as_ref()?.start()
    }

    fn note_sizes(&mut self, mut has_changed: bool) {
        let Knowledge { belief, sizes, .. } = &mut self.knowledge;
        for (i, size) in sizes.iter_mut().enumerate() {
            let now = belief.mean[i].abs().max(belief.covariance[(i, i)].sqrt());
            if now > 2.0 * *size {
                (*size, has_changed) = (now, true);
            }
        }
        if has_changed {
            self.observer.scale_tolerances(sizes);
        }
    }

    pub fn predict(&mut self, time: f64, drive: Drive) {
        self.note_sizes(false);
        let Knowledge { belief, past, time: last, window, .. } = &mut self.knowledge;
        let Some(from) = last.replace(time).filter(|&from| from < time) else { return };
        let (leg, drifts) = (
            self.observer.leg(past, drive, (from, time)),
            self.observer.directions(|own| own.drift * (time - from).sqrt()),
        );
        let image = self.observer.image(&leg, Output::Estimate, (&belief.mean, &belief.root().0, SIGMA_REACH));
        self.observer.remember(&leg, &belief.mean, past);
        let (mean, covariance) = (image.mean(), image.covariance());
        if mean.iter().chain(&covariance).all(|value| value.is_finite()) {
            *belief = Belief { mean: clamped(&mean, &self.observer.bounds), covariance };
        } else {
            let spreads = self.observer.directions(|own| own.spread);
            (belief.covariance, *window) = (&spreads * spreads.transpose(), None);
            self.warnings.push(format!(
                "the estimate could not be simulated from t = {}, so it stays where it was, with its first spread; give it bounds in [estimate]",
                brief(from)
            ));
        }
        belief.covariance += &drifts * drifts.transpose();
        self.arrival = Some((leg, drifts));
    }

    /// `readings` has an entry for each sensor, and NaN for one that is no number.
    pub fn correct(&mut self, time: f64, drive: Drive, readings: &[Option<f64>]) {
        let Knowledge { belief, past, streaks, window, sizes, .. } = &mut self.knowledge;
        let (instant, root) = (self.observer.leg(past, drive, (time, time)), belief.root().0);
        let image = self.observer.image(&instant, Output::Readings, (&belief.mean, &root, SIGMA_REACH));
        let (expected, mut admitted) = (image.mean(), Vec::new());
        self.rejected.clear();
        for (index, (sensor, reading)) in self.observer.model().estimation.sensors.iter().zip(readings).enumerate() {
            let Some(reading) = *reading else { continue };
            let spread =
                (image.jacobian.row(index).norm_squared() + image.bends.row(index).norm_squared() / 2.0).sqrt();
            let noise = sensor.noise.unwrap_or(EXACT * expected[index].abs().max(spread).max(1e-100));
            let is_admitted = admits(&mut streaks[index].0, reading, (expected[index], spread.hypot(noise)));
            if is_admitted {
                admitted.push((index, reading, noise))
            } else {
                self.rejected.push(index)
            }
            if !std::mem::replace(&mut streaks[index].1, !is_admitted) && !is_admitted {
                let what = if reading.is_finite() {
                    format!("{}, where {} was expected", brief(reading), brief(expected[index]))
                } else {
                    "not a number".into()
                };
                self.warnings.push(format!(
                    "the reading of `{}` at t = {} was left out: it is {what}",
                    sensor.name,
                    brief(time)
                ));
            }
        }
        if let Some(length) = self.observer.model().window() {
            let stage = Stage { arrival: self.arrival.take(), instant, readings: admitted.clone() };
            match window.get_or_insert_with(|| Window::new(belief.clone())).push(
                &mut self.observer,
                stage,
                length,
                sizes,
            ) {
                Some(found) => return *belief = found,
                // The filter takes this step, and the window starts again.
                None => *window = None,
            }
        }
        let image = image.rows(&admitted.iter().map(|own| own.0).collect::<Vec<usize>>());
        let column =
            |of: &dyn Fn(&(usize, f64, f64)) -> f64| DVector::from_iterator(admitted.len(), admitted.iter().map(of));
        let noise = image.scatter() + DMatrix::from_diagonal(&column(&|own| own.2 * own.2));
        belief.update((&root, &image.jacobian), &noise, &column(&|own| own.1 - expected[own.0]));
        belief.keep_within(&self.observer.bounds);
    }

    /// For a state that is known exactly, as when the plant has been reset.
    pub fn overwrite(&mut self, state: &[f64]) {
        let Knowledge { belief, window, .. } = &mut self.knowledge;
        for (i, own) in self.observer.model().states.iter().enumerate() {
            belief.mean[i] = if matches!(own.kind, StateKind::Written) { state[i] } else { belief.mean[i] };
            belief.covariance.row_mut(i).fill(0.0);
            belief.covariance.column_mut(i).fill(0.0);
        }
        (*window, self.rejected) = (None, Vec::new());
    }

    pub fn state(&self) -> &[f64] {
        &self.knowledge.belief.mean.as_slice()[..self.model().written_states().len()]
    }

    /// The states, then the estimated constants: each one's name, mean and standard deviation.
    pub fn entries(&self) -> impl Iterator<Item = (&str, f64, f64)> {
        let (model, belief) = (self.model(), &self.knowledge.belief);
        let constants = model
            .estimation
            .estimated
            .iter()
            .filter(|own| matches!(own.place, Place::Constant(_)))
            .map(|own| (&own.name, self.observer.index(own)));
        let all = model.written_states().iter().map(|state| &state.name).zip(0..).chain(constants);
        all.map(|(name, i)| (name.as_str(), belief.mean[i], belief.covariance[(i, i)].max(0.0).sqrt()))
    }

    /// Gives the controller's scenarios the estimated constants. Returns the largest change, as a share of a constant's size.
    pub fn pass_on_constants(&mut self, scenarios: &mut [Scenario]) -> f64 {
        let first = self.observer.model().states.len();
        let (estimates, sizes) = (&self.knowledge.belief.mean.as_slice()[first..], &self.knowledge.sizes[first..]);
        let each = self.observer.constants.iter().zip(estimates).zip(sizes);
        let change = each.map(|((&at, new), size)| (new - scenarios[0].constants[at]).abs() / size).fold(0.0, f64::max);
        for scenarios in scenarios.chunks_mut(self.followers.len()) {
            self.followers
                .iter_mut()
                .zip(scenarios)
                .for_each(|(follower, scenario)| follower.apply(estimates, &mut scenario.constants));
        }
        change
    }
}
