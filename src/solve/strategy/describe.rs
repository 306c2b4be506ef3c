//! A strategy in words, for `validate` and `solution.json`.

use super::sqp::Reason;
use super::{Opening, Strategy};
use crate::model::{Model, Obstacle};
use crate::optim::Effort;
use crate::optim::{Continuation, Fallback, MOST_CMA_UNKNOWNS, Restarts, Sampling, Search, SqpPlan, Step};
use crate::solution::StrategySummary;

impl Strategy {
    pub fn describe(&self, model: &Model) -> StrategySummary {
        let has_sqp = self.settings.uses(Search::Model) && model.has_continuous_unknowns();
        let is_stagewise = self.settings.has_schedule || (has_sqp && self.settings.sqp.is_stagewise_first());
        let mut reasons = vec![match self.opening {
            Some(Opening::Fit { .. }) => "The file has data, so Gauss-Newton fits the variables first.".into(),
            Some(Opening::Surrogate) => {
                "The model is external, so a linear model of its samples is searched first.".into()
            }
            None if self.settings.has_schedule => {
                "There are modes to choose along the horizon, so their relaxation guides a beam search.".into()
            }
            None if self.settings.uses(Search::Model) => self.reason_for_the_sqp(model),
            None => "solver.searches leaves out the SQP.".into(),
        }];
        if self.settings.continuation != Continuation::Never {
            reasons.push(
                "The model jumps or is flat in places, so its smooth form is solved, and sharpened in steps.".into(),
            );
        }
        if self.settings.sampling == Sampling::InTurn {
            reasons
                .push("The model may be rough, so sampling has a share of the simulations, by what it gains.".into());
        }
        if self.settings.has_schedule && has_sqp {
            reasons.push(self.reason_for_the_sqp(model));
        }
        if self.settings.is_relaxation_convex {
            reasons.push("The relaxation is convex, so its cost is a bound on that of any plan.".into());
        }
        if self.is_convex {
            reasons.push("The problem is convex, so any stationary point is a global optimum.".into());
        }
        StrategySummary {
            transcription: if is_stagewise || model.layout.segments > 1 {
                "multiple_shooting"
            } else {
                "single_shooting"
            }
            .into(),
            searches: self.searches(model).into_iter().map(String::from).collect(),
            restarts: match self.settings.restarts {
                Restarts::AtMost(0) => "none".into(),
                Restarts::AtMost(most) => format!("at most {most}"),
                _ if self.settings.is_plain() => "none".into(),
                _ if self.settings.has_schedule && self.settings.is_relaxation_convex => {
                    "only if the beam search fails".into()
                }
                Restarts::UntilStationary => "only if the first descent fails".into(),
                Restarts::WhilePaying if self.settings.effort == Effort::Normal => {
                    "for about the work of the first descent, and again after each gain".into()
                }
                Restarts::WhilePaying => "until they stop finding better optima".into(),
            },
            reasons,
            obstacles: self.obstacles.iter().map(Obstacle::to_string).collect(),
        }
    }

    /// Those that have anything to work on, in the order in which they are tried.
    fn searches(&self, model: &Model) -> Vec<&'static str> {
        let (settings, is_continuous) = (&self.settings, model.has_continuous_unknowns());
        let is_discrete = model.has_discrete_unknowns();
        let has_free_times = model.has_free_switching();
        let sqps: &[Step] = match settings.sqp {
            _ if !settings.uses(Search::Model) => &[],
            SqpPlan::Dense => &[Step::DenseSqp],
            SqpPlan::DenseThenStagewise => &[Step::DenseSqp, Step::StagewiseSqp],
            SqpPlan::Stagewise(Fallback::Never) => &[Step::StagewiseSqp],
            SqpPlan::Stagewise(_) => &[Step::StagewiseSqp, Step::DenseSqp],
        };
        let continuation = |when: Continuation| (settings.continuation == when).then_some(Step::Continuation);
        let schedule = settings.has_schedule.then_some(Step::Schedule).into_iter();
        let sqps = schedule.chain(continuation(Continuation::BeforeEachDescent)).chain(sqps.iter().copied());
        let sqps = sqps.chain(continuation(Continuation::AfterTheFirstDescent));
        let has_samples = is_continuous && model.unknowns() <= MOST_CMA_UNKNOWNS;
        let others = [
            (Step::Discrete, settings.uses(Search::Discrete) && is_discrete),
            (Step::Intervals, settings.uses(Search::Intervals) && has_free_times),
            (Step::Sampling, settings.sampling == Sampling::InTurn),
            (Step::Covariance, settings.uses(Search::Covariance) && has_samples),
            (Step::Poll, true),
        ];
        let opening = self.opening.map(|opening| match opening {
            Opening::Fit { .. } => "gauss_newton",
            Opening::Surrogate => Step::Surrogate.name(),
        });
        let others = others.into_iter().filter(|(_, is_used)| *is_used).map(|(step, _)| step);
        opening.into_iter().chain(sqps.chain(others).map(Step::name)).collect()
    }

    fn reason_for_the_sqp(&self, model: &Model) -> String {
        let first = if self.settings.sqp.is_stagewise_first() { "stage-wise" } else { "dense" };
        let unknowns = model.unknowns();
        let cause = match self.reason {
            Reason::Obstacles => "the stage-wise one is ruled out".into(),
            Reason::FewUnknowns => format!("it is quick on as few as {unknowns} unknowns"),
            Reason::LessWork => format!("it takes less work on these {unknowns} unknowns"),
            Reason::FewerRequests => "it asks less of the external model".into(),
            Reason::TooManyUnknowns => format!("{unknowns} unknowns are too many for the dense one"),
            Reason::Recourse => "each scenario has inputs of its own".into(),
            Reason::Jumps => "continuation runs on it".into(),
            Reason::OnOff => "it can leave the inputs that are off as they are".into(),
            Reason::GuessedStates => "it can start from the guesses for the states".into(),
        };
        format!("The {first} SQP leads, since {cause}.")
    }
}
