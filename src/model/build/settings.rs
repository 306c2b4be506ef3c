//! Checks the settings tables and the problem's overall size, and lays out its plans.

use super::builder::Builder;
use crate::error::Result;
use crate::model::plan::Layout;
use crate::problem::{Count, Key, Method, ProblemFile, limits};

impl Builder<'_> {
    pub fn settings(&mut self) -> Result<()> {
        let ProblemFile { solver, integrator, mpc, .. } = self.file;
        let count = |value: Option<Count>| value.map(|count| count.0 as f64);
        let positive = ("above 0", f64::MIN_POSITIVE..=f64::MAX);
        let checks = [
            ("solver.max_simulations", count(solver.max_simulations), positive.clone()),
            ("solver.max_time", solver.max_time, positive.clone()),
            ("solver.target", solver.target, ("finite", f64::MIN..=f64::MAX)),
            ("solver.initial_frame", solver.initial_frame, ("from 1e-15 to 1", 1e-15..=1.0)),
            ("solver.min_frame", solver.min_frame, ("from 1e-15 to 1", 1e-15..=1.0)),
            ("solver.tau", solver.tau, ("from 0.001 to 0.999", 1e-3..=0.999)),
            ("solver.shooting", count(solver.shooting), ("from 1 to 1000", 1.0..=1000.0)),
            ("integrator.rtol", integrator.rtol, ("from 1e-13 to 0.1", 1e-13..=0.1)),
            ("integrator.atol", integrator.atol, positive.clone()),
            (
                "integrator.max_step",
                integrator.max_step,
                ("at least a ten-millionth of the horizon", self.model.longest_span() / 1e7..=f64::MAX),
            ),
            ("mpc.steps", count(mpc.steps), ("from 1 to the limit of 1000000", 1.0..=limits::MPC_STEPS as f64)),
            ("mpc.max_simulations", count(mpc.max_simulations), positive.clone()),
            ("mpc.window", count(mpc.window), positive.clone()),
            ("mpc.iterations", count(mpc.iterations), positive.clone()),
            ("mpc.first.max_simulations", count(mpc.first.and_then(|first| first.max_simulations)), positive.clone()),
            ("mpc.first.max_time", mpc.first.and_then(|first| first.max_time), positive.clone()),
            ("mpc.max_time", mpc.max_time, positive),
        ];
        for (key, value, (wanted, range)) in checks {
            if let Some(value) = value.filter(|value| !range.contains(value)) {
                return Err(self.document.error(&Key::new(key), format!("must be {wanted}, not {value}")));
            }
        }
        if integrator.method == Method::Implicit && self.model.states.len() > limits::STIFF_STATES {
            let message = format!("the implicit stepper has a limit of {} states", limits::STIFF_STATES);
            return Err(self.document.error(&Key::new("integrator.method"), message));
        }
        (self.model.settings.solver, self.model.settings.integrator, self.model.settings.mpc) =
            (solver.clone(), integrator.clone(), mpc.clone());
        self.model.estimation.noise = vec![0.0; self.model.written_states().len()];
        for (written, size) in &mpc.noise {
            let key = Key::new("mpc.noise").join(written);
            let ((shape, states), is_a_size) =
                (self.states_named(&key, written)?, |size: f64| size >= 0.0 && size.is_finite());
            let sizes =
                self.checked_bounds(&key, (&Some(size.clone()), shape), "a finite number, 0 or more", is_a_size)?;
            self.model.estimation.noise[states]
                .iter_mut()
                .zip(sizes.into_iter().flatten())
                .for_each(|(own, size)| *own = size);
        }
        self.lay_out_plan()
    }

    fn lay_out_plan(&mut self) -> Result<()> {
        let model = &mut self.model;
        let is_plant = model.role.is_driven();
        let segments = if is_plant { 1 } else { model.settings.solver.shooting.map_or(1, |count| count.0 as usize) };
        let scenarios = if is_plant { 1 } else { self.scenarios.len() };
        if segments > 1 && !model.may_be_split() {
            let message = "multiple shooting must be able to start each segment at a known time from any state, \
                           so it cannot be combined with an end event, a range in [uncertain], `shared`, [external] with feedback or with no `states`, or a delay other than a fixed one of an input";
            return Err(self.document.error(&Key::new("solver.shooting"), message));
        }
        let (ends, states) = (model.layout.ends, model.states.len());
        model.share_the_first_period();
        let past = model.lay_out_past(ends + scenarios);
        let (state, node_states) = (past.end(), scenarios * (segments - 1) * states);
        model.layout = Layout {
            ends,
            past,
            state,
            segment_states: state + states,
            segments,
            scenarios,
            size: state + states + node_states,
        };
        let unknowns = model.unknowns() + node_states;
        let breakpoints = model.planned_inputs().map(|input| input.nodes.len()).sum::<usize>()
            + model.outputs.captures.len()
            + segments;
        if breakpoints * (model.outputs.watches.len() + model.cost.running_kinks.len()) > limits::INTERVAL_RESULTS {
            let message = format!(
                "intervals times path constraints, peaks and kinks is past the limit of {}",
                limits::INTERVAL_RESULTS
            );
            return Err(self.document.error(&Key::default(), message));
        }
        if unknowns > limits::CHAINED_UNKNOWNS {
            let message =
                format!("the problem has {unknowns} unknowns, more than the limit of {}", limits::CHAINED_UNKNOWNS);
            return Err(self.document.error(&Key::default(), message));
        }
        Ok(())
    }
}
