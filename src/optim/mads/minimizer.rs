//! MADS on a Rust closure.

use super::driver::run;
use super::memory::Memory;
use crate::error::Error;
use crate::halt::{Halt, Stop};
use crate::optim::blackbox::{Blackbox, Composite, Condition, Evaluation, Purpose, Structure};
use crate::optim::settings::{Poll, Restarts, Sampling, Search, Settings};
use crate::optim::space::{Axis, Space};

const TOLERANCE: f64 = 1e-6;

/// A function's cost at one point, and the values of its constraints.
///
/// A constraint holds when it fails by 1e-6 at most. Every call must give the same constraints in the same order.
/// A NaN or an infinity rejects the point.
#[derive(Clone, Debug, Default)]
pub struct Outputs {
    cost: f64,
    constraints: Vec<(f64, Kind)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    AtMostZero,
    Zero,
    Extreme,
}

impl Outputs {
    /// The value to minimise.
    pub fn cost(cost: f64) -> Outputs {
        Outputs { cost, constraints: Vec::new() }
    }

    /// Requires `value <= 0`, under the progressive barrier.
    pub fn at_most_zero(self, value: f64) -> Outputs {
        self.with(value, Kind::AtMostZero)
    }

    /// Requires `value == 0`, under the progressive barrier.
    pub fn zero(self, value: f64) -> Outputs {
        self.with(value, Kind::Zero)
    }

    /// Requires `value <= 0`, under the extreme barrier.
    pub fn rejected_above_zero(self, value: f64) -> Outputs {
        self.with(value, Kind::Extreme)
    }

    fn with(mut self, value: f64, kind: Kind) -> Outputs {
        self.constraints.push((value, kind));
        self
    }
}

impl From<f64> for Outputs {
    fn from(cost: f64) -> Outputs {
        Outputs::cost(cost)
    }
}

/// The result of [`Minimizer::minimize`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Minimum {
    /// The best feasible point, or else the least violating one.
    pub point: Vec<f64>,
    /// The cost there.
    pub cost: f64,
    /// Whether every constraint holds there.
    pub feasible: bool,
    /// Why the search ended.
    pub stop: Stop,
    /// How often the function was called.
    pub evaluations: u64,
}

/// A search from a starting point, with its settings.
#[derive(Clone, Debug)]
#[must_use]
pub struct Minimizer {
    start: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    integers: Vec<usize>,
    settings: Settings,
}

impl Minimizer {
    /// An unbounded search from `start`, which need not be feasible.
    pub fn new(start: &[f64]) -> Minimizer {
        let (lower, upper) = (vec![f64::NEG_INFINITY; start.len()], vec![f64::INFINITY; start.len()]);
        Minimizer { start: start.to_vec(), lower, upper, integers: Vec::new(), settings: Settings::default() }
    }

    /// Bounds on each unknown, which also set its scale. They may be infinite.
    pub fn bounds(self, lower: &[f64], upper: &[f64]) -> Minimizer {
        Minimizer { lower: lower.to_vec(), upper: upper.to_vec(), ..self }
    }

    /// The positions of the unknowns that are whole numbers.
    pub fn integers(self, positions: &[usize]) -> Minimizer {
        Minimizer { integers: positions.to_vec(), ..self }
    }

    /// Seeds every random choice.
    pub fn seed(mut self, seed: u64) -> Minimizer {
        self.settings.seed = seed;
        self
    }

    /// The most calls of the function.
    pub fn max_evaluations(mut self, most: u64) -> Minimizer {
        self.settings.max_simulations = most;
        self
    }

    /// The poll's directions, and whether it ends at its first success.
    pub fn poll(mut self, poll: Poll, opportunistic: bool) -> Minimizer {
        (self.settings.poll, self.settings.opportunistic) = (poll, opportunistic);
        self
    }

    /// The search steps. None at all is plain MADS.
    pub fn searches(mut self, searches: &[Search]) -> Minimizer {
        self.settings.sampling = Sampling::InTurn;
        self.settings.searches = searches.to_vec();
        self
    }

    /// The most restarts. By default they go on until several in a row bring nothing.
    pub fn restarts(mut self, most: usize) -> Minimizer {
        self.settings.restarts = Restarts::AtMost(most);
        self
    }

    /// Searches for the least cost. Fails if the bounds make no sense, or if no point tried has a finite result.
    pub fn minimize<T: Into<Outputs>>(&self, function: impl FnMut(&[f64]) -> T) -> Result<Minimum, Error> {
        let n = self.start.len();
        if self.lower.len() != n || self.upper.len() != n || self.integers.iter().any(|&i| i >= n) {
            return Err(Error::invalid(format!(
                "the bounds and integer positions must match the start's {n} unknowns"
            )));
        }
        let (mut space, mut start) = (Space::default(), Vec::new());
        for i in 0..n {
            let is_integer = self.integers.contains(&i);
            let (lower, upper) =
                if is_integer { (self.lower[i].ceil(), self.upper[i].floor()) } else { (self.lower[i], self.upper[i]) };
            if !(lower <= upper && self.start[i].is_finite() && self.start[i].clamp(lower, upper).is_finite()) {
                return Err(Error::invalid(format!("unknown {i} needs a finite start and bounds in order")));
            }
            start.push(self.start[i].clamp(lower, upper));
            space.axes.push(Axis::new(lower, upper, start[i], is_integer));
        }
        let costs = vec![Composite { total: vec![(0, 1.0)], kinks: Vec::new() }];
        let structure = Structure { costs, may_jump: true, batch: 1, ..Structure::default() };
        let mut blackbox = Closure { function, structure, kinds: None, calls: 0.0 };
        let report =
            run(&mut blackbox, (&space, &start), &self.settings, Memory::default(), &Halt::default(), &mut |_| {});
        let (point, best) =
            report.best.ok_or_else(|| Error::simulation("the function was not finite at any point tried"))?;
        Ok(Minimum {
            point,
            cost: best.cost,
            feasible: best.is_feasible(),
            stop: report.stop,
            evaluations: report.record.progress.simulations,
        })
    }
}

struct Closure<F> {
    function: F,
    structure: Structure,
    /// The constraints that the first usable call gave.
    kinds: Option<Vec<Kind>>,
    calls: f64,
}

impl<F> Closure<F> {
    fn judge(&mut self, outputs: Outputs) -> Evaluation {
        let rows: Vec<f64> =
            [outputs.cost].into_iter().chain(outputs.constraints.iter().map(|constraint| constraint.0)).collect();
        let kinds: Vec<Kind> = outputs.constraints.iter().map(|constraint| constraint.1).collect();
        if !rows.iter().all(|row| row.is_finite()) || self.kinds.as_ref().is_some_and(|known| *known != kinds) {
            return Evaluation::failed(true);
        }
        if self.kinds.is_none() {
            self.structure.conditions.extend((1..).zip(&kinds).map(|(row, kind)| match kind {
                Kind::Zero => Condition::Zero(row, 1.0),
                _ => Condition::AtMost(Composite { total: vec![(row, 1.0)], kinks: Vec::new() }, 0.0),
            }));
            self.kinds = Some(kinds);
        }
        let mut evaluation = Evaluation { cost: outputs.cost, violation: 0.0, extreme: 0.0, rows, simulated: true };
        for (value, kind) in outputs.constraints {
            let excess = if kind == Kind::Zero { value.abs() } else { value };
            let sum = if kind == Kind::Extreme { &mut evaluation.extreme } else { &mut evaluation.violation };
            *sum = (*sum + if excess > TOLERANCE { excess * excess } else { 0.0 }).min(f64::MAX);
        }
        evaluation
    }
}

impl<T: Into<Outputs>, F: FnMut(&[f64]) -> T> Blackbox for Closure<F> {
    fn structure(&self) -> &Structure {
        &self.structure
    }

    fn evaluate(&mut self, points: &[Vec<f64>], _: Purpose, _: &Halt) -> Vec<Evaluation> {
        self.calls += points.len() as f64;
        let outputs: Vec<Outputs> = points.iter().map(|point| (self.function)(point).into()).collect();
        outputs.into_iter().map(|outputs| self.judge(outputs)).collect()
    }

    fn work(&self) -> f64 {
        self.calls * 5_000.0
    }
}
