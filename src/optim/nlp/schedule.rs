//! What the beam search asks of an NLP whose stages have modes to choose from.

use super::{OcpNlp, Placement};
use crate::expr::{LANES, Lane, Mask};

/// One value that a control may take, or a range of them, such as that of an input which is on.
#[derive(Clone, Copy, Debug)]
pub struct Level {
    pub range: (f64, f64),
    /// The same level has the same rank in every stage.
    pub rank: i64,
}

/// An unknown of the search that one stage chooses.
#[derive(Clone, Debug)]
pub struct Control {
    /// Among the stage's variables. `None` for a given level, which only counts towards a dwell time.
    pub variable: Option<usize>,
    pub axis: usize,
    /// Empty if it is continuous.
    pub levels: Vec<Level>,
    pub dwell: Option<usize>,
}

impl Control {
    pub fn is_discrete(&self) -> bool {
        !self.levels.is_empty() && self.levels.iter().all(|level| level.range.0 == level.range.1)
    }
}

/// The least time between two switches of one signal.
#[derive(Clone, Copy, Debug)]
pub struct Dwell {
    pub least: f64,
    /// The rank of the level before the first stage, and when that began. With none, the first run may be short.
    pub running: Option<(i64, f64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StateRole {
    Continuous,
    /// It has a few values, which are not near to each other in any sense.
    Discrete,
    /// It is discrete, and never falls.
    Count,
    /// It only adds to the cost.
    Cost,
}

pub struct StageLayout {
    /// In time.
    pub start: f64,
    pub controls: Vec<Control>,
    /// Of the states that it is handed.
    pub states: Vec<StateRole>,
    /// For each constraint, whether it is known to read no state.
    pub is_stateless: Vec<bool>,
}

pub struct ScheduleLayout {
    pub stages: Vec<StageLayout>,
    pub dwells: Vec<Dwell>,
}

/// One stage, with a point in each lane.
#[derive(Default)]
pub struct Expansion {
    pub variables: Vec<Lane>,
    /// A bit for each event whose condition holds: before the stage, and then after it.
    pub conditions: [u64; LANES],
    pub outputs: Vec<Lane>,
}

/// The variables of each stage are the first ones of that stage in the relaxation.
pub trait ScheduleNlp {
    fn nlp(&mut self) -> &mut dyn OcpNlp;

    /// Fills in the outputs, with each epigraph as low as it can be. Returns those of `lanes` that have them.
    fn expand(&mut self, stage: usize, lanes: Mask, at: &mut Expansion) -> Mask;
}

pub struct Schedule<'a> {
    pub stages: Box<dyn ScheduleNlp + 'a>,
    pub layout: ScheduleLayout,
    pub place: Placement<'a>,
}
