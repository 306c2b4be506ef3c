//! Black-box models: programs that speak JSON lines, and FMUs, which are hosted by such a program of our own.

mod drive;
pub mod fmu;
mod function;
mod group;
mod journal;
mod launcher;
mod pool;
mod protocol;
mod segments;
mod worker;

pub use journal::{Journal, digest, file_digest, fingerprint};
pub use pool::{Pool, PoolOptions, SharedPool};
