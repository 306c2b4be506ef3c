//! The trajectory of a simulation, and the breakpoints that a second integrator needs to repeat it.

use crate::expr::{Lane, Mask};
use crate::model::{Model, Trace};
use crate::sim::ode_state::IntegratorState;

/// Steps closer than this share of the horizon are left out, once a trajectory has many rows.
const FINEST_SPACING: f64 = 2e-4;
const MANY_ROWS: usize = 5_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Restart,
    /// The condition of a constraint is on its edge.
    Instant,
    Event(usize),
    Arrival(usize),
    Leaving(usize),
    Capture(usize),
    Segment(usize),
}

#[derive(Clone, Debug)]
pub struct Checkpoint {
    pub time: f64,
    /// The values of the held leaves from here on.
    pub held: Vec<f64>,
    pub action: Action,
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Recording {
    /// The time, the components, then the signals. A jump has a row for each side.
    pub rows: Vec<Vec<f64>>,
    #[serde(skip)]
    pub(in crate::sim) checkpoints: Vec<Checkpoint>,
    /// Each watch's peak, and its time.
    pub peaks: Vec<(f64, f64)>,
    /// The least and the greatest argument of each use of a table.
    pub table_ranges: Vec<(f64, f64)>,
    /// Whether an explicit scalar integrator could not repeat it: it slid, was stiff, solved equations, or read its past or data.
    pub is_special: bool,
    /// Whether the end event fired.
    pub ended: bool,
    /// Whether each event's condition holds at the end, and the value of each `initial` and `at`.
    pub conditions: Vec<bool>,
    pub captures: Vec<f64>,
    /// What each delayed signal did.
    pub traces: Vec<Trace>,
}

impl Recording {
    /// For a simulation that was not recorded. Its peaks are put at `time`.
    pub fn blank(model: &Model, time: f64) -> Recording {
        Recording {
            peaks: vec![(f64::NAN, time); model.outputs.watches.len()],
            table_ranges: vec![(f64::INFINITY, f64::NEG_INFINITY); model.tables.uses.len()],
            ..Recording::default()
        }
    }
}

#[derive(Default)]
pub struct Recorder {
    /// One per lane. Empty unless recording.
    pub recordings: Vec<Recording>,
}

impl Recorder {
    pub fn is_on(&self) -> bool {
        !self.recordings.is_empty()
    }

    pub fn begin(&mut self, lanes: Mask) {
        lanes.into_iter().for_each(|lane| drop(self.recordings.get_mut(lane).map(std::mem::take)));
    }

    /// Adds a row at the current time. A step's end that is not `essential` may be skipped.
    #[inline(always)]
    pub fn row(&mut self, ode_state: &mut IntegratorState, lanes: Mask, essential: Mask) {
        if !self.recordings.is_empty() && lanes.some() {
            self.push_rows(ode_state, lanes, essential);
        }
    }

    #[inline(never)]
    fn push_rows(&mut self, ode_state: &mut IntegratorState, lanes: Mask, essential: Mask) {
        let model = &ode_state.compiled.model;
        ode_state.load_here();
        ode_state.system.evaluate_all();
        self.table_uses(ode_state, lanes, false);
        for lane in lanes {
            let (recording, time) = (&mut self.recordings[lane], ode_state.step.t[lane]);
            recording.is_special |= ode_state.system.sliding.has(lane);
            let spacing = FINEST_SPACING * (ode_state.horizon.end[lane] - ode_state.horizon.start[lane]);
            let crowded =
                recording.rows.len() > MANY_ROWS && recording.rows.last().is_some_and(|last| time - last[0] < spacing);
            if crowded && !essential.has(lane) {
                continue;
            }
            let signals = model.outputs.signals.iter().map(|signal| ode_state.system.registers[signal.node][lane]);
            let row: Vec<f64> =
                [time].into_iter().chain(ode_state.step.from.iter().map(|value| value[lane])).chain(signals).collect();
            let alike = |(a, b): (&f64, &f64)| a == b || (a - b).abs() <= 1e-12 * a.abs() || (a.is_nan() && b.is_nan());
            if !recording.rows.last().is_some_and(|last| last[0] == time && last.iter().zip(&row).all(alike)) {
                recording.rows.push(row);
            }
        }
    }

    fn table_uses(&mut self, ode_state: &IntegratorState, lanes: Mask, is_final: bool) {
        let uses = &ode_state.compiled.model.tables.uses;
        for lane in lanes {
            let ranges = &mut self.recordings[lane].table_ranges;
            ranges.resize(uses.len(), (f64::INFINITY, f64::NEG_INFINITY));
            for (range, used) in ranges.iter_mut().zip(uses).filter(|(_, used)| used.is_final == is_final) {
                let argument = ode_state.system.registers[used.argument][lane];
                *range = (range.0.min(argument), range.1.max(argument));
            }
        }
    }

    #[inline(always)]
    pub fn checkpoint(&mut self, ode_state: &IntegratorState, lanes: Mask, action: Action) {
        for lane in if self.recordings.is_empty() { Mask::NONE } else { lanes } {
            let held =
                ode_state.compiled.held_leaves.iter().map(|&leaf| ode_state.system.registers[leaf][lane]).collect();
            self.recordings[lane].checkpoints.push(Checkpoint { time: ode_state.step.t[lane], held, action });
        }
    }

    /// `peaks` are each watch's peak and its time.
    pub fn finish(
        &mut self,
        ode_state: &IntegratorState,
        peaks: &[(Lane, Lane)],
        (holding, ended): (&[Mask], Mask),
        was_implicit: bool,
    ) {
        let lanes = ode_state.system.alive;
        self.table_uses(ode_state, lanes, true);
        self.checkpoint(ode_state, lanes, Action::Restart);
        for lane in lanes {
            let recording = &mut self.recordings[lane];
            recording.peaks = peaks.iter().map(|(peak, time)| (peak[lane], time[lane])).collect();
            recording.traces = ode_state.system.memory.traces(lane);
            recording.is_special |= was_implicit
                || !recording.traces.is_empty()
                || ode_state.compiled.model.estimation.data.is_some()
                || !ode_state.compiled.model.implicit.unknowns.is_empty();
            recording.ended = ended.has(lane);
            recording.conditions = holding.iter().map(|holds| holds.has(lane)).collect();
            recording.captures = ode_state
                .compiled
                .model
                .outputs
                .captures
                .iter()
                .map(|capture| ode_state.system.registers[capture.leaf][lane])
                .collect();
        }
    }
}
