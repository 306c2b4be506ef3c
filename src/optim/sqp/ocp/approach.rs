//! Descents on easier forms of a function, which only show where its own descent should start.

use super::initialisation::Initialisation;
use super::iterate::{OcpSqp, Regularity};
use super::regularity;
use crate::optim::budget::Budgeted;
use crate::optim::nlp::{OcpDims, OcpNlp, Placement};
use crate::optim::oracle::Oracle;
use crate::optim::sqp::verdict::Verdict;

/// A descent whose defects or violations are still above this has gone astray.
const ASTRAY: f64 = 1e-2;

pub type Nlp<'a> = Box<dyn OcpNlp + 'a>;

/// How far a descent goes.
pub struct Termination {
    /// The relative gain that it no longer pursues.
    pub precision: f64,
    pub most_steps: usize,
}

/// Where such a descent has led.
pub struct Course {
    pub point: Vec<f64>,
    /// The states that each stage is handed. The inputs alone may take an unstable plant somewhere else.
    states: Vec<Vec<f64>>,
    /// As `OcpDims::shares`.
    shares: Vec<f64>,
}

impl Course {
    pub fn of(dims: &OcpDims, variables: &[f64], place: &Placement) -> Course {
        let states = dims.stages.iter().map(|stage| variables[stage.variable..][..stage.states].to_vec());
        Course { point: place(variables), states: states.collect(), shares: dims.shares.clone() }
    }

    /// Whether an NLP has another grid.
    pub fn is_regridded(&self, dims: &OcpDims) -> bool {
        dims.stages.len() != self.states.len() && !self.shares.is_empty()
    }

    /// Puts its states among the variables of an NLP. On another grid, they go straight from node to node.
    pub fn impose(&self, dims: &OcpDims, variables: &mut [f64]) {
        if !self.is_regridded(dims) {
            for (stage, states) in dims.stages.iter().zip(&self.states).filter(|(stage, own)| stage.states == own.len())
            {
                variables[stage.variable..][..stage.states].copy_from_slice(states);
            }
            return;
        }
        for (stage, &share) in dims.stages[1..].iter().zip(&dims.shares) {
            let after = self.shares.partition_point(|&own| own < share).clamp(1, self.shares.len() - 1);
            let part = (share - self.shares[after - 1]) / (self.shares[after] - self.shares[after - 1]);
            let ends = self.states[after].iter().zip(&self.states[after + 1]).take(dims.own_states);
            variables[stage.variable..]
                .iter_mut()
                .zip(ends)
                .for_each(|(own, (from, to))| *own = from + part * (to - from));
        }
    }
}

/// `None` if the start cannot be evaluated.
pub fn begin<C: OcpNlp + ?Sized>(
    oracle: &mut Oracle,
    nlp: Box<C>,
    initialisation: Initialisation,
) -> Budgeted<Option<OcpSqp<C>>> {
    let regularity = Regularity { may_jump: nlp.may_jump(), has_corners: nlp.has_corners(), ..regularity(oracle) };
    OcpSqp::new(oracle, nlp, initialisation, regularity)
}

impl<C: OcpNlp + ?Sized> OcpSqp<C> {
    /// Takes steps until it ends, or until the oracle's work has reached `most_work`.
    pub fn run(&mut self, oracle: &mut Oracle, until: &Termination, most_work: f64) -> Budgeted<Verdict> {
        let mut verdict = Verdict::Unfinished;
        while verdict == Verdict::Unfinished && self.steps < until.most_steps && oracle.work < most_work {
            verdict = self.step(oracle, until.precision)?;
        }
        Ok(verdict)
    }

    /// The larger of its defects and violations.
    pub fn infeasibility(&self) -> f64 {
        let (defect, violation) = self.shortfall(&self.at.variables, &self.at.outputs);
        defect.max(violation)
    }

    pub fn is_astray(&self) -> bool {
        self.infeasibility() > ASTRAY
    }

    pub fn course(&self, place: &Placement) -> Course {
        Course::of(&self.dims, &self.at.variables, place)
    }
}

/// `None` if the start cannot be evaluated.
pub fn descend<C: OcpNlp + ?Sized>(
    oracle: &mut Oracle,
    (nlp, initialisation): (Box<C>, Initialisation),
    until: &Termination,
    most_work: f64,
) -> Budgeted<Option<OcpSqp<C>>> {
    let Some(mut sqp) = begin(oracle, nlp, initialisation)? else { return Ok(None) };
    sqp.run(oracle, until, most_work)?;
    Ok(Some(sqp))
}
