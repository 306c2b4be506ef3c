//! Delayed signals by the method of steps: each step leaves an arc, and each break in them is a stop when it echoes.

use crate::expr::{LANES, Lane, Mask, Registers};
use crate::model::{LineOrigin, Model, Trace, TraceArc};
use crate::sim::job::Job;

/// A break that has come through this many delays is smooth enough for error control.
const MOST_ECHOES: u8 = 3;

#[derive(Clone, Default)]
struct Reader {
    trace: Trace,
    /// How many of its breaks have echoed.
    passed: usize,
}

/// For each line, a reader in each lane.
pub struct Memory {
    lines: Vec<[Reader; LANES]>,
    /// Through how many delays the cause of each lane's coming restart has come.
    delayed_inputs: [u8; LANES],
}

impl Memory {
    pub fn new(model: &Model) -> Memory {
        Memory { lines: vec![Default::default(); model.delays.lines.len()], delayed_inputs: [0; LANES] }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn begin(&mut self, model: &Model, jobs: &[Job], registers: &Registers, state: &[Lane]) {
        for (index, (readers, line)) in self.lines.iter_mut().zip(&model.delays.lines).enumerate() {
            for (lane, Reader { trace, passed }) in readers.iter_mut().enumerate() {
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
            }
        }
        self.delayed_inputs = [0; LANES];
    }

    pub fn shortest_lag(&self) -> Lane {
        Lane::from_fn(|lane| self.lines.iter().map(|readers| readers[lane].trace.lag).fold(f64::INFINITY, f64::min))
    }

    /// Sets the delayed leaves for the time in the registers, on this side of the next break.
    #[inline(never)]
    pub fn recall(&self, model: &Model, registers: &mut Registers) {
        let now = registers[model.clock.now];
        for (readers, line) in self.lines.iter().zip(&model.delays.lines) {
            for (lane, Reader { trace, passed }) in readers.iter().enumerate() {
                let (time, last) = (
                    now[lane] - trace.lag,
                    passed.checked_sub(1).map_or(f64::NEG_INFINITY, |last| trace.breaks[last].0),
                );
                let side =
                    time.max(last).min(trace.breaks.get(*passed).map_or(f64::INFINITY, |next| next.0.next_down()));
                let (value, rate) = if trace.lag >= 0.0 { trace.at(time, side) } else { (f64::NAN, f64::NAN) };
                (registers[line.leaf][lane], registers[line.rate][lane]) = (value, rate);
            }
        }
    }

    /// When the next break echoes.
    pub fn next(&self) -> Lane {
        let next = |Reader { trace, passed }: &Reader| {
            trace.breaks.get(*passed).map_or(f64::INFINITY, |next| next.0 + trace.lag)
        };
        Lane::from_fn(|lane| self.lines.iter().map(|readers| next(&readers[lane])).fold(f64::INFINITY, f64::min))
    }

    /// Passes the breaks that have echoed by a time, and returns the lanes that had any.
    pub fn pass(&mut self, time: Lane, lanes: Mask) -> Mask {
        let mut reached = Mask::NONE;
        for (line, lane) in (0..self.lines.len()).flat_map(|line| lanes.into_iter().map(move |lane| (line, lane))) {
            let Reader { trace, passed } = &mut self.lines[line][lane];
            while let Some(&(_, delayed_inputs)) =
                trace.breaks.get(*passed).filter(|next| next.0 + trace.lag <= time[lane])
            {
                self.delayed_inputs[lane] = if reached.has(lane) {
                    self.delayed_inputs[lane].min(delayed_inputs + 1)
                } else {
                    delayed_inputs + 1
                };
                *passed += 1;
                reached |= Mask::only(lane);
            }
        }
        reached
    }

    /// Notes a restart, whose cause is new unless it `is_echo`.
    pub fn note_break(&mut self, time: Lane, lanes: Mask, is_echo: bool) {
        for (line, lane) in (0..self.lines.len()).flat_map(|line| lanes.into_iter().map(move |lane| (line, lane))) {
            let (breaks, delayed_inputs) =
                (&mut self.lines[line][lane].trace.breaks, if is_echo { self.delayed_inputs[lane] } else { 0 });
            match breaks.last_mut() {
                Some(last) if last.0 >= time[lane] => last.1 = last.1.min(delayed_inputs),
                _ => breaks.extend((delayed_inputs < MOST_ECHOES).then_some((time[lane], delayed_inputs))),
            }
        }
    }

    pub fn add_arc(&mut self, line: usize, (start, length): (Lane, Lane), coefficients: &[Lane; 5], lanes: Mask) {
        for lane in lanes.into_iter().filter(|&lane| length[lane] > 0.0) {
            let arc =
                TraceArc { start: start[lane], length: length[lane], coefficients: coefficients.map(|own| own[lane]) };
            self.lines[line][lane].trace.arcs.push(arc);
        }
    }

    pub fn traces(&self, lane: usize) -> Vec<Trace> {
        self.lines.iter().map(|readers| readers[lane].trace.clone()).collect()
    }
}
