//! A chart as inline SVG, which is what a reader with no scripts sees.

use super::chart::{COLOURS, Chart, HEAT, LIMIT_COLOUR, Map, Series, Style, extent};
use super::escape;
use crate::error::brief;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use std::ops::Range;

/// Twice the size at which a chart is shown, since plotters rounds to whole pixels.
const WIDTH: u32 = 1120;
const HEIGHT: u32 = 520;
/// The most points of a line, and of a faint one; the most faint lines; and the most cells along each side of a map.
const MOST_POINTS: usize = 800;
const MOST_FAINT_POINTS: usize = 60;
const MOST_FAINT: usize = 50;
const MOST_CELLS: usize = 40;
const MOST_MARKS: usize = 60;
/// The letters of a row's name that are shown, and the pixels that the widest of them takes.
const MOST_LETTERS: usize = 14;
const LETTER_WIDTH: usize = 24;
/// A bar fills this share of its row.
const BAR_HEIGHT: f64 = 0.6;

type Drawn = Result<(), Box<dyn std::error::Error>>;
type Frame<'f, 's> = ChartContext<'f, SVGBackend<'s>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

fn rgb([r, g, b]: [u8; 3]) -> RGBColor {
    RGBColor(r, g, b)
}

fn range(values: impl Iterator<Item = f64>) -> Range<f64> {
    extent(values).map_or(0.0..1.0, |(low, high)| low..high)
}

fn padded(range: Range<f64>, share: f64, least: f64) -> Range<f64> {
    let (size, span) = (range.start.abs().max(range.end.abs()), range.end - range.start);
    let flat = if size < 1e-200 { 1.0 } else { 0.05 * size };
    let margin = if span < least {
        (least - span) / 2.0
    } else if span <= 1e-7 * size || size < 1e-200 {
        flat
    } else {
        share * span
    };
    range.start - margin..range.end + margin
}

fn tick(value: f64, range: &Range<f64>) -> String {
    let span = range.end - range.start;
    let digits = ((value.abs() / span).log10().ceil() + 2.0).clamp(0.0, 12.0) as usize;
    let rounded: f64 = format!("{value:.digits$e}").parse().unwrap_or(value);
    match range.start.abs().max(range.end.abs()) {
        _ if value.abs() < 1e-9 * span => "0".into(),
        1e-3..1e6 => rounded.to_string(),
        _ => format!("{rounded:e}"),
    }
}

fn draw_map(frame: &mut Frame, map: &Map, values: Range<f64>) -> Drawn {
    let (xs, ys) = (Map::edges(&map.xs), Map::edges(&map.ys));
    let (across, up) = (map.xs.len().div_ceil(MOST_CELLS), map.ys.len().div_ceil(MOST_CELLS));
    for (row, column) in
        (0..map.ys.len()).step_by(up).flat_map(|row| (0..map.xs.len()).step_by(across).map(move |column| (row, column)))
    {
        let value = map.values[row * map.xs.len() + column];
        let place =
            (value - values.start) / (values.end - values.start).max(f64::MIN_POSITIVE) * (HEAT.len() - 1) as f64;
        let below = (place as usize).min(HEAT.len() - 2);
        let mixed = [0, 1, 2].map(|i| {
            (f64::from(HEAT[below][i])
                + (place - below as f64) * (f64::from(HEAT[below + 1][i]) - f64::from(HEAT[below][i])))
                as u8
        });
        let corners =
            [(xs[column], ys[row]), (xs[(column + across).min(map.xs.len())], ys[(row + up).min(map.ys.len())])];
        frame.draw_series(value.is_finite().then(|| Rectangle::new(corners, rgb(mixed).filled())))?;
    }
    Ok(())
}

fn draw_series(frame: &mut Frame, series: &Series, points: &[(f64, f64)]) -> Drawn {
    let colour = rgb(series.rgb());
    for piece in points.split(|(x, y)| !(x.abs() < 1e300 && y.abs() < 1e300)).map(|piece| piece.iter().copied()) {
        match series.style {
            _ if series.style == Style::Dots || points.len() == 1 => {
                let radius = if points.len() > 300 { 4 } else { 7 };
                frame.draw_series(piece.map(|point| Circle::new(point, radius, colour.mix(0.7).filled())))?
            }
            Style::Limit | Style::Guide => {
                frame.draw_series(DashedLineSeries::new(piece, 22, 14, colour.stroke_width(2)))?
            }
            Style::Bars => {
                let ends = piece.clone().next().zip(piece.last());
                let corners =
                    ends.map(|((from, y), (to, _))| [(from, y - BAR_HEIGHT / 2.0), (to, y + BAR_HEIGHT / 2.0)]);
                frame.draw_series(corners.map(|corners| Rectangle::new(corners, colour.filled())))?
            }
            Style::Faint => frame.draw_series(LineSeries::new(piece, colour.mix(0.3).stroke_width(2)))?,
            _ => match series.stripes {
                Some([dash, gap]) => {
                    frame.draw_series(DashedLineSeries::new(piece, 2 * dash, 2 * gap, colour.stroke_width(4)))?
                }
                None => frame.draw_series(LineSeries::new(piece, colour.stroke_width(4)))?,
            },
        };
    }
    Ok(())
}

impl Chart {
    fn shades(&self, map: &Map) -> Range<f64> {
        range(map.values.iter().chain(&self.includes).copied())
    }

    pub fn legend(&self) -> String {
        if let Some(Range { start: low, end: high }) = self.map.as_ref().map(|map| self.shades(map)) {
            let stops = HEAT.map(|[r, g, b]| format!("rgb({r},{g},{b})")).join(",");
            return format!(
                "<p class=\"legend\">{} <i class=\"scale\" style=\"background:linear-gradient(90deg,{stops})\"></i>{}</p>",
                brief(low),
                brief(high)
            );
        }
        let entry = |series: &Series| {
            let ([r, g, b], opacity) = (series.rgb(), if series.style == Style::Faint { 0.35 } else { 1.0 });
            format!("<span><i style=\"background:rgba({r},{g},{b},{opacity})\"></i>{}</span>", escape(&series.name))
        };
        let entries: indexmap::IndexSet<String> =
            self.series.iter().filter(|own| !own.name.is_empty() && !own.points.is_empty()).map(entry).collect();
        if entries.is_empty() {
            String::new()
        } else {
            format!("<p class=\"legend\">{}</p>", String::from_iter(entries))
        }
    }

    pub fn svg(&self) -> String {
        let mut svg = String::new();
        match self.draw(&mut svg) {
            Ok(()) => svg.replace(
                " xmlns=\"http://www.w3.org/2000/svg\"",
                &format!(" role=\"img\" aria-label=\"{}\"", escape(&self.title)),
            ),
            Err(cause) => format!("<p>This chart could not be drawn: {}</p>", escape(&cause.to_string())),
        }
    }

    /// The series that are drawn, each with its points on the axes' own scales.
    fn lines(&self) -> Vec<(&Series, Vec<(f64, f64)>)> {
        let stride =
            self.series.iter().filter(|series| series.style == Style::Faint).count().div_ceil(MOST_FAINT).max(1);
        let kept = self
            .series
            .iter()
            .enumerate()
            .filter(|(index, series)| series.style != Style::Faint || index % stride == 0);
        let scaled = |(x, y): (f64, f64)| (x, if self.is_logarithmic { y.log10() } else { y });
        let most = |series: &Series| if series.style == Style::Faint { MOST_FAINT_POINTS } else { MOST_POINTS };
        kept.map(|(_, series)| (series, series.thinned(most(series)).into_iter().map(scaled).collect())).collect()
    }

    /// The ranges of the two axes, and the limits that are near enough to be shown.
    fn ranges(&self, lines: &[(&Series, Vec<(f64, f64)>)]) -> (Range<f64>, Range<f64>, Vec<f64>) {
        if let Some(map) = &self.map {
            let [x, y] = [&map.xs, &map.ys].map(|centres| padded(range(Map::edges(centres).into_iter()), 0.0, 0.0));
            return (x, y, Vec::new());
        }
        let points = || lines.iter().flat_map(|line| &line.1);
        let data = range(points().map(|point| point.1).chain(self.band.iter().flat_map(|own| [own.1, own.2])));
        let reach = (data.end - data.start).max(0.1 * data.end.abs());
        let limits = self.limits.iter().map(|&limit| if self.is_logarithmic { limit.log10() } else { limit });
        let limits: Vec<f64> = limits.filter(|limit| (data.start - reach..=data.end + reach).contains(limit)).collect();
        let y = range(limits.iter().chain(&self.includes).copied().chain([data.start, data.end]));
        let margin = if self.series.iter().any(|series| series.style == Style::Dots) { 0.03 } else { 0.0 };
        (
            padded(range(points().map(|point| point.0)), margin, 0.0),
            padded(y, 0.06, if self.is_logarithmic { 2.0 } else { 0.0 }),
            limits,
        )
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let lines = self.lines();
        let (x, y, limits) = self.ranges(&lines);
        let names: Vec<String> = self.rows.iter().map(|name| name.chars().take(MOST_LETTERS).collect()).collect();
        let area = SVGBackend::with_string(svg, (WIDTH, HEIGHT)).into_drawing_area();
        let mut frame =
            ChartBuilder::on(&area)
                .margin(16)
                .margin_right(40)
                .x_label_area_size(84)
                .y_label_area_size(
                    names.iter().map(|name| LETTER_WIDTH * name.chars().count()).fold(130, usize::max) as u32
                )
                .build_cartesian_2d(x.clone(), y.clone())?;
        let y_label = |value: &f64| match (value - value.round()).abs() < 1e-6 {
            _ if !self.is_logarithmic && names.is_empty() => tick(*value, &y),
            true if self.is_logarithmic => format!("1e{}", value.round() + 0.0),
            true if *value > -0.5 => names.get(value.round() as usize).cloned().unwrap_or_default(),
            _ => String::new(),
        };
        frame
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(230, 234, 238).stroke_width(2))
            .axis_style(RGBColor(120, 130, 140).stroke_width(2))
            .label_style(("sans-serif", 30).into_font().color(&RGBColor(60, 70, 80)))
            .x_labels(9)
            .y_labels(8.max(names.len() + 2))
            .x_label_formatter(&|value| tick(*value, &x))
            .y_label_formatter(&y_label)
            .y_desc(self.map.as_ref().map(|map| map.y_label.replace(char::is_control, " ")).unwrap_or_default())
            .x_desc(self.x_label.replace(char::is_control, " "))
            .draw()?;
        self.draw_background(&mut frame, &limits)?;
        lines.iter().try_for_each(|(series, points)| draw_series(&mut frame, series, points))?;
        Ok(area.present()?)
    }

    /// All that lies behind the series.
    fn draw_background(&self, frame: &mut Frame, limits: &[f64]) -> Drawn {
        let (x, y) = (frame.x_range(), frame.y_range());
        self.map.iter().try_for_each(|map| draw_map(frame, map, self.shades(map)))?;
        let band = self.band.iter().filter(|own| (own.2 - own.1).is_finite());
        let outline: Vec<(f64, f64)> =
            band.clone().map(|own| (own.0, own.1)).chain(band.rev().map(|own| (own.0, own.2))).collect();
        frame.draw_series((!outline.is_empty()).then(|| Polygon::new(outline, rgb(COLOURS[0]).mix(0.15).filled())))?;
        for &mark in self.marks.iter().filter(|mark| x.contains(mark)).take(MOST_MARKS) {
            frame.draw_series(DashedLineSeries::new(
                [(mark, y.start), (mark, y.end)],
                5,
                11,
                RGBColor(90, 100, 110).stroke_width(2),
            ))?;
        }
        for &limit in limits {
            frame.draw_series(DashedLineSeries::new(
                [(x.start, limit), (x.end, limit)],
                22,
                14,
                rgb(LIMIT_COLOUR).stroke_width(2),
            ))?;
        }
        Ok(())
    }
}
