//! The breakpoints of each lane: input nodes, `at` times, segment ends and external samples.
//!
//! All lanes pass through the same number of intervals together, some of which may be empty.

use super::compiled::Grid;
use super::job::Job;
use super::knots::KnotCursor;
use super::observers::recorder::{Action, Recorder};
use super::ode_state::{IntegratorState, Interval};
use super::samples::SampleCursor;
use crate::expr::{LANES, Lane, Mask, Registers};
use crate::model::{Input, Model};
use crate::problem::InputKind;

/// How far each lane has come along one grid, and when it next stops for it.
#[derive(Clone, Default)]
pub struct Cursor {
    passed: [usize; LANES],
    next: Lane,
}

#[derive(Default)]
pub struct Schedule {
    pub interval: Interval,
    cursors: Vec<Cursor>,
    samples: SampleCursor,
    pub knots: KnotCursor,
    /// The running cost at the start of the current segment.
    cost_before: Lane,
}

const NEVER: Lane = Lane([f64::INFINITY; LANES]);

/// The time at which a segment of multiple shooting starts.
pub fn segment_start(model: &Model, segment: usize, start: f64, end: f64) -> f64 {
    start + (end - start) * (segment as f64 / model.layout.segments as f64)
}

impl Cursor {
    /// Puts the piece of an input that each lane has come to in the registers.
    #[inline(always)]
    fn load_piece(&self, input: &Input, registers: &mut Registers, jobs: &[Job], lanes: Mask) {
        for lane in lanes {
            if input.kind == InputKind::Hold {
                registers[input.level][lane] = jobs[lane].plan.numbers[input.values.start + self.passed[lane]];
            } else {
                let [level, slope, since] = input.piece(jobs[lane].plan, self.passed[lane]);
                (registers[input.level][lane], registers[input.slope][lane]) = (level, slope);
                registers[input.since][lane] = since;
            }
        }
    }
}

impl Schedule {
    /// The end of the interval, or an external model's next sample or a log's next knot if that is sooner.
    #[inline(always)]
    pub fn next_stop(&self) -> Lane {
        self.interval.until.min(self.samples.next).min(self.knots.next)
    }

    pub fn begin(&mut self, ode_state: &mut IntegratorState, jobs: &[Job]) {
        let (compiled, lanes) = (ode_state.compiled, ode_state.system.alive);
        self.cursors.resize(compiled.grids.len(), Cursor::default());
        self.cost_before = Lane::ZERO;

        for (grid, cursor) in self.cursors.iter_mut().enumerate() {
            *cursor = Cursor { passed: [0; LANES], next: NEVER };
            if let Grid::Capture(capture) = compiled.grids[grid] {
                cursor.next = compiled.model.outputs.captures[capture]
                    .time
                    .map_or(NEVER, |time| ode_state.system.registers[time]);
            }
        }
        (0..compiled.grids.len()).for_each(|grid| self.load_grid(ode_state, jobs, grid, lanes));
        self.samples.begin(ode_state, jobs, lanes);
        self.knots.begin(ode_state, jobs);
    }

    #[inline(always)]
    fn load_grid(&mut self, ode_state: &mut IntegratorState, jobs: &[Job], grid: usize, lanes: Mask) {
        let (model, cursor) = (&ode_state.compiled.model, &mut self.cursors[grid]);
        match &ode_state.compiled.grids[grid] {
            Grid::Inputs { inputs, last } => {
                for &index in inputs {
                    cursor.load_piece(&model.inputs[index], &mut ode_state.system.registers, jobs, lanes);
                }
                let times = model.inputs[inputs[0]].times.start;
                for lane in lanes {
                    let node = cursor.passed[lane] + 1;
                    cursor.next[lane] =
                        if node <= *last { jobs[lane].plan.numbers[times + node] } else { f64::INFINITY };
                }
            }
            Grid::DelayedInput(delayed) => {
                let (delayed, input) =
                    (&model.delays.inputs[*delayed], &model.inputs[model.delays.inputs[*delayed].input]);
                for (lane, plan) in lanes.into_iter().map(|lane| (lane, jobs[lane].plan)) {
                    delayed
                        .leaves(input, plan, cursor.passed[lane])
                        .into_iter()
                        .for_each(|(leaf, value)| ode_state.system.registers[leaf][lane] = value);
                    cursor.next[lane] = delayed.begins(input, plan, cursor.passed[lane] + 1);
                }
            }
            Grid::Segments => {
                for lane in lanes {
                    let (segment, start, end) =
                        (cursor.passed[lane] + 1, ode_state.horizon.start[lane], ode_state.horizon.end[lane]);
                    cursor.next[lane] = if segment < model.layout.segments {
                        segment_start(model, segment, start, end)
                    } else {
                        f64::INFINITY
                    };
                }
            }
            Grid::Capture(_) => lanes
                .into_iter()
                .filter(|&lane| cursor.passed[lane] > 0)
                .for_each(|lane| cursor.next[lane] = f64::INFINITY),
        }
    }

    #[inline(always)]
    pub fn pass_samples(&mut self, ode_state: &mut IntegratorState, jobs: &[Job], lanes: Mask) -> Mask {
        self.samples.pass(ode_state, jobs, lanes) | self.knots.pass(ode_state, lanes)
    }

    #[inline(always)]
    pub fn open_interval(&mut self, ode_state: &mut IntegratorState, number: usize) {
        let mut next = ode_state.horizon.end;
        for cursor in &self.cursors {
            next = next.min(cursor.next);
        }
        self.interval = Interval { number, since: ode_state.step.t, until: next.max(ode_state.step.t) };
        ode_state.compiled.per_interval.run(&mut ode_state.system.registers);
    }

    /// Passes one breakpoint in each lane: of those that are due, the first grid's.
    /// Returns the lanes that begin a segment from a state of its own.
    #[inline(always)]
    pub fn pass_breakpoint(
        &mut self,
        ode_state: &mut IntegratorState,
        recorder: &mut Recorder,
        results: &mut [Lane],
        jobs: &[Job],
        mut lanes: Mask,
    ) -> Mask {
        let mut restarted = Mask::NONE;
        for grid in 0..self.cursors.len() {
            let due = lanes & self.cursors[grid].next.at_most(ode_state.step.t);
            if due.none() {
                continue;
            }
            lanes.remove(due);
            match ode_state.compiled.grids[grid] {
                Grid::Inputs { .. } | Grid::DelayedInput(_) => {}
                Grid::Capture(capture) => self::capture(ode_state, recorder, capture, due),
                Grid::Segments => restarted = self.begin_segment(ode_state, recorder, results, jobs, grid, due),
            }
            let cursor = &mut self.cursors[grid];
            for lane in 0..LANES {
                cursor.passed[lane] += usize::from(due.has(lane));
            }
            self.load_grid(ode_state, jobs, grid, due);
        }
        restarted
    }

    #[inline(never)]
    fn begin_segment(
        &mut self,
        ode_state: &mut IntegratorState,
        recorder: &mut Recorder,
        results: &mut [Lane],
        jobs: &[Job],
        grid: usize,
        lanes: Mask,
    ) -> Mask {
        let (model, shape) = (&ode_state.compiled.model, &ode_state.compiled.shape);
        let (cost, mut restarted) = (ode_state.step.from[model.states.len()], Mask::NONE);
        for lane in lanes {
            let (job, finished) = (&jobs[lane], self.cursors[grid].passed[lane]);
            results[shape.segment_cost(finished)][lane] = model.cost.sign * (cost[lane] - self.cost_before[lane]);
            let next = &job.plan.numbers[model.layout.segment_state(job.scenario, finished + 1)];
            for (state, row) in shape.defects(finished).enumerate() {
                // With no state planned, the segment carries on, and its result is the state that it reached.
                let reached = ode_state.step.from[state][lane];
                results[row][lane] = if next[state].is_nan() { reached } else { reached - next[state] };
                if !next[state].is_nan() {
                    ode_state.step.from[state][lane] = next[state];
                    restarted |= Mask::only(lane);
                }
            }
            recorder.checkpoint(ode_state, restarted & Mask::only(lane), Action::Segment(finished + 1));
        }
        self.cost_before.set(lanes, cost);
        restarted
    }

    /// An `at` that the simulation ended before takes the final value.
    pub fn capture_the_rest(&self, ode_state: &mut IntegratorState, recorder: &mut Recorder) {
        for (grid, kind) in ode_state.compiled.grids.iter().enumerate() {
            let open = ode_state.system.alive & Mask::from_fn(|lane| self.cursors[grid].passed[lane] == 0);
            if let Grid::Capture(capture) = kind
                && open.some()
            {
                self::capture(ode_state, recorder, *capture, open);
            }
        }
    }
}

/// Takes the value of an `initial` or an `at`.
#[inline(never)]
pub fn capture(ode_state: &mut IntegratorState, recorder: &mut Recorder, index: usize, lanes: Mask) {
    let capture = &ode_state.compiled.model.outputs.captures[index];
    ode_state.compiled.per_interval.run(&mut ode_state.system.registers);
    ode_state.load_here();
    ode_state.system.evaluate_all();
    for own in &ode_state.compiled.model.contacts.exact {
        // A contact that a new input opens at this instant has yet to be opened.
        let force = &mut ode_state.system.registers[own.contact.force];
        *force = force.max(Lane::ZERO);
    }
    ode_state.compiled.captures.run(&mut ode_state.system.registers);
    let value = ode_state.system.registers[capture.node];
    ode_state.system.registers[capture.leaf].set(lanes, value);
    recorder.checkpoint(ode_state, lanes, Action::Capture(index));
}
