//! Reads the `[time]` table.

use super::builder::Builder;
use super::lower::Scope;
use crate::error::Result;
use crate::expr::{Id, ScalarProgram};
use crate::model::domain::Levels;
use crate::model::plan::Layout;
use crate::model::source::Source;
use crate::model::timing::End;
use crate::problem::{Calendar, Expr, Key, ShortOrLong};

impl Builder<'_> {
    pub fn start_time(&mut self) -> Result<()> {
        if let Some(start) = &self.file.time.start {
            self.model.start = self.number(&Key::new("time.start"), start)?;
        }
        let (time, fault) =
            (&self.file.time, |(key, cause): (&str, String)| self.document.error(&Key::new("time").join(key), cause));
        self.model.info.time_unit.clone_from(&time.unit);
        self.model.info.calendar = match (&time.origin, &time.zone) {
            (Some(Expr::Text(origin)), zone) => {
                Some(Calendar::new(origin, time.unit.as_deref(), zone.as_deref()).map_err(fault)?)
            }
            (Some(_), _) => {
                return Err(fault(("origin", "expected a date and time, such as 2026-03-29T00:00:00+01:00".into())));
            }
            (None, Some(_)) => return Err(fault(("zone", "needs `time.origin`".into()))),
            (None, None) => None,
        };
        self.model.settings.period =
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
            for (at, variable) in (Layout::VARIABLES..).zip(&model.variables) {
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
