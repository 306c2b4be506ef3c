//! Reports: one HTML file each, with still pictures that a script turns into plots to explore.

mod batch;
mod chart;
mod closed_loop;
mod comparison;
mod fit;
mod packing;
mod page;
mod signals;
mod solution;
mod still;
mod timeline;

pub use batch::batch_report;
pub use closed_loop::closed_loop_report;
pub use comparison::comparison_report;
pub use page::escape;
pub use solution::solution_report;

use chart::{Chart, Series};
use page::Page;
