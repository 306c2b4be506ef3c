//! What a chart shows, whichever way it is drawn.

use serde::Serialize;

/// Distinct to most colour-blind readers (Okabe and Ito).
pub const COLOURS: [[u8; 3]; 7] =
    [[0, 114, 178], [213, 94, 0], [0, 158, 115], [204, 121, 167], [230, 159, 0], [86, 180, 233], [60, 60, 60]];
pub const LIMIT_COLOUR: [u8; 3] = [180, 35, 24];
/// From low to high, in rising lightness.
pub const HEAT: [[u8; 3]; 5] = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Style {
    #[default]
    Line,
    /// One of many.
    Faint,
    Dots,
    /// Dashed: a limit, and something to follow.
    Limit,
    Guide,
}

#[derive(Clone, Debug, Default)]
pub struct Series {
    /// Its entry in the legend, if it has one.
    pub name: String,
    /// NaN leaves a gap.
    pub points: Vec<(f64, f64)>,
    /// A position in the palette.
    pub colour: usize,
    pub style: Style,
    /// The scenario that it is hidden with.
    pub scenario: String,
    /// For a prediction, the step that made it.
    pub step: Option<usize>,
}

/// Values on a grid, row by row from the bottom. NaN is blank.
#[derive(Clone, Debug, Default)]
pub struct Map {
    pub xs: Vec<f64>,
    pub ys: Vec<f64>,
    pub values: Vec<f64>,
    pub y_label: String,
}

#[derive(Clone, Debug, Default)]
pub struct Chart {
    pub title: String,
    /// Charts with the same label zoom together.
    pub x_label: String,
    pub series: Vec<Series>,
    /// Dashed horizontal lines, shown if they are near the data, and dotted vertical ones.
    pub limits: Vec<f64>,
    pub marks: Vec<f64>,
    /// Values that the vertical axis always includes.
    pub includes: Vec<f64>,
    /// A shaded band: a place, and its lower and upper edge there.
    pub band: Vec<(f64, f64, f64)>,
    pub map: Option<Map>,
    pub is_logarithmic: bool,
}

impl Series {
    pub fn line(name: &str, colour: usize, points: Vec<(f64, f64)>) -> Series {
        Series { name: name.into(), points, colour, ..Series::default() }
    }

    pub fn scatter(name: &str, colour: usize, points: Vec<(f64, f64)>) -> Series {
        Series { style: Style::Dots, ..Series::line(name, colour, points) }
    }

    pub fn rgb(&self) -> [u8; 3] {
        if self.style == Style::Limit { LIMIT_COLOUR } else { COLOURS[self.colour % COLOURS.len()] }
    }

    /// About so many points at most. A line keeps the extremes of each stretch, so no spike is lost.
    pub fn thinned(&self, most: usize) -> Vec<(f64, f64)> {
        let stride = self.points.len().div_ceil(most.max(1));
        if stride <= 1 || self.style == Style::Dots {
            return self.points.iter().copied().step_by(stride.max(1)).collect();
        }
        let extremes = |stretch: &[(f64, f64)]| {
            let by_height = |a: &usize, b: &usize| stretch[*a].1.total_cmp(&stretch[*b].1);
            let (low, high) =
                ((0..stretch.len()).min_by(by_height).unwrap_or(0), (0..stretch.len()).max_by(by_height).unwrap_or(0));
            [stretch[low.min(high)], stretch[low.max(high)]]
        };
        let inner = self.points.chunks(2 * stride).flat_map(extremes);
        self.points.first().copied().into_iter().chain(inner).chain(self.points.last().copied()).collect()
    }
}

/// The least and the most of the finite values.
pub fn extent(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    values.filter(|value| value.abs() < 1e300).map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

impl Map {
    /// The edges of the cells around some centres.
    pub fn edges(centres: &[f64]) -> Vec<f64> {
        let at = |index: usize| match (centres.get(index.wrapping_sub(1)), centres.get(index)) {
            _ if centres.len() == 1 => centres[0] + index as f64 - 0.5,
            (Some(before), Some(after)) => (before + after) / 2.0,
            (None, _) => 1.5 * centres[0] - 0.5 * centres[1],
            (Some(last), None) => 1.5 * last - 0.5 * centres[index - 2],
        };
        (0..=centres.len()).filter(|_| !centres.is_empty()).map(at).collect()
    }
}
