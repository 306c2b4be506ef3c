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
            Cause::Unsolved { is_singular } => {
                let names: Vec<&str> = model.implicit.unknowns.iter().map(|unknown| unknown.name.as_str()).collect();
                let reason = match is_singular {
                    true => "their Jacobian is singular, as it is when the index is above 1",
                    false => "there may be no solution, or the first guesses in [algebraic] may be too far from it",
                };
                format!("[equations] cannot be solved for {} at t = {time}: {reason}", names.join(", "))
            }
            Cause::EndsBeforeStart => format!("time.end is not a time after the start, t = {time}"),
            Cause::NegativeDelay(key) => format!("a delay in {key} is negative or NaN"),
            Cause::Stiff => format!("the model is stiff at t = {time}"),
            Cause::Halted => format!("it was stopped at t = {time}, by max_time or an interrupt"),
            Cause::External(message) => format!("the external model failed: {message}"),
        }
    }
}
