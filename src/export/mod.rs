//! A controller as a co-simulation FMU: its problem and data files, beside the C library that runs them.

mod archive;
mod description;
mod library;
mod manifest;
mod resources;
mod variables;

pub use archive::{Exported, Request, export};
pub use library::FILE_NAME as LIBRARY_FILE_NAME;
pub use manifest::Manifest;
pub use variables::{Causality, Variable, variables};
