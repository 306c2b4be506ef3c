//! The horizon, and the three forms of final time.

use super::Model;
use super::domain::Domain;
use super::input::Input;
use crate::expr::{Id, ScalarProgram};

#[derive(Clone, Debug)]
pub enum End {
    Fixed(f64),
    /// An expression of the variables, with its value at the guess.
    Computed {
        node: Id,
        program: ScalarProgram,
        guess: f64,
    },
    /// Searched, one for each scenario.
    Free(Domain),
    /// The last event ends the simulation, or else this time does.
    Event(f64),
}

impl Default for End {
    fn default() -> End {
        End::Fixed(0.0)
    }
}

impl End {
    pub fn latest(&self) -> f64 {
        match self {
            End::Fixed(time) | End::Event(time) | End::Computed { guess: time, .. } => *time,
            End::Free(domain) => domain.max,
        }
    }

    pub fn guess(&self) -> f64 {
        if let End::Free(domain) = self { domain.guess } else { self.latest() }
    }

    /// Whether every simulation has the same grid.
    pub fn is_static(&self) -> bool {
        matches!(self, End::Fixed(_) | End::Event(_))
    }
}

impl Model {
    /// A closed loop's period: the file's, or one interval of the finest input, or a twentieth of the horizon where no input has intervals.
    pub fn default_period(&self) -> f64 {
        let gridded = self.inputs.iter().filter(|input| input.is_gridded());
        let interval = |input: &Input| {
            let uneven =
                input.shares.iter().flat_map(|shares| shares.windows(2)).map(|pair| pair[1] - pair[0]).reduce(f64::min);
            let span = input.until.unwrap_or(self.end.guess()) - self.start;
            uneven.map_or(span / input.intervals() as f64, |share| share * span)
        };
        let positive = |period: &f64| *period > 0.0;
        self.settings
            .period
            .or(gridded.map(interval).filter(positive).reduce(f64::min))
            .or(self.hybrid.timers.iter().find(|timer| !timer.on_arrival.is_empty()).map(|timer| timer.every))
            .unwrap_or(self.longest_span() / 20.0)
    }
}
