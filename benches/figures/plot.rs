//! Bar charts, as SVG files beside the manual.

use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

const COLOURS: [RGBColor; 4] =
    [RGBColor(10, 111, 168), RGBColor(92, 195, 242), RGBColor(19, 121, 79), RGBColor(224, 160, 48)];

/// Draws `docs/plots/NAME.svg`. Each series has a value for each group.
pub(crate) fn bars(name: &str, title: &str, groups: &[&str], series: &[(&str, Vec<f64>)]) {
    let path = format!("{}/docs/plots/{name}.svg", env!("CARGO_MANIFEST_DIR"));
    let page = SVGBackend::new(&path, (720, 300)).into_drawing_area();
    page.fill(&WHITE).unwrap();
    let top = series.iter().flat_map(|(_, values)| values).copied().fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(&page)
        .caption(title, ("sans-serif", 18))
        .margin(10)
        .margin_bottom(30)
        .build_cartesian_2d(0.0..groups.len() as f64 + 0.9, 0.0..1.15 * top)
        .unwrap();
    let font = |at: VPos| TextStyle::from(("sans-serif", 15)).pos(Pos::new(HPos::Center, at));
    let width = 0.8 / series.len() as f64;
    for (index, ((label, values), colour)) in series.iter().zip(COLOURS).enumerate() {
        let places = || {
            (0..)
                .map(move |group| f64::from(group) + 0.1 + index as f64 * width)
                .zip(values.iter().copied())
        };
        let bar =
            |(x, y): (f64, f64)| Rectangle::new([(x, 0.0), (x + 0.95 * width, y)], colour.filled());
        let key = move |(x, y): (i32, i32)| {
            Rectangle::new([(x, y - 5), (x + 12, y + 5)], colour.filled())
        };
        chart.draw_series(places().map(bar)).unwrap().label(*label).legend(key);
        let figure = |(x, y): (f64, f64)| {
            Text::new(format!("{y:.1}"), (x + width / 2.0, y + top / 50.0), font(VPos::Bottom))
        };
        chart.draw_series(places().map(figure)).unwrap();
    }
    for (index, group) in groups.iter().enumerate() {
        let (x, y) = chart.backend_coord(&(index as f64 + 0.5, 0.0));
        page.draw(&Text::new(*group, (x, y + 8), font(VPos::Top))).unwrap();
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperRight).label_font(("sans-serif", 15)).draw().unwrap();
    page.present().unwrap();
}
