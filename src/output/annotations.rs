//! What a plot of a trajectory needs besides its CSV file: units and limits.

use super::column_heading;
use crate::error::{Error, Result};
use crate::problem::{FORMAT, limits, read_text};
use crate::solution::{Overlay, Trajectories};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::path::Path;

#[derive(Serialize, Deserialize)]
pub struct Annotations {
    format: u64,
    time_unit: Option<String>,
    /// By the column's heading. One that has nothing to add is left out.
    signals: IndexMap<String, Annotation>,
}

#[derive(Serialize, Deserialize)]
struct Annotation {
    unit: Option<String>,
    /// Those that are constant and always apply.
    limits: Vec<f64>,
    curves: Vec<Curve>,
}

/// A limit that moves or has a condition, or a reference to follow.
#[derive(Serialize, Deserialize)]
struct Curve {
    name: String,
    is_limit: bool,
    t: Vec<f64>,
    /// `None` where it does not apply.
    values: Vec<Option<f64>>,
}

impl Curve {
    /// Of a level stretch, only the ends are kept.
    fn of(overlay: &Overlay) -> Curve {
        let stretches = overlay.points.chunk_by(|a, b| a.1.to_bits() == b.1.to_bits());
        let ends = stretches.flat_map(|own| own.iter().step_by((own.len() - 1).max(1)));
        let (t, values) = ends.map(|&(time, value)| (time, value.is_finite().then_some(value))).unzip();
        Curve { name: overlay.name.clone(), is_limit: overlay.is_limit, t, values }
    }
}

impl Annotations {
    pub fn of(trajectories: &Trajectories) -> Annotations {
        let mut signals = IndexMap::new();
        for (index, column) in trajectories.columns.iter().enumerate() {
            let overlays = trajectories.overlays.iter().filter(|overlay| overlay.column == Some(index));
            let limits: Vec<f64> = column.limits.iter().copied().filter(|limit| limit.is_finite()).collect();
            let own = Annotation { unit: column.unit.clone(), limits, curves: overlays.map(Curve::of).collect() };
            if own.unit.is_some() || !own.limits.is_empty() || !own.curves.is_empty() {
                signals.insert(column_heading(column), own);
            }
        }
        Annotations { format: FORMAT, time_unit: trajectories.time_unit.clone(), signals }
    }

    pub fn to_json(&self) -> String {
        format!("{}\n", serde_json::json!(self))
    }

    /// Those that were written beside a CSV file. Earlier releases wrote none.
    pub fn beside(csv: &Path) -> Result<Option<Annotations>> {
        let path = csv.with_extension("json");
        let read = || {
            let text = read_text(&path, limits::DATA_BYTES, &mut Vec::new())?;
            serde_json::from_str(&text)
                .map_err(|cause| Error::in_file(&path, format!("not a usable result file: {cause}")))
        };
        path.exists().then(read).transpose()
    }

    /// For trajectories that were read from that file.
    pub fn apply(mut self, trajectories: &mut Trajectories) {
        trajectories.time_unit = self.time_unit;
        for (index, column) in trajectories.columns.iter_mut().enumerate() {
            let Some(Annotation { unit, limits, curves }) = self.signals.swap_remove(&column.name) else { continue };
            (column.unit, column.limits) = (unit, limits);
            trajectories.overlays.extend(curves.into_iter().map(|Curve { name, is_limit, t, values }| {
                let points = t.into_iter().zip(values).map(|(time, value)| (time, value.unwrap_or(f64::NAN))).collect();
                Overlay { column: Some(index), name, is_limit, points }
            }));
        }
    }
}
