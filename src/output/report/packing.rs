//! A page's charts as JSON for its script, with the numbers in compact arrays that are stored once each.

use super::chart::{Chart, Map, Series, extent};
use base64::Engine;
use indexmap::IndexSet;
use serde_json::{Value, json};

const POINTS_PER_SECTION: usize = 2_000_000;
/// No series is thinned to less than this.
const FEWEST_POINTS: usize = 120;
/// An array that covers less than this share of its size is stored as its distance from its least value.
const OFFSET: f64 = 1e-2;

#[derive(Default)]
pub struct Packing {
    /// The bits of an origin and of a scale, and single-precision numbers to be added to the one in units of the other.
    arrays: IndexSet<(u64, u64, Vec<u8>)>,
    charts: Vec<Value>,
    /// What the page's further controls work on.
    pub extras: serde_json::Map<String, Value>,
}

impl Packing {
    /// Returns its number.
    pub fn array(&mut self, values: impl Iterator<Item = f64> + Clone) -> usize {
        let (low, high) = extent(values.clone()).unwrap_or((0.0, 0.0));
        let origin = if high - low < OFFSET * high.abs() { low } else { 0.0 };
        let scale = Some((high - origin).abs().max((low - origin).abs()).log2().round().exp2())
            .filter(|scale| *scale > 0.0)
            .unwrap_or(1.0);
        let bytes = values.flat_map(|value| (((value - origin) / scale) as f32).to_le_bytes()).collect();
        self.arrays.insert_full((origin.to_bits(), scale.to_bits(), bytes)).0
    }

    /// Returns its number. Its section has `share` times as many.
    pub fn chart(&mut self, chart: &Chart, share: usize) -> usize {
        let own: usize = chart.series.iter().map(|series| series.points.len()).sum();
        let kept = (POINTS_PER_SECTION as f64 / (share * own.max(1)) as f64).min(1.0);
        let pack = |series: &Series| {
            let points = series.thinned(((kept * series.points.len() as f64) as usize).max(FEWEST_POINTS));
            let (x, y) =
                (self.array(points.iter().map(|point| point.0)), self.array(points.iter().map(|point| point.1)));
            json!({ "name": series.name, "scenario": series.scenario, "step": series.step, "style": series.style, "stripes": series.stripes, "colour": series.rgb(), "x": x, "y": y })
        };
        let series: Vec<Value> = chart.series.iter().filter(|series| !series.points.is_empty()).map(pack).collect();
        let band = (!chart.band.is_empty())
            .then(|| [0, 1, 2].map(|side| self.array(chart.band.iter().map(move |own| [own.0, own.1, own.2][side]))));
        let map = chart.map.as_ref().map(|Map { xs, ys, values, y_label }| {
            let [x_edges, y_edges] = [xs, ys].map(|centres| self.array(Map::edges(centres).into_iter()));
            let [x, y, values] = [xs, ys, values].map(|numbers| self.array(numbers.iter().copied()));
            json!({ "x": x, "y": y, "xEdges": x_edges, "yEdges": y_edges, "values": values, "yLabel": y_label })
        });
        self.charts.push(json!({
            "xLabel": chart.x_label, "series": series, "limits": chart.limits, "marks": chart.marks, "includes": chart.includes,
            "band": band, "map": map, "isLogarithmic": chart.is_logarithmic, "rows": chart.rows,
        }));
        self.charts.len() - 1
    }

    /// It holds no `<`, so no text in it can end its element.
    pub fn finish(mut self) -> String {
        let encoded = |(origin, scale, bytes): (u64, u64, Vec<u8>)| {
            json!([f64::from_bits(origin), f64::from_bits(scale), base64::prelude::BASE64_STANDARD.encode(bytes)])
        };
        self.extras.insert("arrays".into(), self.arrays.into_iter().map(encoded).collect());
        self.extras.insert("charts".into(), self.charts.into());
        self.extras.insert("heat".into(), json!(super::chart::HEAT));
        Value::Object(self.extras).to_string().replace('<', "\\u003c")
    }
}
