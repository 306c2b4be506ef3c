//! Makes room in a plan for what a closed loop remembers.

use crate::model::plan::Past;
use crate::model::{DelayedInput, Input, Model, Role};
use crate::problem::{Horizon, InputKind, limits};

/// A count of periods that is within this of a whole number is that number.
const ROUNDING: f64 = 1e-9;

impl DelayedInput {
    /// The periods that its delay reaches into.
    pub fn periods(&self) -> usize {
        self.lag.map_or(0, |lag| (lag / self.spacing - ROUNDING).ceil().max(1.0) as usize)
    }
}

impl Model {
    /// The times of an input's nodes in the file's own horizon, counted from its start.
    fn node_offsets(&self, input: &Input) -> impl Iterator<Item = f64> {
        let span = input.until.unwrap_or(self.end.guess()) - self.start;
        (0..input.nodes.len()).map(move |node| input.node_time(node, 0.0, span))
    }

    /// The most pieces of an input that act within one period of a closed loop.
    pub fn pieces_per_period(&self, input: &Input, period: f64) -> usize {
        let periods = self.node_offsets(input).map(|offset| offset / period);
        if self.settings.mpc.horizon == Horizon::Receding {
            return periods.take_while(|&periods| periods < 1.0 - ROUNDING).count().max(1);
        }
        let inside: Vec<f64> = periods.filter(|own| (own - own.round()).abs() > ROUNDING).map(f64::floor).collect();
        1 + inside.chunk_by(|a, b| a == b).map(<[f64]>::len).max().unwrap_or(0)
    }

    /// A controller does not learn the scenario before its next step, so all that acts until then must be shared.
    pub(super) fn share_the_first_period(&mut self) {
        for index in (0..self.inputs.len()).filter(|_| self.role == Role::Controller) {
            let input = &self.inputs[index];
            let Some(shared) = input.shared else { continue };
            let acting =
                self.pieces_per_period(input, self.default_period()) + usize::from(input.kind == InputKind::Linear);
            self.inputs[index].shared = Some(shared.max(acting)).filter(|&shared| shared < input.nodes.len());
        }
    }

    /// Gives each delayed input as many pieces as can be on their way at once.
    fn count_delayed_pieces(&mut self) {
        let period = self.default_period();
        for index in 0..self.delays.inputs.len() {
            let Some(lag) = self.delays.inputs[index].lag else { continue };
            let input = &self.inputs[self.delays.inputs[index].input];
            let (spacing, each) = match self.role {
                Role::Controller => (period.max(lag / limits::UNKNOWNS as f64), self.pieces_per_period(input, period)),
                _ => (lag, 1),
            };
            let own = &mut self.delays.inputs[index];
            own.spacing = spacing;
            own.levels = (own.periods() * each).min(limits::UNKNOWNS);
            own.past = 0..own.levels * if input.kind == InputKind::Linear { 2 } else { 1 };
        }
    }

    /// From the position `first` on.
    pub(super) fn lay_out_past(&mut self, first: usize) -> Past {
        self.count_delayed_pieces();
        let past = Past::new(self, first);
        let mut free = past.inputs.start;
        for &(_, leaf) in self.hybrid.switch_times.iter().chain(&self.hybrid.past_moves) {
            self.plan_leaves.push((leaf, free));
            free += 1;
        }
        for own in &mut self.delays.inputs {
            own.past = free..free + own.past.len();
            free = own.ages().end;
        }
        let origin = self.sample_timer().map(|timer| timer.first).zip(past.sample_origin);
        self.plan_leaves.extend(origin);
        past
    }
}
