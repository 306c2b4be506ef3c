//! What an estimate holds, and how it becomes a snapshot: every state, the estimated constants, and then the past of each
//! delayed state at a few times.
//!
//! The snapshot has the shape of that past in full. An estimate moves it to its own values at those times, and by
//! interpolated amounts in between. So a late reading corrects the past, and through the covariance, the present.

use crate::model::{Estimated, LineOrigin, Model, Place, Scenario, Trace};
use crate::problem::limits;
use crate::sim::{Clock, Correction, Snapshot};
use nalgebra::{DMatrix, DVector};
use std::ops::Range;

/// The most times for the past of one state. Each costs two simulations a step, and errors are smooth enough for so few.
const MOST_PAST_TIMES: usize = 24;
/// Times within this share of a period have one entry.
const SAME_AGE: f64 = 1e-3;

/// The entries for the past of one state, the latest first.
#[derive(Clone, PartialEq)]
struct DelayedPast {
    state: usize,
    /// A delay line that remembers it.
    line: usize,
    entries: Range<usize>,
    /// How long before the present, or before its last sample, each of them is.
    ages: Vec<f64>,
    /// Its longest delay.
    lag: f64,
}

impl DelayedPast {
    /// The time from which the state has had its present value, and the time of each entry.
    fn times(&self, model: &Model, at: &Snapshot) -> (f64, impl DoubleEndedIterator<Item = f64>) {
        let sampling = model.sample_timer().filter(|_| model.is_sampled(self.state));
        let latest = sampling.map_or(at.time, |timer| at.last_sample(&Clock::of(model), timer.every));
        (latest, self.ages.iter().map(move |age| latest - age))
    }

    /// The snapshot's own value at each of these times. `None` at the start, when the past is the present.
    fn values<'s>(&'s self, model: &'s Model, at: &'s Snapshot) -> Option<impl Iterator<Item = f64>> {
        let (trace, clock): (&Trace, _) = (at.traces.as_ref()?.get(self.line)?, Clock::of(model));
        Some(self.times(model, at).1.map(move |time| trace.at(time, clock.just_after(time)).0))
    }
}

/// The delays of one state.
struct Delays {
    state: usize,
    /// The line with the longest, and that delay.
    line: usize,
    longest: f64,
    lags: Vec<f64>,
}

impl Delays {
    /// The ages of at most `most` entries. With one at each earlier step or sample, entries move along unchanged, and nothing
    /// is interpolated twice.
    fn ages(&self, model: &Model, most: usize) -> Vec<f64> {
        let (clock, sampling) = (Clock::of(model), model.sample_timer().filter(|_| model.is_sampled(self.state)));
        let unit = sampling.map_or(clock.period, |timer| timer.every);
        let units = |lag: f64| ((lag - clock.tolerance(lag)) / unit).ceil().max(1.0);
        let stride = (units(self.longest) / most as f64).ceil();
        let steps = (1..=(units(self.longest) / stride).ceil() as usize).map(|back| back as f64 * stride * unit);
        if sampling.is_some() {
            return steps.collect();
        }
        let mut ages: Vec<f64> = steps.map(|age| age.min(self.longest)).collect();
        // A reading between two entries would be their mean. An exact one then fixes that mean and leaves them to alternate.
        for &lag in self.lags.iter().filter(|&&lag| stride == 1.0 && lag > 0.0) {
            let own = (0..units(lag) as usize).map(|back| lag - back as f64 * unit);
            let new: Vec<f64> =
                own.filter(|age| ages.iter().all(|known| (known - age).abs() > SAME_AGE * unit)).collect();
            if ages.len() + new.len() <= most {
                ages.extend(new);
            }
        }
        ages.sort_by(f64::total_cmp);
        ages
    }
}

fn delays_of_states(model: &Model, scenario: &Scenario) -> Vec<Delays> {
    let mut values = model.scalar_values(scenario);
    model.load_plan(&model.guess(), 0, &mut values);
    let lags: Vec<_> = model.delays.lines.iter().map(|line| line.lag).collect();
    crate::expr::ScalarProgram::new(&model.graph, &lags).run(&model.graph, &mut values);
    let of = |state: usize| {
        let lines = model.delays.lines.iter().enumerate();
        let own = lines.filter(|(_, line)| matches!(line.origin, LineOrigin::State(own) if own == state));
        let own: Vec<(usize, f64)> = own.map(|(index, line)| (index, values[line.lag.index()])).collect();
        let &(line, longest) = own.iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        Some(Delays { state, line, longest, lags: own.iter().map(|&(_, lag)| lag).collect() })
    };
    (0..model.states.len()).filter_map(of).filter(|own| own.longest > 0.0).collect()
}

#[derive(Clone, PartialEq)]
pub struct Unknowns {
    states: usize,
    /// The positions of the estimated constants among all.
    pub constants: Vec<usize>,
    pasts: Vec<DelayedPast>,
    pub bounds: Vec<(f64, f64)>,
}

impl Unknowns {
    pub fn new(model: &Model, scenario: &Scenario) -> Unknowns {
        let constant = |own: &Estimated| if let Place::Constant(at) = own.place { Some(at) } else { None };
        let constants: Vec<usize> = model.estimation.estimated.iter().filter_map(constant).collect();
        let bounds = vec![(f64::NEG_INFINITY, f64::INFINITY); model.states.len() + constants.len()];
        let mut unknowns = Unknowns { states: model.states.len(), constants, pasts: Vec::new(), bounds };
        for own in &model.estimation.estimated {
            let index = unknowns.index(own);
            unknowns.bounds[index] = own.bounds;
        }
        let delays = delays_of_states(model, scenario);
        let most = (limits::ESTIMATES / delays.len().max(1)).clamp(1, MOST_PAST_TIMES);
        for own in delays {
            let (ages, first) = (own.ages(model, most), unknowns.bounds.len());
            let entries = first..first + ages.len();
            unknowns.bounds.resize(entries.end, unknowns.bounds[own.state]);
            unknowns.pasts.push(DelayedPast { state: own.state, line: own.line, entries, ages, lag: own.longest });
        }
        unknowns
    }

    pub fn count(&self) -> usize {
        self.bounds.len()
    }

    /// Where the estimated constants are in an estimate. The entries of the past follow.
    pub fn constant_entries(&self) -> Range<usize> {
        self.states..self.states + self.constants.len()
    }

    pub fn has_past(&self) -> bool {
        !self.pasts.is_empty()
    }

    pub fn longest_delay(&self) -> f64 {
        self.pasts.iter().map(|past| past.lag).fold(0.0, f64::max)
    }

    /// Where an entry of `[estimate]` is in an estimate.
    pub fn index(&self, entry: &Estimated) -> usize {
        match entry.place {
            Place::State(state) => state,
            Place::Constant(at) => self.states + self.constants.iter().take_while(|&&own| own != at).count(),
        }
    }

    /// A column for each entry of `[estimate]` that has a size, which moves it by that. A sampled state's pending value
    /// moves with it.
    pub fn directions(&self, model: &Model, size: impl Fn(&Estimated) -> f64) -> DMatrix<f64> {
        let moved: Vec<&Estimated> = model.estimation.estimated.iter().filter(|own| size(own) > 0.0).collect();
        let mut directions = DMatrix::zeros(self.count(), moved.len());
        for (column, own) in moved.into_iter().enumerate() {
            for row in [self.index(own)].into_iter().chain(model.pending(self.index(own))) {
                directions[(row, column)] = size(own);
            }
        }
        directions
    }

    /// The same for an error that a state has always had, so that its past moves with it too.
    pub fn lasting_directions(&self, model: &Model, size: impl Fn(&Estimated) -> f64) -> DMatrix<f64> {
        let mut directions = self.directions(model, size);
        for past in &self.pasts {
            let present = directions.row(past.state).into_owned();
            past.entries.clone().for_each(|row| directions.set_row(row, &present));
        }
        directions
    }

    /// The estimate that a snapshot and these constants are.
    pub fn estimate(&self, model: &Model, at: &Snapshot, constants: &[f64]) -> DVector<f64> {
        let mut estimate = DVector::zeros(self.count());
        self.constant_entries().zip(&self.constants).for_each(|(entry, &own)| estimate[entry] = constants[own]);
        self.read(model, at, estimate.as_mut_slice());
        estimate
    }

    /// Takes all but the constants from a snapshot.
    pub fn read(&self, model: &Model, at: &Snapshot, estimate: &mut [f64]) {
        estimate[..self.states].copy_from_slice(&at.states);
        for past in &self.pasts {
            let entries = &mut estimate[past.entries.clone()];
            entries.fill(at.states[past.state]);
            entries.iter_mut().zip(past.values(model, at).into_iter().flatten()).for_each(|(own, value)| *own = value);
        }
    }

    /// Makes a snapshot agree with an estimate.
    pub fn write(&self, model: &Model, estimate: &[f64], at: &mut Snapshot) {
        for past in &self.pasts {
            let Some(values) = past.values(model, at) else { continue };
            let (latest, times) = past.times(model, at);
            let amounts = estimate[past.entries.clone()].iter().zip(values).map(|(wanted, own)| wanted - own);
            let present = Correction { time: latest, amount: estimate[past.state] - at.states[past.state] };
            let earlier = times.zip(amounts).map(|(time, amount)| Correction { time, amount });
            let mut corrections: Vec<Correction> = [present].into_iter().chain(earlier).collect();
            corrections.reverse();
            at.correct_past(model, past.state, &corrections);
        }
        at.states.copy_from_slice(&estimate[..self.states]);
    }
}
