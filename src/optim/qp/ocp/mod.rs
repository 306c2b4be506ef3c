//! The quadratic programme of an optimal control problem, in time linear in its stages.

mod inequalities;
mod ipm;
mod riccati;
#[cfg(test)]
mod tests;

pub use inequalities::Inequality;
pub use ipm::OcpQpIpm;
pub use riccati::Riccati;
