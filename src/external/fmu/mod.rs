//! FMI 2.0 and 3.0, for co-simulation and model exchange. An FMU's code runs only in a host process, so that its crashes stay there.

mod archive;
mod binding;
mod description;
mod exchange;
mod host;
mod library;

pub use archive::{describe, outline, unpack};
pub use description::platform_folders;
pub use host::serve;
