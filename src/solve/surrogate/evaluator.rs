//! Pays for an external model's samples, and judges or optimises the file's own part on samples that are in hand.

use super::linear_model::{LinearModel, Sampled};
use crate::expr::LANES;
use crate::halt::Halt;
use crate::model::{Constraint, Model, Plan};
use crate::ocp::{Encoding, Objective, ShootingContext, SingleShooting, Window, state_sizes, structure};
use crate::optim;
use crate::optim::{
    Budget, Budgeted, Iteration, IterationOutcome, Memory, Progress, Record, Restarts, Search, Settings, Space,
    SqpPlan, Step, Structure,
};
use crate::sim::Accuracy;
use crate::sim::{BatchSimulator, Ending};
use crate::solve::scales::Scales;
use crate::timings::Phase;

/// The cheap simulations that one solve on a linear model may take, for each unknown, and the relative gain that it pursues.
const CHEAP_SIMULATIONS: u64 = 150;
const PRECISION: f64 = 1e-7;

pub struct Surrogate<'b, 'a> {
    pub batch: &'b mut BatchSimulator<'a>,
    encoding: Encoding<'a>,
    pub space: Space,
    scales: Scales,
    pub settings: Settings,
    halt: &'b Halt,
    observer: &'b mut dyn FnMut(&Progress),
    pub budget: Budget,
    rows: Vec<Iteration>,
}

/// What the file makes of some samples.
#[derive(Clone)]
pub struct Assessment {
    pub cost: f64,
    /// The worst residual of each constraint, negative where it holds, and that in the units of its tolerance.
    pub residuals: Vec<(f64, f64)>,
}

impl<'b, 'a> Surrogate<'b, 'a> {
    /// `scales` are found at the plan unless they are known.
    pub fn new(
        batch: &'b mut BatchSimulator<'a>,
        (plan, scales): (&Plan, Option<Scales>),
        settings: &Settings,
        halt: &'b Halt,
        observer: &'b mut dyn FnMut(&Progress),
    ) -> (Self, Vec<f64>) {
        let model = &batch.compiled.model;
        let mut encoding = Encoding::new(model, &batch.scenarios[0], plan.clone(), Window::default());
        let values = encoding.encode(plan);
        batch.obey(halt.clone());
        let scales = scales.unwrap_or_else(|| Scales::find(batch, &mut encoding, &values, halt).0);
        let space = encoding.space(&values, &state_sizes(model, &scales.estimates));
        let point = space.to_scaled(&values);
        (
            Surrogate {
                batch,
                encoding,
                space,
                scales,
                settings: settings.clone(),
                halt,
                observer,
                budget: Budget::new(settings.max_simulations),
                rows: Vec::new(),
            },
            point,
        )
    }

    pub fn plan(&self, point: &[f64]) -> Plan {
        self.encoding.decode(&self.space.to_values(point))
    }

    /// The axes that can be moved a little. The states of multiple shooting are not among them.
    pub fn axes(&self) -> Vec<usize> {
        self.space.free(false).into_iter().filter(|axis| !self.encoding.node_states.contains(axis)).collect()
    }

    /// `None` for a point that fails. It keeps one simulation in hand for the result.
    pub fn sample(&mut self, points: Vec<Vec<f64>>) -> Budgeted<Vec<Option<Sampled>>> {
        self.halt.reason().map_or(Ok(()), Err)?;
        self.budget.spend(points.len() as u64)?;
        let _timed = Phase::Simulation.begin();
        let plans: Vec<Plan> = points.iter().map(|point| self.plan(point)).collect();
        let answers = self.batch.sample(&self.batch.job_list(&plans).jobs(), self.halt);
        let of = |(point, own): (Vec<f64>, &[Result<_, _>])| {
            Some(Sampled { point, samples: own.iter().map(|own| own.clone().ok()).collect::<Option<_>>()? })
        };
        let all: Vec<Option<Sampled>> =
            points.into_iter().zip(answers.chunks(self.batch.scenarios.len())).map(of).collect();

        self.halt.reason().map_or(Ok(()), Err)?;
        self.budget.spent.failed += all.iter().filter(|own| own.is_none()).count() as u64;
        (self.observer)(&self.budget.spent);
        Ok(all)
    }

    /// At a point of the linear model through `anchor`.
    pub fn assessment(&self, (anchor, jacobian): (&Sampled, &[Vec<f64>]), point: &[f64]) -> Option<Assessment> {
        let (compiled, mut linear_model) =
            (self.batch.compiled, LinearModel { encoding: &self.encoding, space: &self.space, anchor, jacobian });
        let (model, accuracy) = (&compiled.model, Accuracy::for_search(&compiled.model, &self.scales.estimates, 1.0));
        let (rows, endings) = BatchSimulator::new(compiled, self.batch.scenarios, 1, Some(&mut linear_model)).run(
            &[self.plan(point)],
            &accuracy,
            self.halt,
        );
        endings.iter().all(|ending| matches!(ending, Ending::Completed)).then_some(())?;
        let rollouts = || rows.chunks_exact(compiled.shape.width);
        let worst = |constraint: &Constraint| {
            let cases = rollouts().flat_map(|results| {
                constraint
                    .parts
                    .iter()
                    .map(|part| (part.violation(results[part.residual]), self.scales.scaling.gain(part)))
            });
            cases
                .map(|(residual, gain)| (residual, residual * gain))
                .max_by(|a, b| a.1.total_cmp(&b.1))
                .unwrap_or((f64::MIN, f64::MIN))
        };
        Some(Assessment {
            cost: model.total(rollouts().map(|results| results[Model::COST])),
            residuals: model.constraints.iter().map(worst).collect(),
        })
    }

    /// The sum of the amounts by which the enforced constraints miss their tolerance, with a margin inside each inequality.
    pub fn excess(&self, assessment: &Assessment, margin: f64) -> f64 {
        let objective = Objective { compiled: self.batch.compiled, scaling: &self.scales.scaling, caution: margin };
        let enforced = objective
            .compiled
            .model
            .constraints
            .iter()
            .zip(&assessment.residuals)
            .filter(|own| own.0.barrier.is_enforced());
        enforced
            .map(|(own, residual)| {
                (residual.1 - objective.threshold(own.tolerance, own.parts.iter().any(|part| part.is_equality)))
                    .max(0.0)
            })
            .sum()
    }

    /// Adds a row to the history, for a trial after which the descent stands at `centre`.
    pub fn note(&mut self, centre: &Assessment, radius: f64, has_moved: bool) {
        let excess = self.excess(centre, 0.0);
        self.rows.push(Iteration {
            number: self.rows.len() as u64 + 1,
            simulations: self.budget.spent.simulations,
            outcome: if has_moved { IterationOutcome::Dominating } else { IterationOutcome::Unsuccessful },
            step: has_moved.then_some(Step::Surrogate),
            frame: radius,
            mesh: 0.0,
            feasible_cost: self.budget.spent.best.map(|best| best.0),
            infeasible: (excess > 0.0).then_some((centre.cost, excess * excess)),
            eta: f64::INFINITY,
        });
    }

    pub fn into_record(self) -> Record {
        Record::new(self.budget.spent, self.rows.len() as u64, self.rows)
    }

    /// The size against which a gain in cost is judged.
    pub fn size(&self, assessment: &Assessment) -> f64 {
        (assessment.cost - self.scales.scaling.cost_origin).abs()
    }

    /// The optimum on a linear model, within `radius` of its anchor.
    pub fn optimum(
        &self,
        (anchor, jacobian): (&Sampled, &[Vec<f64>]),
        (radius, margin): (f64, f64),
    ) -> Option<Vec<f64>> {
        let (compiled, scenarios, encoding) = (self.batch.compiled, self.batch.scenarios, &self.encoding);
        let (mut space, mut linear_model) =
            (self.space.clone(), LinearModel { encoding, space: &self.space, anchor, jacobian });
        for (axis, &at) in space.axes.iter_mut().zip(&anchor.point) {
            (axis.lower, axis.upper) = (axis.lower.max(at - radius), axis.upper.min(at + radius));
        }
        let (objective, sizes) = (
            Objective { compiled, scaling: &self.scales.scaling, caution: margin },
            state_sizes(&compiled.model, &self.scales.estimates),
        );
        let structure = structure(objective, scenarios, encoding, &sizes, SqpPlan::Dense);
        let context =
            ShootingContext { encoding, scenarios, objective, sizes: &[], prediction: None, event_times: &[] };
        let structure = Structure {
            is_expensive: false,
            violation_row: Some(scenarios.len() * compiled.shape.width),
            batch: (LANES / 4 / scenarios.len()).max(1),
            ..structure
        };
        let batch = BatchSimulator::new(compiled, scenarios, 1, Some(&mut linear_model));
        let accuracy = Accuracy::for_search(&compiled.model, &self.scales.estimates, 1.0);
        let mut blackbox = SingleShooting::new(batch, context, accuracy, (&space, structure));
        let settings = Settings {
            max_simulations: CHEAP_SIMULATIONS * (space.axes.len() as u64 + 1),
            searches: vec![Search::Model],
            restarts: Restarts::NONE,
            precision: PRECISION,
            is_real_time: true,
            most_steps: CHEAP_SIMULATIONS,
            ..Settings::default()
        };

        let report = optim::run(
            &mut blackbox,
            (&space, &self.space.to_values(&anchor.point)),
            &settings,
            Memory::default(),
            self.halt,
            &mut |_| {},
        );

        let values = report.best?.0;
        Some(self.space.to_scaled(&values).into_iter().zip(&space.axes).map(|(at, axis)| axis.clamp(at)).collect())
    }
}
