//! Delayed signals by the method of steps: each step leaves an arc, and each break in them is a stop one delay later.
//!
//! A step that is longer than a delay reads its own interior. It does so on the last arc continued, or on the implicit
//! stepper's current polynomial, corrected by how far the state is from that curve now. The correction keeps a stiff
//! delayed term in the Jacobian, as in Guglielmi and Hairer's RADAR5.

use crate::expr::{LANES, Lane, Mask, Registers};
use crate::model::{LineOrigin, Model, Trace, TraceArc};
use crate::sim::job::Job;

/// A break that has come through this many delays is smooth enough for error control.
const MOST_PROPAGATIONS: u8 = 3;

#[derive(Clone, Default)]
struct Reader {
    trace: Trace,
    /// How many of its breaks have come through the delay.
    passed: usize,
    /// The share of the current step in which the delay reads the step itself, and that share between steps.
    overlap: f64,
    least_overlap: f64,
}

/// For each line, a reader in each lane.
pub struct Memory {
    lines: Vec<[Reader; LANES]>,
    /// Through how many delays the cause of each lane's coming restart has come.
    generations: [u8; LANES],
}

impl Memory {
    pub fn new(model: &Model) -> Memory {
        Memory { lines: vec![Default::default(); model.delays.lines.len()], generations: [0; LANES] }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// A delay up to `shortest` is too short for its breaks to be stops.
    pub fn begin(&mut self, model: &Model, jobs: &[Job], registers: &Registers, state: &[Lane], shortest: Lane) {
        for (index, (readers, line)) in self.lines.iter_mut().zip(&model.delays.lines).enumerate() {
            for (lane, Reader { trace, passed, overlap, least_overlap }) in readers.iter_mut().enumerate() {
                let plan = jobs[lane.min(jobs.len() - 1)].plan;
                trace.before = match line.origin {
                    LineOrigin::State(own) => state[own][lane],
                    LineOrigin::Input(input) => model.inputs[input].previous.unwrap_or(0.0),
                };
                trace.arcs.clear();
                trace.breaks.clear();
                if let Some(past) = plan.traces.as_ref().and_then(|traces| traces.get(index)) {
                    trace.before = past.before;
                    trace.arcs.extend(&past.arcs);
                    trace.breaks.extend(&past.breaks);
                }
                (trace.lag, *passed) = (registers[line.lag][lane], 0);
                *least_overlap = f64::from(trace.lag <= shortest[lane]);
                *overlap = *least_overlap;
            }
        }
        self.generations = [0; LANES];
    }

    pub fn shortest_lag(&self) -> Lane {
        Lane::from_fn(|lane| self.lines.iter().map(|readers| readers[lane].trace.lag).fold(f64::INFINITY, f64::min))
    }

    /// Before a step of this length is attempted.
    pub fn open_step(&mut self, length: Lane, lanes: Mask) {
        for (line, lane) in (0..self.lines.len()).flat_map(|line| lanes.into_iter().map(move |lane| (line, lane))) {
            let reader = &mut self.lines[line][lane];
            reader.overlap = (1.0 - reader.trace.lag / length[lane]).max(reader.least_overlap);
        }
    }

    /// After its arcs have been added.
    pub fn close_step(&mut self, lanes: Mask) {
        self.open_step(Lane::ZERO, lanes);
    }

    /// The lanes whose current step is longer than a line's delay.
    pub fn overlapping(&self, line: usize) -> Mask {
        Mask::from_fn(|lane| self.lines[line][lane].overlap > 0.0)
    }

    #[inline(always)]
    pub fn overlapping_any(&self) -> Mask {
        (0..self.lines.len()).fold(Mask::NONE, |found, line| found | self.overlapping(line))
    }

    /// Sets the delayed leaves for the time in the registers, on this side of the next break.
    #[inline(never)]
    pub fn recall(&self, model: &Model, registers: &mut Registers) {
        let now = registers[model.clock.now];
        for (readers, line) in self.lines.iter().zip(&model.delays.lines) {
            for (lane, Reader { trace, passed, overlap, .. }) in readers.iter().enumerate() {
                let (time, last) = (
                    now[lane] - trace.lag,
                    passed.checked_sub(1).map_or(f64::NEG_INFINITY, |last| trace.breaks[last].0),
                );
                let side =
                    time.max(last).min(trace.breaks.get(*passed).map_or(f64::INFINITY, |next| next.0.next_down()));
                let (mut value, rate) = if trace.lag >= 0.0 { trace.at(time, side) } else { (f64::NAN, f64::NAN) };
                if *overlap > 0.0 && matches!(line.origin, LineOrigin::State(_)) {
                    value += overlap * (registers[line.source][lane] - trace.at(now[lane], side).0);
                }
                (registers[line.leaf][lane], registers[line.rate][lane]) = (value, rate);
            }
        }
    }

    /// When the next break comes through a delay.
    pub fn next(&self) -> Lane {
        let next = |Reader { trace, passed, .. }: &Reader| {
            trace.breaks.get(*passed).map_or(f64::INFINITY, |next| next.0 + trace.lag)
        };
        Lane::from_fn(|lane| self.lines.iter().map(|readers| next(&readers[lane])).fold(f64::INFINITY, f64::min))
    }

    /// Passes the breaks that have come through by a time, and returns the lanes that had any.
    pub fn pass(&mut self, time: Lane, lanes: Mask) -> Mask {
        let mut reached = Mask::NONE;
        for (line, lane) in (0..self.lines.len()).flat_map(|line| lanes.into_iter().map(move |lane| (line, lane))) {
            let Reader { trace, passed, .. } = &mut self.lines[line][lane];
            while let Some(&(_, generation)) = trace.breaks.get(*passed).filter(|next| next.0 + trace.lag <= time[lane])
            {
                self.generations[lane] =
                    if reached.has(lane) { self.generations[lane].min(generation + 1) } else { generation + 1 };
                *passed += 1;
                reached |= Mask::only(lane);
            }
        }
        reached
    }

    /// Notes a restart, whose cause is new unless it `is_delayed`.
    pub fn note_break(&mut self, time: Lane, lanes: Mask, is_delayed: bool) {
        for (line, lane) in (0..self.lines.len()).flat_map(|line| lanes.into_iter().map(move |lane| (line, lane))) {
            let (breaks, generation) =
                (&mut self.lines[line][lane].trace.breaks, if is_delayed { self.generations[lane] } else { 0 });
            match breaks.last_mut() {
                Some(last) if last.0 >= time[lane] => last.1 = last.1.min(generation),
                _ => breaks.extend((generation < MOST_PROPAGATIONS).then_some((time[lane], generation))),
            }
        }
    }

    /// It replaces any that an earlier attempt at the same step has left.
    pub fn add_arc(&mut self, line: usize, (start, length): (Lane, Lane), coefficients: &[Lane; 5], lanes: Mask) {
        for lane in lanes.into_iter().filter(|&lane| length[lane] > 0.0) {
            let arc =
                TraceArc { start: start[lane], length: length[lane], coefficients: coefficients.map(|own| own[lane]) };
            let arcs = &mut self.lines[line][lane].trace.arcs;
            arcs.pop_if(|last| last.start == arc.start);
            arcs.push(arc);
        }
    }

    pub fn traces(&self, lane: usize) -> Vec<Trace> {
        self.lines.iter().map(|readers| readers[lane].trace.clone()).collect()
    }
}
