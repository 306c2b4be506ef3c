//! Feeds an external model's samples to the lanes, one straight piece at a time.

use super::failure::Cause;
use super::job::Job;
use super::ode_state::IntegratorState;
use crate::expr::{LANES, Lane, Mask};

#[derive(Default)]
pub struct SampleCursor {
    passed: [usize; LANES],
    /// When each lane's next piece begins.
    pub next: Lane,
}

impl SampleCursor {
    pub fn begin(&mut self, ode_state: &mut IntegratorState, jobs: &[Job], lanes: Mask) {
        *self = SampleCursor { passed: [0; LANES], next: Lane::splat(f64::INFINITY) };
        self.load(ode_state, jobs, lanes);
    }

    fn load(&mut self, ode_state: &mut IntegratorState, jobs: &[Job], lanes: Mask) {
        let Some(external) = &ode_state.compiled.model.external else { return };
        for (lane, samples) in lanes.into_iter().filter_map(|lane| Some((lane, jobs[lane].samples?))) {
            let (now, times) = (self.passed[lane], &samples.times);
            if let Some(fault) = samples.fault.as_ref().filter(|_| now + 2 >= times.len()) {
                ode_state.fail(Mask::only(lane), |_| Cause::External(fault.clone()));
            }
            let registers = &mut ode_state.system.registers;
            let next = (now + 1).min(times.len() - 1);
            self.next[lane] = if next + 1 < times.len() { times[next] } else { f64::INFINITY };
            registers[external.since][lane] = times[now];
            for (output, values) in external.outputs.iter().zip(&samples.outputs) {
                registers[output.level][lane] = values[now];
                registers[output.slope][lane] =
                    if next > now { (values[next] - values[now]) / (times[next] - times[now]) } else { 0.0 };
            }
            for ((leaf, _), values) in external.sampled.iter().zip(&samples.held) {
                registers[*leaf][lane] = values[now];
            }
        }
    }

    /// Moves on to the next piece in the lanes that have reached it, and returns those.
    #[inline(always)]
    pub fn pass(&mut self, ode_state: &mut IntegratorState, jobs: &[Job], lanes: Mask) -> Mask {
        let reached = lanes & self.next.at_most(ode_state.step.t);
        if reached.some() {
            reached.into_iter().for_each(|lane| self.passed[lane] += 1);
            self.load(ode_state, jobs, reached);
            ode_state.compiled.per_interval.run(&mut ode_state.system.registers);
        }
        reached
    }
}
