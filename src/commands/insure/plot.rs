//! The simulation's capacity use as an SVG bar chart.

use std::io;

use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use super::simulate::{Row, SIZES};

const COLOURS: [RGBColor; 5] = [
    RGBColor(10, 111, 168),
    RGBColor(92, 195, 242),
    RGBColor(19, 121, 79),
    RGBColor(224, 160, 48),
    RGBColor(148, 103, 189),
];
const TITLE: &str =
    "The greatest part of a sector in use, by the distribution of sizes; the mean is 0.5";
/// The bars start at the mean use, and are cut off at the top of the chart.
const MEAN: f64 = 0.5;
const TOP: f64 = 0.66;
/// The paper's greatest value.
const PAPER_MAX: f64 = 0.64;
/// The pixels that the bars of one row take.
const ROW_WIDTH: usize = 110;
/// The share of that which one bar takes.
const BAR_WIDTH: f64 = 0.16;

pub(super) fn svg(rows: &[Row]) -> Result<String, DrawingAreaErrorKind<io::Error>> {
    let (mut svg, width) = (String::new(), (ROW_WIDTH * rows.len() + 220).max(720));
    draw(SVGBackend::with_string(&mut svg, (width as u32, 340)), rows)?;
    Ok(svg)
}

fn draw(backend: SVGBackend<'_>, rows: &[Row]) -> Result<(), DrawingAreaErrorKind<io::Error>> {
    let (page, font) = (backend.into_drawing_area(), TextStyle::from(("sans-serif", 15)));
    page.fill(&WHITE)?;
    // The room to the right of the last row is for the legend.
    let right = rows.len() as f64 + 1.3;
    let mut chart = ChartBuilder::on(&page)
        .caption(TITLE, ("sans-serif", 16))
        .margin(10)
        .margin_bottom(65)
        .y_label_area_size(45)
        .build_cartesian_2d(0.0..right, MEAN..TOP)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .y_labels(5)
        .max_light_lines(0)
        .label_style(font.clone())
        .draw()?;
    chart.draw_series([PathElement::new([(0.0, PAPER_MAX), (right, PAPER_MAX)], BLACK)])?;
    let above = font.pos(Pos::new(HPos::Right, VPos::Bottom));
    chart.draw_series([Text::new("the most in the paper", (right, PAPER_MAX + 0.002), above)])?;

    for (series, (name, colour)) in SIZES.into_iter().zip(COLOURS).enumerate() {
        let bar = |(number, row): (usize, &Row)| {
            let left = number as f64 + 0.1 + series as f64 * BAR_WIDTH;
            let top = row.usage[series].clamp(MEAN, TOP);
            Rectangle::new([(left, MEAN), (left + 0.9 * BAR_WIDTH, top)], colour.filled())
        };
        let swatch = move |(x, y)| Rectangle::new([(x, y - 5), (x + 12, y + 5)], colour.filled());
        chart.draw_series(rows.iter().enumerate().map(bar))?.label(name).legend(swatch);
    }
    let below = font.pos(Pos::new(HPos::Center, VPos::Top));
    for (number, Row { setting, replicas, sectors, .. }) in rows.iter().enumerate() {
        let (x, y) = chart.backend_coord(&(number as f64 + 0.5, MEAN));
        let lines =
            [setting.to_string(), format!("{replicas} replicas"), format!("{sectors} sectors")];
        for (line, text) in (0..).zip(lines) {
            page.draw(&Text::new(text, (x, y + 8 + 17 * line), below.clone()))?;
        }
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::LowerRight)
        .background_style(WHITE)
        .label_font(font)
        .draw()?;
    page.present()
}
