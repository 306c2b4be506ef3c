//! Events and implicit equations.

use crate::expr::Id;
use crate::problem::Key;

#[derive(Clone, Debug)]
pub struct Event {
    pub key: Key,
    pub condition: Id,
    /// Each state that is reset, with its new value.
    pub resets: Vec<(usize, Id)>,
    pub ends_simulation: bool,
}

/// An algebraic unknown, or the derivative of a state that has no explicit rate.
#[derive(Clone, Debug)]
pub struct Unknown {
    pub name: String,
    pub leaf: Id,
    pub guess: Id,
    /// The root is sought between these.
    pub bounds: (f64, f64),
    /// The leaf for its own time derivative, which sliding may need.
    pub rate: Id,
}

/// The equations that are solved for the unknowns at every evaluation.
#[derive(Clone, Debug, Default)]
pub struct Implicit {
    pub unknowns: Vec<Unknown>,
    pub keys: Vec<Key>,
    /// Each reads the unknown of its own number.
    pub residuals: Vec<Id>,
    /// Row by row.
    pub jacobian: Vec<Id>,
    /// How fast each residual would change if the unknowns stood still.
    pub drifts: Vec<Id>,
}
