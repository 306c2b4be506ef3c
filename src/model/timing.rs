//! The horizon, and the three forms of final time.

use super::builder::Builder;
use super::lower::Scope;
use super::source::Source;
use super::{Domain, Input, Levels, Model};
use crate::error::Result;
use crate::expr::{Id, ScalarProgram};
use crate::problem::{Calendar, Expr, InputKind, Key, ShortOrLong};

#[derive(Clone, Debug)]
pub enum End {
    Fixed(f64),
    /// An expression of the variables, with its value at the guess.
    Computed {
        node: Id,
        program: ScalarProgram,
        guess: f64,
    },
    /// Searched, one for each scenario.
    Free(Domain),
    /// The last event ends the simulation, or else this time does.
    Event(f64),
}

impl Default for End {
    fn default() -> End {
        End::Fixed(0.0)
    }
}

impl End {
    pub fn latest(&self) -> f64 {
        match self {
            End::Fixed(time) | End::Event(time) | End::Computed { guess: time, .. } => *time,
            End::Free(domain) => domain.max,
        }
    }

    pub fn guess(&self) -> f64 {
        if let End::Free(domain) = self { domain.guess } else { self.latest() }
    }

    /// Whether every simulation has the same grid.
    pub fn is_static(&self) -> bool {
        matches!(self, End::Fixed(_) | End::Event(_))
    }
}

impl Model {
    /// A closed loop's period: the file's, or one interval of the finest input, or a twentieth of the horizon where no input has intervals.
    pub fn default_period(&self) -> f64 {
        let gridded = self.inputs.iter().filter(|input| matches!(input.kind, InputKind::Hold | InputKind::Linear));
        let interval = |input: &Input| {
            let uneven =
                input.shares.iter().flat_map(|shares| shares.windows(2)).map(|pair| pair[1] - pair[0]).reduce(f64::min);
            let span = input.until.unwrap_or(self.end.guess()) - self.start;
            uneven.map_or(span / input.intervals() as f64, |share| share * span)
        };
        let positive = |period: &f64| *period > 0.0;
        self.period
            .or(gridded.map(interval).filter(positive).reduce(f64::min))
            .or(self.timers.iter().find(|timer| !timer.on_arrival.is_empty()).map(|timer| timer.every))
            .unwrap_or(self.longest_span() / 20.0)
    }
}

impl Builder<'_> {
    pub fn start_time(&mut self) -> Result<()> {
        if let Some(start) = &self.file.time.start {
            self.model.start = self.number(&Key::new("time.start"), start)?;
        }
        let (time, fault) =
            (&self.file.time, |(key, cause): (&str, String)| self.document.error(&Key::new("time").join(key), cause));
        self.model.time_unit.clone_from(&time.unit);
        self.model.calendar = match (&time.origin, &time.zone) {
            (Some(Expr::Text(origin)), zone) => {
                Some(Calendar::new(origin, time.unit.as_deref(), zone.as_deref()).map_err(fault)?)
            }
            (Some(_), _) => {
                return Err(fault(("origin", "expected a date and time, such as 2026-03-29T00:00:00+01:00".into())));
            }
            (None, Some(_)) => return Err(fault(("zone", "needs `time.origin`".into()))),
            (None, None) => None,
        };
        self.model.period =
            self.file.mpc.period.as_ref().map(|period| self.positive(&Key::new("mpc.period"), period)).transpose()?;
        Ok(())
    }

    pub fn after_start(&mut self, key: &Key, value: &crate::problem::Expr) -> Result<f64> {
        let start = self.model.start;
        self.checked(key, value, &format!("a finite time after the start, {start}"), |t| {
            t > start && (t - start).is_finite()
        })
    }

    pub fn final_time(&mut self) -> Result<()> {
        let key = Key::new("time.end");
        self.model.end = match &self.file.time.end {
            ShortOrLong::Short(value) => {
                let source = Source::parse(self.document, key.clone(), value)?;
                let node = self.root(&source, Scope::Start)?;
                if source
                    .syntax
                    .names()
                    .all(|name| !self.declared.contains_key(name) || self.file.constants.contains_key(name))
                {
                    End::Fixed(self.after_start(&key, value)?)
                } else {
                    self.computed_end(&key, node)?
                }
            }
            ShortOrLong::Long(end) if end.when.is_some() => {
                if end.min.is_some() || end.guess.is_some() {
                    return Err(self
                        .document
                        .error(&key, "an end with `when` is not searched, so it takes no `min` or `guess`"));
                }
                End::Event(self.after_start(&key.join("max"), &end.max)?)
            }
            ShortOrLong::Long(end) => {
                let (start, max) = (self.model.start, self.after_start(&key.join("max"), &end.max)?);
                let min = end
                    .min
                    .as_ref()
                    .map(|min| self.checked(&key.join("min"), min, "the start or later", |t| t >= start));
                let guess = self.optional_bound(&key, "guess", &end.guess)?;
                End::Free(self.domain(
                    &key,
                    [min.transpose()?.or(Some(start)), Some(max), guess],
                    &Levels::Continuous,
                )?)
            }
        };
        Ok(())
    }

    fn computed_end(&mut self, key: &Key, node: Id) -> Result<End> {
        let model = &self.model;
        let program = ScalarProgram::new(&model.graph, &[node]);
        let at_guess = |scenario| {
            let mut values = model.scalar_values(scenario);
            for (at, variable) in (super::Layout::VARIABLES..).zip(&model.variables) {
                values[self.plan_leaves[&at].index()] = variable.domain.guess;
            }
            program.run(&model.graph, &mut values);
            values[node.index()]
        };
        let guess = at_guess(&self.scenarios[0]);
        let moves = |id: Id| model.constants.leaves.binary_search(&id).is_ok_and(|at| self.moving.contains(&at));
        let is_ranged = model.constants.has_ranges() && model.graph.depends(&[node], moves);
        if is_ranged || self.scenarios.iter().any(|scenario| at_guess(scenario).to_bits() != guess.to_bits()) {
            return Err(self.document.error(key, "this is shared by all scenarios, but differs between them"));
        }
        // A guess that gives no horizon is an ordinary bad start, but the model still needs a scale of time.
        let guess = if guess > model.start && guess.is_finite() { guess } else { model.start + 1.0 };
        Ok(End::Computed { node, program, guess })
    }
}
