//! Why a simulation could not be completed.

use crate::error::brief;
use crate::model::Model;

#[derive(Clone, Debug, PartialEq)]
pub enum Cause {
    /// The named expression is NaN or infinite.
    NotFinite(String),
    /// Steps became too short to advance time, while the named component changed fastest.
    Stalled(String),
    TooManySteps(String),
    /// The named event or switch keeps firing while time hardly advances.
    Endless(String),
    SeveralSurfaces,
    Unsolved {
        is_singular: bool,
    },
    /// This contact's gap is below 0 in the file's initial state.
    StartsInside {
        contact: usize,
        gap: f64,
    },
    /// This contact's force does not raise its gap.
    CannotOpen(usize),
    /// The gaps of these contacts depend on each other.
    DependentContacts(Vec<usize>),
    EndlessImpact(usize),
    EndsBeforeStart,
    NegativeDelay(String),
    /// For the explicit stepper. Under `method = "auto"` the lane is then simulated again.
    Stiff,
    External(String),
    /// By the user, or by the time limit.
    Halted,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub time: f64,
    pub cause: Cause,
}

fn force(model: &Model, contact: usize) -> String {
    format!("`{}` ({})", model.contacts.declared[contact].name, model.contacts.declared[contact].key)
}

fn describe_unsolved(model: &Model, is_singular: bool, time: &str) -> String {
    let names: Vec<&str> = model.implicit.unknowns.iter().map(|unknown| unknown.name.as_str()).collect();
    let (tables, reason) = match (model.contacts.exact.len(), is_singular) {
        (0, true) => ("[equations]", "their Jacobian is singular, as it is when the index is above 1"),
        (count, _) if count == names.len() => ("[contacts]", "the forces have no unique and finite value"),
        (_, true) => ("[equations] and [contacts]", "the forces or the other unknowns have no unique value"),
        (_, false) => {
            ("[equations]", "there may be no solution, or the first guesses in [algebraic] may be too far from it")
        }
    };
    format!("{tables} cannot be solved for {} at t = {time}: {reason}", names.join(", "))
}

impl Failure {
    pub fn describe(&self, model: &Model) -> String {
        let time = brief(self.time);
        match &self.cause {
            Cause::NotFinite(key) => format!("{key} is NaN or infinite at t = {time}"),
            Cause::Stalled(key) => format!("the solution blows up or becomes singular at t = {time}, fastest in {key}"),
            Cause::TooManySteps(key) => format!(
                "the step limit was reached at t = {time}, with {key} changing fastest; if the model is stiff, use \
                 integrator.method = \"auto\", and if that rate is rounding noise, set integrator.atol"
            ),
            Cause::Endless(key) => format!(
                "{key} fires without end near t = {time}, so time cannot advance; \
                 model what happens at the limit, such as coming to rest"
            ),
            Cause::SeveralSurfaces => format!(
                "at t = {time} the state slides along several surfaces at once, and their effects do not simply add, \
                 so the sliding motion is not unique"
            ),
            Cause::Unsolved { is_singular } => describe_unsolved(model, *is_singular, &time),
            Cause::StartsInside { contact, gap } => {
                format!("the gap of {} is {} at the start, and must be 0 or more", force(model, *contact), brief(*gap))
            }
            Cause::CannotOpen(contact) => format!(
                "at t = {time} the force {} cannot open its gap; check its sign where it acts, and that its friction \
                 is not so high that it jams",
                force(model, *contact)
            ),
            Cause::DependentContacts(contacts) => format!(
                "at t = {time} the forces {} have no unique value, since their gaps are not independent; leave one of \
                 these contacts out, or make it a spring",
                contacts.iter().map(|&contact| force(model, contact)).collect::<Vec<_>>().join(" and ")
            ),
            Cause::EndlessImpact(contact) => {
                format!("at t = {time} the impact of {} does not end", force(model, *contact))
            }
            Cause::EndsBeforeStart => format!("time.end is not a time after the start, t = {time}"),
            Cause::NegativeDelay(key) => format!("a delay in {key} is negative or NaN"),
            Cause::Stiff => format!("the model is stiff at t = {time}"),
            Cause::Halted => format!("it was stopped at t = {time}, by max_time or an interrupt"),
            Cause::External(message) => format!("the external model failed: {message}"),
        }
    }
}
