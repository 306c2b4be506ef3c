//! Arithmetic over lanes that knows nothing of a simulation.

pub mod band;
pub mod linear;
pub mod quartic;
