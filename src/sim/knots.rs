//! Follows each lane through the cells of a fit's tables of time.

use super::job::Job;
use super::ode_state::IntegratorState;
use crate::expr::{Lane, Mask};

#[derive(Default)]
pub struct KnotCursor {
    /// When each lane reaches the next knot of each table, and of any.
    tables: Vec<Lane>,
    pub next: Lane,
}

impl KnotCursor {
    pub fn begin(&mut self, ode_state: &mut IntegratorState, jobs: &[Job]) {
        let (model, never) = (&ode_state.compiled.model, Lane::splat(f64::INFINITY));
        (self.next, self.tables) = (never, vec![never; model.hybrid.time_tables.len()]);
        for (table, next) in model.hybrid.time_tables.iter().zip(&mut self.tables) {
            let (knots, registers) = (model.graph.array(table.knots), &mut ode_state.system.registers);
            let (shift, now) = (registers[table.shift], ode_state.step.t + ode_state.horizon.shortest);
            registers[table.cell] = (now + shift).map(|argument| knots.count_up_to(argument) as f64);
            // Spare lanes repeat the last job.
            let reads =
                Mask::from_fn(|lane| table.scenario.is_none_or(|own| own == jobs[lane.min(jobs.len() - 1)].scenario));
            next.set(
                reads,
                registers[table.cell].map(|cell| knots.get(cell as usize).unwrap_or(f64::INFINITY)) - shift,
            );
            self.next = self.next.min(*next);
        }
    }

    /// Moves on to the next cells in the lanes that have reached a knot, and returns those.
    #[inline(always)]
    pub fn pass(&mut self, ode_state: &mut IntegratorState, lanes: Mask) -> Mask {
        let (model, now) = (&ode_state.compiled.model, ode_state.step.t + ode_state.horizon.shortest);
        let reached = if self.tables.is_empty() { Mask::NONE } else { lanes & self.next.at_most(now) };
        if reached.none() {
            return reached;
        }
        self.next = Lane::splat(f64::INFINITY);
        for (table, next) in model.hybrid.time_tables.iter().zip(&mut self.tables) {
            let (knots, registers) = (model.graph.array(table.knots), &mut ode_state.system.registers);
            while let due = reached & next.at_most(now)
                && due.some()
            {
                let cell = due.select(registers[table.cell] + 1.0, registers[table.cell]);
                let knot = |cell: f64| knots.get(cell as usize).unwrap_or(f64::INFINITY);
                let is_uniform = cell.equals(Lane::splat(cell[0])) == Mask::ALL;
                next.set(
                    due,
                    if is_uniform { Lane::splat(knot(cell[0])) } else { cell.map(knot) } - registers[table.shift],
                );
                registers[table.cell] = cell;
            }
            self.next = self.next.min(*next);
        }
        ode_state.compiled.per_interval.run(&mut ode_state.system.registers);
        reached
    }
}
