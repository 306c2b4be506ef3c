//! What a chart shows, whichever way it is drawn.

use indexmap::IndexSet;
use serde::Serialize;

/// Distinct to most colour-blind readers (Okabe and Ito).
pub const COLOURS: [[u8; 3]; 7] =
    [[0, 114, 178], [213, 94, 0], [0, 158, 115], [204, 121, 167], [230, 159, 0], [86, 180, 233], [60, 60, 60]];
pub const LIMIT_COLOUR: [u8; 3] = [180, 35, 24];
/// From low to high, in rising lightness.
pub const HEAT: [[u8; 3]; 5] = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

/// Lines are compared at this many places, and hide each other within this share of a chart's height.
const COMPARED_PLACES: u32 = 200;
const LINE_THICKNESS: f64 = 0.01;
/// The pixels of each colour on a line that several series share.
const STRIPE: u32 = 9;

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
    /// So thick that it fills most of its row.
    Bars,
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
    /// The lengths of its dashes and of its gaps, in pixels, where it would otherwise hide another line.
    pub stripes: Option<[u32; 2]>,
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
    /// Names for the heights 0, 1, 2 and so on, in place of numbers.
    pub rows: Vec<String>,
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
        let stride = if self.style == Style::Bars { 1 } else { self.points.len().div_ceil(most.max(1)) };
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

/// The height of a line, or NaN beyond its ends.
fn height_at(points: &[(f64, f64)], place: f64) -> f64 {
    let after = points.partition_point(|point| point.0 < place);
    match (points.get(after.wrapping_sub(1)), points.get(after)) {
        (Some(&(x0, y0)), Some(&(x1, y1))) => y0 + (y1 - y0) * (place - x0) / (x1 - x0),
        _ => f64::NAN,
    }
}

/// Whether a line lies on a `later` one for all of its own length.
pub fn coincide(line: &[(f64, f64)], later: &[(f64, f64)], tolerance: f64) -> bool {
    let Some((first, last)) = line.first().zip(line.last()) else { return false };
    (0..COMPARED_PLACES).all(|k| {
        let place = first.0 + (last.0 - first.0) * (f64::from(k) + 0.5) / f64::from(COMPARED_PLACES);
        let (own, other) = (height_at(line, place), height_at(later, place));
        (own - other).abs() <= tolerance || (own.is_nan() && other.is_nan())
    })
}

impl Chart {
    /// Breaks each line that would hide one of another colour, so that their colours take turns along it.
    pub fn stripe_coinciding_lines(&mut self) {
        let heights = self.series.iter().flat_map(|series| &series.points).map(|point| point.1);
        let tolerance = extent(heights).map_or(0.0, |(low, high)| LINE_THICKNESS * (high - low));
        let is_drawn = |own: &Series| own.style == Style::Line && own.points.iter().any(|point| point.1.is_finite());
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for (index, own) in self.series.iter().enumerate().filter(|(_, own)| is_drawn(own)) {
            match groups.iter_mut().find(|group| coincide(&self.series[group[0]].points, &own.points, tolerance)) {
                Some(group) => group.push(index),
                None => groups.push(vec![index]),
            }
        }
        for group in groups {
            let colours: IndexSet<usize> = group.iter().map(|&index| self.series[index].colour).collect();
            for index in group {
                let below = colours.get_index_of(&self.series[index].colour).unwrap_or(0) as u32;
                self.series[index].stripes =
                    (below > 0).then(|| [STRIPE * (colours.len() as u32 - below), STRIPE * below]);
            }
        }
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
