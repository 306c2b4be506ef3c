//! What a relaxation says about each stage: where to be, what it costs to be elsewhere, and how its continuous controls
//! should respond.

use crate::expr::Lane;
use crate::optim::budget::{Budgeted, Meter};
use crate::optim::linalg::{largest, norm};
use crate::optim::nlp::{OcpDims, Schedule, ScheduleLayout, StageDims, StageLayout, StateRole};
use crate::optim::oracle::Oracle;
use crate::optim::sqp::Relaxation;
use nalgebra::DMatrix;

/// A row is met up to this, which leaves a whole simulation some of its tolerance.
const MET: f64 = 3e-7;
/// A violation that continuous unknowns can mend is charged this many times the largest costate, and any other this many.
const SOFT_PENALTY: f64 = 3.0;
const HARD_PENALTY: f64 = 1e4;
const PENALTY_RISE: f64 = 30.0;
/// A share of one stage's cost that is too small to choose by.
const NEGLIGIBLE: f64 = 1e-6;
/// The error of a limit on counts, which is linearised by finite differences.
const COUNT_ERROR: f64 = 1e-4;

#[derive(Clone, Copy)]
pub struct Row {
    is_equality: bool,
    /// Whether no continuous unknown can change it, so that a schedule which breaks it is lost.
    pub is_hard: bool,
    penalty: f64,
}

impl Row {
    #[inline]
    pub fn excess(&self, value: Lane) -> Lane {
        (if self.is_equality { value.abs() } else { value } - MET).max(Lane::ZERO)
    }
}

pub struct StageGuide {
    /// The relaxation's variables.
    pub reference: Vec<f64>,
    /// Of the cost to go from the next stage: where it is expanded, its gradient, and its curvature row by row.
    next: Vec<f64>,
    costate: Vec<f64>,
    curvature: Vec<f64>,
    barrier: f64,
    pub rows: Vec<Row>,
    /// For each of the layout's controls that is not discrete: how it follows each of the stage's variables.
    pub gains: Vec<Vec<f64>>,
}

/// A boundary constraint on counts alone. It is broken for good once the constant plus the terms is above 0.
struct CountLimit {
    constant: f64,
    terms: Vec<(usize, f64)>,
}

pub struct Guide {
    pub stages: Vec<StageGuide>,
    pub dims: OcpDims,
    limits: Vec<CountLimit>,
    /// A cost that is small beside that of any one stage.
    pub least_cost: f64,
    soft_penalty: f64,
}

/// What a stage adds to a schedule.
pub struct Score {
    /// Its cost, and the penalty on what it violates.
    pub cost: Lane,
    pub penalty: Lane,
    /// The part of that which is for rows that are not hard.
    pub soft_penalty: Lane,
    /// Positive if it breaks a hard row.
    pub breach: Lane,
    /// The cost to go, as the costates alone have it.
    pub linear: Lane,
}

/// The response of the controls that are free, when the states and the discrete controls move.
fn gains(relaxation: &Relaxation, stage: &StageDims, layout: &StageLayout) -> Vec<Vec<f64>> {
    let mut gains = vec![Vec::new(); layout.controls.len()];
    if layout.controls.iter().all(|control| control.is_discrete()) {
        return gains;
    }
    let is_set = |at: &usize| {
        *at < stage.states || layout.controls.iter().any(|own| own.variable == Some(*at) && own.is_discrete())
    };
    let (set, free): (Vec<usize>, Vec<usize>) = (0..stage.size).partition(is_set);
    let rows = relaxation.curvature.riccati.stage_curvature(stage).select_rows(&free);
    let solved = rows.select_columns(&free).cholesky().map(|factor| -factor.solve(&rows.select_columns(&set)));
    let solved =
        solved.filter(|own| own.iter().all(|gain| gain.is_finite())).unwrap_or(DMatrix::zeros(free.len(), set.len()));
    for (gain, control) in gains.iter_mut().zip(&layout.controls) {
        let Some(row) = free.iter().position(|&at| Some(at) == control.variable) else { continue };
        *gain = vec![0.0; stage.size];
        set.iter().zip(solved.row(row).iter()).for_each(|(&at, &value)| gain[at] = value);
    }
    gains
}

/// For each output, whether a continuous unknown reaches it through the Jacobians.
fn softness(dims: &OcpDims, layout: &ScheduleLayout, jacobian: &[f64], has_free_times: bool) -> Vec<bool> {
    let (mut is_soft, mut moving) = (vec![has_free_times; dims.end().output], Vec::new());
    for (stage, own) in dims.stages.iter().zip(&layout.stages) {
        moving.extend(
            own.controls.iter().filter(|control| !control.is_discrete()).filter_map(|control| control.variable),
        );
        for (row, output) in stage.outputs().enumerate() {
            is_soft[output] |= moving.iter().any(|&at| jacobian[stage.jacobian_row(row)][at] != 0.0);
        }
        moving = (0..stage.next).filter(|&state| is_soft[stage.output + state]).collect();
    }
    is_soft
}

fn count_limits(
    last: &StageDims,
    layout: &StageLayout,
    (reference, outputs): (&[f64], &[f64]),
    jacobian: &[f64],
) -> Vec<CountLimit> {
    let limit = |row: usize| {
        let entries = jacobian[last.jacobian_row(row)].iter().copied().enumerate();
        let terms: Vec<(usize, f64)> = entries.filter(|(_, entry)| *entry != 0.0).collect();
        let counts = terms.iter().all(|&(at, entry)| layout.states.get(at) == Some(&StateRole::Count) && entry > 0.0);
        let constant = outputs[last.output + row] - terms.iter().map(|&(at, entry)| entry * reference[at]).sum::<f64>();
        (counts && !terms.is_empty()).then_some(CountLimit { constant: constant - COUNT_ERROR, terms })
    };
    (1..=last.constraints).filter_map(limit).collect()
}

impl Guide {
    /// `None` if the stages cannot be differenced at the relaxation's states.
    pub fn new(
        oracle: &mut Oracle,
        Schedule { stages, layout, .. }: &mut Schedule,
        relaxation: &Relaxation,
    ) -> Budgeted<Option<Guide>> {
        let (nlp, has_free_times) = (stages.nlp(), has_other_unknowns(oracle));
        let (dims, end) = (nlp.dims().clone(), nlp.dims().end());
        let mut variables = vec![0.0; end.variable];
        for (own, relaxed) in dims.stages.iter().zip(&relaxation.dims.stages) {
            variables[own.variable..][..own.size]
                .copy_from_slice(&relaxation.variables[relaxed.variable..][..own.size]);
        }
        let [mut outputs, weights, mut jacobian, mut hessian] =
            [end.output, end.output, end.jacobian, end.hessian].map(|size| vec![0.0; size]);
        oracle.spend(2 + dims.stages[1].size as u64)?;
        let linearised = nlp
            .evaluate(&variables, &mut outputs)
            .and_then(|()| nlp.differentiate(&variables, &mut jacobian, (&weights, &mut hessian)));
        if linearised.is_none() {
            return Ok(None);
        }
        let (is_soft, stage_cost) = (
            softness(&dims, layout, &jacobian, has_free_times),
            1.0 / relaxation.cost_weight / dims.stages.len() as f64,
        );
        let costates = |stage: &StageDims| &relaxation.costates[stage.output..stage.cost()];
        let price = relaxation.dims.stages.iter().map(|stage| largest(costates(stage))).fold(stage_cost, f64::max);

        let guide = |(index, (own, relaxed)): (usize, (&StageDims, &StageDims))| {
            let row = |row: usize| {
                let (is_hard, size) =
                    (!is_soft[own.cost() + 1 + row], norm(&jacobian[own.jacobian_row(own.next + 1 + row)]));
                let penalty =
                    price * if is_hard { HARD_PENALTY } else { SOFT_PENALTY } / if size > 0.0 { size } else { 1.0 };
                Row { is_equality: dims.is_equality[own.constraint + row], is_hard, penalty }
            };
            let curvature =
                relaxation.dims.stages.get(index + 1).map(|next| relaxation.curvature.riccati.cost_to_go(next));
            StageGuide {
                reference: variables[own.variable..][..own.size].to_vec(),
                next: variables[own.variables().end..][..own.next].to_vec(),
                costate: costates(relaxed).to_vec(),
                curvature: curvature.into_iter().flatten().map(|entry| entry / relaxation.cost_weight).collect(),
                barrier: relaxation.curvature.barrier / relaxation.cost_weight,
                rows: (0..own.constraints).map(row).collect(),
                gains: gains(relaxation, relaxed, &layout.stages[index]),
            }
        };
        let stages: Vec<StageGuide> = dims.stages.iter().zip(&relaxation.dims.stages).enumerate().map(guide).collect();
        let last = dims.stages.len() - 1;
        let limits =
            count_limits(&dims.stages[last], &layout.stages[last], (&stages[last].reference, &outputs), &jacobian);
        Ok(Some(Guide { stages, dims, limits, least_cost: NEGLIGIBLE * stage_cost, soft_penalty: SOFT_PENALTY }))
    }

    /// After a violation that the polish could not mend. Returns whether there was room to raise them.
    pub fn raise_soft_penalties(&mut self) -> bool {
        self.soft_penalty *= PENALTY_RISE;
        let rows = self.stages.iter_mut().flat_map(|stage| &mut stage.rows);
        let may_rise = self.soft_penalty < HARD_PENALTY;
        rows.filter(|row| may_rise && !row.is_hard).for_each(|row| row.penalty *= PENALTY_RISE);
        may_rise
    }

    #[inline]
    pub fn score(&self, stage: usize, outputs: &[Lane]) -> Score {
        let StageGuide { next, costate, rows, .. } = &self.stages[stage];
        let (states, rest) = outputs.split_at(next.len());
        let mut score = Score {
            cost: rest[0],
            penalty: Lane::ZERO,
            soft_penalty: Lane::ZERO,
            breach: Lane::ZERO,
            linear: Lane::ZERO,
        };
        for (row, value) in rows.iter().zip(&rest[1..]) {
            let excess = row.excess(*value);
            score.penalty += excess * row.penalty;
            if row.is_hard { score.breach += excess } else { score.soft_penalty += excess * row.penalty }
        }
        for CountLimit { constant, terms } in self.limits.iter().filter(|_| !states.is_empty()) {
            let term = |&(at, entry): &(usize, f64)| states.get(at).map_or(Lane::ZERO, |state| *state * entry);
            score.breach += terms.iter().fold(Lane::splat(*constant), |sum, own| sum + term(own)).max(Lane::ZERO);
        }
        for ((state, centre), costate) in states.iter().zip(next).zip(costate) {
            score.linear += (*state - *centre) * *costate;
        }
        score
    }

    /// What the cost to go has beyond its linear part. A barrier's curvature stands for a corner further off, so this goes on
    /// as a straight line.
    #[inline]
    pub fn pull(&self, stage: usize, states: &[Lane]) -> Lane {
        let StageGuide { next, curvature, barrier, .. } = &self.stages[stage];
        let mut square = Lane::ZERO;
        for (i, row) in curvature.chunks_exact(next.len().max(1)).enumerate() {
            let mut sum = (states[i] - next[i]) * row[i];
            (0..i).for_each(|j| sum += (states[j] - next[j]) * (2.0 * row[j]));
            square += sum * (states[i] - next[i]);
        }

        square.max(Lane::ZERO).map(|square| square / ((1.0 + square / barrier).sqrt() + 1.0))
    }
}

/// Whether there are continuous unknowns that no stage has as a control, such as switching times.
fn has_other_unknowns(oracle: &Oracle) -> bool {
    let first_share = oracle.structure().sequences.iter().map(|sequence| sequence.end).max().unwrap_or(0);
    oracle.space.axes[first_share..].iter().any(|axis| axis.is_free())
}
