//! The Delassus matrix, which says how each contact acts on each gap, and the complementarity problems that it poses.

use super::lcp::{Defect, Lcp};
use crate::expr::{Lane, Mask, Registers};
use crate::model::{Complementarity, Entry, Model, Unilateral};
use crate::sim::failure::Cause;
use crate::sim::ode_state::IntegratorState;

/// What is being kept from going negative.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Position,
    Impact,
}

impl Level {
    pub fn of(self, contact: &Complementarity) -> &Unilateral {
        if self == Level::Position { &contact.position } else { &contact.impact }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    /// Every value is 0, whatever the sign of the amounts.
    Equality,
    Complementarity,
    /// The same, with amounts that are unique.
    UniqueComplementarity,
}

/// One contact in a complementarity problem.
#[derive(Clone, Default)]
pub struct Row {
    /// The lanes in which it takes part.
    pub lanes: Mask,
    /// The value that is not to be negative, when the amount is `applied`, and how far below 0 it may be.
    pub value: Lane,
    pub applied: Lane,
    pub allowance: Lane,
    /// The answer: a displacement, an impulse or a force.
    pub amount: Lane,
    /// The entries of its direction.
    pub direction: Vec<Lane>,
}

pub struct Coupling {
    pub rows: Vec<Row>,
    matrix: Vec<Lane>,
    /// One per component, and 0 between uses.
    dense: Vec<Lane>,
    lcp: Lcp,
    members: Vec<usize>,
}

/// A direction means nothing where it is undefined, as that of friction is at rest.
pub fn or_zero(value: Lane) -> Lane {
    value.finite().select(value, Lane::ZERO)
}

/// How fast a function with this gradient changes along a vector over the components.
pub fn slope_along(registers: &Registers, gradient: &[Entry], vector: &[Lane]) -> Lane {
    gradient.iter().fold(Lane::ZERO, |sum, entry| sum + or_zero(registers[entry.node]) * vector[entry.component])
}

impl Coupling {
    pub fn new(model: &Model) -> Coupling {
        let contacts = &model.contacts.exact;
        let row = |own: &Complementarity| {
            let entries = own.position.direction.len().max(own.impact.direction.len());
            Row { direction: vec![Lane::ZERO; entries], ..Row::default() }
        };
        Coupling {
            rows: contacts.iter().map(row).collect(),
            matrix: vec![Lane::ZERO; contacts.len() * contacts.len()],
            dense: vec![Lane::ZERO; if contacts.is_empty() { 0 } else { model.components.len() }],
            lcp: Lcp::with_capacity(contacts.len()),
            members: Vec::with_capacity(contacts.len()),
        }
    }

    /// Takes the directions from the registers.
    pub fn read_directions(&mut self, ode_state: &IntegratorState, level: Level) {
        for (row, contact) in self.rows.iter_mut().zip(&ode_state.compiled.model.contacts.exact) {
            for (value, entry) in row.direction.iter_mut().zip(&level.of(contact).direction) {
                *value = or_zero(ode_state.system.registers[entry.node]);
            }
        }
    }

    /// Adds to `vector` each direction, times what its amount exceeds the applied one by.
    pub fn add_change(&self, model: &Model, level: Level, lanes: Mask, vector: &mut [Lane]) {
        for (row, contact) in self.rows.iter().zip(&model.contacts.exact) {
            for (&value, entry) in row.direction.iter().zip(&level.of(contact).direction) {
                let changed = vector[entry.component] + value * (row.amount - row.applied);
                vector[entry.component].set(lanes & row.lanes, changed);
            }
        }
    }

    fn assemble(&mut self, ode_state: &IntegratorState, level: Level, lanes: Mask) {
        let contacts = &ode_state.compiled.model.contacts.exact;
        let taking_part =
            || contacts.iter().zip(&self.rows).enumerate().filter(|(_, (_, row))| (row.lanes & lanes).some());
        for (column, (acting, row)) in taking_part() {
            let entries = &level.of(acting).direction;
            entries.iter().zip(&row.direction).for_each(|(entry, &value)| self.dense[entry.component] = value);
            for (index, (moved, _)) in taking_part() {
                self.matrix[index * contacts.len() + column] =
                    slope_along(&ode_state.system.registers, &level.of(moved).gradient, &self.dense);
            }
            entries.iter().for_each(|entry| self.dense[entry.component] = Lane::ZERO);
        }
    }

    /// Finds the amounts, and ends the lanes that have none. The gradients must be in the registers.
    pub fn solve(&mut self, ode_state: &mut IntegratorState, level: Level, demand: Demand, lanes: Mask) {
        self.assemble(ode_state, level, lanes);
        self.rows.iter_mut().for_each(|row| row.amount.set(lanes, row.applied));
        for lane in lanes & ode_state.system.alive {
            let cause = match self.solve_lane(lane, demand) {
                Ok(()) => continue,
                Err(Defect::WrongSign(row)) => Cause::CannotOpen(self.members[row]),
                Err(Defect::Dependent(blamed)) => {
                    let count = self.members.len();
                    let is_tied = |&row: &usize| {
                        row == blamed || (self.lcp.active[row] && self.lcp.matrix[blamed * count + row] != 0.0)
                    };
                    Cause::DependentContacts((0..count).filter(is_tied).map(|row| self.members[row]).collect())
                }
            };
            ode_state.fail(Mask::only(lane), |_| cause.clone());
        }
    }

    fn solve_lane(&mut self, lane: usize, demand: Demand) -> Result<(), Defect> {
        let Coupling { rows, matrix, lcp, members, .. } = self;
        members.clear();
        members.extend((0..rows.len()).filter(|&index| rows[index].lanes.has(lane)));
        lcp.clear();
        for &index in members.iter() {
            let (row, entry) = (&rows[index], |column: usize| matrix[index * rows.len() + column][lane]);
            let applied: f64 = members.iter().map(|&column| entry(column) * rows[column].applied[lane]).sum();
            lcp.matrix.extend(members.iter().map(|&column| entry(column)));
            lcp.offsets.push(row.value[lane] + row.allowance[lane] - applied);
            lcp.active.push(demand == Demand::Equality || row.applied[lane] > 0.0);
        }
        if demand == Demand::Equality {
            lcp.solve_active().map(drop)?
        } else {
            lcp.solve()?
        }
        members.iter().zip(&lcp.solution).for_each(|(&index, &amount)| rows[index].amount[lane] = amount);
        if demand == Demand::UniqueComplementarity {
            lcp.check_uniqueness(|row| 2.0 * rows[members[row]].allowance[lane].abs())?;
        }
        Ok(())
    }
}
