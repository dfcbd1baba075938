//! The kinds of chart that the benchmarks draw, as SVG.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const PANEL: (u32, u32) = (560, 380);
const LEGEND: u32 = 40;
const FONT: &str = "sans-serif";
const GRID: RGBColor = RGBColor(230, 230, 230);

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
pub const GREY: RGBColor = RGBColor(130, 130, 130);
pub const ORANGE: RGBColor = RGBColor(230, 159, 0);
pub const BLUE: RGBColor = RGBColor(0, 114, 178);
pub const GREEN: RGBColor = RGBColor(0, 158, 115);
pub const RED: RGBColor = RGBColor(213, 94, 0);
pub const PURPLE: RGBColor = RGBColor(204, 121, 167);

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub fn lighter(RGBColor(red, green, blue): RGBColor) -> RGBColor {
    let [red, green, blue] = [red, green, blue].map(|value| value / 2 + 128);
    RGBColor(red, green, blue)
}

/// Draws `count` panels, two abreast, under a legend. `height` is a panel's, if not the usual.
pub fn figure(
    path: &Path,
    legend: &[(&str, RGBColor)],
    (count, height): (usize, Option<u32>),
    mut panel: impl FnMut(usize, &Area) -> Result<()>,
) -> Result<()> {
    let mut draw = || -> Result<()> {
        let (rows, columns) = (count.div_ceil(2), count.min(2));
        let size = (PANEL.0 * 2, LEGEND + height.unwrap_or(PANEL.1) * rows as u32);
        let root = SVGBackend::new(path, size).into_drawing_area();
        root.fill(&WHITE)?;
        let (top, body) = root.split_vertically(LEGEND);
        let mut x = 24;
        for (name, colour) in legend {
            top.draw(&Rectangle::new([(x, 14), (x + 14, 28)], colour.filled()))?;
            top.draw(&Text::new(*name, (x + 19, 16), (FONT, 15)))?;
            x += 36 + 7 * name.len() as i32;
        }
        for (index, area) in body.split_evenly((rows, columns)).iter().take(count).enumerate() {
            panel(index, area)?;
        }
        Ok(root.present()?)
    };
    draw().with_context(|| format!("cannot draw {path:?}"))
}

fn largest(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(1e-3, f64::max)
}

/// Lines through points, on a logarithmic vertical axis.
pub fn curves(
    area: &Area,
    [title, across, up]: [&str; 3],
    lines: &[(RGBColor, Vec<(f64, f64)>)],
) -> Result<()> {
    let points = || lines.iter().flat_map(|(_, points)| points);
    let top = largest(points().map(|point| point.1)) * 1.5;
    let bottom = (points().map(|point| point.1).fold(top, f64::min) / 1.5).max(top / 1e6);
    let right = largest(points().map(|point| point.0)) * 1.05;
    let round = (-3..9).flat_map(|power| [1.0, 2.0, 5.0].map(|step| step * 10f64.powi(power)));
    let ticks: Vec<f64> = round.filter(|tick| (bottom..top).contains(tick)).collect();
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 19))
        .margin(14)
        .x_label_area_size(42)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..right, (bottom..top).log_scale().with_key_points(ticks))?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(GRID)
        .label_style((FONT, 15))
        .x_labels(7)
        .x_label_formatter(&|value| format!("{value:.0}"))
        .y_label_formatter(&|value| format!("{value}"))
        .x_desc(across)
        .y_desc(up)
        .draw()?;
    for (colour, points) in lines {
        chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
        chart.draw_series(points.iter().map(|point| Circle::new(*point, 3, colour.filled())))?;
    }
    Ok(())
}

/// One row of a [`bars`] chart. A row without parts is a gap.
#[derive(Default)]
pub struct Bar {
    pub label: String,
    /// Laid end to end.
    pub parts: Vec<(RGBColor, f64)>,
    /// The lowest and the highest of several rounds.
    pub range: Option<(f64, f64)>,
    /// A value to compare it with.
    pub mark: Option<f64>,
    /// Follows the bar.
    pub text: String,
}

impl Bar {
    fn end(&self) -> f64 {
        let length = self.parts.iter().map(|(_, value)| value).sum();
        largest([Some(length), self.range.map(|range| range.1), self.mark].into_iter().flatten())
    }
}

/// Horizontal bars, from the top down.
pub fn bars(area: &Area, [title, across]: [&str; 2], bars: &[Bar]) -> Result<()> {
    let labels = bars.iter().map(|bar| bar.label.chars().count()).max().unwrap_or(0) as u32;
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 19))
        .margin(14)
        .margin_left(24 + 7 * labels)
        .x_label_area_size(42)
        .build_cartesian_2d(
            0.0..largest(bars.iter().map(Bar::end)) * 1.15,
            0.0..bars.len() as f64,
        )?;
    chart
        .configure_mesh()
        .disable_y_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(GRID)
        .label_style((FONT, 15))
        .x_labels(7)
        .x_desc(across)
        .draw()?;
    let style = |side| TextStyle::from((FONT, 15)).pos(Pos::new(side, VPos::Center));
    let (left, top) = area.get_base_pixel();
    for (index, bar) in bars.iter().enumerate().filter(|(_, bar)| !bar.parts.is_empty()) {
        let (y, mut start) = ((bars.len() - index) as f64 - 0.5, 0.0);
        for (colour, value) in bar.parts.iter().filter(|(_, value)| *value > 0.0) {
            let corners = [(start, y - 0.36), (start + value, y + 0.36)];
            chart.draw_series([Rectangle::new(corners, colour.filled())])?;
            start += value;
        }
        if let Some((low, high)) = bar.range {
            chart.draw_series([PathElement::new([(low, y), (high, y)], BLACK.stroke_width(2))])?;
        }
        if let Some(mark) = bar.mark {
            let ends = [(mark, y - 0.46), (mark, y + 0.46)];
            chart.draw_series([PathElement::new(ends, RED.stroke_width(3))])?;
        }
        for (text, x, side, gap) in
            [(&bar.label, 0.0, HPos::Right, -6), (&bar.text, bar.end(), HPos::Left, 6)]
        {
            let (x, y) = chart.backend_coord(&(x, y));
            area.draw_text(text, &style(side), (x - left + gap, y - top))?;
        }
    }
    Ok(())
}
